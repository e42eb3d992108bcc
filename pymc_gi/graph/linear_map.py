"""Follows a vector of independent Gaussians through the linear maps that make it a field.

`L @ z`, a Kronecker product or a basis expansion is found as one node of the graph, the *cut*,
which is linear in the vector and through which the rest of the model sees it.
"""

from collections.abc import Callable, Iterator, Sequence
from itertools import takewhile
from typing import Any

import numpy as np
import pytensor.tensor as pt
from pytensor.graph.basic import Apply, Constant, Variable
from pytensor.graph.replace import vectorize_graph
from pytensor.graph.traversal import ancestors, graph_inputs, toposort
from pytensor.tensor.elemwise import Elemwise

from .hoisting import value_dependents
from .model import ModelGraph, Point, substitute

_RESHAPING = {"DimShuffle", "Reshape", "SpecifyShape", "Identity", "ViewOp"}
_MIXING = {"Dot", "CumOp", "SolveTriangular"}
_SCALING = {"Mul", "TrueDiv"}


def core_op(node: Apply) -> Any:
    if isinstance(node.op, Elemwise):
        return node.op.scalar_op
    return getattr(node.op, "core_op", node.op)


def _kind(node: Apply) -> str:
    return type(core_op(node)).__name__


def is_cholesky(variable: Variable) -> bool:
    return bool(variable.owner) and _kind(variable.owner) == "Cholesky"


def is_product(node: Apply) -> bool:
    return _kind(node) == "Dot"


def _is_linear(node: Apply, in_vector: list[bool]) -> bool:
    kind, places = _kind(node), [i for i, inside in enumerate(in_vector) if inside]
    if kind in ("Dot", "Mul"):
        return len(places) == 1
    if kind == "SolveTriangular":
        return places == [1]
    if kind == "CumOp":
        return core_op(node).mode == "add"
    if kind == "Join":
        return all(inside for inside, v in zip(in_vector, node.inputs, strict=True) if v.ndim)
    return places == [0] and kind in _RESHAPING | {"TrueDiv", "Subtensor"}


def _bottlenecks(
    vector: Variable, consumers: Sequence[Variable], allowed: Callable[[Variable], bool]
) -> list[Variable]:
    """In order, the linear functions of `vector` that every path to the consumers goes through."""
    reached = value_dependents(consumers, [vector])
    linear = [vector]
    for node in toposort(consumers):
        in_vector = [variable in reached for variable in node.inputs]
        if any(in_vector) and _is_linear(node, in_vector):
            pairs = zip(node.inputs, in_vector, strict=True)
            if all(v in linear if inside else allowed(v) for v, inside in pairs):
                linear.append(node.outputs[0])
    return [
        cut
        for cut in linear[1:]
        if value_dependents(consumers, [vector], blocker=cut).isdisjoint(consumers)
    ]


def _is_amplitude(variable: Variable) -> bool:
    """A scaling by a scalar that is not a constant."""
    if _kind(variable.owner) not in _SCALING:
        return False
    scalars = [v for v in variable.owner.inputs if all(v.type.broadcastable)]
    if len(scalars) != len(variable.owner.inputs) - 1:
        return False
    return not all(isinstance(root, Constant) for root in graph_inputs(scalars))


def find_cut(
    graph: ModelGraph,
    name: str,
    consumers: Sequence[Variable],
    allowed: Callable[[Variable], bool],
    point: Point,
    correlated: bool,
) -> tuple[Variable, tuple[int, ...]]:
    """The cut and its shape. `allowed` says what the map's coefficients may depend on.

    A vector that is `correlated` already takes only an amplitude.
    """
    cut, shape, mixed = graph.inputs[name], np.shape(point[name]), correlated
    candidates = _bottlenecks(cut, consumers, allowed)
    if correlated:
        candidates = list(takewhile(_is_amplitude, candidates))
    for candidate, value in zip(candidates, graph.program(candidates)(point), strict=True):
        kind, same_size = _kind(candidate.owner), np.size(value) == np.prod(shape)
        if kind in _SCALING and mixed:
            # An amplitude belongs to the field, but an exposure or a covariate to the likelihood.
            varying = [v for v in candidate.owner.inputs if not all(v.type.broadcastable)]
            same_size = same_size and len(varying) == 1
        if not np.ndim(value) or not (same_size or (kind in _MIXING and not mixed)):
            break
        if kind == "DimShuffle" and np.ndim(value) > len(shape) and mixed:
            break
        cut, shape, mixed = candidate, np.shape(value), mixed or kind in _MIXING
    return cut, shape


