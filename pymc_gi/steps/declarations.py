"""What a step tells PyMC before a run: its stats, and its columns of the progress bar."""

from collections.abc import Callable
from typing import TYPE_CHECKING, Any

import numpy as np
from pymc.stats.convergence import SamplerWarning
from rich.progress import TextColumn
from rich.table import Column

if TYPE_CHECKING:
    from .base import GIStep

SHOWN = {
    "gi_gamma": ("γ", ".3f"),
    "gi_mean_accept_prob": ("Accept", ".2f"),
    "gi_n_steps": ("Steps/draw", "d"),
}


def progress_columns() -> list[TextColumn]:
    return [
        TextColumn(f"{{task.fields[{stat}]:{form}}}", table_column=Column(title, ratio=1))
        for stat, (title, form) in SHOWN.items()
    ]


class DeclaredStats:
    """pm.sample reads these before a run, and before it forks, which is the step's one chance to
    notice new data there. PyMC also assigns to them; that is ignored."""

    def __init__(self, on_class: Any, read: Callable[[dict[str, Any]], Any]) -> None:
        self._on_class, self._read = on_class, read

    def __get__(self, step: "GIStep | None", owner: type) -> Any:
        if step is None:
            return self._on_class
        step._follow_data()
        step._prepare_run()
        return self._read(step._writer.dtypes_shapes | {"warning": (SamplerWarning, None)})

    def __set__(self, step: "GIStep", value: Any) -> None:
        pass


def with_shapes_in_dtypes(declared: dict[str, Any]) -> list[dict[str, Any]]:
    # The default backend ignores shapes, but allocates a subarray dtype correctly.
    return [{k: np.dtype((t, tuple(s))) if s else t for k, (t, s) in declared.items()}]
