"""How many transitions make one draw."""

import math

import numpy as np
from scipy import fft, special

MAX_STEPS_PER_DRAW = 512


def steps_needed(series: np.ndarray, stride: int, n_checked: int) -> float:
    """The thinning at which 1,000 draws a chain pass PyMC's R-hat and ESS checks.

    `series` has a row for every `stride` transitions. With two chains and an autocorrelation time
    τ, R-hat² is about 1 + (τ χ²₃/3 − 1)/500. It must stay below 1.01² for the centre and for the
    spread of `n_checked` elements at once, so the more of them, the smaller τ must be.
    """
    worst = special.chdtri(3, 0.01 / n_checked) / 3
    allowed = max(1.3, 9.0 / worst)
    time = _longest_autocorrelation_time(series)
    if time <= 1.0:
        return 1.0
    decay = math.log((time - 1) / (time + 1))
    return max(1.0, stride * math.log((allowed - 1) / (allowed + 1)) / decay)


def steps_guessed(gamma: float, accept: float) -> float:
    """For when there are too few transitions to measure."""
    return 2.0 / max(gamma * (2 - gamma) * accept / (2 - min(gamma, 1.0)), 1e-6) - 1.0


def _longest_autocorrelation_time(series: np.ndarray) -> float:
    """Over elements and their absolute deviations, by Geyer's initial monotone sequence."""
    length = len(series)
    centred = series - series.mean(axis=0)
    spread = np.abs(centred)
    spread -= spread.mean(axis=0)
    times = []
    for rows in (centred, spread):
        energy = np.einsum("ij,ij->j", rows, rows)
        if not energy.any():
            return float(length)
        # The slowest elements are picked on one half, so that the pick does not chase noise.
        half = rows[: length // 2]
        lagged = np.einsum("ij,ij->j", half[1:], half[:-1])
        order = np.argsort(-lagged / (np.einsum("ij,ij->j", half, half) + 1e-300))
        slowest = order[energy[order] > 0][:24]
        transform = fft.rfft(rows[:, slowest], fft.next_fast_len(2 * length, real=True), axis=0)
        correlation = fft.irfft(np.abs(transform) ** 2, axis=0)[: length // 2 * 2] / energy[slowest]
        pairs = np.minimum.accumulate(correlation[::2] + correlation[1::2], axis=0)
        times.append(2 * np.maximum(pairs, 0).sum(axis=0).max() - 1)
    return float(max(times))
