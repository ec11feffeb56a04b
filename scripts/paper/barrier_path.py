"""A two-parameter example whose likelihood is highest outside the feasible set."""

from typing import NamedTuple

import numpy as np

import torchdhem as dh
from torchdhem.constraints import GreaterThan

from .methods import Scheduler, textbook_fit

COUNTS = np.repeat(np.arange(6), [45, 20, 17, 10, 5, 3])
BOUND = 0.5
XI_INIT = 20.0


class Path(NamedTuple):
    """(π, λ) at the start and after each step, and ξ for each step."""

    points: np.ndarray
    xi: np.ndarray


def log_likelihood(pi: np.ndarray, rate: np.ndarray) -> np.ndarray:
    """That of the zero-inflated Poisson model on a grid, up to a constant."""
    positives = np.count_nonzero(COUNTS)
    zeros = (len(COUNTS) - positives) * np.log(pi + (1 - pi) * np.exp(-rate))
    return zeros + positives * (np.log1p(-pi) - rate) + COUNTS.sum() * np.log(rate)


def follow(scheduler: Scheduler | str) -> Path:
    model = dh.ZeroInflatedPoisson([GreaterThan("zero_prob", BOUND)])
    points = []

    def note(*_: object) -> None:
        points.append([model.estimates()[name].item() for name in ("zero_prob", "rate")])

    model.assign(zero_prob=0.8, rate=2.9)
    note()
    result = textbook_fit(model, COUNTS, scheduler, callbacks=[note])
    return Path(np.array(points), np.array([step.xi for step in result.history]))


def run() -> tuple[Path, Path]:
    """The paths of EM and of the barrier method."""
    return follow("em"), follow(dh.FixedHomotopy(r_init=1.0, xi_init=XI_INIT, levels=30))
