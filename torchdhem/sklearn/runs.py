"""The fits behind one call of the estimator's `fit`, and the choice among them."""

import time
import warnings
from numbers import Integral
from typing import TYPE_CHECKING, Any

import numpy as np
from sklearn.utils import check_random_state

from torchdhem.engine.step import Step
from torchdhem.errors import FitWarning
from torchdhem.fitting.fit import fit
from torchdhem.homotopy import AdaptiveHomotopy
from torchdhem.result import FitResult
from torchdhem.sklearn.arguments import Arrays, given_values, new_model
from torchdhem.sklearn.starts import assign_start

if TYPE_CHECKING:
    from torchdhem.sklearn.estimator import GaussianMixture as Estimator


def best_run(
    estimator: "Estimator", x: np.ndarray, weight: np.ndarray | None, previous: Arrays | None
) -> FitResult:
    """Fit the (N, D) data from a warm start, from the starts asked for, by a search, or both."""
    rng, seed = check_random_state(estimator.random_state), estimator.random_state
    given = given_values(estimator, new_model(estimator, x))
    own_start = bool(previous or given or estimator.init_params or estimator.n_init == 1)
    if previous or len(given) == 3:
        starts = 1
    else:
        starts = (estimator.n_init or 1) if own_start else 1 + (estimator.n_init or 0)
    results = []
    for index in range(starts):
        model = new_model(estimator, x)
        scheduler = AdaptiveHomotopy(r_init=1.0)  # annealing would forget the start
        options: dict[str, Any] = {"init": "current", "scheduler": scheduler}
        if previous:
            model.assign(**previous)
            scheduler.finish()
        elif own_start or index > 0:
            assign_start(model, x, weight, estimator.init_params, given, rng)
        else:
            options = {"seed": seed if isinstance(seed, Integral) else rng.randint(2**31 - 1)}
        rows = len(x) if weight is None else weight.sum()
        log = _Log(estimator.verbose, estimator.verbose_interval, rows)
        log.say(f"Start {index + 1} of {starts}")
        with warnings.catch_warnings():
            warnings.simplefilter("ignore", FitWarning)  # only the winner's are of interest
            result = fit(
                model,
                x,
                sample_weight=weight,
                tol=estimator.tol,
                max_steps=estimator.max_iter,
                callbacks=[log] if estimator.verbose else [],
                progress=False,
                **options,
            )
        log.say(f"  {result.status} after {len(result.history)} steps", result.log_likelihood)
        results.append(result)
    return max(results, key=lambda r: (r.status != "collapsed", not r.safeguards, r.log_likelihood))


class _Log:
    """Prints the progress of one run, as `verbose` and `verbose_interval` ask."""

    def __init__(self, verbose: int, interval: int, rows: float) -> None:
        self.verbose, self.interval, self.rows = verbose, interval, rows
        self.steps, self.began = 0, time.perf_counter()

    def __call__(self, _: Any, step: Step) -> None:
        self.steps += 1
        if self.steps % self.interval == 0:
            self.say(f"  step {self.steps}", step.log_likelihood)

    def say(self, text: str, log_likelihood: float | None = None) -> None:
        if self.verbose > 1 and log_likelihood is not None:
            seconds = time.perf_counter() - self.began
            text += f": log-likelihood {log_likelihood / self.rows:.6f} per row, {seconds:.3f} s"
        if self.verbose:
            print(text)
