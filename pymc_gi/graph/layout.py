"""Where each variable lies in a flat vector."""

import math
from collections.abc import Mapping

import numpy as np


class Layout:
    def __init__(self, shapes: Mapping[str, tuple[int, ...]]) -> None:
        self.shapes = dict(shapes)
        self.sizes = {name: math.prod(shape) for name, shape in shapes.items()}
        self.slices: dict[str, slice] = {}
        self.size = 0
        for name, size in self.sizes.items():
            self.slices[name] = slice(self.size, self.size + size)
            self.size += size

    def flatten(self, point: Mapping[str, np.ndarray]) -> np.ndarray:
        parts = [np.ravel(point[name]) for name in self.shapes]
        return np.concatenate([np.empty(0), *parts], dtype=np.float64)

    def unflatten(self, vector: np.ndarray) -> dict[str, np.ndarray]:
        """Takes a vector or rows."""
        rows = vector.shape[:-1]
        return {n: vector[..., self.slices[n]].reshape(rows + s) for n, s in self.shapes.items()}
