"""Small data, where the overhead of a step is all that counts."""

import argparse
from functools import partial

import numpy as np
from pages import markdown
from sklearn.mixture import GaussianMixture

import torchdhem as dh
from torchdhem.constraints import MeanSeparation

from .large import em, started
from .libraries import scikit_learn
from .problems import Shape, rows, start
from .timing import best_of


def study(options: argparse.Namespace) -> str:
    shape, repeats = Shape(100, 3, 3), max(round(20 * options.scale), 1)
    x = rows(shape, "float64")

    def adaptive(steps: int) -> None:
        model = started(shape, constraints=[MeanSeparation(1.0, mode="sum")])
        dh.fit(model, x, scheduler="adaptive", accelerate=False, tol=0, max_steps=steps)

    runs = scikit_learn(x, start(shape), "full", "cpu"), partial(em, shape, x, "cpu"), adaptive
    times = best_of(repeats, *(partial(run, steps) for run in runs for steps in (1, 101)))
    peer, plain, judged = (np.diff(np.reshape(times, (3, 2)))[:, 0] / 100).tolist()

    samples = [rows(Shape(50, 1, 2), "float64", seed) for seed in range(20)]
    quick = partial(dh.fit, scheduler="em", init="quick", tol=1e-3)
    ours, theirs = best_of(
        max(repeats // 3, 1),
        lambda: [quick(dh.GaussianMixture(2, 1), sample) for sample in samples],
        lambda: [GaussianMixture(2, random_state=0).fit(sample) for sample in samples],
    )
    cases = [
        ("An EM step: 100 rows, D = 3, K = 3", plain, peer),
        ("An adaptive step there, under a slack `MeanSeparation`", judged, peer),
        ("A whole quick fit: 50 values, K = 2", ours / len(samples), theirs / len(samples)),
    ]
    table = [[name, f"{1e3 * a:.2f}", f"{1e3 * b:.2f}", f"{b / a:.2f}"] for name, a, b in cases]
    return markdown(["", "torchdhem, ms", "scikit-learn, ms", "Times as fast"], table)
