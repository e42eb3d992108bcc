"""Drives the compiled loop: holds a chain's state and supplies its noise in blocks."""

import math
import time
from collections.abc import Callable
from typing import Any, NamedTuple

import numpy as np
from numba import typeof

from . import loop
from .density import Density

Observer = Callable[[np.ndarray], None]

_NO_TRAIL = np.empty((0, 2, 0))
_SECONDS_PER_CALL = 0.1  # Python sees Ctrl-C only between compiled calls.


class Proposal(NamedTuple):
    """A kernel with the noise that it needs."""

    kernel: Any
    white_size: int
    colour: Callable[[np.ndarray], np.ndarray] | None = None
    """Maps rows of white noise to rows of N(0, A). Without it the kernel takes white noise."""


class Tally(NamedTuple):
    transitions: int
    """Those with the full γ, which the acceptance rate is about."""
    mean_accept_prob: float
    n_nonfinite: int
    longest_rejection_streak: int


class Walker:
    """The state of one chain. The kernel and the density are arguments, so it pickles small."""

    def __init__(self, position: np.ndarray, rows: int) -> None:
        size = position.size
        points = np.zeros((2, rows, size))
        self.state = loop.State(points[0], points[1], np.zeros(loop.N_SCALARS), np.zeros((4, size)))
        self._block_size = max(1, min(256, 2**19 // size))
        self._noise = loop.Noise(np.empty((0, 0)), np.empty((0, 0)), np.empty(0))
        self._cursor = 0
        self._call_size = 2
        self._summed = 0
        self.mixes_short_steps = False
        self.place(position)

    def __getstate__(self) -> dict[str, Any]:
        return self.__dict__ | {"_call_size": 2}

    @property
    def position(self) -> np.ndarray:
        return self.state.current[loop.POSITION]

    @property
    def accept_prob(self) -> float:
        """Of the proposal that leaves the current position."""
        return math.exp(min(0.0, self.state.scalars[loop.LOG_RATIO]))

    @property
    def noise_norm(self) -> float:
        return self.state.scalars[loop.NOISE_NORM]

    def place(self, position: np.ndarray) -> None:
        self.state.current[loop.POSITION] = position
        self.forget()

    def forget(self) -> None:
        """Drop the cached derivatives and proposal, because the target or the kernel changed."""
        self.is_fresh = True

    def discard_noise(self) -> None:
        self._cursor = len(self._noise.log_uniform)
        self.forget()

    def run(
        self,
        proposal: Proposal,
        density: Density,
        gamma: float,
        count: int,
        rng: np.random.Generator,
        observe: Observer | None = None,
    ) -> None:
        """Make `count` transitions, and show their positions and gradients to `observe`."""
        self._summed += count
        remaining = count + self.is_fresh
        while remaining:
            if self._cursor == len(self._noise.log_uniform):
                self._draw_noise(proposal, rng)
            start, fresh = self._cursor, self.is_fresh
            size = min(remaining, len(self._noise.log_uniform) - start, self._call_size)
            trail = np.empty((size, 2, self.position.size)) if observe else _NO_TRAIL
            began = time.perf_counter()
            loop.advance(
                proposal.kernel, density, self.state, self._noise, start, start + size,
                gamma, remaining if self.mixes_short_steps else 0, fresh, trail,
            )  # fmt: skip
            # The length of a call has no effect on the draws.
            seconds = time.perf_counter() - began + 1e-9
            self._call_size = 1 + int(_SECONDS_PER_CALL * size / seconds)
            self._cursor += size
            self.is_fresh = False
            remaining -= size
            if observe:
                observe(trail[int(fresh) :])

    def locate(self, proposal: Proposal, density: Density) -> None:
        """Evaluate the current position, and make no transition."""
        loop.advance(
            proposal.kernel, density, self.state, self._noise, 0, 0, 1.0, 0, True, _NO_TRAIL
        )

    def _draw_noise(self, proposal: Proposal, rng: np.random.Generator) -> None:
        white = rng.standard_normal((self._block_size, proposal.white_size))
        coloured = np.ascontiguousarray(proposal.colour(white)) if proposal.colour else white
        self._noise = loop.Noise(white, coloured, -rng.standard_exponential(self._block_size))
        self._cursor = 0

    def tally(self) -> Tally:
        """The totals since the last call."""
        totals = self.state.scalars[loop.LONGEST_STREAK :]
        streak, count, accepted, nonfinite = totals.tolist()
        totals.fill(0.0)
        return Tally(int(count), accepted / count, int(nonfinite), int(streak))

    def vectors(self, usual_accept: float, use_score: bool) -> np.ndarray:
        """A record's vectors, but for the variance, from the transitions since the last call."""
        out = np.empty((4, self.state.sums.shape[1]))
        loop.summarise(self.state, self._summed, usual_accept, use_score, out)
        self._summed = 0
        return out


def warm_up(proposal: Proposal, density: Density) -> None:
    """Compile all that a chain of this kernel calls, so that forked chains inherit it."""
    walker = Walker(np.zeros(1), 3)
    arguments = (
        proposal.kernel,
        density,
        walker.state,
        walker._noise,
        0,
        0,
        1.0,
        0,
        True,
        _NO_TRAIL,
    )
    loop.advance.compile(tuple(typeof(argument) for argument in arguments))
    loop.summarise(walker.state, 1, 1.0, True, np.empty((4, 1)))
    density.rows(np.empty((0, 1)))
