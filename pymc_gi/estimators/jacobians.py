"""Linear maps from the sampled variables to a quantity derived from them.

Any fixed map keeps a control variate's mean at zero, so an inexact one costs precision only.
"""

from collections.abc import Callable
from functools import cached_property, partial
from typing import NamedTuple

import numpy as np
from scipy import linalg

from pymc_gi.estimators.coefficients import N_FOLDS, RIDGE, folds
from pymc_gi.estimators.proposals import Controls, pick, spread
from pymc_gi.estimators.trace import Sampled, Trace
from pymc_gi.record import StepRecord

# Beyond this the cubic cost of a regression would dwarf the rest of a summary.
MAX_REGRESSORS = 2500


class Regression:
    """Finds Jacobians without the model, by regression on the sampled variables."""

    def __init__(self, trace: Trace) -> None:
        self.trace = trace
        self.size = sum(record.drift.shape[2] for record in trace.records)
        training_states = trace.n_states * (N_FOLDS - 1) / N_FOLDS
        self.is_possible = self.size <= min(MAX_REGRESSORS, (training_states - 10) / 1.1)

    def _regressors(self, sampled: Sampled) -> np.ndarray:
        position = self.trace.position(sampled)
        if position is not None:
            return position
        # Near a Gaussian, both the drift and the average are the mean minus the position.
        columns = slice(sampled.elements.start, sampled.elements.stop)
        drift, average = sampled.record.drift[..., columns], sampled.record.average[..., columns]
        pull = np.where(drift.any(axis=(0, 1)), drift, average)
        return np.nan_to_num(pull.mean(axis=1, keepdims=True) - pull, posinf=0.0, neginf=0.0)

    @cached_property
    def _design(self) -> tuple[np.ndarray, np.ndarray, list]:
        parts = [self._regressors(sampled) for sampled in self.trace.sampled.values()]
        design, scale = _standardise(np.concatenate(parts, axis=2, dtype=float))
        grams = [_gram(design[:, fold]) for fold in folds(self.trace.n_draws)]
        total = sum(grams)
        return design, scale, [_factorise(total - gram) for gram in grams]

    def controls(self, values: np.ndarray) -> Controls:
        """The linear control variates along the Jacobian of `values`, cross-fitted."""
        design, scale, factors = self._design
        values = np.nan_to_num(values - values.mean(axis=(1, 2), keepdims=True))
        moments = [
            (values[..., fold].swapaxes(0, 1) @ design[:, fold]).sum(axis=0)
            for fold in folds(self.trace.n_draws)
        ]
        total = sum(moments)
        jacobians = [
            linalg.cho_solve(factor, (total - moment).T, check_finite=False)[:-1].T / scale
            for factor, moment in zip(factors, moments, strict=True)
        ]
        return projected_controls(self.trace, jacobians)


def projected_controls(trace: Trace, jacobians: list[np.ndarray]) -> Controls:
    """The linear control variates of all steps along a Jacobian, or along one for each fold."""
    stretches = folds(trace.n_draws) if len(jacobians) > 1 else [slice(None)]

    def view(vectors: np.ndarray, start: int) -> np.ndarray:
        columns = slice(start, start + vectors.shape[2])
        pairs = zip(jacobians, stretches, strict=True)
        parts = [project(vectors[:, draws], jacobian[:, columns]) for jacobian, draws in pairs]
        return np.concatenate(parts, axis=2)

    total: Controls = {}
    start = 0
    for record in trace.records:
        controls = trace.proposals(record, partial(view, start=start)).linear_controls(trace.method)
        total |= {name: total.get(name, 0.0) + series for name, series in controls.items()}
        start += record.drift.shape[2]
    return total


def project(vectors: np.ndarray, directions: np.ndarray) -> np.ndarray:
    """(chain, draw, element) vectors along the rows of `directions`, as series."""
    return np.ascontiguousarray((directions @ vectors.swapaxes(1, 2)).swapaxes(0, 1))


def exact_linear_map(trace: Trace, draws: np.ndarray) -> tuple[StepRecord, np.ndarray] | None:
    """The step and the matrix J with draws = J·x + constant, if there are such."""
    for record in trace.records:
        sampled = [trace.sampled[name] for name in record.elements]
        usable = [variable for variable in sampled if trace.is_paired(variable)]
        columns = [element for variable in usable for element in variable.elements]
        if not 0 < len(columns) <= min(MAX_REGRESSORS, trace.n_states - 10):
            continue
        design, scale = _standardise(np.concatenate([trace.position(v) for v in usable], axis=2))
        design, target = design.reshape(-1, len(columns) + 1), draws.reshape(-1, draws.shape[2])
        target = target - target.mean(axis=0)
        solution = linalg.cho_solve(_factorise(design.T @ design), design.T @ target)
        if np.all((target - design @ solution).std(axis=0) <= 1e-7 * target.std(axis=0)):
            matrix = np.zeros((draws.shape[2], record.drift.shape[2]))
            matrix[:, columns] = solution[:-1].T / scale
            return record, matrix
    return None


class Match(NamedTuple):
    """A sampled variable that explains a quantity element by element."""

    sampled: Sampled
    is_close: bool
    """Whether it leaves next to nothing for other elements to explain."""
    is_curved: bool
    """Whether the quadratic term rivals the linear one, as for x² near zero."""


def elementwise_match(
    trace: Trace, size: int, values: Callable[[np.ndarray], np.ndarray]
) -> Match | None:
    """The sampled variable of the same size that explains most of `values`, if it is over half."""
    index = spread(size, 8)
    targets = values(index).reshape(len(index), -1)
    best, best_share = None, 0.5
    for sampled in trace.sampled.values():
        position = trace.position(sampled) if len(sampled.elements) == size else None
        if position is not None:
            pairs = zip(pick(position, index), targets, strict=True)
            shares = np.array([_explained_shares(x.ravel(), y) for x, y in pairs])
            linear, quadratic, cubic = np.median(shares, axis=0)
            if cubic > best_share:
                is_close = bool(shares[:, 2].min() > 0.999)
                best, best_share = Match(sampled, is_close, quadratic > 1.5 * linear), cubic
    return best


def _explained_shares(x: np.ndarray, y: np.ndarray) -> np.ndarray:
    """R² of y on polynomials in x of degree 1, 2 and 3."""
    if not (x.std() > 0 and y.std() > 0):
        return np.zeros(3)
    basis = np.linalg.qr(np.vander((x - x.mean()) / x.std(), 4, increasing=True))[0]
    return np.cumsum(((y - y.mean()) @ basis[:, 1:]) ** 2) / (y.var() * len(y))


def _standardise(regressors: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Columns of unit variance followed by a column of ones, and the scales."""
    scale = regressors.std(axis=(0, 1))
    scale[scale == 0] = 1.0
    design = np.ones((*regressors.shape[:2], regressors.shape[2] + 1))
    design[..., :-1] = (regressors - regressors.mean(axis=(0, 1))) / scale
    return design, scale


def _gram(design: np.ndarray) -> np.ndarray:
    flat = design.reshape(-1, design.shape[2])
    return flat.T @ flat


def _factorise(gram: np.ndarray) -> tuple[np.ndarray, bool]:
    # Rounding error in the Gram matrix grows with its largest eigenvalue, at most its trace.
    return linalg.cho_factor(gram + RIDGE * np.trace(gram) * np.eye(len(gram)))
