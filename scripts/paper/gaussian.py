"""The Gaussian study: three components in three dimensions, from a random start."""

import itertools
from typing import Any

import numpy as np
import torch

import torchdhem as dh
from torchdhem.constraints import MeanSeparation

from .methods import METHODS, R_INIT, UNCONSTRAINED, quiet_fit, scheduler_for, textbook_fit

Parameters = dict[str, np.ndarray]

REPS = 500
ROWS = 100
TRUTH: Parameters = {
    "weights": np.array([0.2, 0.3, 0.5]),
    "means": np.array([[-1, 1, 2], [1, 1, 0.5], [2, 0, -2]]),
    "covariances": np.array(
        [
            [[1, 0.3, -0.2], [0.3, 1, 0.1], [-0.2, 0.1, 1]],
            [[2, 0.18, -0.25], [0.18, 0.1, 0.06], [-0.25, 0.06, 0.5]],
            [[0.5, -0.08, 0.22], [-0.08, 0.1, -0.12], [0.22, -0.12, 2]],
        ]
    ),
}
DELTA = 1.0
TAU = 0.01
XI_END = 1e-10
STEPS_PER_LEVEL = 1000
BQ_TOLERANCE = 1e-6
SINGULAR = 1e-10  # a covariance with a smaller eigenvalue has collapsed
EMPTY = 1 / ROWS  # and so has a component with a smaller weight

OUR_DEFAULT, SKLEARN_DEFAULT = "torchdhem default", "scikit-learn default"


def draw(seed: int, index: int) -> tuple[np.ndarray, Parameters]:
    """One sample, and the feasible start that the five methods share."""
    rng = np.random.default_rng([seed, index])
    z = rng.choice(3, size=ROWS, p=TRUTH["weights"])
    roots = np.linalg.cholesky(TRUTH["covariances"])
    x = TRUTH["means"][z] + np.einsum("nij,nj->ni", roots[z], rng.standard_normal((ROWS, 3)))
    centre, spread = x.mean(0), np.cov(x.T)
    while True:
        others = centre + rng.standard_normal((2, 3)) @ np.linalg.cholesky(3 * spread).T
        start = {
            "weights": 0.05 + 0.85 * rng.dirichlet(np.ones(3)),
            "means": np.vstack([centre, others]),
            "covariances": np.stack([spread] * 3),
        }
        if (_slacks(start) > 0).all():
            return x, start


def _slacks(parameters: Parameters) -> np.ndarray:
    gaps = parameters["means"][:, None] - parameters["means"]
    precisions = np.linalg.inv(parameters["covariances"])
    return np.einsum("kli,kij,klj->k", gaps, precisions, gaps) - DELTA


def _estimates(model: dh.GaussianMixture) -> Parameters:
    return {name: value.numpy() for name, value in model.estimates().items()}


def xi_init(model: dh.GaussianMixture, x: np.ndarray) -> float:
    """The paper's (τ / 2) · minₖ ‖sₖ − Nₖμₖ‖ Dₖ / ‖uₖ‖."""
    start = _estimates(model)
    with torch.no_grad():
        z = model.posterior(x, R_INIT).numpy()
    means = start["means"]
    pull = np.linalg.norm(z.T @ x - z.sum(0)[:, None] * means, axis=1)
    push = np.linalg.norm((means[:, None] - means).sum(1), axis=1)
    return float(TAU / 2 * (pull * _slacks(start) / push).min())


def errors(estimates: Parameters) -> list[float]:
    """The mean absolute, L2 and Frobenius errors of the components, matched by their means."""

    def under(order: tuple[int, ...]) -> list[float]:
        gaps = [estimates[name][list(order)] - TRUTH[name] for name in TRUTH]
        return [float(np.linalg.norm(gap.reshape(3, -1), axis=1).mean()) for gap in gaps]

    return min(map(under, itertools.permutations(range(3))), key=lambda found: found[1])


def _record(estimates: Parameters, collapsed: bool) -> dict[str, Any]:
    failed = (
        collapsed
        or not np.linalg.eigvalsh(estimates["covariances"]).min() > SINGULAR
        or estimates["weights"].min() < EMPTY
    )
    return {"errors": None if failed else errors(estimates)}


def run_method(method: str, x: np.ndarray, start: Parameters) -> dict[str, Any]:
    """The errors of one of the five methods, or None in their place if it collapsed."""
    # EM and DAEM would ignore the constraint, and only pay for reporting its slack.
    constraints = [] if method in UNCONSTRAINED else [MeanSeparation(DELTA, mode="sum")]
    model = dh.GaussianMixture(3, 3, floor=0, constraints=constraints).assign(**start)
    scheduler = scheduler_for(
        method,
        xi_init(model, x),
        xi_end=XI_END,
        steps_per_level=STEPS_PER_LEVEL,
    )
    result = textbook_fit(
        model, x, scheduler, converged_when=lambda _, step: abs(step.delta_bq) < BQ_TOLERANCE
    )
    record = _record(_estimates(model), result.status == "collapsed")
    return record | {"status": result.status, "steps": len(result.history)}


def run_our_default(x: np.ndarray) -> dict[str, Any]:
    """The default fit. One that rests on the covariance floor counts as collapsed."""
    model = dh.GaussianMixture(3, 3)
    result = quiet_fit(model, x)
    return _record(_estimates(model), result.status == "collapsed" or bool(result.safeguards))


def run_sklearn_default(x: np.ndarray, index: int) -> dict[str, Any]:
    """scikit-learn's default fit. One that rests on its ridge counts as collapsed."""
    from sklearn.mixture import GaussianMixture

    fit = GaussianMixture(3, random_state=index).fit(x)
    estimates = {"weights": fit.weights_, "means": fit.means_, "covariances": fit.covariances_}
    return _record(estimates, np.linalg.eigvalsh(fit.covariances_).min() < 2 * fit.reg_covar)


def tasks(seed: int, reps: int) -> list[list[int]]:
    """The arguments of `run_sample` for each sample."""
    return [[seed, index] for index in range(reps)]


def run_sample(seed: int, index: int) -> dict[str, Any]:
    """A record for each row of the table."""
    x, start = draw(seed, index)
    records = {method: run_method(method, x, start) for method in METHODS}
    return records | {
        OUR_DEFAULT: run_our_default(x),
        SKLEARN_DEFAULT: run_sklearn_default(x, index),
    }
