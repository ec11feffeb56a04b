"""Choosing K and the covariance type by BIC, beside scikit-learn's grid with ten starts."""

import argparse
import math
from itertools import product

import numpy as np
import torch
from pages import markdown
from sklearn.datasets import load_iris
from sklearn.mixture import GaussianMixture

import torchdhem as dh

from .cache import DataError
from .cases import COVARIANCES
from .timing import seconds

MOST_COMPONENTS = 9
Candidate = tuple[int, str]


def study(options: argparse.Namespace) -> str:
    x = load_iris().data if options.table is None else options.table
    if len(x) < MOST_COMPONENTS or not np.isfinite(x).all():
        raise DataError(f"--table needs at least {MOST_COMPONENTS} rows, and every cell finite")
    most = min(max(round(MOST_COMPONENTS * options.scale), 2), MOST_COMPONENTS)
    grid = list(product(range(1, most + 1), COVARIANCES))
    for warm_up in (_ours, _theirs):
        warm_up(load_iris().data, [(2, "full")], options)
    winners = []
    ours = seconds(lambda: winners.append(_ours(x, grid, options)))
    theirs = seconds(lambda: winners.append(_theirs(x, grid, options)))
    table = [
        ["`dh.select`", f"{ours:.2f}", *winners[0]],
        ["scikit-learn, `n_init=10`", f"{theirs:.2f}", *winners[1]],
    ]
    return (
        f"{'Iris' if options.table is None else 'Your table'}, {len(x):,} × {x.shape[1]}, with K "
        f"from 1 to {most} and four covariance types:\n\n"
        + markdown(["", "Seconds", "Chosen K, covariance", "BIC"], table)
        + f"\n\nThe ratio of scikit-learn's time to ours is **{theirs / ours:.1f}**."
    )


def _ours(x: np.ndarray, grid: list[Candidate], options: argparse.Namespace) -> list[str]:
    models = [dh.GaussianMixture(k, x.shape[1], form).to(options.device) for k, form in grid]
    best = dh.select(models, torch.tensor(x, device=options.device), seed=options.seed).best
    if best is None:
        return ["none", "–"]
    return [f"{best.model.n_components}, {best.model.covariance}", f"{best.bic:.1f}"]


def _theirs(x: np.ndarray, grid: list[Candidate], options: argparse.Namespace) -> list[str]:
    def bic(k: int, form: str) -> float:
        try:
            return GaussianMixture(k, covariance_type=form, n_init=10, random_state=0).fit(x).bic(x)
        except ValueError:  # a singular covariance
            return math.inf

    least, k, form = min((bic(k, form), k, form) for k, form in grid)
    return [f"{k}, {form}", f"{least:.1f}"] if math.isfinite(least) else ["none", "–"]
