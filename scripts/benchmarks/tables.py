"""A mixed table: the likelihood beside StepMix's, and the time beside that of its two halves."""

import argparse
import tempfile
import time
from collections.abc import Callable
from functools import partial
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd
import torch
from pages import markdown

import torchdhem as dh

from . import stepmix_peer
from .workers import apart

LEVELS = 4
SMALL = [(2000, 4, 3, 0.0), (2000, 4, 3, 0.1), (5000, 10, 8, 0.1)]  # rows, columns a kind, K, gaps
STARTS = 10  # StepMix's


def simulated(n: int, d: int, k: int, gaps: float = 0.0) -> tuple[np.ndarray, pd.DataFrame]:
    """d numeric and d categorical columns, as numbers and as a table. The components overlap."""
    generator = torch.Generator().manual_seed(0)
    normal = partial(torch.randn, generator=generator, dtype=torch.float64)
    numeric = dh.GaussianMixture(k, d, "diag")
    numeric.assign(means=normal(k, d), covariances=(normal(k, d) / 2).exp())
    answers = dh.LatentClass(k, [LEVELS] * d).assign(probs=normal(k, d, LEVELS).softmax(-1))
    truth = dh.JointMixture({"a": (numeric, range(d)), "b": (answers, range(d, 2 * d))})
    x = truth.assign(weights=(normal(k) / 2).softmax(0)).sample(n, generator)
    x = x.masked_fill(torch.rand(x.shape, generator=generator) < gaps, torch.nan).numpy()
    frame, words = pd.DataFrame(x).add_prefix("column "), [f"answer {i}" for i in range(LEVELS)]
    for name in frame.columns[d:]:
        frame[name] = pd.Categorical.from_codes(frame[name].fillna(-1).astype(int), words)
    return x, frame


def _fit(make: Callable[[], dh.LatentModel], data: Any, device: str) -> tuple[float, float, float]:
    """The seconds on the clock and of the processors, with those of `make`, and the likelihood."""
    clock, work = time.perf_counter(), time.process_time()
    result = dh.fit(make().to(device), data, progress=False)
    return time.perf_counter() - clock, time.process_time() - work, result.log_likelihood


def _beside_stepmix(options: argparse.Namespace) -> str:
    rows = []
    for n, d, k, gaps in SMALL:
        n = max(round(n * options.scale), 50 * k)
        x, frame = simulated(n, d, k, gaps)
        took, _, reached = _fit(partial(dh.JointMixture.for_table, frame, k), frame, options.device)
        theirs = ["–"] * 2
        if options.peers:
            with tempfile.TemporaryDirectory() as folder:
                np.save(path := str(Path(folder, "table.npy")), x)
                peer = apart(options, stepmix_peer.fit_mixed, path, d, k, STARTS, peers=True)
            theirs = [f"{peer[0]:.2f}", f"{reached - peer[1]:+.3f}"]
        case = f"{n:,} rows, {d} + {d} columns, K = {k}, {gaps:.0%} missing"
        rows.append([case, f"{took:.2f}", *theirs])
    titles = ["Mixed table", "Seconds", f"StepMix, `n_init={STARTS}`", "Our lead in log-likelihood"]
    return markdown(titles, rows)


def _beside_its_halves(options: argparse.Namespace) -> str:
    n, d, k = max(round(10**6 * options.scale), 1000), 10, 8
    (x, frame), rows = simulated(n, d, k), []
    gaussian, classes = (
        partial(dh.GaussianMixture, k, d, "diag"),
        partial(dh.LatentClass, k, [LEVELS] * d),
    )

    def joint() -> dh.JointMixture:
        return dh.JointMixture({"a": (gaussian(), range(d)), "b": (classes(), range(d, 2 * d))})

    forms = {
        "a data frame": (partial(dh.JointMixture.for_table, frame, k), frame, frame.iloc),
        "an array": (joint, x, x),
    }
    for form, (make, whole, cells) in forms.items():
        fits = (make, whole), (gaussian, cells[:, :d].copy()), (classes, cells[:, d:].copy())
        both, first, second = (np.array(_fit(*fit, options.device)[:2]) for fit in fits)
        figures = both[0], first[0], second[0], *(both / (first + second))
        rows.append([f"{n:,} rows as {form}", *(f"{figure:.2f}" for figure in figures)])
    titles = ["Joint, seconds", "Numeric alone", "Categorical alone", "Joint / their sum"]
    return markdown([f"{d} + {d} columns, K = {k}", *titles, "In processor time"], rows)


def study(options: argparse.Namespace) -> str:
    return f"{_beside_stepmix(options)}\n\n{_beside_its_halves(options)}"
