"""NUTS is counted on cheaper densities, which must be the PyMC models' own."""

import numpy as np
import pytensor
import pytest

from benchmarks import data, models
from benchmarks.fast_densities import FixedCox, LearnedClassification, LearnedCox


def assert_same_density(density, model, names, tolerance):
    log_density = model.logp()
    reported = model.replace_rvs_by_values([model[name] for name in names])
    outputs = [log_density, *pytensor.grad(log_density, model.value_vars), *reported]
    # Interpreted, since compiling would take far longer than three evaluations.
    mode = pytensor.compile.Mode(linker="py", optimizer="fast_compile")
    evaluate = pytensor.function(model.value_vars, outputs, mode=mode)
    rng = np.random.default_rng(1)
    offsets = []
    for _ in range(2):
        position = density.start + rng.uniform(-1, 1, len(density.start))
        n_scalars = len(model.value_vars) - 1
        value, *rest = evaluate(*position[:n_scalars], position[n_scalars:])
        fast_value, fast_gradient = density(position)
        for fast, exact in [
            (fast_gradient, np.hstack(rest[: n_scalars + 1])),
            (density.reported(position), np.hstack(rest[n_scalars + 1 :])),
        ]:
            np.testing.assert_allclose(fast, exact, atol=tolerance * np.abs(exact).max())
        offsets.append(value - fast_value)
    # An error of 0.01 in the log density moves an acceptance probability by 1%.
    assert offsets[0] == pytest.approx(offsets[1], abs=0.01)


def test_learned_classification_density_matches_the_model(monkeypatch):
    rng = np.random.default_rng(0)
    observed = rng.standard_normal((20, 5)), rng.integers(2, size=20)
    monkeypatch.setattr(data, "classification", lambda name: observed)
    model = models.build("learned-heart")
    assert_same_density(LearnedClassification(*observed), model, ["ell", "eta", "f"], 1e-6)


def test_learned_cox_density_matches_the_model(monkeypatch):
    counts = np.random.default_rng(0).poisson(2, 36)
    monkeypatch.setattr(models, "cox32_counts", lambda: counts)
    model, names = models.build("learned-cox32"), models.reported_variables("learned-cox32")
    assert_same_density(LearnedCox(models.grid(6), counts), model, names, 1e-3)


def test_fixed_cox_density_matches_the_model(monkeypatch):
    counts = np.random.default_rng(0).poisson(0.5, 36)
    field = models.FixedField(models.grid(6), counts, "poisson", "exponential", 2.0, 1.91)
    monkeypatch.setattr(models, "fixed_field", lambda name: field)
    assert_same_density(FixedCox(field), models.build("cox-short"), ["f"], 1e-5)