class LinearMap:
    """The cut, flattened, is matrix·(scale·vector). No matrix stands for the identity."""

    def __init__(self, graph: ModelGraph, name: str, cut: Variable, point: Point) -> None:
        vector, shape = graph.inputs[name], np.shape(point[name])
        size = int(np.prod(shape))
        probe = np.random.default_rng(0).standard_normal(shape).astype(vector.dtype)
        (expected,) = graph.program([cut])(dict(point) | {name: probe})
        self._converted: tuple[Any, np.ndarray] | None = None
        for self.scale, self.matrix in _readings(vector, cut, shape, expected.size):
            self._program = graph.program([v for v in (self.scale, self.matrix) if v is not None])
            self.names = self._program.names
            try:
                matrix, scale = self.evaluate(point)
            except ValueError:
                continue
            if scale.size == size and (matrix is None or matrix.shape == (expected.size, size)):
                actual = (
                    scale * probe.ravel() if matrix is None else matrix @ (scale * probe.ravel())
                )
                tolerance = 1e3 * np.finfo(vector.dtype).eps * np.abs(expected).max()
                if np.allclose(actual, expected.ravel(), rtol=0, atol=tolerance, equal_nan=True):
                    return
        raise AssertionError(f"The map from '{name}' to its field is not linear.")

    def evaluate(self, point: Point) -> tuple[np.ndarray | None, np.ndarray]:
        scale, *rest = self._program(point)
        scale = np.asarray(scale, dtype=np.float64).ravel()
        if not rest:
            return None, scale
        # A matrix that did not change stays the same object, so its products are not redone.
        if self._converted is None or self._converted[0] is not rest[0]:
            self._converted = rest[0], np.ascontiguousarray(rest[0], dtype=np.float64)
        return self._converted[1], scale


def _readings(
    vector: Variable, cut: Variable, shape: tuple[int, ...], n_sites: int
) -> Iterator[tuple[Variable, Variable | None]]:
    """Graphs for the scale and the matrix, the cheapest guess first."""
    ones = pt.ones(shape, dtype=vector.dtype)
    reached = value_dependents([cut], [vector])
    path = [v.owner for v in ancestors([cut]) if v in reached and v.owner]
    mixing = [node for node in path if _kind(node) in _MIXING]
    if not mixing:
        yield substitute([cut], {vector: ones})[0], None
    elif len(mixing) == 1 and is_product(mixing[0]) and len(shape) == 1:
        (left, right), output = mixing[0].inputs, mixing[0].outputs[0]
        scale, matrix = (right, left) if right in reached else (left, right.mT)
        if matrix.ndim != 2:
            matrix = matrix.reshape((-1, matrix.shape[-1]))
        later = [node for node in toposort([cut], blockers=[output]) if node.outputs[0] in reached]
        factors = [v for node in later if _kind(node) in _SCALING for v in node.inputs]
        if factors:
            rows = pt.ones((n_sites, 1), dtype=output.dtype)
            rows = pt.atleast_Nd(rows if right in reached else rows.T, n=output.ndim)
            outer = substitute([cut], {output: rows})[0].ravel()
            if all(v in reached or all(v.type.broadcastable) for v in factors):
                scale = scale * outer[0]
            else:
                matrix = outer[:, None] * matrix
        scale, matrix = substitute([scale, matrix], {vector: ones})
        yield scale, matrix
    size = int(np.prod(shape))
    images = vectorize_graph(
        cut, {vector: pt.eye(size, dtype=vector.dtype).reshape((size, *shape))}
    )
    yield ones, images.reshape((size, -1)).T
