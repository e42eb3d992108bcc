"""The Metropolis–Hastings loop that every kernel shares.

A kernel is a named tuple of arrays with three methods, which Numba compiles into the loop:

- `move` writes the proposal's position;
- `locate` fills in the rest of a point, and returns its share of the log acceptance ratio;
- `correction` returns what the ratio holds besides the difference of those shares.

A point is a matrix. Its first rows are named below, and a kernel may ask for more.
The loop always holds one proposal ahead: a transition decides on it, then makes the next. So a
recorded draw is the state *before* its recorded proposal, as the estimators need, at no cost.
"""

import hashlib
import math
from pathlib import Path
from typing import Any, NamedTuple

import numba
import numpy as np
from numba.extending import overload

from .blas import inline
from .density import Density

POSITION, DRIFT, GRADIENT = range(3)

# Entries of `State.scalars`. Those of the second line are totals since the last report.
VALUE, PROPOSED_VALUE, LOG_RATIO, NOISE_NORM, STREAK = range(5)
LONGEST_STREAK, FULL_STEPS, ACCEPTED, NONFINITE, N_SCALARS = range(5, 10)

# Rows of `State.sums`, also totals since the last report. Steps are divided by their γ.
POSITION_SUM, DRIFT_SUM, STEP_SUM, ACCEPTED_STEP_SUM = range(4)


class State(NamedTuple):
    current: np.ndarray
    proposed: np.ndarray
    scalars: np.ndarray
    sums: np.ndarray


class Noise(NamedTuple):
    """Random numbers for a block of transitions, one row each."""

    white: np.ndarray
    coloured: np.ndarray
    log_uniform: np.ndarray


def _method(name: str) -> Any:
    def call(kernel: Any, *arguments: Any) -> Any:
        raise NotImplementedError("Only compiled code calls this.")

    options = {"fastmath": {"reassoc", "contract"}, "error_model": "numpy"}

    @overload(call, jit_options=options, strict=False)
    def choose(kernel: Any, *arguments: Any) -> Any:
        return getattr(kernel.instance_class, name)

    return call


_move, _locate, _correction = _method("move"), _method("locate"), _method("correction")


@inline
def shift(current: np.ndarray, proposed: np.ndarray, noise: np.ndarray, gamma: float) -> None:
    """The Gaussian invariant move: y = x + γ·drift + √(2γ − γ²)·noise."""
    spread = math.sqrt(gamma * (2.0 - gamma))
    for i in range(noise.size):
        proposed[POSITION, i] = current[POSITION, i] + gamma * current[DRIFT, i] + spread * noise[i]


def _compile_advance(source_digest: str) -> Any:
    # Numba checks only this file before it trusts its cache, but it keys on closure variables.
    @numba.njit(cache=True, error_model="numpy")
    def advance(
        kernel: Any,
        density: Density,
        state: State,
        noise: Noise,
        start: int,
        stop: int,
        full_gamma: float,
        countdown: int,
        fresh: bool,
        trail: np.ndarray,
    ) -> None:
        """Use rows `start:stop` of the noise. If `fresh`, the first only makes a proposal.

        A positive `countdown` is the number of rows left in the draw. By it some proposals, never
        the last, are shorter: they get in and out of narrow places where the full step cannot.
        `trail`, unless it is empty, receives the position and gradient after each row.
        """
        source_digest  # noqa: B018
        current, proposed, scalars, sums = state
        rows, size = current.shape
        if fresh:
            scalars[VALUE] = _locate(kernel, density, current)
        for t in range(start, stop):
            deciding = t > start or not fresh
            if deciding and noise.log_uniform[t] < scalars[LOG_RATIO]:
                for row in range(rows):
                    for i in range(size):
                        current[row, i] = proposed[row, i]
                scalars[VALUE] = scalars[PROPOSED_VALUE]
                scalars[STREAK] = 0
            elif deciding:
                scalars[STREAK] += 1
                if scalars[STREAK] > scalars[LONGEST_STREAK]:
                    scalars[LONGEST_STREAK] = scalars[STREAK]

            # Whether the chain is fresh depends on its past, so the choice of γ must not show it.
            left = countdown - (t - start) if deciding else 0
            gamma = full_gamma
            if left > 0 and left % 4 == 2:
                gamma /= 5.0
            elif left > 0 and left % 8 == 4:
                gamma /= 25.0
            white, coloured = noise.white[t], noise.coloured[t]
            _move(kernel, current, proposed, white, coloured, gamma)
            scalars[PROPOSED_VALUE] = _locate(kernel, density, proposed)
            log_ratio = scalars[PROPOSED_VALUE] - scalars[VALUE]
            log_ratio += _correction(kernel, current, proposed, white, coloured, gamma)
            if not math.isfinite(log_ratio):
                log_ratio = -np.inf
                scalars[NONFINITE] += 1
            scalars[LOG_RATIO] = log_ratio
            if not deciding:
                continue

            accept = 1.0 if log_ratio > 0.0 else math.exp(log_ratio)
            if gamma == full_gamma:
                scalars[ACCEPTED] += accept
                scalars[FULL_STEPS] += 1
            for i in range(size):
                step = (proposed[POSITION, i] - current[POSITION, i]) / gamma
                sums[POSITION_SUM, i] += current[POSITION, i]
                sums[DRIFT_SUM, i] += current[DRIFT, i]
                sums[STEP_SUM, i] += step
                sums[ACCEPTED_STEP_SUM, i] += accept * step
            if trail.size:
                for i in range(size):
                    trail[t - start, 0, i] = current[POSITION, i]
                    trail[t - start, 1, i] = current[GRADIENT, i]
        norm = 0.0
        for i in range(noise.white.shape[1]):
            norm += noise.white[stop - 1, i] * noise.white[stop - 1, i]
        scalars[NOISE_NORM] = norm

    return advance


def _digest() -> str:
    sources = sorted(Path(__file__).parent.glob("*.py"))
    return hashlib.sha256(b"".join(source.read_bytes() for source in sources)).hexdigest()


advance = _compile_advance(_digest())


@numba.njit(cache=True, error_model="numpy")
def summarise(
    state: State, count: int, usual_accept: float, use_score: bool, out: np.ndarray
) -> None:
    """Write the step, the drift and the mean estimate of the last `count` transitions.

    They go to rows 0, 1 and 3 of `out`, as in a draw's record. The sums start again.
    """
    current, proposed, _, sums = state
    for i in range(current.shape[1]):
        total = sums[POSITION_SUM, i] + sums[DRIFT_SUM, i]
        if not use_score:
            # H₁/ᾱ − H₂ in place of the score: it has mean zero on any target.
            total += sums[ACCEPTED_STEP_SUM, i] / usual_accept - sums[STEP_SUM, i]
        out[0, i] = proposed[POSITION, i] - current[POSITION, i]
        out[1, i] = current[DRIFT, i]
        out[3, i] = total / count - current[POSITION, i]
        for row in range(4):
            sums[row, i] = 0.0
