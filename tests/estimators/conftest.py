"""Traces from the reference chain, shared by the tests of this folder. Treat them as read-only."""

import numpy as np
import pytest

from . import reference_chain as chain
from .known import MEAN, MIXING, SHAPES


@pytest.fixture(scope="session")
def gaussian_trace():
    return chain.sample(
        chain.gaussian(MEAN, MIXING @ MIXING.T),
        seed=1,
        draws=300,
        gamma=[0.4, 0.7, 0.9, 1.3],
        posterior=lambda x: {"x": x, "linear": x @ MIXING + 1},
    )


@pytest.fixture(scope="session")
def skewed_trace():
    """Its chains differ in γ and in A."""
    target = chain.log_gammas(SHAPES, MIXING)
    return chain.sample(
        target,
        seed=2,
        gamma=[0.4, 0.5, 0.6, 0.7],
        cov=target.cov * np.array([1.2, 1.1, 1.0, 0.9])[:, None, None],
        steps=2,
    )
