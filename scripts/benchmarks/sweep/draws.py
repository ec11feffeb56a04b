"""Random shapes, and their rows. A change here would give every seed other problems."""

from typing import NamedTuple

import numpy as np

from .. import datasets

HELD_OUT = 5000
COLUMNS = {
    "components": (4, 128),
    "sentences": (32, 381),
    "patches": (9, 36),
    "colours": (3, 3),
    "far": (8, 128),
}
CHANCES = [0.35, 0.25, 0.15, 0.1, 0.15]
MOST_ROWS = {"components": 64_000, "sentences": 34_000}
# In a pass, so that the peer finishes.
MOST_WORK = {"full": 3e9, "tied": 3e9, "diag": 2e9, "spherical": 2e9}
REAL = {
    "components": datasets.fashion_training_components,
    "sentences": datasets.sentences,
    "patches": datasets.patches,
    "colours": datasets.colours,
}


class Shape(NamedTuple):
    source: str
    n: int
    d: int
    k: int
    covariance: str

    def __str__(self) -> str:
        return f"{self.source:10} {self.n:6} x {self.d:3} K={self.k:<4} {self.covariance:9}"

    def scaled(self, factor: float) -> "Shape":
        """With fewer components, if `factor` is below 1, and as many rows for each."""
        k = max(round(self.k * min(factor, 1)), 4)
        return self._replace(n=self.n * k // self.k, k=k)

    def rows(self) -> list[np.ndarray]:
        """Rows to fit, and others to score."""
        rng, n = np.random.default_rng((self.n, self.d, self.k)), self.n + HELD_OUT
        if self.source in REAL:
            whole = REAL[self.source]()
            x = whole[rng.choice(len(whole), n, replace=False), : self.d]
        else:  # clusters that anyone can see, of unequal size and spread
            group = rng.choice(self.k, n, p=rng.dirichlet(np.full(self.k, 8.0)))
            tied = self.covariance == "tied"
            spread = np.ones((self.k, 1)) if tied else rng.uniform(0.6, 1.4, (self.k, 1))
            centres = rng.normal(0, 14 / self.d**0.5, (self.k, self.d))
            x = centres[group] + spread[group] * rng.normal(size=(n, self.d))
        return np.split(np.ascontiguousarray(x, np.float32), [self.n])


def draw(
    rng: np.random.Generator,
    covariance: str,
    most_k: int = 1024,
    share: float = 1.0,
    least_d: int = 3,
) -> Shape:
    """A shape whose pass takes between a tenth and all of `share` of the most work."""

    def between(low: int, high: int) -> int:
        return round(np.exp(rng.uniform(np.log(low), np.log(high))))

    while True:
        source = rng.choice(list(COLUMNS), p=CHANCES).item()
        n = between(12_000, MOST_ROWS.get(source, 200_000))
        d, k = between(*COLUMNS[source]), between(6, most_k)
        work = n * k * max(d, 32) ** (1 + (covariance in ("full", "tied"))) / MOST_WORK[covariance]
        enough_rows = n / k >= max(40, 6 * d * (covariance == "full"))
        if 0.1 < work / share < 1 and d >= least_d and enough_rows:
            return Shape(source, n, d, k, covariance)
