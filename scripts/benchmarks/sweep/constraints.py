"""Constraints that bind, at random shapes: beside our free fit, and a plain reference."""

import argparse
import itertools
import time
from collections.abc import Iterator

import numpy as np
import torch
from pages import markdown
from sklearn.mixture import GaussianMixture

from ..fits import empty
from ..records import of_peer
from . import reference
from .draws import Shape, draw
from .kinds import KINDS, TITLES
from .reference import Rules, Theta
from .trials import WORST_GAP, Trial, fit_within, gaps, ratios, run, seeds_of, soundness

NO_CLOSED_FORM = ("separation", "norm_ball")
HEADER = [
    *("Constraint", "Problems", "Sound", "torchdhem, s", "Free fit, s", "Reference, s"),
    *("Gap a cell: median", "Worst"),
]
LEGEND = (
    "Times are medians. The reference is plain EM with constrained M-steps, from its own free fit, "
    "which its time includes. The gap is our log-likelihood less the reference's. A sound fit is "
    f"feasible and converged, with no more empty components, a gap of at least {WORST_GAP} and "
    "little left for plain EM to gain, in 3 times the free fit's time, or 6 for separation and the "
    "norm. A free fit counts as at least 0.5 s, and is stopped at 10."
)


def problems(rng: np.random.Generator) -> Iterator[tuple[Shape, str]]:
    for kind in itertools.cycle(KINDS):
        covariance = "diag" if kind.startswith("var_") else rng.choice(["full", "diag"]).item()
        yield draw(rng, covariance, most_k=128, share=0.3, least_d=12), kind


def attempt(options: argparse.Namespace, shape: Shape, kind: str) -> Trial:
    x, full = torch.from_numpy(shape.rows()[0]), shape.covariance == "full"

    def climbed(rules: Rules, theta: Theta) -> Theta:
        return reference.em(reference.Gaussian(x, rules, full), theta, 2e-5 * shape.d)

    def score(theta: Theta) -> float:
        return reference.Gaussian(x.double(), {}, full).log_joint(theta).logsumexp(1).mean().item()

    def peer() -> tuple[Theta, float, float]:
        began, names = time.perf_counter(), ("weights", "means", "covariances")
        start = GaussianMixture(
            shape.k, covariance_type=shape.covariance, random_state=0, max_iter=5
        ).fit(x.numpy())
        free = climbed({}, {n: torch.tensor(getattr(start, f"{n}_")).double() for n in names})
        rules = KINDS[kind](free).rules
        held = climbed(rules, reference.Gaussian(x, rules, full).named(free))
        took = time.perf_counter() - began
        return free, score(held), took

    free, best, their_time = of_peer(options, (*shape, kind), peer)
    problem, free_time = KINDS[kind](free), fit_within(10, shape, x)[2]
    unit = max(free_time, 0.5)
    model, status, took = fit_within(12 * unit, shape, x, problem.constraints())
    theta = {name: value.double() for name, value in model.estimates().items()}
    gap, left = (score(theta) - best) / shape.d, 0.0
    if kind != "separation" and status != "too slow":
        parameters = shape.k * (1 + shape.d + (shape.d * (shape.d + 1) / 2 if full else shape.d))
        gain = score(climbed(problem.rules, theta)) - score(theta)
        left = gain * shape.n / (0.1 * parameters)  # in default tolerances
    faults = {
        status: status != "converged",
        "infeasible": bool(problem.slack(theta).min() < -1e-9),
        "lower": gap < WORST_GAP,
        "empty": empty(theta["weights"], shape.n) > empty(free["weights"], shape.n),
        "unfinished": left > 3,
        "slow": took > (6 if kind in NO_CLOSED_FORM else 3) * unit,
    }
    figures = f"{took:5.1f} s {took / unit:4.1f}x free  gap {gap:+.4f}  left {left:5.1f}"
    times = took, free_time, their_time
    return Trial(f"{shape} {kind:17} {figures}", faults, took / unit, gap, kind, times)


def _row(title: str, trials: list[Trial]) -> list[str]:
    times = np.median([trial.seconds for trial in trials], axis=0)
    return [title, *soundness(trials), *(f"{took:.1f}" for took in times), *gaps(trials)]


def study(options: argparse.Namespace) -> str:
    trials = run(options, "constraints", problems, attempt)
    groups = {TITLES[make]: [t for t in trials if t.kind == kind] for kind, make in KINDS.items()}
    table = [_row(title, group) for title, group in (groups | {"All": trials}).items() if group]
    usual, worst, mean = ratios(trials, max)
    summary = (
        f"{seeds_of(options)}. Our time over the free fit's has a geometric mean of **{mean}**, a "
        f"median of {usual} and a maximum of {worst}."
    )
    return f"{markdown(HEADER, table)}\n\n{summary} {LEGEND}"
