"""Whole default fits of the other families, beside a peer where there is one."""

import argparse
import tempfile
from collections.abc import Callable
from pathlib import Path
from typing import Any

import numpy as np
import torch
from pages import markdown

import torchdhem as dh

from . import stepmix_peer
from .timing import best_of, seconds
from .workers import apart

Timed = tuple[float, float]  # seconds and the log-likelihood


def _ours(make: Callable[[], dh.LatentModel], data: Any, device: str) -> Timed:
    results = []
    (took,) = best_of(2, lambda: results.append(dh.fit(make().to(device), data)))
    return took, results[0].log_likelihood


def _statsmodels(y: np.ndarray, x: np.ndarray) -> Timed:
    from statsmodels.discrete.count_model import ZeroInflatedPoisson

    design, results = np.c_[np.ones(len(y)), x], []
    took = seconds(
        lambda: results.append(ZeroInflatedPoisson(y, design, design).fit(maxiter=500, disp=0))
    )
    return took, results[0].llf


def _stepmix(
    options: argparse.Namespace, answers: np.ndarray, classes: int, goal: float
) -> tuple[str, Timed]:
    """With the fewest starts that reach our likelihood."""
    with tempfile.TemporaryDirectory() as folder:
        path = str(Path(folder, "answers.npy"))
        np.save(path, answers)
        for starts in (1, 2, 5, 10, 20):
            took, reached = apart(options, stepmix_peer.fit, path, classes, starts, peers=True)
            if reached > goal - 0.01:
                break
    return f"StepMix, `n_init={starts}`", (took, reached)


def _answers(options: argparse.Namespace) -> np.ndarray:
    if options.answers is not None:
        return options.answers
    generator = torch.Generator().manual_seed(0)
    probs = torch.randn(4, 12, 4, generator=generator, dtype=torch.float64).softmax(-1)
    return dh.LatentClass(4, [4] * 12).assign(probs=probs).sample(2000, generator).numpy()


def study(options: argparse.Namespace) -> str:
    n, rng, device = (
        max(round(10**6 * options.scale), 2000),
        np.random.default_rng(0),
        options.device,
    )
    cases: list[tuple[str, Timed, str, Timed | None]] = []

    x = rng.normal(size=(n, 5))
    present = rng.random(n) > 1 / (1 + np.exp(0.5 - x @ [0.5, 0, -0.4, 0, 0.2]))
    y = rng.poisson(present * np.exp(0.7 + x @ [0.3, -0.2, 0.1, 0, 0.05]))
    ours = _ours(dh.ZeroInflatedPoisson, y, device)
    cases.append(
        (f"`ZeroInflatedPoisson`, {n:,} rows", ours, "statsmodels", _statsmodels(y, x[:, :0]))
    )
    ours = _ours(lambda: dh.ZeroInflatedPoissonRegression(5), {"y": y, "x": x}, device)
    cases.append(
        (f"Its regression, {n:,} rows, 5 covariates", ours, "statsmodels", _statsmodels(y, x))
    )

    times = np.where(rng.random(n) < 0.4, rng.weibull(0.8, n), 8 * rng.weibull(5, n))
    ours = _ours(lambda: dh.WeibullMixture(2), times, device)
    cases.append((f"`WeibullMixture(2)`, {n:,} rows", ours, "–", None))

    answers = _answers(options)
    levels = (np.nanmax(answers, 0).astype(int) + 1).tolist()
    for k in (3, 4):
        ours = _ours(lambda k=k: dh.LatentClass(k, levels), answers, device)
        peer = _stepmix(options, answers, k, ours[1]) if options.peers else ("–", None)
        cases.append(
            (f"`LatentClass({k})`, {len(answers):,} rows, {len(levels)} items", ours, *peer)
        )

    table = []
    for name, (took, reached), peer_name, theirs in cases:
        rest = ["–"] * 2 if theirs is None else [f"{theirs[0]:.2f}", f"{reached - theirs[1]:+.2f}"]
        table.append([name, f"{took:.2f}", peer_name, *rest])
    return markdown(
        ["Default fit", "Seconds", "Peer", "Its seconds", "Our lead in log-likelihood"], table
    )
