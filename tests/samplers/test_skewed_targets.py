"""Every step and preconditioner recovers known moments of a skewed, correlated target."""

import numpy as np
import pymc as pm
import pytest

import pymc_gi as gi

from .tools import assert_mean, assert_moments, sample


@pytest.fixture(scope="module")
def model():
    with pm.Model() as model:
        a = pm.Gamma("a", 6, 2)
        pm.Beta("b", 3, 8)
        pm.Normal("c", a, 1)
    return model


def assert_known_moments(idata):
    assert_moments(idata.posterior["a"], 3, np.sqrt(1.5))
    assert_moments(idata.posterior["b"], 3 / 11, np.sqrt(24 / (121 * 12)))
    assert_moments(idata.posterior["c"], 3, np.sqrt(2.5))


@pytest.mark.parametrize(
    "preconditioner",
    ["auto", "laplace", "covariance", "fisher", "diag", "hessian", np.eye(3), [0.2, 0.5, 2.0]],
    ids=str,
)
def test_gimala(model, preconditioner):
    with model:
        assert_known_moments(sample(gi.GIMALA(preconditioner=preconditioner), 2000))


@pytest.mark.parametrize("given", [{}, {"mean": [1, -1, 3]}, {"cov": [0.4, 1, 5]}], ids=str)
def test_girwm(model, given):
    with model:
        assert_known_moments(sample(gi.GIRWM(**given), 2000))


@pytest.mark.parametrize("tune", [0, 1, 11, 151])
@pytest.mark.parametrize("kind", [gi.GIMALA, gi.GIRWM])
def test_any_length_of_tuning_works_and_then_all_adaptation_freezes(model, kind, tune):
    with model:
        idata = sample(kind(), 3000, tune=tune)
    assert_known_moments(idata)
    for name in ("gi_gamma", "gi_n_steps", "gi_proposal_variance_0"):
        assert (idata.sample_stats[name] == idata.sample_stats[name][:, :1].values).all()


@pytest.mark.parametrize("target", [0.7, 0.9])
def test_gamma_is_tuned_to_the_target_acceptance(model, target):
    with model:
        step = gi.GIMALA(target_accept=target, steps_per_draw=4, preconditioner=np.eye(3))
        accepted = sample(step, chains=8, tune=1000).sample_stats["gi_mean_accept_prob"]
    assert_mean(accepted.mean("draw").values[None], target)


def test_a_draws_stats_hold_the_proposal_that_leaves_it(model):
    with model:
        idata = sample(gi.GIMALA(steps_per_draw=1), 2000, chains=1)
    moves = np.diff(idata.posterior["c"].values[0])
    steps = idata.sample_stats["gi_proposal_step_0"].values[0, :-1, 2]
    np.testing.assert_allclose(moves[moves != 0], steps[moves != 0], atol=1e-12)
    assert_mean(((moves != 0) - idata.sample_stats["gi_accept_prob"].values[0, :-1])[None], 0)
