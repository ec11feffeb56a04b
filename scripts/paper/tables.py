"""Each study's results as Markdown, with the paper's figures beside ours."""

import math
from typing import NamedTuple

import numpy as np
from pages import markdown

from . import aarset, gaussian, published, zero_inflated
from .methods import METHODS
from .runner import Record

LEGEND = (
    "± is one Monte Carlo standard error, and † marks a figure more than two combined standard "
    "errors from the paper's."
)


class Estimate(NamedTuple):
    value: float
    error: float

    def __str__(self) -> str:
        if math.isnan(self.value):
            return "–"
        return f"{self.value:.3f}" + ("" if math.isnan(self.error) else f" ± {self.error:.3f}")


def mean(values: np.ndarray) -> Estimate:
    n = len(values)
    error = values.std(ddof=1) / math.sqrt(n) if n > 1 else math.nan
    return Estimate(values.mean() if n else math.nan, error)


def median(values: np.ndarray) -> Estimate:
    """The median, with a bootstrap standard error."""
    resamples = np.random.default_rng(0).choice(values, (1000, len(values)))
    return Estimate(
        np.median(values), np.median(resamples, 1).std() if len(values) > 1 else math.nan
    )


def share(p: float, n: int) -> Estimate:
    """A proportion. Its error counts one more case of each kind, so that it is never 0."""
    smoothed = (n * p + 1) / (n + 2)
    return Estimate(p, math.sqrt(smoothed * (1 - smoothed) / n))


def beside(ours: Estimate, theirs: Estimate | None) -> list[str]:
    """Our cell and the paper's, which is rounded to three decimals."""
    if theirs is None:
        return [str(ours), ""]
    apart = abs(ours.value - theirs.value) - 0.0005 > 2 * math.hypot(ours.error, theirs.error)
    return [f"{ours}{' †' * bool(apart)}", f"{theirs.value:.3f}"]


def gaussian_table(records: list[Record]) -> str:
    rows, mu_errors = [], {}
    for name in (*METHODS, gaussian.OUR_DEFAULT, gaussian.SKLEARN_DEFAULT):
        found = [record[name]["errors"] for record in records]
        errors = np.array([e for e in found if e is not None]).reshape(-1, 3)
        ours = [*map(mean, errors.T), share(len(errors) / len(records), len(records))]
        theirs: list[Estimate | None] = [None] * 4
        if name in published.GAUSSIAN:
            cells, success = published.GAUSSIAN[name]
            theirs = [Estimate(m, sd / math.sqrt(gaussian.REPS * success)) for m, sd in cells]
            theirs.append(share(success, gaussian.REPS))
        rows.append([name, *(c for pair in zip(ours, theirs, strict=True) for c in beside(*pair))])
        mu_errors[name] = ours[1].value
    header = ["Method", "π", "paper", "μ", "paper", "Σ", "paper", "Success", "paper"]
    ratio = mu_errors[gaussian.OUR_DEFAULT] / mu_errors[gaussian.SKLEARN_DEFAULT]
    return (
        f"Mean errors over {len(records)} samples. {LEGEND}\n\n{markdown(header, rows)}\n\n"
        f"The μ error of torchdhem's default fit is {ratio:.2f} times that of scikit-learn's."
    )


def zero_inflated_table(records: list[Record]) -> str:
    def column(name: str, stage: str, field: str) -> np.ndarray:
        return np.array([record[name][stage][field] for record in records])

    def row(name: str, stage: str) -> list[str]:
        errors, cells = column(name, stage, "errors").T, [name]
        paper = published.ZERO_INFLATED.get(name, [None, None])
        for values, cell in zip(errors, paper, strict=True):
            if stage == "capped":
                theirs = Estimate(cell[0], cell[1] / math.sqrt(zero_inflated.REPS))
                cells += beside(mean(values), theirs)
            else:
                cells.append(str(mean(values)))
        settled = (column(name, stage, "status") == "converged").mean()
        passes = np.median(column(name, stage, "passes"))
        return [*cells, *(str(median(e)) for e in errors), f"{settled:.0%}", f"{passes:,.0f}"]

    rest = ["Median π", "Median λ", "Converged", "Median passes"]
    capped = markdown(
        ["Method", "Mean π", "paper", "Mean λ", "paper", *rest],
        [row(name, "capped") for name in METHODS],
    )
    converged = markdown(
        ["Method", "Mean π", "Mean λ", *rest],
        [row(name, "converged") for name in (*METHODS, zero_inflated.ACCELERATED)],
    )
    plain, fast = (
        column(name, "converged", "log_likelihood")
        for name in ("Adaptive DHEM", zero_inflated.ACCELERATED)
    )
    return (
        f"Errors (estimate − truth) over {len(records)} samples, with the authors' cap of "
        f"{zero_inflated.STEPS_PER_LEVEL} steps a level. {LEGEND}\n\n{capped}\n\n"
        f"The same runs, continued without the cap. Passes count from the start.\n\n{converged}\n\n"
        "With and without acceleration, the log-likelihoods of adaptive DHEM differ by at most "
        f"{np.abs(plain - fast).max():.0e}."
    )


def aarset_table(runs: dict[str, aarset.Run], xi_init: float) -> str:
    rows = []
    for name, (result, _, gradients) in runs.items():
        weights, shapes, scales = (
            result.model.estimates()[key].tolist() for key in ("weights", "shapes", "scales")
        )
        status = [result.status]
        status += ["infeasible"] * (not result.feasible) + ["spike"] * bool(result.safeguards)
        rows.append(
            [name]
            + [f"{weight:.3f}" for weight in weights]
            + [_power(scale, -shape) for scale, shape in zip(scales, shapes, strict=True)]
            + [f"{shapes[k]:.3f}" for k in (0, 2)]
            + [f"{gradients[-1, k]:.2g}" for k in (0, 2)]
            + [f"{result.log_likelihood:.3f}", ", ".join(status)]
        )
        if name in published.AARSET:
            rows.append(["*paper*", *published.AARSET[name].split(), "", ""])
    header = "Method π₁ π₂ π₃ λ₁ λ₂ λ₃ β₁ β₃ ∇Q(β₁) ∇Q(β₃) Log-likelihood Status"
    return (
        f"Estimates, each above the paper's. The paper's formula gives ξ_init = {xi_init:.5f}.\n\n"
        + markdown(header.split(), rows)
    )


def _power(base: float, exponent: float) -> str:
    """base^exponent as text, even where a float could not hold it."""
    digits = exponent * math.log10(base)
    if abs(digits) < 4:
        return f"{10**digits:.3g}"
    return f"{10 ** (digits % 1):.1f}e{math.floor(digits):+d}"
