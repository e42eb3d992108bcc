"""Moves scalar factors next to the fields that they scale, where they count as hyperparameters.

Left in the likelihood, the σ of `σ * (f + g)` or `σ * z[index]` would form a funnel with the field.
"""

from collections.abc import Sequence

import pytensor.scalar as ps
import pytensor.tensor as pt
from pytensor.graph.basic import Variable
from pytensor.graph.traversal import toposort
from pytensor.tensor.elemwise import Elemwise
from pytensor.tensor.subtensor import AdvancedSubtensor

from .hoisting import value_dependents
from .linear_map import core_op
from .model import substitute


def with_amplitudes_inside(
    outputs: Sequence[Variable], vectors: Sequence[Variable], scalars: Sequence[Variable]
) -> list[Variable]:
    """The same values, up to rounding."""
    from_vectors = value_dependents(outputs, vectors)
    from_scalars = value_dependents(outputs, scalars)

    def inward(amplitude: Variable, values: Variable) -> Variable:
        node = values.owner
        if node and isinstance(core_op(node), ps.Add) and from_vectors.issuperset(node.inputs):
            return pt.add(*(inward(amplitude, term) for term in node.inputs))
        if node and _is_indexing(node.op) and from_vectors.isdisjoint(node.inputs[1:]):
            return node.op(inward(amplitude, node.inputs[0]), *node.inputs[1:])
        return amplitude * values

    changes = {}
    for node in toposort(outputs):
        is_product = isinstance(node.op, Elemwise) and isinstance(node.op.scalar_op, ps.Mul)
        if not is_product or len(node.inputs) != 2:
            continue
        for amplitude, values in (node.inputs, node.inputs[::-1]):
            scalar = all(amplitude.type.broadcastable) and amplitude not in from_vectors
            if scalar and amplitude in from_scalars and values in from_vectors:
                moved = inward(amplitude.squeeze(), values)
                if not isinstance(core_op(moved.owner), ps.Mul):
                    changes[node.outputs[0]] = moved.astype(node.outputs[0].dtype)
    return substitute(outputs, changes)


def _is_indexing(op: object) -> bool:
    return isinstance(op, AdvancedSubtensor) or type(op).__name__ == "AdvancedSubtensor1"
