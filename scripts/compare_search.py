"""Compare the default Gaussian fit with scikit-learn's restarts. See docs/search.md."""

import argparse
import time
import warnings
from collections.abc import Callable
from pathlib import Path
from typing import Any

import benchmarks

if __name__ == "__main__":
    benchmarks.let_openblas_choose()

import numpy as np
from pages import DOCS, markdown, rewrite_block
from rows_file import read_rows
from sklearn import datasets
from sklearn.mixture import GaussianMixture

import torchdhem as dh

Problem = tuple[str, np.ndarray, int]


def timed(fit: Callable[..., float], *args: Any, **options: Any) -> tuple[float, float]:
    began = time.perf_counter()
    return fit(*args, **options), time.perf_counter() - began


def ours(x: np.ndarray, k: int, seed: int = 0) -> float:
    return dh.fit(dh.GaussianMixture(k, x.shape[1]), x, seed=seed).log_likelihood


def theirs(x: np.ndarray, k: int, **options: Any) -> tuple[float, float]:
    """The log-likelihood, and the seconds of the fit alone."""
    model = GaussianMixture(k, random_state=0, **options)
    _, took = timed(model.fit, x)
    return model.score_samples(x).sum(dtype=np.float64), took


def real_data(problems: list[Problem], seeds: int) -> str:
    table, totals = [], np.zeros(2)
    for name, x, k in problems:
        found, times = np.transpose([timed(ours, x, k, seed) for seed in range(seeds)])
        usual, starts = np.median(found), 100 if len(x) < 5000 else 20
        plain, _ = theirs(x, k)
        restarted, took = theirs(x, k, tol=1e-6, max_iter=1000, n_init=starts)
        totals += times.mean(), took
        table.append(
            [f"{name}, {k}", f"{usual:.3f}", f"{(abs(found - usual) < 0.2).sum()} of {seeds}"]
            + [f"{times.mean():.1f}", f"{plain - usual:+.1f}", str(starts)]
            + [f"{restarted - usual:+.1f}", f"{took:.1f}"]
        )
    table.append(["All", "", "", f"{totals[0]:.1f}", "", "", "", f"{totals[1]:.1f}"])
    header = ["Data, K", "Log-likelihood", "Seeds within 0.2", "Seconds", "scikit-learn default"]
    return markdown([*header, "Its starts", "With those", "Seconds"], table)


def problem(text: str) -> Problem:
    path, _, k = text.rpartition(":")
    if not (path and k.isdigit()):
        raise argparse.ArgumentTypeError(f"expected FILE:K, such as crabs.csv:4; got {text!r}")
    x = read_rows(path)
    if np.isnan(x).any():
        raise argparse.ArgumentTypeError(f"{path} has empty cells, which scikit-learn cannot fit")
    return Path(path).stem, x, int(k)


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    add = parser.add_argument
    add("data", nargs="*", type=problem, metavar="FILE:K", help="default: iris, wine and diabetes")
    add("--seeds", type=int, default=10)
    add("--update-docs", action="store_true", help="rewrite the table in docs/search.md")
    options = parser.parse_args()
    warnings.simplefilter("ignore")
    shipped = [
        (name, getattr(datasets, f"load_{name}")().data, 3) for name in ("iris", "wine", "diabetes")
    ]
    ours(*shipped[0][1:])  # the first fit loads code
    table = real_data(options.data or shipped, options.seeds)
    print(table)
    if options.update_docs:
        rewrite_block(DOCS / "search.md", "real", table)


if __name__ == "__main__":
    main()
