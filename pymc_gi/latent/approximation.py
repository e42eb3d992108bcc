"""The Gaussian that a prior and site terms imply, as a factor that is smooth in θ."""

import numpy as np

from . import triangular
from .prior import PriorFactor
from .sites import SiteTerms


class Approximation:
    """Whitened vectors are near `mean` + R⁻¹z with z ~ N(0, I), and `root` R lower triangular."""

    def __init__(self, factor: PriorFactor, terms: SiteTerms) -> None:
        self.factor, self.terms = factor, terms
        cheap = len(terms.border)
        with triangular.announced(factor.size):
            self.root, self.cheap_change = bordered_root(
                terms.gram(factor),
                factor.pull_back(terms.border[:, cheap:]) if cheap else np.empty((0, factor.size)),
                terms.border[:, :cheap],
            )
        linear = np.concatenate([terms.linear[:cheap], factor.pull_back(terms.linear[cheap:])])
        self.mean = self.precondition(linear)
        self.mean[:cheap] += terms.origin[:cheap]
        self.log_volume = -float(np.log(self.root.diagonal()).sum())

    def precondition(self, gradient: np.ndarray) -> np.ndarray:
        return self.colour(triangular.solve(self.root, gradient, transpose=True))

    def colour(self, z: np.ndarray) -> np.ndarray:
        return triangular.solve(self.root, z)


def bordered_root(
    gram: np.ndarray, border: np.ndarray, corner: np.ndarray
) -> tuple[np.ndarray, np.ndarray]:
    """R with RᵀR = [[corner + change, border], [borderᵀ, I + gram]], and that change.

    The change is zero unless it is needed to make the matrix definite. Overwrites `gram`.
    """
    cheap = len(corner)
    gram.flat[:: len(gram) + 1] += 1.0
    field_root = triangular.reverse_cholesky(gram)
    if not cheap:
        return field_root, corner
    coupling = triangular.solve(field_root, border, transpose=True)
    marginal = corner - coupling @ coupling.T
    scale = np.sqrt(np.abs(corner.diagonal()))
    scale[scale == 0] = 1.0
    values, vectors = np.linalg.eigh(marginal / np.outer(scale, scale))
    vectors = vectors * scale[:, None]
    floor = 1.0 if not corner.any() else 1e-12
    change = (vectors * (np.maximum(np.abs(values), floor) - values)) @ vectors.T
    root = np.zeros((cheap + len(gram),) * 2)
    root[:cheap, :cheap] = triangular.reverse_cholesky(marginal + change)
    root[cheap:, :cheap] = coupling.T
    root[cheap:, cheap:] = field_root
    return root, change
