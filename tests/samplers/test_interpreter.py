"""The NumPy interpreter reuses its arrays, and must never overwrite one that is still needed."""

import numpy as np
import pytensor
import pytensor.tensor as pt
import pytest

from pymc_gi.graph.interpreter import Program, StaticValues

GRAPHS = {
    "chain": lambda x, e: [pt.exp(-0.5 * pt.clip(e - 1, 0, 2)) + x],
    "output used again": lambda x, e: [e, e + 1],
    "used twice": lambda x, e: [pt.sin(e) * e],
    "repeated in a sum": lambda x, e: [pt.add(e, x, e)],
    "last in a product": lambda x, e: [pt.mul(x, 3.0, e)],
    "transposed view": lambda x, e: [e.T, e + 1],
    "sliced view": lambda x, e: [e[0] + (e * 2).sum()],
    "broadcast": lambda x, e: [pt.exp(x.sum(axis=1, keepdims=True)) + x],
    "constant": lambda x, e: [pt.exp(pt.eye(3)) + e],
    "mixed types": lambda x, e: [pt.add(e > 1, e, x.astype("float32")), pt.cos(e) > 0],
}


@pytest.mark.parametrize("name", GRAPHS)
def test_it_agrees_with_pytensor_and_changes_no_input_or_earlier_result(name):
    x = pt.dmatrix("x")
    outputs = GRAPHS[name](x, pt.exp(x))
    program = Program([x], outputs, StaticValues())
    reference = pytensor.function([x], outputs, mode=pytensor.Mode("py", None))
    values = np.random.default_rng(0).standard_normal((2, 3, 3))
    given = values.copy()
    results = [program(value) for value in given]
    np.testing.assert_array_equal(given, values)
    for value, found in zip(values, results, strict=True):
        for actual, expected in zip(found, reference(value), strict=True):
            np.testing.assert_allclose(actual, expected, rtol=1e-14, strict=True)
