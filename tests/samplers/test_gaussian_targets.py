"""On a Gaussian that the proposal knows, the samplers are exact."""

import numpy as np
import pymc as pm
import pytest

import pymc_gi as gi

from .tools import LIMIT, assert_moments, sample

MEAN = np.array([1.0, -20.0, 0.3])
COVARIANCE = np.array([[2.0, 0.9, 0.0], [0.9, 1.0, -0.01], [0.0, -0.01, 0.001]])
STEPS = {
    "array": lambda **options: gi.GIMALA(preconditioner=COVARIANCE, **options),
    "hessian": lambda **options: gi.GIMALA(preconditioner="hessian", **options),
    "laplace": lambda **options: gi.GIMALA(preconditioner="laplace", **options),
    "random walk": lambda **options: gi.GIRWM(mean=MEAN, cov=COVARIANCE, **options),
}


@pytest.mark.parametrize("gamma", [0.4, 1.0])
@pytest.mark.parametrize("name", STEPS)
def test_every_proposal_is_accepted_and_the_estimate_is_the_mean(name, gamma):
    with pm.Model():
        pm.MvNormal("x", MEAN, COVARIANCE)
        idata = sample(STEPS[name](gamma=gamma, steps_per_draw=1), tune=0)
    draws = idata.posterior["x"].values
    np.testing.assert_allclose(idata.sample_stats["gi_accept_prob"], 1, atol=1e-7)
    np.testing.assert_allclose(gi.estimate(idata)["x"]["mean_cv"], MEAN, rtol=0, atol=1e-8)
    assert_moments(draws, MEAN, np.sqrt(COVARIANCE.diagonal()))
    centred = (draws - MEAN) / np.sqrt(COVARIANCE.diagonal())
    lagged = centred[:, 1:] * (centred[:, :-1])
    innovations = lagged - (1 - gamma) * centred[:, :-1] ** 2
    assert np.abs(innovations.mean(axis=(0, 1))).max() < LIMIT / np.sqrt(2000)


def test_tuning_holds_gamma_at_one_and_takes_few_steps():
    with pm.Model():
        pm.MvNormal("x", MEAN, COVARIANCE)
        stats = sample(gi.GIMALA(), draws=10, tune=1000).sample_stats
    assert (stats["gi_gamma"] == 1).all()
    assert (stats["gi_n_steps"] == 1).all()
