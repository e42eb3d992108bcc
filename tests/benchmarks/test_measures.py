"""The arithmetic between a chain and a verdict."""

import numpy as np
import pytest
from scipy.signal import lfilter

from benchmarks import comparison
from benchmarks.ess import geyer_ess, minimum_ess, paper_ess
from benchmarks.runs import Estimate, effective_draws
from benchmarks.targets import Target


def autoregression(correlation, shape):
    return lfilter([1], [1, -correlation], np.random.default_rng(1).standard_normal(shape), axis=0)


@pytest.mark.parametrize("correlation", [0.8, -0.3])
def test_ess_of_an_autoregression(correlation):
    ess = geyer_ess(autoregression(correlation, (100_000, 10)))
    exact = 100_000 * (1 - correlation) / (1 + correlation)
    assert ess.mean() == pytest.approx(exact, abs=4 * ess.std(ddof=1) / np.sqrt(len(ess)))


def test_antithetic_draws_win_nothing():
    draws = autoregression(-0.9, (5000, 1))
    assert paper_ess(draws) == 5000
    assert minimum_ess(draws) < 1000  # The squares have a correlation of 0.81, so about 525.


def test_stuck_chain_counts_as_one_draw():
    assert minimum_ess(np.full((100, 2), 0.1)) == 1


def test_precision_from_three_runs_is_not_flattered():
    size = 40_000
    errors = np.random.default_rng(1).normal(0, 0.1, (3, size))
    estimates = [Estimate(error, np.full(size, np.nan)) for error in errors]
    # The median of n exponentials has a relative error of 1 / (√n log 2).
    tolerance = 4 / (np.sqrt(size) * np.log(2))
    assert effective_draws(estimates, np.full(size, 2.0)) == pytest.approx(200, rel=tolerance)


def test_ratios_use_the_better_mode_of_nutpie_and_charge_its_tuning():
    def counts(min_ess, effective):
        gradients = {"tuning_gradients": [300], "kept_gradients": [700], "divergences": [0]}
        return {"min_ess": [min_ess], "effective_draws": effective, **gradients}

    ours = {"seconds": [1], "min_ess": [100], "reduced_effective_draws": 900}
    timed = {
        ("m", "gi"): ours | {"reduced_seconds": [2]},
        ("m", "nutpie-gradient"): {"gradient_seconds": 0.01, "compile_seconds": 5},
    }
    counted = {("m", "nutpie-diag"): counts(50, 300), ("m", "nutpie-low-rank"): counts(200, 100)}
    ratios = comparison.ratios(comparison.with_counted_runs(timed, counted), "m")
    assert ratios == pytest.approx({"ess": 5, "precision": 10, "like": None, "mgrad": None})


@pytest.mark.parametrize(
    ("figures", "verdict"),
    [
        ({"a": 2.0, "b": 3.0}, "met"),
        ({"a": 2.0, "b": 1.9}, "**missed**: b"),
        ({"a": 2.0, "b": np.nan}, "**missed**: b"),
        ({"a": 2.0, "b": None}, "not measured: b"),
    ],
)
def test_target_is_met_only_by_every_model(figures, verdict):
    assert Target("speed", figures, low=2).row()[-1] == verdict
