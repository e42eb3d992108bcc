"""Finds the Gaussian fields of a model."""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np
import pymc as pm
from pytensor.graph.basic import Variable
from pytensor.graph.traversal import ancestors

from .amplitudes import with_amplitudes_inside
from .interpreter import dependents
from .linear_map import LinearMap, find_cut, is_cholesky
from .model import ModelGraph, Point
from .priors import Prior, ProbedPrior, StatedPrior, is_gaussian, prior_parameters

MOST_HYPERPARAMETERS = 50
"""A scale or matrix that depends on more values than this is left in the likelihood."""
_MOST_FIXED_EFFECTS = 50


@dataclass
class Field:
    name: str
    """Of the value variable."""
    term: str
    prior: Prior
    cut: Variable
    site_shape: tuple[int, ...]
    linear_map: LinearMap | None

    @property
    def names(self) -> list[str]:
        """The variables that its covariance depends on."""
        return self.prior.names + (self.linear_map.names if self.linear_map else [])


class FieldFinder:
    def __init__(self, model: pm.Model, owned: Sequence[str], point: Point, options: Any) -> None:
        self._owned, self._options = list(owned), options
        self._sizes = {name: np.size(point[name]) for name in owned}
        self._rvs = {v.name: model.values_to_rvs[v] for v in model.value_vars if v.name in owned}
        readings = {
            name: prior_parameters(rv, model.rvs_to_transforms[rv] is not None)
            for name, rv in self._rvs.items()
            if self._sizes[name] > 1
        }
        extras = [p for _, parameters in readings.values() for p in parameters]
        self.graph = ModelGraph(model, [*extras, *model.deterministics])
        inputs, terms = self.graph.inputs, self.graph.terms
        vectors = [inputs[name] for name in readings]
        scalars = [inputs[name] for name in owned if name not in readings]
        moved = with_amplitudes_inside(list(terms.values()), vectors, scalars)
        terms.update(zip(list(terms), moved, strict=True))
        remaining = iter(self.graph.extras)
        self._readings = {
            name: (form, [next(remaining) for _ in parameters])
            for name, (form, parameters) in readings.items()
        }
        self.deterministics = {d.name: next(remaining) for d in model.deterministics}
        self.points = [point, *(self._nearby(point, seed) for seed in (1, 2))]

    def _nearby(self, point: Point, seed: int) -> Point:
        """Structure is read at generic points: at the initial one a coefficient may be zero."""
        rng, moved = np.random.default_rng(seed), dict(point)
        for value in self.graph.model.continuous_value_vars:
            name, rv = value.name, self.graph.model.values_to_rvs[value]
            own = self.graph.program([self.graph.terms[rv.name]]) if rv.ndim == 0 else None
            step = rng.uniform(-0.3, 0.3, np.shape(point[name]))
            for length in (1.0, -0.03):
                trial = moved | {name: np.asarray(point[name] + length * step, dtype=value.dtype)}
                if own is None or np.isfinite(own(trial)[0]).all():
                    moved = trial
                    break
        return moved

    def find(self) -> list[Field]:
        """In the model's order. Larger candidates have the first claim to be a field."""
        priors = {name: prior for name in self._readings if (prior := self._prior(name))}
        in_covariances = {name for prior in priors.values() for name in prior.names}
        factorised = [v for v in ancestors(self.graph.terms.values()) if is_cholesky(v)]
        in_covariances.update(self.graph.program(factorised).names)
        fields: dict[str, Field] = {}
        for name in sorted(priors, key=lambda name: -self._sizes[name]):
            taken = {other for field in fields.values() for other in field.names}
            prior = priors[name]
            if name in in_covariances | taken:
                continue
            if prior.independent and not self._few(prior.names):
                continue
            field = self._field(name, priors, set(fields))
            if not (fields and self._is_fixed_effect(field)):
                fields[name] = field
        self._refuse_if_unsuitable(list(fields))
        return [fields[name] for name in self._owned if name in fields]

    def _prior(self, name: str) -> Prior | None:
        form, parameters = self._readings[name]
        if form != "probe":
            return StatedPrior(self.graph, np.shape(self.points[0][name]), form, parameters)
        term = self.graph.terms[self._rvs[name].name]
        if not is_gaussian(self.graph, name, term, self.points[1]):
            return None
        return ProbedPrior(self.graph, name, term, parameters, self.points, self._options)

    def _few(self, names: Sequence[str]) -> bool:
        return sum(self._sizes.get(name, 0) for name in set(names)) <= MOST_HYPERPARAMETERS

    def _field(self, name: str, priors: dict[str, Prior], found: set[str]) -> Field:
        graph, prior, term = self.graph, priors[name], self._rvs[name].name

        def allowed(coefficient: Variable) -> bool:
            roots = set(ancestors([coefficient]))
            names = [other for other in self._owned if graph.inputs[other] in roots]
            return found.isdisjoint(names) and self._few([n for n in names if n != name])

        consumers = [other for key, other in graph.terms.items() if key != term]
        consumers += [other.mean for other in priors.values() if other.mean is not None]
        if dependents(consumers, [graph.inputs[name]]).isdisjoint(consumers):
            # With no likelihood, the field is whatever the user made of the vector.
            consumers = list(self.deterministics.values())
        cut, shape = find_cut(
            graph, name, consumers, allowed, self.points[1], not prior.independent
        )
        if cut is graph.inputs[name]:
            return Field(name, term, prior, cut, shape, None)
        return Field(name, term, prior, cut, shape, LinearMap(graph, name, cut, self.points[1]))

    def _is_fixed_effect(self, field: Field) -> bool:
        """A few coefficients are cheaper to move as parameters than as one more field."""
        size = self._sizes[field.name]
        makes_field = field.linear_map is not None and np.prod(field.site_shape) == size
        fixed_scale = set(field.names).isdisjoint(self._owned)
        small = size <= _MOST_FIXED_EFFECTS
        return field.prior.independent and small and fixed_scale and not makes_field

    def _refuse_if_unsuitable(self, found: list[str]) -> None:
        largest = max((self._sizes[name] for name in found), default=0)
        for name, rv in self._rvs.items():
            kind = type(rv.owner.op).__name__
            process = "MvStudentT" in kind or ("StudentT" in kind and name.endswith("_rotated_"))
            if process and self._sizes[name] > largest:
                raise ValueError(
                    f"'{rv.name}' is a Student-t process, not a Gaussian field, so "
                    "LatentGaussianGIMALA cannot sample it. Use GIMALA."
                )
        if not found:
            raise ValueError(
                f"Found no Gaussian field among {[rv.name for rv in self._rvs.values()]}: "
                "LatentGaussianGIMALA needs a vector with a Gaussian prior, such as a "
                "pm.gp.Latent or an MvNormal. Use GIMALA for other variables."
            )
