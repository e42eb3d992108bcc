"""A PyMC model as the latent Gaussian target of `latent.prior.Target`."""

import operator
from collections.abc import Sequence
from typing import Any

import numpy as np
import pytensor.tensor as pt
from pytensor.graph.basic import Variable
from scipy.linalg import block_diag

from ..kernels.density import Density
from ..latent import triangular
from ..latent.prior import Conditional, PriorFactor
from .density import CompiledDensity
from .fields import Field, FieldFinder
from .interpreter import dependents
from .layout import Layout
from .model import Point, substitute, total
from .priors import Factored, log_volume
from .reports import LinearReport


class LatentTarget:
    def __init__(
        self,
        finder: FieldFinder,
        fields: list[Field],
        owned: Sequence[str],
        order: int,
        options: Any,
    ) -> None:
        self.graph, self.fields = finder.graph, fields
        self._point = dict(finder.points[0])
        self.layout = Layout({name: np.shape(self._point[name]) for name in owned})
        self._dtypes = {name: self.graph.inputs[name].dtype for name in owned}
        self._prior_names = list(dict.fromkeys(name for field in fields for name in field.names))
        is_field = {field.name for field in fields}
        others = {name: s for name, s in self.layout.shapes.items() if name not in is_field}
        self.hyper = Layout({n: s for n, s in others.items() if n in self._prior_names})
        self.cheap = Layout({n: s for n, s in others.items() if n not in self._prior_names})
        self.n_hyper, self.n_cheap = self.hyper.size, self.cheap.size
        self.site_shapes = [field.site_shape for field in fields]
        self.whitened_layout = Layout(self.cheap.shapes | {f.name: f.prior.shape for f in fields})
        self.argument_layout = Layout(self.cheap.shapes | {f.name: f.site_shape for f in fields})
        self.prior_varies = bool(self._prior_names)
        self.point_needs_whitened = any(field.prior.independent for field in fields)
        self.point_needs_arguments = not all(field.prior.independent for field in fields)
        for field in fields:
            if not field.names:
                field.prior.allow_singular()
        self._means = {
            field.name: self.graph.program([field.prior.mean])
            for field in fields
            if field.prior.mean is not None
        }
        self._last: Conditional | None = None
        self._known_priors: dict[str, tuple[Any, Factored, float]] = {}
        self._joined: tuple[list[Any], np.ndarray] | None = None

        # Compiling needs only shapes, so any point with a valid prior will do.
        for point in (*finder.points[1:], finder.points[0]):
            self._point = dict(point)
            try:
                prior = self.condition(self.hyper.flatten(point))
                break
            except np.linalg.LinAlgError:
                if point is finder.points[0]:
                    raise
        self._likelihood = self._compile(prior, order, options)
        self.work = self._likelihood.work
        self.report = LinearReport(self, finder.deterministics, finder.points)
        names = [*self._likelihood.context_names, *self._prior_names]
        names += [name for program in self._means.values() for name in program.names]
        self.context_names = [name for name in dict.fromkeys(names) if name not in owned]
        self._verify(finder.points)
        self.set_context(finder.points[0])

    def set_context(self, point: Point) -> None:
        self._point = {name: np.array(value) for name, value in point.items()}

    def typed(self, layout: Layout, vector: np.ndarray) -> dict[str, np.ndarray]:
        values = layout.unflatten(vector)
        return {name: value.astype(self._dtypes[name]) for name, value in values.items()}

    def hyperparameters(self, values: np.ndarray) -> np.ndarray:
        return self.hyper.flatten(self.layout.unflatten(values))

    def condition(self, theta: np.ndarray, known: Conditional | None = None) -> Conditional:
        point = self._point | self.typed(self.hyper, theta)
        key = self.graph.static.version, [point[name].tobytes() for name in self._prior_names]
        for prior in (known, self._last):
            if prior is not None and prior.key == key:
                return prior
        matrices, scales, deviations, means, weight, volume = [], [], [], {}, 0.0, 0.0
        for field in self.fields:
            (root, mean, log_weight), own_volume = self._factorised(field, point)
            weight, volume = weight + log_weight, volume + own_volume
            if mean is not None:
                means[field.name] = mean.reshape(field.prior.shape)
            matrix, scale = (None, root) if root.ndim == 1 else (root, np.ones(len(root)))
            if field.linear_map:
                mixing, inner = field.linear_map.evaluate(point)
                if matrix is not None and not inner.all():
                    raise np.linalg.LinAlgError(f"The amplitude of '{field.term}' is zero.")
                matrix, scale = mixing if matrix is None else matrix, scale * inner
            # A Cholesky factorisation that fails inside the model gives NaN.
            if not np.isfinite(scale.sum() + (0.0 if matrix is None else matrix[-1].sum())):
                raise np.linalg.LinAlgError(f"The covariance of '{field.term}' is not definite.")
            matrices.append(matrix)
            scales.append(scale)
            deviations.append(root if root.ndim == 1 else None)
        matrix = self._join(matrices, scales)
        factor = PriorFactor(matrix, np.concatenate(scales), triangular.is_lower(matrix))
        if self._last is not None and not self.prior_varies and _same(self._last.factor, factor):
            factor = self._last.factor
        self._last = Conditional(theta, factor, deviations, means, weight, volume, key)
        return self._last

    def _factorised(self, field: Field, point: Point) -> tuple[Factored, float]:
        """A field's own prior often stays the same while θ moves its amplitude."""
        key = self.graph.static.version, [point[name].tobytes() for name in field.prior.names]
        if (known := self._known_priors.get(field.name)) and known[0] == key:
            return known[1:]
        factored = field.prior.factorise(point)
        result = factored, log_volume(factored.root)
        if self.prior_varies:
            self._known_priors[field.name] = key, *result
        return result

    def _join(self, matrices: list[Any], scales: list[np.ndarray]) -> np.ndarray:
        if len(matrices) == 1 and matrices[0] is not None:
            return np.require(matrices[0], requirements=["C", "W"])
        if self._joined is None or any(map(operator.is_not, matrices, self._joined[0])):
            blocks = [
                np.eye(s.size) if m is None else m for m, s in zip(matrices, scales, strict=True)
            ]
            self._joined = matrices, block_diag(*blocks)
        return self._joined[1]

    def _compile(self, prior: Conditional, order: int, options: Any) -> CompiledDensity:
        """The log density less the fields' priors, as a function of φ and the sites."""
        inputs = self.graph.inputs
        terms = self.graph.terms_of(list(self.layout.shapes))
        for field in self.fields:
            del terms[field.term]
        moving = dependents(terms.values(), [inputs[n] for n in self.whitened_layout.shapes])
        # θ's own prior is quicker compiled than interpreted, so θ also enters as a parameter.
        parameters = {name: inputs[name].type() for name in self.hyper.shapes}
        copies = {inputs[name]: copy for name, copy in parameters.items()}
        hyperprior = substitute([t for t in terms.values() if t not in moving], copies)
        output = total([*hyperprior, *(term for term in terms.values() if term in moving)])
        free = {name: inputs[name] for name in self.cheap.shapes}
        for field in reversed(self.fields):
            vector, mean = inputs[field.name], field.prior.mean
            if mean is None:
                mean = parameters[field.name] = vector.type()
            free[field.name] = pt.tensor(dtype="float64", shape=field.site_shape)
            output = self._in_sites(output, field, free[field.name], mean)
        point = self._point | prior.means
        return CompiledDensity(
            self.graph, output, free, self.argument_layout, point, order, options, parameters
        )

    def _in_sites(
        self, output: Variable, field: Field, sites: Variable, mean: Variable
    ) -> Variable:
        vector = self.graph.inputs[field.name]
        zeros = pt.zeros(field.prior.shape, dtype=vector.dtype)
        value = sites
        program = self._means.get(field.name)
        fixed = program is not None and not program.names and not self.graph.uses_data(mean)
        if not (fixed and program is not None and not np.any(program({})[0])):
            centre = (zeros + mean).astype(vector.dtype)
            value += centre if field.cut is vector else substitute([field.cut], {vector: centre})[0]
        value = field.cut.type.filter_variable(value.astype(field.cut.dtype), allow_convert=True)
        (output,) = substitute([output], {field.cut: value})
        # Only its shape can still be in use.
        return substitute([output], {vector: zeros})[0]

    def density(self, prior: Conditional) -> Density:
        point = self._point | self.typed(self.hyper, prior.theta) | prior.means
        return self._likelihood.bind(point)

    def _mean(self, field: Field, prior: Conditional, point: Point) -> np.ndarray:
        program = self._means.get(field.name)
        return prior.means[field.name] if program is None else program(point)[0]

    def whiten(self, prior: Conditional, values: np.ndarray) -> np.ndarray:
        point = self._point | self.typed(self.layout, values)
        whitened = np.empty(self.whitened_layout.size)
        whitened[: self.n_cheap] = self.cheap.flatten(point)
        for field, deviations in zip(self.fields, prior.deviations, strict=True):
            centred = (point[field.name] - self._mean(field, prior, point)).astype(float).ravel()
            columns = self.whitened_layout.slices[field.name]
            if deviations is None:
                rows = self.argument_layout.slices[field.name]
                block = tuple(
                    slice(s.start - self.n_cheap, s.stop - self.n_cheap) for s in (rows, columns)
                )
                whitened[columns] = triangular.solve(prior.factor.matrix[block], centred)
            else:
                whitened[columns] = centred / deviations
        return whitened

    def centred(self, index: int, prior: Conditional, whitened: Any, arguments: Any) -> np.ndarray:
        """A field variable less its prior mean."""
        name, deviations = self.fields[index].name, prior.deviations[index]
        if deviations is None:
            amplitude = prior.factor.scale[self.whitened_layout.slices[name].start - self.n_cheap]
            return arguments[..., self.argument_layout.slices[name]] / amplitude
        return whitened[..., self.whitened_layout.slices[name]] * deviations

    def points(self, prior: Conditional, whitened: Any, arguments: Any) -> dict[str, np.ndarray]:
        rows = arguments if whitened is None else whitened
        values = self.typed(self.cheap, rows[:, : self.n_cheap])
        if self.hyper.shapes:
            values |= self.typed(self.hyper, prior.theta[None].repeat(len(rows), axis=0))
        for index, field in enumerate(self.fields):
            program = self._means.get(field.name)
            count = len(rows) if program and not values.keys().isdisjoint(program.names) else 1
            means = [
                self._mean(field, prior, self._point | {n: v[i, ...] for n, v in values.items()})
                for i in range(count)
            ]
            shape = field.prior.shape
            padding = (1,) * (len(shape) - np.ndim(means[0]))
            value = self.centred(index, prior, whitened, arguments).reshape(len(rows), *shape)
            value = value + np.reshape(means, (count, *padding, *np.shape(means[0])))
            values[field.name] = value.astype(self._dtypes[field.name], copy=False)
        return values

    def _verify(self, points: Sequence[Point]) -> None:
        """The pieces must add up to the model's own log density, up to a constant."""
        own = self.graph.program(
            [total(list(self.graph.terms_of(list(self.layout.shapes)).values()))]
        )
        rng, gaps, sizes = np.random.default_rng(0), [], []
        # One value of other steps' variables, since the constant may depend on them.
        for point in points:
            self.set_context(points[1])
            try:
                prior = self.condition(self.hyper.flatten(point))
                u = rng.normal(0, rng.uniform(0.1, 0.5), size=(prior.factor.size,))
                whitened = np.concatenate([self.cheap.flatten(point), u])
                arguments = prior.factor.arguments(whitened)
                rows = self.points(prior, whitened[None], arguments[None])
                expected = float(own(self._point | {n: row[0] for n, row in rows.items()})[0])
            except (np.linalg.LinAlgError, ValueError, AssertionError):
                continue
            actual = self.density(prior).at(arguments)[0] - 0.5 * u @ u
            gaps.append(expected - (actual + prior.log_weight - prior.log_volume))
            sizes.append(abs(expected) + abs(actual))
        finite = np.isfinite(gaps)
        rounding = 1e-3 if "float32" in self._dtypes.values() else 1e-6
        if finite.any() and np.ptp(np.array(gaps)[finite]) > rounding * (
            1e3 + np.array(sizes)[finite].max()
        ):
            raise ValueError(
                f"{[field.term for field in self.fields]} look like Gaussian fields, but do not "
                "reproduce the model's log density: the covariance may be too ill conditioned. "
                "Add jitter to it, or use GIMALA."
            )


def _same(first: PriorFactor, second: PriorFactor) -> bool:
    return np.array_equal(first.scale, second.scale) and np.array_equal(first.matrix, second.matrix)
