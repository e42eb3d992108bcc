"""On a Gaussian target the Poisson solutions are exact, so the estimates have no error."""

import numpy as np
import pytest
from scipy import stats

import pymc_gi as gi

from . import reference_chain as chain
from .known import MEAN, MIXING

COV = MIXING @ MIXING.T
WEIGHTS = np.array([0.3, -0.5, 0.1])
CENTRE, SPREAD = WEIGHTS @ MEAN, np.sqrt(WEIGHTS @ COV @ WEIGHTS)
SD = np.sqrt(np.diag(COV))
both_methods = pytest.mark.parametrize("method", ["auto", "poisson"])


@both_methods
def test_means_of_a_variable_and_of_a_linear_deterministic(gaussian_trace, method):
    result = gi.estimate(gaussian_trace, method=method)
    np.testing.assert_allclose(result["x"]["mean_cv"], MEAN, rtol=0, atol=1e-10)
    np.testing.assert_allclose(result["linear"]["mean_cv"], MEAN @ MIXING + 1, rtol=0, atol=1e-10)


def test_the_papers_coefficients_are_one_and_minus_one(gaussian_trace):
    coefficients = gi.estimate(gaussian_trace, method="poisson")["x"]["coefficients_cv"]
    assert list(coefficients["control_variate"]) == ["H1", "H2"]
    np.testing.assert_allclose(coefficients, [[1, -1]] * 3, atol=1e-8)


@both_methods
@pytest.mark.parametrize("scale", [1e-6, 1e6])
@pytest.mark.parametrize("steps", [1, 3])
def test_random_walk_at_any_scale(method, scale, steps):
    target = chain.gaussian(scale * MEAN, scale**2 * COV)
    trace = chain.sample(target, seed=3, chains=1, draws=60, mean=scale * MEAN, steps=steps)
    result = gi.estimate(trace, method=method)["x"]
    np.testing.assert_allclose(result["mean_cv"], scale * MEAN, rtol=1e-10)


@both_methods
@pytest.mark.parametrize(
    ("functional", "truth"),
    [
        (gi.Mean("x", a=WEIGHTS), CENTRE),
        (gi.Mean("x", a=-2), -2 * MEAN),
        (gi.SecondMoment("x"), COV + np.outer(MEAN, MEAN)),
        (gi.SecondMoment("x", a=WEIGHTS), CENTRE**2 + SPREAD**2),
        (gi.Covariance("x"), COV),
        (gi.Covariance("x", elementwise=True), SD**2),
        (gi.Covariance("linear"), MIXING.T @ COV @ MIXING),
        # The series' terms shrink like 0.6ⁿ.
        (gi.Exp("x", a=WEIGHTS, truncation=50), np.exp(CENTRE + SPREAD**2 / 2)),
        (gi.Exp("x", a=0.1, truncation=50), np.exp(MEAN / 10 + SD**2 / 200)),
        (gi.TailProbability("x", MEAN + SD, truncation=50), stats.norm.sf(1)),
        (gi.TailProbability("x", CENTRE - SPREAD, a=WEIGHTS, truncation=50), stats.norm.cdf(1)),
    ],
)
def test_table_1(gaussian_trace, method, functional, truth):
    result = gi.expectation(gaussian_trace, functional, method=method)
    np.testing.assert_allclose(result["mean_cv"], truth, rtol=0, atol=1e-8)


def test_a_longer_series_is_more_precise(gaussian_trace):
    tails = [gi.TailProbability("x", MEAN + SD, truncation=level) for level in (0, 2, 5)]
    errors = [gi.expectation(gaussian_trace, tail, method="poisson")["mcse_cv"] for tail in tails]
    assert np.all(np.diff(errors, axis=0) < 0)


def test_a_log_normal_has_an_exact_mean_and_tail_on_its_own_scale():
    trace = chain.sample(
        chain.gaussian(np.array([0.2]), np.array([[0.5]])),
        seed=4,
        sizes={"sigma_log__": 1},
        posterior=lambda x: {"sigma": np.exp(x[..., 0])},
    )
    assert abs(gi.estimate(trace)["sigma"]["mean_cv"] - np.exp(0.45)) < 1e-10
    tail = gi.expectation(trace, gi.TailProbability("sigma", 2.0))
    # The threshold is interpolated between two neighbouring draws.
    assert abs(tail["mean_cv"] - stats.norm.sf(np.log(2), 0.2, np.sqrt(0.5))) < 1e-6
