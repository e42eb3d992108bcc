"""NUTS is counted on cheaper densities, which must be the PyMC models' own."""

import numpy as np
import pytensor
import pytest

from benchmarks import data, models
from benchmarks.fast_densities import FixedCox, fast_density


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


@pytest.mark.parametrize(("name", "tolerance"), [("learned-heart", 1e-6), ("learned-cox32", 1e-3)])
def test_learned_density_matches_the_model(name, tolerance):
    try:
        density = fast_density(name)
    except data.DataError as error:
        pytest.skip(str(error))
    assert_same_density(density, models.build(name), models.reported_variables(name), tolerance)


def test_fixed_cox_density_matches_the_model(monkeypatch):
    counts = np.random.default_rng(0).poisson(0.5, 36)
    field = models.FixedField(models.grid(6), counts, "poisson", "exponential", 2.0, 1.91)
    monkeypatch.setattr(models, "fixed_field", lambda name: field)
    assert_same_density(FixedCox(field), models.build("cox-short"), ["f"], 1e-5)
