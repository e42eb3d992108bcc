"""A rough guess at the cost of a log density, from its graph.

A clock would know better, but then the same seed would not give the same draws.
"""

import math

import numpy as np
from pytensor.graph.basic import Constant, Variable
from pytensor.graph.traversal import ancestors

_OPAQUE = (
    "pytensor.scan",
    "pytensor.compile.ops",
    "pytensor.link",
    "pytensor.tensor.optimize",
    "pymc.ode",
)


def guess_work(output: Variable, context_size: int) -> float:
    """The numbers that one evaluation reads. Infinite if a loop or foreign code hides them."""
    work, factorises = float(context_size), False
    for variable in ancestors([output]):
        if isinstance(variable, Constant):
            work += np.size(variable.data)
        elif variable.owner:
            op = variable.owner.op
            module = type(getattr(op, "core_op", op)).__module__
            if not module.startswith(("pytensor.", "pymc.")) or (
                module.startswith(_OPAQUE) and type(op).__name__ != "ViewOp"
            ):
                return math.inf
            factorises = factorises or "linalg" in module
    return work**1.5 if factorises else work
