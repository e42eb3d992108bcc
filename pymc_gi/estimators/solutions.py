"""Control variates from the Poisson equation of a Gaussian fit: the paper's Table 1.

Each function F of the table gives H₁ and H₂ through its Poisson solution G. Where the score is
valid it also gives drift·φ(x) + A·φ′(x), which has mean zero by integration by parts. With φ the
solution of Stein's equation for F, that is the limit of the paper's estimator as γ → 0, and it
has none of the noise of the proposal.
"""

from collections.abc import Callable
from dataclasses import dataclass
from functools import cached_property

import numpy as np
from scipy.special import erfcx, ndtr

from pymc_gi.estimators.proposals import Controls, Proposals

Smoothed = Callable[[np.ndarray, np.ndarray | float], np.ndarray]
"""The mean of a function under N(mean, variance); with variance 0, the function itself."""


@dataclass(frozen=True, eq=False)
class Coordinates:
    """Linear functions of the state: their draws, their proposals and a Gaussian fit to each."""

    proposals: Proposals
    position: np.ndarray
    variance: np.ndarray | None
    """aᵀAa at each draw, or None if it is unknown."""
    given_fit: tuple[np.ndarray, np.ndarray] | None = None

    @cached_property
    def fit(self) -> tuple[np.ndarray, np.ndarray]:
        """Mean and sd, by default those of the Gaussian that the proposals leave invariant."""
        if self.given_fit is not None:
            return self.given_fit
        mean = _typical(self.position + self.proposals.drift)
        variance = self.position.var(axis=(1, 2), keepdims=True)
        if self.variance is not None:
            proposed = _typical(self.variance)
            variance = np.where(proposed > 0, proposed, variance)
        return mean, np.sqrt(np.where(variance > 0, variance, 1.0))

    @cached_property
    def standardised(self) -> np.ndarray:
        return (self.position - self.fit[0]) / self.fit[1]

    @property
    def allows_stein(self) -> bool:
        return self.proposals.score_is_valid and self.variance is not None

    def poisson_controls(self, label: str, solution: Smoothed) -> Controls:
        """H₁ and H₂ for a solution G of the standardised coordinate."""
        proposals, sd = self.proposals, self.fit[1]
        gamma = proposals.record.gamma
        proposed = self.standardised + proposals.step / sd
        expected = self.standardised + gamma * proposals.drift / sd
        at_proposal = solution(proposed, 0.0)
        if self.variance is None:
            # The proposal's mirror image has the same law, whatever A is.
            noise = (at_proposal - solution(2 * expected - proposed, 0.0)) / 2
        else:
            noise = at_proposal - solution(expected, gamma * (2 - gamma) * self.variance / sd**2)
        change = proposals.accepted(at_proposal - solution(self.standardised, 0.0))
        return {f"H1[{label}]": change, f"H2[{label}]": noise}

    def stein_control(self, label: str, value: np.ndarray, slope: np.ndarray | float) -> Controls:
        """The control variate for a function φ of the standardised coordinate."""
        sd = self.fit[1]
        series = self.proposals.drift / sd * value + self.variance / sd**2 * slope
        return {f"score[{label}]": series}


