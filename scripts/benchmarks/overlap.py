"""A million rows of overlapping clusters beside scikit-learn, for several seeds of the data."""

import argparse
from functools import partial

import numpy as np
from pages import markdown
from sklearn.mixture import GaussianMixture

import torchdhem as dh

from .fits import timed_fit, warm_up
from .problems import Shape, unequal_clusters
from .records import of_peer, recorded
from .timing import seconds

SHAPE = Shape(1_000_000, 8, 16)
HEADER = ["Status", "torchdhem, s", "scikit-learn, s", "Times as fast", "Gain a row"]


def compare(options: argparse.Namespace, shape: Shape, seed: int) -> list[str]:
    """The gain is our log-likelihood less scikit-learn's, on the fitted rows."""
    x = unequal_clusters(shape.n, shape.d, shape.k, seed)

    def peer() -> tuple[float, float]:
        model = GaussianMixture(shape.k, random_state=0)
        return seconds(lambda: model.fit(x)), model.score_samples(x).mean(dtype=np.float64)

    theirs, score = of_peer(options, ("overlap", *shape, seed), peer)
    result, ours = timed_fit(dh.GaussianMixture(shape.k, shape.d), x)
    times = (f"{figure:.1f}" for figure in (ours, theirs, theirs / ours))
    return [result.status, *times, f"{result.log_likelihood / shape.n - score:+.4f}"]


def study(options: argparse.Namespace) -> str:
    shape, table = SHAPE.scaled(options.scale), []
    warm_up()
    for seed in options.seeds:
        row = recorded(options, ("overlap", seed), partial(compare, options, shape, seed))
        table.append([f"Seed {seed}", *row])
    return markdown([f"{shape.n:,} × {shape.d}, K = {shape.k}", *HEADER], table)
