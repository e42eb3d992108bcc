"""What only the model can tell: transforms, Jacobians, gradients and the Laplace fit.

Each function here runs a few thousand times at most, so none is worth compiling to native code.
"""

from collections.abc import Callable, Collection, Mapping, Sequence
from typing import Any

import numpy as np
import pymc as pm
import xarray as xr
from pytensor.graph import ancestors, graph_replace
from scipy import linalg, optimize

_MAX_JACOBIAN_ENTRIES = 10**8
Point = dict[str, np.ndarray]


def check_model(model: Any, sampled_names: Sequence[str]) -> None:
    if not isinstance(model, pm.Model):
        raise TypeError(f"model must be a pymc.Model, not a {type(model).__name__}.")
    known = {value.name for value in model.value_vars} | set(model.named_vars)
    if missing := [name for name in sampled_names if name not in known]:
        raise ValueError(
            f"The trace samples {missing}, which this model does not have. Pass the model that "
            "made the trace."
        )


def has_other_step(model: Any, name: str, sampled_names: Collection[str]) -> bool:
    """Whether `name` is a free variable that none of our steps moved."""
    variable = model.named_vars.get(name)
    if variable not in model.free_RVs or model.rvs_to_values[variable].name in sampled_names:
        return False
    # A non-centred field is recorded under the name of its Deterministic.
    fields = [field for field in model.deterministics if field.name in sampled_names]
    return variable not in set(ancestors(fields))


def _compile(inputs: Sequence[Any], outputs: Any) -> Callable[..., Any]:
    return pm.pytensorf.compile(
        list(inputs), outputs, mode="FAST_COMPILE", on_unused_input="ignore", accept_inplace=True
    )


def _samples(posterior: xr.Dataset, name: str, dtype: str) -> np.ndarray:
    values = posterior[name].transpose("chain", "draw", ...).to_numpy().astype(dtype, copy=False)
    return values.reshape(values.shape[0] * values.shape[1], *values.shape[2:])


def _value_draws(model: Any, posterior: xr.Dataset, value: Any) -> np.ndarray | None:
    """Draws of a value variable, stacked over chains; None if the posterior lacks an input."""
    if value.name in posterior:
        return _samples(posterior, value.name, value.dtype)
    variable = model.values_to_rvs[value]
    transform = model.rvs_to_transforms[variable]
    if transform is None:
        return None
    # The bounds of a transform may depend on other variables.
    forward = transform.forward(variable, *variable.owner.inputs)
    needed = [rv for rv in model.free_RVs if rv in set(ancestors([forward], model.free_RVs))]
    if any(rv.name not in posterior for rv in needed):
        return None
    columns = [_samples(posterior, rv.name, rv.dtype) for rv in needed]
    shapes = model.eval_rv_shapes()
    if any(c.shape[1:] != tuple(shapes[rv.name]) for rv, c in zip(needed, columns, strict=True)):
        return None
    inputs = [rv.type() for rv in needed]
    function = _compile(inputs, graph_replace(forward, dict(zip(needed, inputs, strict=True))))
    return np.array([function(*map(np.asarray, draw)) for draw in zip(*columns, strict=True)])


def unconstrained_draws(model: Any, posterior: xr.Dataset, name: str) -> np.ndarray | None:
    """A transformed variable's draws, with shape (chain, draw, element)."""
    value = next((value for value in model.value_vars if value.name == name), None)
    draws = None if value is None else _value_draws(model, posterior, value)
    if draws is None:
        return None
    return draws.reshape(posterior.sizes["chain"], posterior.sizes["draw"], -1)


def _all_value_draws(model: Any, posterior: xr.Dataset) -> Point | None:
    draws = {}
    for value in model.value_vars:
        if (found := _value_draws(model, posterior, value)) is None:
            return None
        draws[value.name] = found
    return draws


