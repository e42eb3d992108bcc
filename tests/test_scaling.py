import numpy as np
import pytest
from scipy.stats import norm

from pymc_gi import optimal_scaling


@pytest.mark.parametrize(
    ("d", "epsilon", "kappa", "roughness", "error_bound"),
    [(10, 0.01, 0.2, 2, 0.001), (5000, 0.3, 4e-4, 2, 0.001), (100, 0.1, 0.5, 7, 0.05)],
)
def test_gamma_maximises_the_speed_measure(d, epsilon, kappa, roughness, error_bound):
    gamma, spacing = np.linspace(0, 2, 400_001, retstep=True)
    acceptance = 2 * norm.cdf(-epsilon * roughness * np.sqrt(d) * gamma**1.5 / 2)
    best = np.argmax((2 * gamma - gamma**2) ** (kappa * d / 2) * (acceptance - error_bound))
    found = optimal_scaling(d, epsilon, kappa=kappa, roughness=roughness, error_bound=error_bound)
    assert found.gamma == pytest.approx(gamma[best], abs=spacing)
    assert acceptance[best + 1] <= found.acceptance_rate <= acceptance[best - 1]


def test_defaults_are_the_papers():
    explicit = optimal_scaling(50, 0.1, kappa=2 / 50, roughness=2, error_bound=0.001)
    assert optimal_scaling(50, 0.1) == pytest.approx(explicit)


def test_gaussian_target_gets_independent_draws():
    assert optimal_scaling(1000, 0) == (1, 1)


def test_high_dimensions_recover_the_scaling_of_mala():
    large, larger = (optimal_scaling(d, 1, error_bound=0) for d in (10**12, 10**15))
    assert larger.acceptance_rate == pytest.approx(0.574, abs=5e-4)
    assert large.gamma / larger.gamma == pytest.approx(10, rel=1e-3)


@pytest.mark.parametrize(
    "wrong",
    [
        {"d": 0},
        {"d": 2.5},
        {"epsilon": -0.1},
        {"epsilon": np.nan},
        {"kappa": 0},
        {"roughness": np.inf},
        {"error_bound": 1},
    ],
)
def test_wrong_argument_is_named(wrong):
    with pytest.raises(ValueError, match=f"^{next(iter(wrong))} "):
        optimal_scaling(**({"d": 10, "epsilon": 0.1} | wrong))
