"""Left to choose, a step packs its tuning into few of PyMC's draws."""

import numpy as np
import pymc as pm
import pytest

import pymc_gi as gi
from pymc_gi.chains.packing import PACKED_TUNE, packed
from pymc_gi.compat import TELLS_TUNE
from pymc_gi.record import DrawRecord

from .test_protocol import draws, make_step
from .tools import assert_moments, sample

pymc6 = pytest.mark.skipif(not TELLS_TUNE, reason="PyMC 5 always takes 1,000 tuning draws")


def tuning_stats(step, **options):
    return sample(step, 1, chains=1, discard_tuned_samples=False, **options).warmup_sample_stats


@pymc6
@pytest.mark.parametrize("kind", [gi.GIMALA, gi.GIRWM])
def test_the_default_tunes_as_long_as_a_thousand_draws_and_is_right(kind):
    with pm.Model():
        pm.Gamma("x", 3, 1, shape=3)
        step = kind()
        idata = sample(step, tune=None, discard_tuned_samples=False)
        short = tuning_stats(step, tune=PACKED_TUNE + 1)["gi_n_steps"].sum()
        long = tuning_stats(step, tune=1000)["gi_n_steps"].sum()
    steps = idata.warmup_sample_stats["gi_n_steps"]
    assert steps.sizes["draw"] == PACKED_TUNE
    assert (abs(np.log(steps.sum("draw") / long)) < abs(np.log(steps.sum("draw") / short))).all()
    assert (idata.sample_stats["gi_gamma"].diff("draw") == 0).all()
    assert_moments(idata.posterior["x"], 3, np.sqrt(3))
    estimate = gi.estimate(idata)["x"]
    assert (abs(estimate["mean_cv"] - 3) < 4.5 * estimate["mcse_cv"]).all()


@pymc6
@pytest.mark.parametrize("kind", ["GIMALA", "site", "scalar", "hyperparameters"])
def test_a_seed_gives_the_same_draws_on_any_cores(kind):
    model, step = make_step(kind)
    one, two = (sample(step, 20, tune=None, cores=cores, model=model) for cores in (1, 2))
    np.testing.assert_array_equal(draws(one), draws(two))


@pymc6
def test_a_given_tune_fixed_steps_and_other_steps_keep_their_lengths():
    with pm.Model():
        x, _ = pm.Gamma("x", 3, 1), pm.Gamma("y", 3, 1)
        assert tuning_stats(gi.GIMALA(), tune=1000).sizes["draw"] == 1000
        assert tuning_stats(gi.GIMALA([x]), tune=None).sizes["draw"] == 1000
        fixed = tuning_stats(gi.GIMALA(steps_per_draw=2), tune=None)
    assert fixed.sizes["draw"] == 1000
    assert (fixed["gi_n_steps"] == 2).all()


def test_a_pack_keeps_its_last_draw_and_the_counts_of_all():
    def batch(first, last, steps):
        index = np.arange(first, last)
        record = DrawRecord(*[None] * len(DrawRecord._fields))._replace(
            accept_prob=index / 100,
            n_steps=steps,
            mean_accept_prob=index / 100,
            n_nonfinite=index % 2,
            vectors=np.tile(index[:, None], (4, 1, 1)),
        )
        return index[:, None], record

    positions, record = packed([batch(0, 4, 8), batch(4, 20, 3)])
    assert positions.tolist() == record.vectors[0].tolist() == [[9], [19]]
    assert record.accept_prob.tolist() == [0.09, 0.19]
    assert record.n_steps.tolist() == [4 * 8 + 6 * 3, 30]
    assert record.n_nonfinite.tolist() == [5, 5]
    np.testing.assert_allclose(record.mean_accept_prob, [0.045, 0.145])
