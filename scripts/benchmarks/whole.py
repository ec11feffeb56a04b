"""The whole default fit beside scikit-learn's, by the wall clock, and how good each answer is."""

import argparse
import copy
import sys
from statistics import geometric_mean
from typing import Any, NamedTuple

import numpy as np
import torch
from pages import markdown
from sklearn.metrics import normalized_mutual_info_score

import torchdhem as dh

from .cases import Case, chosen
from .libraries import on
from .timing import seconds

HEADER = [
    *("Data", "N × D", "K", "Covariance", "torchdhem, s", "scikit-learn, s", "Ratio"),
    *("Held out: torchdhem", "scikit-learn", "Difference", "NMI: torchdhem", "scikit-learn"),
]
LEGEND = (
    "N counts the fitted rows. Held out is the log-likelihood a row on the last seventh, and NMI "
    "the normalised mutual information with the classes there."
)


class Outcome(NamedTuple):
    seconds: float
    log_likelihood: float  # a held-out row
    components: np.ndarray  # the most probable one for each held-out row


def study(options: argparse.Namespace) -> str:
    cases = chosen(options)
    splits = [case.split(options.scale) for case in cases]  # missing data shows before any fit
    table, ratios = [], []
    for case, (x, held, classes) in zip(cases, splits, strict=True):
        _warm_up(case, options.device)
        ours = fit_ours(case, x, held, options.device, options.seed)
        try:
            theirs = fit_theirs(case, x, held)
            ratios.append(theirs.seconds / ours.seconds)
        except ValueError as error:
            print(f"scikit-learn failed on {case.title}: {error}", file=sys.stderr)
            theirs = None
        problem = [case.title, f"{len(x):,} × {x.shape[1]}", str(case.k), case.covariance]
        table.append([*problem, *_figures(ours, theirs, classes)])
        print(" | ".join(table[-1]), file=sys.stderr)
    return f"{markdown(HEADER, table)}\n\n{_summary(ratios, len(cases))} {LEGEND}"


def fit_ours(case: Case, x: np.ndarray, held: np.ndarray, device: str, seed: int) -> Outcome:
    """The time includes building the model, and copying the rows to the device."""
    results = []

    def fit() -> None:
        model = on(device, case.ours(case.k, x.shape[1], case.covariance))
        results.append(dh.fit(model, torch.from_numpy(x).to(device), seed=seed))

    took = seconds(fit)
    model, rows = results[0].model.cpu().double(), torch.from_numpy(held).double()
    with torch.no_grad():
        return Outcome(took, model.log_prob(rows).mean().item(), model.predict(rows).numpy())


def fit_theirs(case: Case, x: np.ndarray, held: np.ndarray) -> Outcome:
    model = case.theirs(case.k, covariance_type=case.covariance, random_state=0)
    took = seconds(lambda: model.fit(x))
    model, rows = _in_float64(model), held.astype(np.float64)
    return Outcome(took, float(model.score(rows)), model.predict(rows))


def _in_float64(model: Any) -> Any:
    """For scoring: with variances at the floor, float32 rounding would show in the difference."""
    wide = copy.copy(model)
    for name, value in vars(model).items():
        if isinstance(value, np.ndarray) and value.dtype == np.float32:
            setattr(wide, name, value.astype(np.float64))
    return wide


def _warm_up(case: Case, device: str) -> None:
    """Pay for lazy imports and thread pools off the clock."""
    x = np.random.default_rng(0).random((200, 3), dtype=np.float32)
    x[100:] += 2
    fit_ours(case._replace(k=2), x, x, device, seed=0)
    fit_theirs(case._replace(k=2), x, x)


def _figures(ours: Outcome, theirs: Outcome | None, classes: np.ndarray | None) -> list[str]:
    agreement = [
        "–"
        if classes is None or outcome is None
        else f"{normalized_mutual_info_score(classes, outcome.components):.3f}"
        for outcome in (ours, theirs)
    ]
    took, score = f"{ours.seconds:.2f}", f"{ours.log_likelihood:.3f}"
    if theirs is None:
        return [took, "fails in float32", "–", score, "–", "–", *agreement]
    return [
        *(took, f"{theirs.seconds:.2f}", f"{theirs.seconds / ours.seconds:.1f}"),
        *(score, f"{theirs.log_likelihood:.3f}"),
        *(f"{ours.log_likelihood - theirs.log_likelihood:+.3f}", *agreement),
    ]


def _summary(ratios: list[float], rows: int) -> str:
    if not ratios:
        return "There is no ratio, since scikit-learn fitted no row."
    some = f", over the {len(ratios)} of {rows} that scikit-learn fitted" * (len(ratios) < rows)
    return f"The geometric mean of the ratios is **{geometric_mean(ratios):.1f}**{some}."
