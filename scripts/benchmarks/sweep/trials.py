"""What the two sweeps share: a fit against the clock, the loop over problems, and the summary."""

import argparse
import signal
import sys
import time
from collections.abc import Callable, Iterable, Iterator
from functools import partial
from statistics import geometric_mean, median
from typing import Any, NamedTuple

import numpy as np

import torchdhem as dh

from ..fits import warm_up
from ..records import recorded
from .draws import Shape

WORST_GAP = -0.005  # a cell


class Trial(NamedTuple):
    """How one problem went."""

    line: str  # to print
    faults: dict[str, bool]
    ratio: float  # of times
    gap: float
    kind: str = ""  # of constraint
    seconds: tuple[float, ...] = ()

    @property
    def sound(self) -> bool:
        return not any(self.faults.values())


def fit_within(
    limit: float, shape: Shape, x: Any, constraints: Iterable[dh.constraints.Constraint] = ()
) -> tuple[dh.GaussianMixture, str, float]:
    """The model, its status and the seconds. It is interrupted after `limit` seconds."""
    model = dh.GaussianMixture(shape.k, shape.d, shape.covariance, constraints=constraints)
    signal.signal(signal.SIGALRM, signal.default_int_handler)
    signal.setitimer(signal.ITIMER_REAL, limit)
    began = time.perf_counter()
    try:
        status = dh.fit(model, x, progress=False).status
    except KeyboardInterrupt:
        if signal.getitimer(signal.ITIMER_REAL)[0]:  # there is time left, so this was Ctrl-C
            raise
        status = "too slow"
    except Exception as error:
        status = type(error).__name__
    finally:
        signal.setitimer(signal.ITIMER_REAL, 0)
    return model, status, time.perf_counter() - began


def run(
    options: argparse.Namespace,
    study: str,
    problems: Callable[[np.random.Generator], Iterator[tuple[Any, ...]]],
    attempt: Callable[..., Trial],
) -> list[Trial]:
    """attempt(options, shape, ...) on the first problems of each seed, printing a line for each."""
    warm_up()
    trials = []
    for seed in options.seeds:
        drawn = problems(np.random.default_rng(seed))
        for i, (shape, *more) in zip(range(options.count), drawn, strict=False):
            if options.only is None or i in options.only:
                measure = partial(attempt, options, shape.scaled(options.scale), *more)
                trials.append(trial := Trial(*recorded(options, (study, seed, i), measure)))
                faults = ", ".join(name for name, present in trial.faults.items() if present)
                print(f"seed {seed} {i:2} {trial.line}  {faults}", file=sys.stderr)
    return trials


def soundness(trials: list[Trial]) -> list[str]:
    return [str(len(trials)), str(sum(trial.sound for trial in trials))]


def ratios(trials: list[Trial], worst: Callable[[list[float]], float]) -> list[str]:
    """The median, the worst and the geometric mean."""
    found = [trial.ratio for trial in trials]
    return [f"{summary(found):.2f}" for summary in (median, worst, geometric_mean)]


def gaps(trials: list[Trial]) -> list[str]:
    """The median and the worst. Unlike Python's own, these do not pass over a NaN."""
    return [f"{summary([trial.gap for trial in trials]):+.4f}" for summary in (np.median, np.min)]


def seeds_of(options: argparse.Namespace) -> str:
    return f"Seeds {', '.join(map(str, options.seeds))}"
