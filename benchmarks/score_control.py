"""The score control variate for draws of any sampler, so that a peer can have it too."""

import numpy as np
from scipy.linalg import cho_factor, cho_solve

from benchmarks import models
from benchmarks.baselines.likelihoods import likelihood


def regress_on_scores(draws: np.ndarray, scores: np.ndarray) -> np.ndarray:
    """The draws minus their regression on all scores, fitted on the chain's other half."""
    halves = np.array_split(np.arange(len(draws)), 2)
    corrected = np.empty_like(draws)
    for fitted, applied in (halves, halves[::-1]):
        centred = scores[fitted] - scores[fitted].mean(axis=0)
        coefficients = np.linalg.lstsq(centred, draws[fitted])[0]
        corrected[applied] = draws[applied] - scores[applied] @ coefficients
    return corrected


def correct_field(
    draws: np.ndarray, field: models.FixedField, covariance: np.ndarray
) -> np.ndarray:
    """Each site minus a multiple of its element of A∇log π, with A = (K⁻¹ + W)⁻¹.

    A field has too many scores to regress on them all. W is the mean curvature of each site.
    """
    terms = likelihood(field, draws)
    curvature = terms.curvature.mean(axis=0)
    pushed = covariance @ (terms.gradient + curvature * draws).T
    inner = cho_factor(covariance + np.diag(1 / curvature))
    # A = W⁻¹ (K + W⁻¹)⁻¹ K, which does not invert K.
    scores = cho_solve(inner, pushed).T / curvature - draws
    centred = scores - scores.mean(axis=0)
    return draws - scores * (centred * draws).sum(axis=0) / (centred**2).sum(axis=0)
