"""Tuning the moves of a trajectory.

On a Gaussian target, a move turns the position and the noise through the angle whose cosine is
1 − γ. A quarter turn gives an independent draw, in the spread as well as in the centre.
"""

import math

from .gamma import GammaTuner

_TURN = 1.7  # A little over a quarter turn, for the directions that are wider than the fit.
_MOST_MOVES = 32
_LEAST_ACCEPT = 0.87  # A rejection repeats a draw, which R-hat notices in a large model.


class TrajectoryTuner:
    def __init__(self, target_accept: float, gamma: float) -> None:
        """`gamma` suits a single move."""
        # The tuner's value is the squared angle, as a share of that of a two-move trajectory.
        self.tuner = GammaTuner(max(target_accept, _LEAST_ACCEPT), None)
        self.tuner.start_at(min(1.0, gamma))

    @property
    def _angle(self) -> float:
        return _TURN / 2 * math.sqrt(self.tuner.value)

    @property
    def gamma(self) -> float:
        return 2 * math.sin(self._angle / 2) ** 2

    def is_futile(self, gamma: float) -> bool:
        """Shorter moves do not help a trajectory that meets a hard boundary or a jump, so tuning
        shortens them far below the `gamma` of a single step."""
        return self.gamma < gamma / 30

    @property
    def moves(self) -> int:
        return min(_MOST_MOVES, round(_TURN / self._angle))