def _typical(series: np.ndarray) -> np.ndarray:
    """The median, which survives heavy tails. A fit needs no more than a thousand draws."""
    flat = series.reshape(len(series), -1)
    return np.median(flat[:, :: max(1, flat.shape[1] // 1000)], axis=1)[:, None, None]


def quadratic_controls(coordinates: Coordinates) -> Controls:
    """Control variates for the quadratic part of any function of a coordinate."""
    if coordinates.allows_stein:
        return coordinates.stein_control("x^2", coordinates.standardised, 1.0)
    return coordinates.poisson_controls("x^2", lambda mean, variance: mean * mean + variance)


def _truncated(function: Smoothed, gamma: np.ndarray, truncation: int) -> Smoothed:
    """The first terms of Σ PⁿF, for the chain on a standard normal."""

    def solution(mean: np.ndarray, variance: np.ndarray | float) -> np.ndarray:
        total = function(mean, variance)
        for power in range(1, truncation + 1):
            decay = (1 - gamma) ** power
            total = total + function(decay * mean, 1 - decay**2 * (1 - variance))
        return total

    return solution


def _mills_ratio(z: np.ndarray) -> np.ndarray:
    """Φ(−z)/ϕ(z)."""
    return np.sqrt(np.pi / 2) * erfcx(z / np.sqrt(2))


def exp_controls(coordinates: Coordinates, truncation: int, method: str) -> Controls:
    """For F = exp(x)."""
    z, rate = coordinates.standardised, coordinates.fit[1]
    level = np.exp(coordinates.fit[0])

    def function(mean: np.ndarray, variance: np.ndarray | float) -> np.ndarray:
        return level * np.exp(rate * mean + rate**2 * variance / 2)

    gamma = coordinates.proposals.record.gamma
    controls = coordinates.poisson_controls("exp", _truncated(function, gamma, truncation))
    if method == "auto" and coordinates.allows_stein:
        value, mean = function(z, 0.0), function(np.zeros(1), 1.0)
        # Of the two equal forms of φ, take the one that does not cancel.
        side = np.where(z > rate / 2, 1.0, -1.0)
        stein = side * (mean * _mills_ratio(side * z) - value * _mills_ratio(side * (z - rate)))
        controls |= coordinates.stein_control("exp", stein, z * stein + value - mean)
    return controls


def tail_controls(
    coordinates: Coordinates, threshold: np.ndarray, truncation: int, method: str
) -> Controls:
    """For F = I(x > threshold)."""
    z, cut = coordinates.standardised, (threshold - coordinates.fit[0]) / coordinates.fit[1]

    def function(mean: np.ndarray, variance: np.ndarray | float) -> np.ndarray:
        if np.all(variance == 0):
            return (mean > cut).astype(float)
        return ndtr((mean - cut) / np.sqrt(variance))

    gamma = coordinates.proposals.record.gamma
    controls = coordinates.poisson_controls("tail", _truncated(function, gamma, truncation))
    if method == "auto" and coordinates.allows_stein:
        side = np.where(z > cut, 1.0, -1.0)
        stein = -ndtr(side * cut) * _mills_ratio(side * z)
        controls |= coordinates.stein_control("tail", stein, z * stein + (z > cut) - ndtr(-cut))
    return controls


def product_controls(
    left: Coordinates,
    right: Coordinates,
    centres: tuple[np.ndarray, np.ndarray],
    cross_variance: np.ndarray | None,
    method: str,
) -> Controls:
    """For F = (x − c)(y − d). `cross_variance` is the entry of A for x and y, if known."""
    proposals, other = left.proposals, right.proposals
    gamma = proposals.record.gamma
    noise_scale = gamma * (2 - gamma)
    x, y = left.position - left.fit[0], right.position - right.fit[0]
    x_offset, y_offset = left.fit[0] - centres[0], right.fit[0] - centres[1]

    def solution(x_step: np.ndarray | float, y_step: np.ndarray | float) -> np.ndarray:
        new_x, new_y = x + x_step, y + y_step
        return new_x * new_y / noise_scale + (new_x * y_offset + new_y * x_offset) / gamma

    at_proposal = solution(proposals.step, other.step)
    x_shift, y_shift = gamma * proposals.drift, gamma * other.drift
    if cross_variance is None:
        noise = (at_proposal - solution(2 * x_shift - proposals.step, 2 * y_shift - other.step)) / 2
    else:
        noise = at_proposal - solution(x_shift, y_shift) - cross_variance
    controls = {"H1[xx]": proposals.accepted(at_proposal - solution(0.0, 0.0)), "H2[xx]": noise}
    if method == "auto" and proposals.score_is_valid and cross_variance is not None:
        stein = proposals.drift * (y / 2 + y_offset) + other.drift * (x / 2 + x_offset)
        controls["score[xx]"] = stein + cross_variance
    return controls
