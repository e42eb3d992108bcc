"""Computes a large constant Cholesky factor once, for every user of the model's graph.

PyMC compiles one recorder for each chain. Each would build the kernel matrix again, and keep a
dozen of its intermediate stages alive: 1.7 GB a chain at d = 4096.
"""

import pymc as pm
import pytensor.tensor as pt
from pytensor.graph.basic import Constant, Variable
from pytensor.graph.traversal import graph_inputs, toposort

from .interpreter import StaticValues
from .linear_map import is_cholesky


def store_constant_factors(model: pm.Model) -> None:
    """In place, which changes no value in the model: the factor depends on no data or variable."""
    stored: dict[Variable, Variable] = {}
    for node in list(toposort(model.basic_RVs + model.potentials + model.deterministics)):
        for place, factor in enumerate(node.inputs):
            if not is_cholesky(factor):
                continue
            if all(isinstance(root, Constant) for root in graph_inputs([factor])):
                if factor not in stored:
                    stored[factor] = pt.constant(
                        StaticValues().get([factor])[0], dtype=factor.dtype
                    )
                node.inputs[place] = stored[factor]
