"""The tuning schedule, and the draws of its current window.

PyMC 5 does not say how long tuning lasts, so the windows double for ever. With the default 1,000
draws the fit last changes at draw 600, which leaves 400 to settle γ and the steps per draw.
"""

import numpy as np

_FIRST_ENDS = (10, 20, 40, 80, 150, 300, 600)


def ends_window(draw: int) -> bool:
    last = _FIRST_ENDS[-1]
    return draw in _FIRST_ENDS or (draw % last == 0 and (draw // last).bit_count() == 1)


def window_end(draw: int) -> int:
    """Of the window that holds this draw."""
    last = _FIRST_ENDS[-1]
    return next((end for end in _FIRST_ENDS if draw < end), last << (draw // last).bit_length())


def window_length(draw: int) -> int:
    end = window_end(draw)
    earlier = [first for first in _FIRST_ENDS if first < end]
    return end // 2 if end > _FIRST_ENDS[-1] else end - max(earlier, default=0)


def draws_at_once(made: int, undisturbed: int) -> int:
    """How far to look ahead, after `made` draws of tuning or of sampling.

    Draws made ahead are lost if the run ends or another step interferes, so they are few beside
    those since that last happened. A batch never crosses the end of a window or a round number.
    """
    size = max(n for n in (1, 2, 5, 10, 25, 50, 100) if n == 1 or 4 * n <= undisturbed)
    return size - made % size


class Window:
    """Evenly spaced states of a chain. The spacing doubles whenever the store is full."""

    def __init__(self, size: int) -> None:
        self._capacity = 2 * max(100, min(2000, 2_000_000 // size))
        self._chunks: list[np.ndarray] = []
        self._stored = 0
        self.transitions = 0
        self.stride = 1

    def __len__(self) -> int:
        return self._stored

    def add(self, states: np.ndarray) -> None:
        """Take successive states, one a row."""
        kept = states[-self.transitions % self.stride :: self.stride]
        self.transitions += len(states)
        self._chunks.append(kept if self.stride == 1 else kept.copy())
        self._stored += len(kept)
        while self._stored > self._capacity:
            self._chunks = [self.states()[::2].copy()]
            self._stored = len(self._chunks[0])
            self.stride *= 2

    def states(self) -> np.ndarray:
        if len(self._chunks) > 1:
            self._chunks = [np.concatenate(self._chunks)]
        return self._chunks[0]
