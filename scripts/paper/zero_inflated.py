"""The zero-inflated study: rare, small counts, and a lower bound on the share of zeros."""

from typing import Any

import numpy as np
import torch

import torchdhem as dh
from torchdhem.constraints import GreaterThan

from .methods import (
    METHODS,
    R_INIT,
    UNCONSTRAINED,
    parameters_settle,
    quiet_fit,
    scheduler_for,
    textbook_fit,
)

REPS = 200
ROWS = 10_000
TRUTH = {"zero_prob": 0.99, "rate": 0.3}
START = {"zero_prob": 0.7, "rate": 1.0}
BOUND = 0.5
TAU = 0.1
XI_END = 1e-8
STEPS_PER_LEVEL = 200
PARAMETER_TOLERANCE = 1e-10

ACCELERATED = "Adaptive DHEM, accelerated"


def draw(seed: int, index: int) -> np.ndarray:
    """One sample."""
    rng = np.random.default_rng([seed, index])
    return rng.poisson(TRUTH["rate"], ROWS) * (rng.random(ROWS) >= TRUTH["zero_prob"])


def tasks(seed: int, reps: int) -> list[list[int]]:
    """The number of positive counts in each sample, and their sum.

    Every step depends on the data through these two alone, so samples that share them share a run.
    """
    samples = (draw(seed, index) for index in range(reps))
    return [[int(np.count_nonzero(y)), int(y.sum())] for y in samples]


def counts_with(positives: int, total: int) -> np.ndarray:
    """A sample with these statistics."""
    return np.bincount(np.arange(total) % max(positives, 1), minlength=ROWS)


def new_model() -> dh.ZeroInflatedPoisson:
    return dh.ZeroInflatedPoisson([GreaterThan("zero_prob", BOUND)]).assign(**START)


def xi_init(model: dh.ZeroInflatedPoisson, y: np.ndarray) -> float:
    """The paper's τ · |∂Q_r / ∂π| · (π − π_min)."""
    with torch.no_grad():
        zeros, others = model.posterior(y, R_INIT).sum(0).tolist()
    pi = model.estimates()["zero_prob"].item()
    return TAU * abs(zeros / pi - others / (1 - pi)) * (pi - BOUND)


def _record(result: dh.FitResult) -> dict[str, Any]:
    estimates = result.model.estimates()
    return {
        "errors": [estimates[name].item() - true for name, true in TRUTH.items()],
        "log_likelihood": result.log_likelihood,
        "status": result.status,
        "passes": result.passes,
    }


def run_method(method: str, y: np.ndarray) -> dict[str, Any]:
    """The method under the authors' cap, and then continued at the end of its path."""
    model = new_model()
    scheduler = scheduler_for(
        method,
        xi_init(model, y),
        xi_end=XI_END,
        steps_per_level=STEPS_PER_LEVEL,
    )
    stop = parameters_settle(model, PARAMETER_TOLERANCE)
    capped = _record(textbook_fit(model, y, scheduler, converged_when=stop))
    xi = 0.0 if method in UNCONSTRAINED else XI_END
    last_level = type(scheduler)(r_init=1.0, xi_init=xi, xi_end=XI_END)
    converged = _record(textbook_fit(model, y, last_level))
    converged["passes"] += capped["passes"]
    return {"capped": capped, "converged": converged}


def run_sample(positives: int, total: int) -> dict[str, Any]:
    """A capped and a converged record for each method, and one for the default fit."""
    y = counts_with(positives, total)
    records = {method: run_method(method, y) for method in METHODS}
    default = quiet_fit(new_model(), y, init="current", scheduler="adaptive")
    return records | {ACCELERATED: {"converged": _record(default)}}
