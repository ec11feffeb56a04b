"""Thousands of active bounds: non-negative means of one Gaussian, which have a closed form."""

import argparse
from functools import partial

import numpy as np
from pages import markdown

import torchdhem as dh
from torchdhem.constraints import GreaterThan, Inequality

from .fits import timed_fit, warm_up
from .records import recorded
from .timing import peak_megabytes
from .workers import apart

ROWS, BOUNDS, MOST_SECONDS = 200, (1000, 10_000), 120
FORMS = {"GreaterThan": GreaterThan("means", 0.0), "Inequality": Inequality(lambda m: m.means)}
HEADER = [
    *("Written as", "Active bounds", "Status", "Seconds", "Working memory, MB"),
    *("Largest error of a mean", "Log-likelihood below the maximum"),
]


def measure(form: str, bounds: int) -> list[str]:
    """In a process of its own. About half of the columns have a negative average."""
    x = np.random.default_rng(0).normal(size=(ROWS, 2 * bounds))
    x += np.linspace(-1, 1, 2 * bounds)
    before = peak_megabytes()
    warm_up()
    model = dh.GaussianMixture(1, 2 * bounds, "diag", constraints=[FORMS[form]])
    result, took = timed_fit(model, x, tol=1e-8, max_seconds=MOST_SECONDS)
    memory, means = peak_megabytes() - before, x.mean(0).clip(0)
    best = -ROWS / 2 * (np.log(2 * np.pi * np.square(x - means).mean(0)) + 1).sum()
    error = np.abs(model.estimates()["means"].numpy() - means).max()
    figures = f"{took:.2f}", f"{memory:.0f}", f"{error:.0e}", f"{best - result.log_likelihood:.0e}"
    return [f"`{form}`", f"{(means == 0).sum():,}", result.status, *figures]


def study(options: argparse.Namespace) -> str:
    jobs = [(form, max(round(bounds * options.scale), 1)) for form in FORMS for bounds in BOUNDS]
    table = [
        recorded(options, ("bounds", *job), partial(apart, options, measure, *job)) for job in jobs
    ]
    return markdown(HEADER, table)
