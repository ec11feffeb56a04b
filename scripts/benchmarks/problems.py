"""Seeded Gaussian problems, and the four shapes at which speed is measured."""

from typing import NamedTuple

import numpy as np


class Shape(NamedTuple):
    n: int
    d: int
    k: int
    covariance: str = "full"

    def __str__(self) -> str:
        return f"{self.n:,}, {self.d}, {self.k}, {self.covariance}"

    def scaled(self, factor: float) -> "Shape":
        """With `factor` times the rows, but enough for every covariance."""
        least = 8 * self.k * (self.d if self.covariance == "full" else 2)
        return self._replace(n=max(round(self.n * factor), min(least, self.n)))


SHAPES = [
    Shape(1_000_000, 2, 8),
    Shape(500_000, 16, 16),
    Shape(40_000, 64, 16),
    Shape(40_000, 128, 256, "diag"),
]


def centres(shape: Shape) -> np.ndarray:
    """Neighbours are a few standard deviations apart in any dimension, so clusters overlap."""
    return np.random.default_rng(0).normal(size=(shape.k, shape.d)) * 6 / shape.d**0.5


def rows(shape: Shape, dtype: str = "float32", seed: int = 1) -> np.ndarray:
    rng = np.random.default_rng(seed)
    x = rng.standard_normal((shape.n, shape.d), dtype=dtype)
    x += centres(shape).astype(dtype)[rng.integers(shape.k, size=shape.n)]
    return x


def start(shape: Shape, dtype: str = "float64") -> dict[str, np.ndarray]:
    """Equal weights, unit covariances, and means about one standard deviation off."""
    k, d = shape.k, shape.d
    noise = np.random.default_rng(2).normal(size=(k, d)) / d**0.5
    units = {"full": np.tile(np.eye(d), (k, 1, 1)), "tied": np.eye(d), "diag": np.ones((k, d))}
    unit = units[shape.covariance]
    values = {"weights": np.full(k, 1 / k), "means": centres(shape) + noise, "covariances": unit}
    return {name: value.astype(dtype) for name, value in values.items()}


def unequal_clusters(n: int, d: int = 8, k: int = 16, seed: int = 0) -> np.ndarray:
    """Overlapping clusters of different shapes; the largest has 100 times the smallest's rows."""
    rng = np.random.default_rng(seed)
    weights, parts = np.geomspace(1, 100, k), []
    for size in rng.multinomial(n, weights / weights.sum()):
        shape = np.eye(d) + 0.2 * rng.normal(size=(d, d))
        parts.append(2 * rng.normal(size=d) + rng.normal(size=(size, d)) @ shape)
    return rng.permutation(np.concatenate(parts)).astype(np.float32)
