"""Hundreds of small problems: `fit_many` beside a loop over scikit-learn."""

import argparse

import numpy as np
from pages import markdown
from sklearn.mixture import GaussianMixture

import torchdhem as dh

from .timing import best_of

TOL, LEAST_ROWS, MOST_ROWS = 1e-3, 80, 120


def problems(count: int, d: int) -> tuple[np.ndarray, np.ndarray]:
    """Padded rows and their mask. Each problem has two clusters, 2 to 6 deviations apart."""
    rng = np.random.default_rng(0)
    second = rng.random((count, MOST_ROWS, 1)) < rng.uniform(0.25, 0.75, (count, 1, 1))
    gap = rng.uniform(2, 6, (count, 1, 1)) / d**0.5
    x = rng.normal(size=(count, MOST_ROWS, d)) + gap * second
    return x, np.arange(MOST_ROWS) < rng.integers(LEAST_ROWS, MOST_ROWS + 1, (count, 1))


def compare(count: int, d: int, repeats: int) -> list[str]:
    x, mask = problems(count, d)
    samples = [rows[kept] for rows, kept in zip(x, mask, strict=True)]

    def ours() -> np.ndarray:
        return dh.fit_many(dh.GaussianMixture(2, d), x, mask, tol=TOL).log_likelihood.numpy()

    def theirs() -> list[GaussianMixture]:
        return [GaussianMixture(2, tol=TOL, random_state=0).fit(rows) for rows in samples]

    peer = np.mean([fit.score(rows) for fit, rows in zip(theirs(), samples, strict=True)])
    own, (a, b) = (ours() / mask.sum(1)).mean(), best_of(repeats, ours, theirs)
    return [str(d), f"{a:.3f}", f"{b:.3f}", f"{b / a:.1f}", f"{own:.4f}", f"{peer:.4f}"]


def study(options: argparse.Namespace) -> str:
    count = max(round(500 * options.scale), 1)
    times = ["D", "`fit_many`, s", "scikit-learn, s", "Times as fast"]
    header = [*times, "Log-likelihood a row", "scikit-learn's"]
    return markdown(header, [compare(count, d, 3) for d in (1, 2, 5)])
