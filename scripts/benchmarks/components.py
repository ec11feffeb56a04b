"""A thousand diagonal components, on 128 principal components of Fashion-MNIST."""

import argparse
from functools import partial

import numpy as np
from pages import markdown

import torchdhem as dh

from .datasets import fashion_training_components
from .fits import empty, timed_fit, warm_up
from .records import recorded
from .timing import peak_megabytes
from .workers import apart

ROWS, COMPONENTS = 60_000, 1024
HEADER = ["Status", "Seconds", "Empty components", "Held out, a row", "Working memory, MB"]


def measure(n: int, k: int, seed: int) -> list[str]:
    """In a process of its own, whose peak so far is the libraries and the rows."""
    x, held_out = np.split(fashion_training_components(), [ROWS])
    before = peak_megabytes()
    warm_up()
    model = dh.GaussianMixture(k, x.shape[1], "diag")
    result, took = timed_fit(model, x[:n], seed=seed)
    memory, unused = peak_megabytes() - before, empty(model.estimates()["weights"], n)
    score = model.log_prob(held_out).mean().item()
    return [result.status, f"{took:.1f}", str(unused), f"{score:.2f}", f"{memory:.0f}"]


def study(options: argparse.Namespace) -> str:
    d = fashion_training_components().shape[1]  # built here, or that would be a worker's peak
    k = max(round(COMPONENTS * min(options.scale, 1)), 2)
    n, table = ROWS * k // COMPONENTS, []
    for seed in options.seeds:
        fit = partial(apart, options, measure, n, k, seed)
        table.append([f"Seed {seed}", *recorded(options, ("components", seed), fit)])
    return markdown([f"{n:,} × {d}, K = {k:,}", *HEADER], table)
