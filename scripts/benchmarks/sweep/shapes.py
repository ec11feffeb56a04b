"""Random N, D, K, covariance and data: the default fit beside scikit-learn's."""

import argparse
import itertools
import sys
from collections.abc import Iterator

import numpy as np
from pages import markdown
from sklearn.mixture import GaussianMixture

from ..fits import empty
from ..records import of_peer
from ..timing import seconds
from .draws import HELD_OUT, Shape, draw
from .trials import WORST_GAP, Trial, fit_within, gaps, ratios, run, seeds_of, soundness

COVARIANCES = ("full", "diag", "full", "diag", "tied", "full", "diag", "spherical")
LEAST_SPEED = 1.5
HEADER = [
    *("Problems", "Sound", "Times as fast: median", "Worst", "Geometric mean"),
    *("Gap a cell: median", "Worst"),
]
LEGEND = (
    f"The gap is our log-likelihood less scikit-learn's, on {HELD_OUT:,} held-out rows. Ours is "
    "stopped at scikit-learn's time, or 5 s if that is more. Where scikit-learn fails on the "
    "float32 rows, it gets them in float64."
)


def problems(rng: np.random.Generator) -> Iterator[tuple[Shape]]:
    for covariance in itertools.cycle(COVARIANCES):
        yield (draw(rng, covariance),)


def attempt(options: argparse.Namespace, shape: Shape) -> Trial:
    x, held_out = shape.rows()

    def peer() -> tuple[float, float, int]:
        model = GaussianMixture(shape.k, covariance_type=shape.covariance, random_state=0)
        try:
            took = seconds(lambda: model.fit(x))
        except ValueError:  # a component has collapsed, for which its message advises this
            print(f"scikit-learn needs float64 on {shape}", file=sys.stderr)
            took = seconds(lambda: model.fit(x.astype(np.float64)))
        return took, float(model.score(held_out)), empty(model.weights_, shape.n)

    their_time, their_score, their_empty = of_peer(options, shape, peer)
    model, status, took = fit_within(max(their_time, 5), shape, x)
    speed, gap = their_time / took, (model.log_prob(held_out).mean().item() - their_score) / shape.d
    our_empty = empty(model.estimates()["weights"], shape.n)
    faults = {
        status: status != "converged",
        "empty": our_empty > their_empty,
        "lower": gap < WORST_GAP,
        "slow": speed < LEAST_SPEED and took > 1,
    }
    line = f"{shape} {took:5.1f} s {speed:5.1f}x  gap {gap:+.4f}  empty {our_empty:3}"
    return Trial(line, faults, speed, gap)


def study(options: argparse.Namespace) -> str:
    trials = run(options, "shapes", problems, attempt)
    row = [*soundness(trials), *ratios(trials, min), *gaps(trials)]
    return f"{markdown(HEADER, [row])}\n\n{seeds_of(options)}. {LEGEND}"
