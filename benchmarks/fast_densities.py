"""Cheaper implementations of the non-centred densities on which NUTS takes hours.

How many gradients NUTS needs, and what ESS they buy, depends on the density and not on its
code. So NUTS is counted on these, and a gradient is timed on the PyMC model. A position holds
the unconstrained hyperparameters in the model's order, then the whitened field.
"""

from functools import lru_cache
from typing import Protocol

import numpy as np
from scipy.linalg import blas, cholesky, lapack
from scipy.spatial.distance import cdist
from scipy.special import expit

from benchmarks import data, models

_PYMC_JITTER = 1e-6


class Density(Protocol):
    start: np.ndarray
    """PyMC's initial point."""

    def __call__(self, position: np.ndarray) -> tuple[float, np.ndarray]:
        """The log density, up to a constant, and its gradient."""

    def reported(self, position: np.ndarray) -> np.ndarray:
        """The model's reported variables, as one vector."""


def _poisson(counts: np.ndarray, log_rate: np.ndarray) -> tuple[float, np.ndarray]:
    rate = np.exp(log_rate)
    return counts @ log_rate - rate.sum(), counts - rate


class FixedCox:
    """Uses triangular products in float32, which read a quarter of the memory."""

    def __init__(self, field: models.FixedField) -> None:
        self._counts = field.observed
        self._factor = np.asfortranarray(cholesky(field.covariance(), lower=True), np.float32)
        self.start = np.zeros(len(self._counts))

    def reported(self, position: np.ndarray) -> np.ndarray:
        return blas.strmv(self._factor, position, lower=1).astype(float)

    def __call__(self, position: np.ndarray) -> tuple[float, np.ndarray]:
        value, slope = _poisson(self._counts, self.reported(position) + models.COX_OFFSET)
        gradient = blas.strmv(self._factor, slope, lower=1, trans=1) - position
        return value - position @ position / 2, gradient


class LearnedClassification:
    """Differentiates the Cholesky factor by hand, which exploits an adjoint of rank one."""

    def __init__(self, inputs: np.ndarray, labels: np.ndarray) -> None:
        self._squared_distance = np.asfortranarray(cdist(inputs, inputs, "sqeuclidean"))
        self._labels = labels
        self._prior_mean = np.array([1, 0.5])
        self.start = np.r_[self._prior_mean + 0.5, np.zeros(len(labels))]

    def _kernel_and_factor(self, position: np.ndarray) -> tuple[np.ndarray, np.ndarray, bool]:
        kernel = np.exp(2 * position[1] - self._squared_distance * (np.exp(-2 * position[0]) / 2))
        jittered = kernel.copy(order="F")
        jittered[np.diag_indices(len(kernel))] += _PYMC_JITTER
        factor, failed = lapack.dpotrf(jittered, lower=1, overwrite_a=1)
        return kernel, factor, bool(failed)

    def reported(self, position: np.ndarray) -> np.ndarray:
        return np.r_[np.exp(position[:2]), self._kernel_and_factor(position)[1] @ position[2:]]

    def __call__(self, position: np.ndarray) -> tuple[float, np.ndarray]:
        kernel, factor, failed = self._kernel_and_factor(position)
        if failed:
            return -np.inf, np.zeros_like(position)
        white = position[2:]
        field = factor @ white
        pulled = (self._labels - expit(field)) @ factor
        # The adjoint of K is L⁻ᵀ Φ(pulled whiteᵀ) L⁻¹, where Φ keeps the lower triangle and
        # halves the diagonal. The second product is then a running sum.
        inverse = lapack.dtrtri(factor, lower=1, overwrite_c=1)[0]
        rows = white[:, None] * inverse
        inner = pulled[:, None] * (rows.cumsum(axis=0) - rows / 2)
        weighted = blas.dtrmm(1, inverse, inner, lower=1, trans_a=1, overwrite_b=1) * kernel
        by_length = np.einsum("ij,ij", weighted, self._squared_distance) * np.exp(-2 * position[0])
        deviation = position - np.r_[self._prior_mean, np.zeros_like(white)]
        value = self._labels @ field - np.logaddexp(0, field).sum() - deviation @ deviation / 2
        return value, np.r_[by_length, 2 * weighted.sum(), pulled] - deviation


class LearnedCox:
    """Interpolates the Cholesky factor in the log length scale, piece by piece."""

    _PIECE_WIDTH = 0.5
    _NODES = np.polynomial.chebyshev.chebpts1(5)

    def __init__(self, inputs: np.ndarray, counts: np.ndarray) -> None:
        self._distance = np.sqrt(3) * cdist(inputs, inputs)
        self._counts = counts
        self._prior_mean = np.r_[1, 0, 4, np.zeros(len(counts))]
        self._prior_variance = np.r_[1, 1, 4, np.ones(len(counts))]
        self.start = np.r_[1.5, 0.5, 4, np.zeros(len(counts))]
        self._to_coefficients = np.linalg.inv(np.vander(self._NODES, increasing=True))
        self._factors = lru_cache(maxsize=32)(self._factors_at_nodes)

    def _factors_at_nodes(self, piece: int) -> list[np.ndarray]:
        factors = []
        for node in self._NODES:
            scaled = self._distance / np.exp((piece + node / 2) * self._PIECE_WIDTH)
            kernel = (1 + scaled) * np.exp(-scaled) + models.JITTER * np.eye(len(scaled))
            factors.append(np.asfortranarray(cholesky(kernel, lower=True), np.float32))
        return factors

    def _interpolate(self, position: np.ndarray) -> tuple[list[np.ndarray], np.ndarray, np.ndarray]:
        """The factors at the nodes, and their weights in the factor and in its derivative."""
        piece = round(position[0] / self._PIECE_WIDTH)
        offset = 2 * (position[0] / self._PIECE_WIDTH - piece)
        powers = np.arange(len(self._NODES))
        slopes = powers * offset ** np.maximum(powers - 1, 0) * 2 / self._PIECE_WIDTH
        scaled = np.exp(position[1]) * self._to_coefficients
        return self._factors(piece), offset**powers @ scaled, slopes @ scaled

    def reported(self, position: np.ndarray) -> np.ndarray:
        factors, weights, _ = self._interpolate(position)
        field = weights @ [blas.strmv(factor, position[3:], lower=1) for factor in factors]
        return np.r_[np.exp(position[:2]), position[2], field]

    def __call__(self, position: np.ndarray) -> tuple[float, np.ndarray]:
        if not abs(position[0]) < 20:  # Only a diverging trajectory gets here.
            return -np.inf, np.zeros_like(position)
        factors, weights, slopes = self._interpolate(position)
        fields = np.array([blas.strmv(factor, position[3:], lower=1) for factor in factors])
        field = weights @ fields
        value, slope = _poisson(self._counts, position[2] + field - np.log(len(field)))
        pulled = weights @ [blas.strmv(factor, slope, lower=1, trans=1) for factor in factors]
        gradient = np.r_[slopes @ fields @ slope, field @ slope, slope.sum(), pulled]
        deviation = position - self._prior_mean
        pull = deviation / self._prior_variance
        return value - deviation @ pull / 2, gradient - pull


def fast_density(name: str) -> Density:
    if name in models.COX:
        return FixedCox(models.fixed_field(name))
    if name == "learned-cox32":
        return LearnedCox(models.grid(32), models.cox32_counts())
    return LearnedClassification(*data.classification(name.removeprefix("learned-")))
