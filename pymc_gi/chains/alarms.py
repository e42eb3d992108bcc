"""Signs that a chain's draws should not be trusted."""

from typing import Any

from ..kernels.walker import Tally


class Alarms:
    def __init__(self) -> None:
        self.pending: list[str] = []

    def reached_cap(self, cap: int) -> None:
        self.pending.append(f"steps_per_draw reached its cap of {cap}.")

    def found_no_mode(self) -> None:
        pass

    def watch_hyperparameters(self, moved: bool, tuning: bool) -> None:
        pass

    def watch(self, tally: Tally, chain: Any) -> None:
        pass
