"""Chooses the variables that a latent Gaussian step's stats describe.

For a non-centred field that is the Deterministic that users look at, `f` and not `f_rotated_`.
"""

from collections.abc import Mapping, Sequence
from typing import TYPE_CHECKING, Any

import numpy as np
from pytensor.graph.basic import Variable

from .fields import Field
from .model import Point

if TYPE_CHECKING:
    from .latent import LatentTarget


class LinearReport:
    """A linear map from the chain's vectors to φ and one variable for each field."""

    def __init__(
        self,
        target: "LatentTarget",
        deterministics: Mapping[str, Variable],
        points: Sequence[Point],
    ) -> None:
        self._target, self._points = target, points
        self.sizes = target.hyper.sizes | target.cheap.sizes
        self._at_sites: list[bool] = []
        self._offsets: list[Any] = []
        self._context_matters = False
        for field in target.fields:
            name = self._shown_as(field, deterministics)
            self.sizes[name or field.name] = int(np.prod(field.prior.shape))
            as_is = not field.prior.independent and field.linear_map is None
            self._at_sites.append(name is not None or as_is)
            offset = deterministics[name] if name else field.prior.mean
            program = None if offset is None else target.graph.program([offset])
            self._offsets.append(program)
            names = set(program.names if program else ())
            # Another step may change a Deterministic between our move and its record.
            if names - set(target.layout.shapes) and (name or names & set(target.cheap.shapes)):
                self._context_matters = True
            if names & {other.name for other in target.fields if other is not field}:
                self._context_matters = True
        pairs = zip(self._at_sites, target.fields, strict=True)
        from_whitened = [field.prior.independent and not at_sites for at_sites, field in pairs]
        self.needs_whitened, self.needs_arguments = any(from_whitened), not all(from_whitened)
        self.refresh()

    def _shown_as(self, field: Field, deterministics: Mapping[str, Variable]) -> str | None:
        """The first Deterministic that is the field's sites plus something else."""
        if field.linear_map is None or np.prod(field.site_shape) != np.prod(field.prior.shape):
            return None
        graph, first = self._target.graph, self._points[1]
        second = dict(first) | {field.name: self._points[2][field.name]}
        others = {other.name for other in self._target.fields if other is not field}
        for name, deterministic in deterministics.items():
            program = graph.program([deterministic, field.cut])
            used = set(graph.program([deterministic]).names)
            if field.name not in used or used & others:
                continue
            pairs = zip(program(first), program(second), strict=True)
            shown, sites = (np.ravel(before - after) for before, after in pairs)
            # The two graphs may factorise an ill-conditioned matrix with different rounding.
            rounding = (1e-2 if shown.dtype == np.float32 else 1e-4) * np.abs(sites).max()
            if shown.size == sites.size and np.allclose(shown, sites, rtol=0, atol=rounding):
                return name
        return None

    def refresh(self) -> None:
        """Measure how φ shifts each reported variable, which depends on the data."""
        target = self._target
        self.paired = not self._context_matters
        self._shifts: list[np.ndarray | None] = []
        for field, program in zip(target.fields, self._offsets, strict=True):
            shifts = None
            if program is not None and not set(program.names).isdisjoint(target.cheap.shapes):
                shifts, linear = self._measure(program, field)
                self.paired = self.paired and linear
            self._shifts.append(shifts)
        self.is_arguments = all(self._at_sites) and all(s is None for s in self._shifts)

    def _measure(self, program: Any, field: Field) -> tuple[np.ndarray, bool]:
        cheap = self._target.cheap

        def change(point: Point, step: np.ndarray) -> np.ndarray:
            moved = dict(point) | self._target.typed(cheap, cheap.flatten(point) + step)
            difference = program(moved)[0] - program(point)[0]
            same_size = difference.size == np.prod(field.prior.shape)
            return (
                difference if same_size else np.broadcast_to(difference, field.prior.shape)
            ).ravel()

        shifts = np.array([change(self._points[1], step) for step in 0.25 * np.eye(cheap.size)]) * 4
        shifts = np.where(np.isfinite(shifts), shifts, 0.0)
        step = np.random.default_rng(0).standard_normal(cheap.size)
        actual = change(self._points[2], step)
        rounding = 1e-4 if actual.dtype == np.float32 else 1e-8
        return shifts, np.allclose(actual, step @ shifts, 0, rounding * np.abs(shifts).max())

    def __call__(self, multipliers: np.ndarray, whitened: Any, arguments: Any) -> np.ndarray:
        if self.is_arguments:
            return arguments
        target = self._target
        parts = [(arguments if whitened is None else whitened)[..., : target.n_cheap]]
        for index, (field, shifts) in enumerate(zip(target.fields, self._shifts, strict=True)):
            if self._at_sites[index]:
                part = arguments[..., target.argument_layout.slices[field.name]]
            else:
                part = target.centred(field, multipliers, whitened, arguments)
            parts.append(part if shifts is None else part + parts[0] @ shifts)
        return np.concatenate(parts, axis=-1)
