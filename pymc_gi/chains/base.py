"""What the chains of all samplers share: the course of tuning, and the record of a draw."""

import math
from abc import ABC, abstractmethod
from typing import NamedTuple

import numpy as np

from ..kernels.density import Density
from ..kernels.walker import Observer, Proposal, Tally, Walker
from ..record import DrawRecord, Score
from ..tuning.gamma import GammaTuner
from ..tuning.pace import MAX_STEPS_PER_DRAW, steps_guessed, steps_needed
from ..tuning.windows import Window, ends_window
from .alarms import Alarms

_STICKY_AFTER = 15


class Settings(NamedTuple):
    target_accept: float
    gamma: float | None
    steps_per_draw: int | None
    """None has tuning choose."""
    record: bool


class Chain(ABC):
    """One chain. Whatever depends on the model's other variables arrives as `density`."""

    walker: Walker
    proposal: Proposal
    score = Score.VALID
    paired = True
    early_steps = 8
    """Transitions a draw in the first windows, where there is most to learn."""
    short_steps_above = 4.0
    """A target that needs more steps a draw is far from Gaussian, and may have narrow places."""
    stuck_after = 50

    def __init__(self, settings: Settings, density: Density, size: int) -> None:
        self.settings = settings
        self.density = density
        self.size = self.n_checked = size
        self.gamma = GammaTuner(settings.target_accept, settings.gamma)
        self.alarms = Alarms()
        self.tuning = True
        self._window = Window(size)
        self._last_window: Window | None = None
        self._tuning_draws = 0
        self._steps_needed = 1.0
        self._steps = settings.steps_per_draw or self.early_steps
        self._average_uses_score = False
        self._nonfinite_in_window = 0

    def place(self, position: np.ndarray) -> None:
        self.walker.place(position)

    def retarget(self, density: Density) -> None:
        """Another step or new data changed the target."""
        self.density = density
        self.walker.forget()

    def settle(self, rng: np.random.Generator) -> None:
        """A short pilot run before the first draw, so that even `tune=0` has a usable γ."""
        for _ in range(12):
            self._run(4, rng, self._observe)
            self.gamma.update(self.walker.tally().mean_accept_prob, 4)
            self._pilot_observed()
        self.walker.vectors(1.0, True)
        self._last_window, self._window = self._window, Window(self.size)
        self.gamma.loosen()
        self._steps_needed = self._guess_steps()

    def draw(self, rng: np.random.Generator) -> DrawRecord:
        if self.tuning and self._tuning_draws and ends_window(self._tuning_draws):
            self._end_window(rng)
        steps, gamma = self._steps, self.gamma.value
        vectors = self._advance(steps, rng)
        tally = self.walker.tally()
        if self.tuning:
            self._tune(tally)
        else:
            self.alarms.watch_rejections(tally.longest_rejection_streak, self.stuck_after)
            self._watch_tails()
            if tally.n_nonfinite and self.score is Score.VALID:
                self.score = Score.BOUNDARY
        return DrawRecord(
            self.walker.accept_prob, gamma, steps, tally.mean_accept_prob, tally.n_nonfinite,
            self._noise_norm(), self.score, self._average_uses_score, self.paired, vectors,
        )  # fmt: skip

    def stop_tuning(self) -> None:
        if not self.tuning:
            return
        self.tuning = False
        self.gamma.freeze()
        self.walker.forget()
        window = self._window
        assert self._last_window is not None
        if window.transitions >= self._last_window.transitions / 3:
            self._measure_steps(window)
        else:
            window = self._last_window
        if self.score is Score.VALID:
            self.score = Score.BOUNDARY if self._at_boundary() else self._check_score(window)
        self._average_uses_score = self.score is Score.VALID
        if self.settings.steps_per_draw is None:
            self._steps = min(MAX_STEPS_PER_DRAW, math.ceil(self._steps_needed - 0.1))
            if self._steps == MAX_STEPS_PER_DRAW:
                self.alarms.reached_cap(MAX_STEPS_PER_DRAW)
        self._window = Window(self.size)
        self._last_window = None

    def _at_boundary(self) -> bool:
        # The first windows' wild proposals may overflow where there is no boundary.
        return self._tuning_draws > 40 and self._nonfinite_in_window > 0

    def _advance(self, steps: int, rng: np.random.Generator) -> np.ndarray:
        """Make a draw's transitions, and return the vectors of its record."""
        observe = self._observe if self.tuning else None
        self._run(steps, rng, observe)
        return self._complete(self._raw_vectors())

    def _run(self, steps: int, rng: np.random.Generator, observe: Observer | None = None) -> None:
        self.walker.run(self.proposal, self.density, self.gamma.value, steps, rng, observe)

    def _watch_tails(self) -> None:
        self.alarms.watch_tails(self.walker.position)

    def _raw_vectors(self) -> np.ndarray:
        usual_accept = max(self.gamma.accept, 0.05)
        return self.walker.vectors(usual_accept, self._average_uses_score)

    def _observe(self, trail: np.ndarray) -> None:
        self._window.add(trail)

    def _tune(self, tally: Tally) -> None:
        self._tuning_draws += 1
        self._nonfinite_in_window += tally.n_nonfinite
        self.gamma.update(tally.mean_accept_prob, tally.transitions)
        if tally.longest_rejection_streak >= _STICKY_AFTER:
            self._mix_short_steps()

    def _mix_short_steps(self) -> None:
        """Only where the user fixed neither γ nor the steps, and once the fit has settled."""
        free = self.settings.gamma is None and self.settings.steps_per_draw is None
        if free and self._tuning_draws > 80:
            self.walker.mixes_short_steps = True

    def _end_window(self, rng: np.random.Generator) -> None:
        window, self._window = self._window, Window(self.size)
        if len(window) < 20:
            self._window = window
            return
        self._last_window = window
        self._nonfinite_in_window = 0
        self._measure_steps(window)
        if not self._is_exact() and self._refit(window, rng):
            self.walker.discard_noise()
            self.gamma.loosen()
        if self.settings.steps_per_draw is None:
            # A hard target gets a longer look, and an easy one is spared the time.
            least = self.early_steps if self._tuning_draws < 80 else 1
            wanted = math.ceil(self._steps_needed / (2 if self._tuning_draws < 300 else 3))
            self._steps = min(max(least, wanted), 4 * self._steps, MAX_STEPS_PER_DRAW // 2)

    def _measure_steps(self, window: Window) -> None:
        if self.settings.steps_per_draw is not None:
            return
        self._steps_needed = self._guess_steps()
        if len(window) >= 20:
            measured = steps_needed(window.states()[:, 0], window.stride, self.n_checked)
            # A window of few autocorrelation times underestimates them.
            reliable = window.transitions > 30 * measured
            self._steps_needed = measured if reliable else max(measured, self._steps_needed)
        if self._steps_needed > self.short_steps_above:
            self._mix_short_steps()

    def _pilot_observed(self) -> None:  # noqa: B027
        """Called a few times in the pilot run."""

    def _is_exact(self) -> bool:
        """Whether the fit is so good that refitting could only add noise."""
        return self.gamma.value >= 1 and self.gamma.accept > 0.99

    def _guess_steps(self) -> float:
        return steps_guessed(self.gamma.value, self.gamma.accept)

    def _noise_norm(self) -> float:
        return self.walker.noise_norm

    @abstractmethod
    def _complete(self, vectors: np.ndarray) -> np.ndarray:
        """Turn the walker's vectors into the record's."""

    @abstractmethod
    def _refit(self, window: Window, rng: np.random.Generator) -> bool:
        """Learn from a finished window, and say whether the proposal changed."""

    @abstractmethod
    def _check_score(self, window: Window) -> Score: ...
