"""A PyMC model as plain tensor graphs, and a watch on its data."""

import zlib
from collections.abc import Mapping, Sequence
from functools import cached_property
from typing import Any

import numpy as np
import pymc as pm
import pytensor.tensor as pt
from pymc.logprob.utils import CheckParameterValue, local_check_parameter_to_ninf_switch
from pytensor.compile import SharedVariable
from pytensor.graph.basic import Variable
from pytensor.graph.fg import FunctionGraph
from pytensor.graph.rewriting.basic import MergeOptimizer, in2out
from pytensor.graph.rewriting.utils import rewrite_graph
from pytensor.graph.traversal import ancestors, graph_inputs, toposort
from pytensor.tensor.random.type import RandomType
from pytensor.tensor.type import TensorType

from .interpreter import Program, StaticValues, dependents

Point = Mapping[str, np.ndarray]


def total(terms: Sequence[Variable]) -> Variable:
    return pt.add(pt.constant(0.0, dtype="float64"), *(term.sum() for term in terms))


def substitute(outputs: Sequence[Variable], changes: Mapping[Variable, Variable]) -> list[Variable]:
    """Copies only the nodes that change, so the rest keep their known values."""
    known = dict(changes)
    for node in toposort(outputs, blockers=list(changes)):
        if any(variable in known for variable in node.inputs):
            copy = node.clone_with_new_inputs([known.get(v, v) for v in node.inputs])
            for old, new in zip(node.outputs, copy.outputs, strict=True):
                known.setdefault(old, new)
    return [known.get(output, output) for output in outputs]


class ModelGraph:
    """The terms of the log density, with `extras` of the same model sharing their nodes."""

    def __init__(self, model: pm.Model, extras: Sequence[Variable] = ()) -> None:
        self.model = model
        names = [variable.name for variable in model.basic_RVs + model.potentials]
        terms = model.logp(model.basic_RVs + model.potentials, sum=False)
        self.inputs: dict[str, Variable] = {value.name: value for value in model.value_vars}
        outputs = [*terms, *(model.replace_rvs_by_values(list(extras)) if extras else ())]
        outputs = self._merged(self._without_dims(outputs))
        self.terms = dict(zip(names, outputs, strict=False))
        self.extras = outputs[len(names) :]
        self.static = StaticValues()

        for name, term in self.terms.items():
            if any(isinstance(root.type, RandomType) for root in graph_inputs([term])):
                raise ValueError(
                    f"The log density of '{name}' is random (a Simulator or a Minibatch?), so no "
                    "exact chain exists. Use pm.sample_smc or pm.fit for such a model."
                )
        roots = [root for root in graph_inputs(outputs) if isinstance(root, SharedVariable)]
        self.data = [root for root in roots if not isinstance(root.type, RandomType)]
        self._seen = [data.container.storage[0] for data in self.data]
        self._copies = [value.copy() for value in self._seen]

    def _without_dims(self, outputs: list[Variable]) -> list[Variable]:
        if not any(hasattr(variable.type, "dims") for variable in ancestors(outputs)):
            return outputs
        from pytensor.xtensor.basic import xtensor_from_tensor  # Warns on import in PyMC 5.

        changes = {}
        for name, value in self.inputs.items():
            if hasattr(value.type, "dims"):
                self.inputs[name] = pt.tensor(name, dtype=value.type.dtype, shape=value.type.shape)
                changes[value] = xtensor_from_tensor(self.inputs[name], dims=value.type.dims)
        plain = [out.values if hasattr(out.type, "dims") else out for out in outputs]
        graph = _graph_of(substitute(plain, changes))
        return list(rewrite_graph(graph, include=("lower_xtensor",)).outputs)

    def _merged(self, outputs: list[Variable]) -> list[Variable]:
        graph = _graph_of(outputs)
        if self.model.check_bounds:
            in2out(local_check_parameter_to_ninf_switch).rewrite(graph)
        else:
            for node in graph.toposort():
                if isinstance(node.op, CheckParameterValue):
                    graph.replace(node.outputs[0], node.inputs[0])
        MergeOptimizer().rewrite(graph)
        return list(graph.outputs)

    def program(self, outputs: Sequence[Variable]) -> "PointProgram":
        return PointProgram(self.inputs, outputs, self.static)

    def terms_of(self, names: Sequence[str]) -> dict[str, Variable]:
        """The terms that depend on any of these value variables."""
        touched = dependents(self.terms.values(), [self.inputs[name] for name in names])
        return {name: term for name, term in self.terms.items() if term in touched}

    def uses_data(self, output: Variable) -> bool:
        return output in dependents([output], self.data)

    def nonfinite_terms(self, point: Point) -> list[str]:
        names = []
        for name, term in self.terms.items():
            try:
                finite = np.isfinite(self.program([term])(point)[0]).all()
            except (ValueError, AssertionError, np.linalg.LinAlgError):
                finite = False
            if not finite:
                names.append(name)
        return names

    def data_replaced(self) -> bool:
        """Quick enough for every draw; blind to changes made in place."""
        for data, seen in zip(self.data, self._seen, strict=True):
            if data.container.storage[0] is not seen:
                return True
        return False

    def data_reshaped(self) -> bool:
        """Whether the data changed in a way that compiled code has built in."""
        for data, copy in zip(self.data, self._copies, strict=True):
            value = data.container.storage[0]
            if value.shape != copy.shape or (is_structural(data) and not _equal(value, copy)):
                return True
        return False

    def accept_data(self) -> bool:
        """Take the data as they now are, and say whether any value changed."""
        self._seen = [data.container.storage[0] for data in self.data]
        values = zip(self.data, self._seen, self._copies, strict=True)
        changed = [data for data, value, copy in values if not _equal(value, copy)]
        if changed:
            self._copies = [value.copy() for value in self._seen]
            self.__dict__.pop("data_digest", None)
            self.static.invalidate(changed)
        return bool(changed)

    @cached_property
    def data_digest(self) -> int:
        """Of the data as last accepted."""
        digest = 0
        for copy in self._copies:
            for part in (*copy.nonzero(), copy.data) if hasattr(copy, "nnz") else (copy,):
                digest = zlib.crc32(part.tobytes(), digest)
        return digest


class PointProgram:
    """Evaluates graphs at a point, which needs to hold only the variables that they use."""

    def __init__(
        self, inputs: Mapping[str, Variable], outputs: Sequence[Variable], static: StaticValues
    ) -> None:
        used = set(ancestors(outputs))
        self.names = [name for name, variable in inputs.items() if variable in used]
        self._program = Program([inputs[name] for name in self.names], outputs, static)

    def __call__(self, point: Point) -> list[Any]:
        return self._program(*[np.asarray(point[name]) for name in self.names])


def is_structural(data: SharedVariable) -> bool:
    """Lengths of dims and sparse matrices are compiled in as constants."""
    return not isinstance(data.type, TensorType) or (data.ndim == 0 and "int" in data.dtype)


def _equal(first: Any, second: Any) -> bool:
    if first.shape != second.shape:
        return False
    if hasattr(first, "nnz"):
        return bool((first != second).nnz == 0)
    return bool(np.array_equal(first, second, equal_nan=True))


def _graph_of(outputs: Sequence[Variable]) -> FunctionGraph:
    return FunctionGraph(outputs=outputs, clone=True, copy_inputs=False, copy_orphans=False)