def jacobian(
    model: Any, posterior: xr.Dataset, name: str, positions: Mapping[str, np.ndarray | None]
) -> np.ndarray | None:
    """How variable `name` changes with the sampled elements, between mean − sd and mean + sd.

    A secant needs no derivative of the graph, and is closer to the best linear predictor.
    """
    known = {key: position for key, position in positions.items() if position is not None}
    first = _all_value_draws(model, posterior.isel(chain=[0], draw=[0]))
    if name not in model.named_vars or len(known) < len(positions) or first is None:
        return None
    size = posterior[name].isel(chain=0, draw=0).size
    if size * sum(position.shape[2] for position in known.values()) > _MAX_JACOBIAN_ENTRIES:
        return None

    field_names = [key for key in known if key not in first]
    output, *fields = model.replace_rvs_by_values([model[key] for key in (name, *field_names)])
    cuts = [field.type(name=key) for field, key in zip(fields, field_names, strict=True)]
    output = graph_replace(output, dict(zip(fields, cuts, strict=True)), strict=False)
    inputs = [*model.value_vars, *cuts]
    if not {variable.name for variable in set(ancestors([output])) & set(inputs)} & set(known):
        return None
    function = _compile(inputs, output)
    point = {key: np.array(draws[0]) for key, draws in first.items()}
    point |= {cut.name: np.array(_samples(posterior, cut.name, cut.dtype)[0]) for cut in cuts}
    for key, position in known.items():
        point[key].flat = position.mean(axis=(0, 1))

    def evaluate(key: str, element: int, shift: float) -> np.ndarray:
        moved = point | {key: point[key].copy()}
        moved[key].flat[element] += shift
        return np.ravel(function(*(moved[variable.name] for variable in inputs)))

    columns = [
        (evaluate(key, element, sd) - evaluate(key, element, -sd)) / (2 * sd or 1.0)
        for key, position in known.items()
        for element, sd in enumerate(position.std(axis=(0, 1)))
    ]
    return np.stack(columns, axis=1) if columns[0].size == size else None


def gradients(model: Any, posterior: xr.Dataset, names: Sequence[str]) -> np.ndarray | None:
    """∇log π for the value variables `names` at each draw, with shape (chain, draw, element)."""
    variables = {value.name: model.values_to_rvs[value] for value in model.value_vars}
    draws = _all_value_draws(model, posterior) if set(names) <= set(variables) else None
    if draws is None:
        return None
    function = _compile(model.value_vars, model.dlogp([variables[name] for name in names]))
    rows = [function(*map(np.asarray, draw)) for draw in zip(*draws.values(), strict=True)]
    return np.reshape(rows, (posterior.sizes["chain"], posterior.sizes["draw"], -1))


def laplace_fit(
    model: Any, posterior: xr.Dataset, names: Sequence[str]
) -> tuple[np.ndarray, np.ndarray]:
    """Mean and covariance of the value variables `names` under the Laplace approximation."""
    draws = _all_value_draws(model, posterior)
    if draws is None or model.discrete_value_vars or not set(names) <= set(draws):
        raise ValueError(
            "fit='laplace' needs a model without discrete variables, all its free variables in "
            "the posterior, and a function of free variables. Use fit='stats'."
        )
    function = _compile(model.value_vars, [model.logp(), model.dlogp()])
    flat = np.concatenate([values.reshape(len(values), -1) for values in draws.values()], axis=1)
    centre = np.median(flat, axis=0)
    scale = np.median(np.abs(flat - centre), axis=0)
    scale[scale == 0] = 1.0
    ends = np.cumsum([values[0].size for values in draws.values()])

    def loss(z: np.ndarray) -> tuple[float, np.ndarray]:
        parts = zip(np.split(centre + scale * z, ends[:-1]), draws.values(), strict=True)
        logp, gradient = function(*(x.reshape(v.shape[1:]).astype(v.dtype) for x, v in parts))
        return -float(logp), -gradient * scale

    mode = optimize.minimize(loss, np.zeros(ends[-1]), jac=True, options={"gtol": 1e-8}).x
    shifts = 1e-4 * np.eye(len(mode))
    hessian = np.array([loss(mode + shift)[1] - loss(mode - shift)[1] for shift in shifts]) / 2e-4
    try:
        factor = linalg.cho_factor((hessian + hessian.T) / 2)
    except (linalg.LinAlgError, ValueError):
        raise ValueError(
            "The posterior has no mode with negative curvature, so it has no Laplace "
            "approximation. Use fit='stats'."
        ) from None
    covariance = linalg.cho_solve(factor, np.eye(len(mode))) * np.outer(scale, scale)
    places = dict(zip(draws, np.split(np.arange(len(mode)), ends[:-1]), strict=True))
    index = np.concatenate([places[name] for name in names])
    return (centre + scale * mode)[index], covariance[np.ix_(index, index)]
