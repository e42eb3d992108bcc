"""The layout of the sampler stats: the one place that writes and reads it.

A draw's stats describe the transition that *leaves* the draw. With X the draw, in the
sampler's unconstrained coordinates, the proposal is Y ~ N(X + γ·drift, (2γ − γ²)·A).

The names that the estimators read end in a tag, the position in the model of the step's first
variable, so that two steps of one compound step never share a name.
"""

from collections.abc import Mapping
from enum import IntEnum
from typing import Any, NamedTuple

import numpy as np

FORMAT_VERSION = 1


class Score(IntEnum):
    """Whether the drift is a score A∇log π with mean zero, and if not, why."""

    VALID = 0
    NO_GRADIENT = 1
    STATE_DEPENDENT = 2
    BOUNDARY = 3
    JUMP = 4
    WRONG_GRADIENT = 5


class DrawRecord(NamedTuple):
    """What a chain reports with one draw."""

    accept_prob: float
    gamma: float
    n_steps: int
    mean_accept_prob: float
    n_nonfinite: int
    noise_norm: float
    """(Y − E Y)ᵀ A⁻¹ (Y − E Y) / (2γ − γ²), from which enough draws identify a constant A."""
    score: Score
    average_uses_score: bool
    paired: bool
    """Whether X + step, with X as the trace shows it, is the proposal. If not, only control
    variates that are linear in the vectors have mean zero."""
    vectors: np.ndarray
    """Four rows. `step` is Y − X. `drift` is as above. `variance` is the diagonal of A, or NaN
    where it is not known. `average` is an estimate of the mean from all the transitions of the
    draw, minus X. Elements that this proposal does not move have zero step, drift and variance."""


_VECTORS = ("gi_proposal_step", "gi_proposal_drift", "gi_proposal_variance", "gi_average")
_PUBLIC_SCALARS = {
    "gi_format": np.int8,
    "gi_accept_prob": np.float64,
    "gi_gamma": np.float64,
    "gi_n_steps": np.int64,
    "gi_mean_accept_prob": np.float64,
    "gi_n_nonfinite": np.int64,
}
_TAGGED_SCALARS = {
    "gi_accept_prob": np.float64,
    "gi_gamma": np.float64,
    "gi_noise_norm": np.float64,
    "gi_score": np.int8,
    "gi_average_uses_score": np.int8,
    "gi_paired": np.int8,
}


class StatsWriter:
    """Names one step's stats. `sizes` lists the variables in the order of the vectors."""

    def __init__(self, tag: int, sizes: Mapping[str, int], vectors: bool) -> None:
        self.dtypes_shapes: dict[str, tuple[Any, list[int]]] = {
            name: (dtype, []) for name, dtype in _PUBLIC_SCALARS.items()
        }
        self._ends: dict[str, int] = {}
        self._vectors = vectors
        total = 0
        if vectors:
            for name, dtype in _TAGGED_SCALARS.items():
                self.dtypes_shapes[f"{name}_{tag}"] = (dtype, [])
            for name, size in sizes.items():
                total += size
                if size:
                    self._ends[f"gi_end_{tag}_{name}"] = total
            self.dtypes_shapes |= {f"{name}_{tag}": (np.float64, [total]) for name in _VECTORS}
        self._names = tuple(self.dtypes_shapes)
        self.dtypes_shapes |= {name: (np.int64, []) for name in self._ends}

    def write(self, draw: DrawRecord) -> dict[str, Any]:
        values: tuple[Any, ...] = (FORMAT_VERSION, *draw[:5])
        if self._vectors:
            flags = (int(draw.score), draw.average_uses_score, draw.paired)
            values += (draw.accept_prob, draw.gamma, draw.noise_norm, *flags, *draw.vectors)
        return dict(zip(self._names, values, strict=True), **self._ends)
