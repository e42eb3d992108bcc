"""The map from whitened fields to sites, and what the chains need from a model."""

from collections.abc import Sequence
from functools import cached_property
from typing import Any, NamedTuple, Protocol

import numpy as np

from ..kernels.density import Density
from . import triangular


class PriorFactor:
    """F = matrix·diag(scale). The parts are apart because often only the scale depends on θ."""

    def __init__(self, matrix: np.ndarray, scale: np.ndarray, is_lower: bool) -> None:
        self.matrix, self.scale, self.is_lower = matrix, scale, is_lower
        self.n_sites, self.size = matrix.shape

    @cached_property
    def invertible(self) -> bool:
        """Whether u can be recovered from the sites with no serious loss."""
        if not self.is_lower:
            return False
        pivots = np.abs(self.matrix.diagonal() * self.scale)
        return bool((pivots > 1e-9 * self.site_deviations()).all() and pivots.all())

    def site_deviations(self) -> np.ndarray:
        return np.sqrt(np.einsum("ij,ij,j->i", self.matrix, self.matrix, self.scale**2))

    def apply(self, u: np.ndarray) -> np.ndarray:
        scaled = u * self.scale
        return triangular.multiply(self.matrix, scaled) if self.is_lower else scaled @ self.matrix.T

    def pull_back(self, gradients: np.ndarray) -> np.ndarray:
        if self.is_lower:
            return triangular.multiply(self.matrix, gradients, transpose=True) * self.scale
        return gradients @ self.matrix * self.scale

    def solve(self, sites: np.ndarray) -> np.ndarray:
        return triangular.solve(self.matrix, sites) / self.scale

    def arguments(self, whitened: np.ndarray) -> np.ndarray:
        cheap = whitened.shape[-1] - self.size
        if not cheap:
            return self.apply(whitened)
        return np.concatenate([whitened[..., :cheap], self.apply(whitened[..., cheap:])], axis=-1)

    def whitened(self, arguments: np.ndarray) -> np.ndarray:
        cheap = arguments.shape[-1] - self.n_sites
        if not cheap:
            return self.solve(arguments)
        return np.concatenate([arguments[..., :cheap], self.solve(arguments[..., cheap:])], axis=-1)


class Conditional(NamedTuple):
    """The fields' prior at one value of θ."""

    theta: np.ndarray
    factor: PriorFactor
    deviations: Sequence[np.ndarray | None]
    """Per field: the prior sds if its elements are independent."""
    means: dict[str, np.ndarray]
    """The prior means that are not part of the likelihood's graph."""
    log_weight: float
    """What the model's log density holds beyond normalised Gaussian priors."""
    log_volume: float
    """The log determinant of the map from u to the model's own field variables."""
    key: Any
    """Stands for all that this prior was computed from."""


class Report(Protocol):
    """A linear map from a chain's vectors to the space of the stats, θ left out."""

    needs_whitened: bool
    needs_arguments: bool
    is_arguments: bool
    paired: bool

    def __call__(self, prior: Conditional, whitened: Any, arguments: Any) -> np.ndarray: ...


class Target(Protocol):
    """A latent Gaussian model, with the data and other steps' variables held at given values."""

    n_hyper: int
    n_cheap: int
    site_shapes: list[tuple[int, ...]]
    prior_varies: bool
    """Whether F can change during a run."""
    work: float
    """About how many numbers the likelihood reads."""
    point_needs_whitened: bool
    point_needs_arguments: bool

    @property
    def report(self) -> Report: ...

    def condition(self, theta: np.ndarray, known: Conditional | None = None) -> Conditional:
        """Raises LinAlgError if the covariance is not positive definite."""

    def density(self, prior: Conditional) -> Density:
        """g, as a function of the arguments."""

    def hyperparameters(self, values: np.ndarray) -> np.ndarray:
        """From the model's own variables, laid end to end."""

    def whiten(self, prior: Conditional, values: np.ndarray) -> np.ndarray:
        """From the model's own variables, laid end to end."""

    def points(self, prior: Conditional, whitened: Any, arguments: Any) -> dict[str, np.ndarray]:
        """The model's own variables for each row. Rows that it does not need may be None."""
