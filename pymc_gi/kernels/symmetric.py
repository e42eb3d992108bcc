"""A symmetric matrix in the form that the kernels multiply by."""

from typing import NamedTuple

import numpy as np

from .blas import dot, inline, symmetric_product


class Symmetric(NamedTuple):
    """The lower triangle of `dense` or, if that is empty, diag(diagonal) + Vᵀ diag(weights) V."""

    dense: np.ndarray
    diagonal: np.ndarray
    vectors: np.ndarray
    weights: np.ndarray

    @classmethod
    def from_dense(cls, matrix: np.ndarray) -> "Symmetric":
        return cls(np.ascontiguousarray(matrix), np.empty(0), np.empty((0, 0)), np.empty(0))

    @classmethod
    def from_low_rank(
        cls, diagonal: np.ndarray, vectors: np.ndarray, weights: np.ndarray
    ) -> "Symmetric":
        return cls(np.empty((0, 0)), diagonal, np.ascontiguousarray(vectors), weights)

    def main_diagonal(self) -> np.ndarray:
        if self.dense.size:
            return self.dense.diagonal().copy()
        return self.diagonal + self.weights @ self.vectors**2


@inline
def multiply(matrix: Symmetric, vector: np.ndarray, out: np.ndarray) -> None:
    if matrix.dense.size:
        symmetric_product(matrix.dense, vector, out)
        return
    diagonal = matrix.diagonal
    for i in range(vector.size):
        out[i] = diagonal[i] * vector[i]
    for k in range(matrix.weights.size):
        row = matrix.vectors[k]
        coefficient = matrix.weights[k] * dot(row, vector)
        for i in range(vector.size):
            out[i] += coefficient * row[i]
