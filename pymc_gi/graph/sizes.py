"""The sizes of a model's variables, found without computing any of their parameters."""

import math

import pymc as pm
from pytensor.graph.basic import Variable
from pytensor.graph.fg import FunctionGraph
from pytensor.graph.rewriting.utils import rewrite_graph
from pytensor.graph.traversal import ancestors
from pytensor.tensor.rewriting.shape import ShapeFeature

from .interpreter import StaticValues


def size_of(model: pm.Model, value: Variable) -> int:
    """The number of elements, or 0 if only drawing from the model could tell."""
    if None not in value.type.shape:
        return math.prod(value.type.shape)
    rv = model.values_to_rvs[value]
    if hasattr(rv.type, "dims"):
        return math.prod(int(model.dim_lengths[dim].eval()) for dim in rv.type.dims)
    graph = FunctionGraph(outputs=[rv.shape], features=[ShapeFeature()], copy_inputs=False)
    # Folding constants would build the very covariance matrix that may not fit.
    (shape,) = rewrite_graph(
        graph, include=("canonicalize",), exclude=("constant_folding",)
    ).outputs
    if any(type(v.type).__name__.startswith("Random") for v in ancestors([shape])):
        return 0
    return math.prod(StaticValues().get([shape])[0].tolist())
