"""Splits a graph into what changes with the position and what does not.

The second part, which may hold a Cholesky factorisation, is evaluated only when data or another
step's variables change. Its results reach the first part packed in one vector, the context.
"""

from collections.abc import Sequence
from typing import Any

import numpy as np
import pytensor.tensor as pt
from pytensor.graph.basic import Constant, Variable
from pytensor.graph.traversal import toposort
from pytensor.tensor.elemwise import DimShuffle
from pytensor.tensor.shape import Shape, Shape_i
from pytensor.tensor.type import TensorType

from .interpreter import dependents
from .model import ModelGraph, Point, is_structural, substitute

_LARGEST_CONSTANT = 4096  # Numba compiles larger ones slowly, and then cannot cache the function.
_SHAPED_BY_VALUES = ("Nonzero", "AdvancedSubtensor", "ARange", "Unique", "Repeat")


def piece(vector: Variable, start: int, shape: tuple[int, ...], dtype: str) -> Variable:
    size = int(np.prod(shape))
    if not shape:
        return vector[start].astype(dtype)
    whole = vector.type.shape == (size,)
    part = vector if whole else pt.specify_shape(vector[start : start + size], (size,))
    return (part if len(shape) == 1 else part.reshape(shape)).astype(dtype)


class Hoisted:
    """`outputs` as a function of `free` and `context` alone."""

    def __init__(
        self, graph: ModelGraph, outputs: Sequence[Variable], free: Sequence[Variable], point: Point
    ) -> None:
        frontier = _frontier(outputs, free)
        sources = [*graph.inputs.values(), *(d for d in graph.data if not is_structural(d))]
        changing = value_dependents(frontier, sources, masks_change_shapes=True)
        self.context = pt.dvector("context")
        changes, packed, self._shapes = {}, [], []
        start = 0
        for variable, value in zip(frontier, graph.program(frontier)(point), strict=True):
            if variable in changing or _is_large(variable, value):
                changes[variable] = piece(self.context, start, np.shape(value), variable.dtype)
                packed.append(variable)
                self._shapes.append(np.shape(value))
                start += np.size(value)
            elif not isinstance(variable, Constant):
                changes[variable] = _constant(variable, value)
        changes = {old: _like(old, new) for old, new in changes.items()}
        self.outputs = substitute(outputs, changes)
        self.packed, self.size = packed, start
        self._program = graph.program(packed)
        self.names = self._program.names

    def pack(self, point: Point, tail: Sequence[np.ndarray]) -> np.ndarray | None:
        """The context, followed by `tail`. None if a shape is no longer the one compiled for."""
        values = self._program(point)
        if [np.shape(value) for value in values] != self._shapes:
            return None
        return np.concatenate([np.empty(0), *map(np.ravel, (*values, *tail))], dtype=np.float64)


def _frontier(outputs: Sequence[Variable], free: Sequence[Variable]) -> list[Variable]:
    moving = dependents(outputs, free)
    frontier: dict[Variable, None] = {}
    pending = list(outputs)
    visited = set(free)
    while pending:
        variable = pending.pop()
        if variable in visited:
            continue
        visited.add(variable)
        node = variable.owner
        dense = isinstance(variable.type, TensorType)
        # Transposing later keeps one copy of a matrix, not two.
        if node and (variable in moving or not dense or isinstance(node.op, DimShuffle)):
            pending.extend(node.inputs)
        elif dense or not isinstance(variable, Constant):
            frontier[variable] = None
    return list(frontier)


def value_dependents(
    outputs: Sequence[Variable],
    sources: Sequence[Variable],
    blocker: Variable | None = None,
    masks_change_shapes: bool = False,
) -> set[Variable]:
    """Like `dependents`, but nothing passes through a shape, nor through `blocker`."""
    found, masked = set(sources), False
    for node in toposort(outputs):
        if found.isdisjoint(node.inputs) or blocker in node.outputs:
            continue
        masked = masked or (masks_change_shapes and type(node.op).__name__ in _SHAPED_BY_VALUES)
        if masked or not isinstance(node.op, Shape | Shape_i):
            found.update(node.outputs)
    return found


def shapes_follow(outputs: Sequence[Variable], sources: Sequence[Variable]) -> bool:
    """Whether the values of `sources` may change a shape, as a mask does."""
    moving = value_dependents(outputs, sources)
    for node in toposort(outputs):
        kind = type(node.op).__name__
        deciding = node.inputs[kind == "AdvancedSubtensor" :]
        if kind in _SHAPED_BY_VALUES and not moving.isdisjoint(deciding):
            return True
    return False


def _is_large(variable: Variable, value: Any) -> bool:
    if not isinstance(variable.type, TensorType) or "float" not in variable.dtype:
        return False
    return bool(np.size(value) > _LARGEST_CONSTANT and (value != value.flat[0]).any())


def _constant(variable: Variable, value: Any) -> Variable:
    if isinstance(variable.type, TensorType):
        return pt.constant(np.array(value, dtype=variable.dtype), dtype=variable.dtype)
    return variable.type.make_constant(value)


def _like(old: Variable, new: Variable) -> Variable:
    return old.type.filter_variable(new, allow_convert=True)
