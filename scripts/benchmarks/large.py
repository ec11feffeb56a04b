"""Large data: the cost of the homotopy and of logging, accuracy, growth in N, memory and disk."""

import argparse
import tempfile
import time
from functools import partial
from pathlib import Path
from typing import Any

import numpy as np
import torch
from pages import markdown

import torchdhem as dh
from torchdhem.constraints import MeanSeparation

from .libraries import scikit_learn
from .problems import SHAPES, Shape, rows, start
from .timing import best_of, peak_megabytes, per_step, seconds
from .workers import apart


def started(shape: Shape, device: str = "cpu", **options: Any) -> dh.GaussianMixture:
    model = dh.GaussianMixture(shape.k, shape.d, shape.covariance, **options)
    return model.assign(**start(shape)).to(device)


def em(shape: Shape, x: Any, device: str, steps: int) -> dh.FitResult:
    return dh.fit(started(shape, device), x, scheduler="em", tol=0, max_steps=steps)


def _mean_step(model: dh.LatentModel, x: Any, scheduler: Any) -> float:
    stamps: list[float] = []
    watch = [lambda *_: stamps.append(time.perf_counter())]
    dh.fit(model, x, scheduler=scheduler, tol=0, max_steps=11, callbacks=watch)
    return (stamps[-1] - stamps[0]) / 10


def homotopy(options: argparse.Namespace) -> str:
    table, device = [], options.device
    warm = dh.AdaptiveHomotopy(r_init=0.9, levels=10**12)  # r stays near 0.9, whatever is rejected
    for shape in (s.scaled(options.scale) for s in SHAPES):
        x, constraints = torch.from_numpy(rows(shape)).to(device), [MeanSeparation(0.01)]
        narrow, wide = (em(shape, data, device, 4) for data in (x, x.double()))
        error = abs(narrow.log_likelihood - wide.log_likelihood) / shape.n
        plain = _mean_step(started(shape, device), x, "em")
        judged = _mean_step(started(shape, device, constraints=constraints), x, warm)
        table.append([str(shape), f"{judged / plain:.2f}", f"{error:.0e}"])
    header = ["N, D, K, covariance", "Adaptive step / EM step", "float32 error a row"]
    return markdown(header, table)


def tied(options: argparse.Namespace) -> str:
    shape = Shape(30_000, 128, 24, "tied").scaled(options.scale)
    x = rows(shape)
    ours = per_step(
        partial(em, shape, torch.from_numpy(x).to(options.device), options.device), 1, 41
    )
    theirs = per_step(scikit_learn(x, start(shape, "float32"), "tied", "cpu"), 1, 4)
    row = [str(shape), f"{ours:.4f}", f"{theirs:.3f}", f"{theirs / ours:.0f}"]
    return markdown(["N, D, K, covariance", "torchdhem, s", "scikit-learn, s", "Ratio"], [row])


def logging(options: argparse.Namespace) -> str:
    table = []
    for shape in (SHAPES[0].scaled(options.scale), Shape(10**6, 8, 16).scaled(options.scale)):
        x = torch.from_numpy(rows(shape)).to(options.device)

        def run(x: torch.Tensor, log_dir: str | None = None, shape: Shape = shape) -> None:
            model = started(shape, options.device, constraints=[MeanSeparation(0.01)])
            dh.fit(model, x, scheduler="adaptive", tol=0, max_steps=60, log_dir=log_dir)

        with tempfile.TemporaryDirectory() as folder:
            silent, logged = best_of(15, partial(run, x[:2000]), partial(run, x[:2000], folder))
        whole, added = best_of(3, partial(run, x))[0], logged - silent
        table.append([str(shape), f"{whole:.2f}", f"{added:.3f}", f"{added / whole:.1%}"])
    return markdown(["N, D, K, covariance", "60 steps, s", "Logging adds, s", "Cost"], table)


def working_megabytes(shape: list[Any], path: str, call: str) -> float:
    problem, x = Shape(*shape), np.load(path)
    model, before = started(problem), peak_megabytes()
    if call == "fit":
        dh.fit(dh.GaussianMixture(problem.k, problem.d, problem.covariance), x, max_steps=3)
        return peak_megabytes() - before
    if call == "separated":  # by more than they are, so that the constraint binds
        dh.fit(
            started(problem, constraints=[MeanSeparation(40.0)]),
            x,
            scheduler="barrier",
            max_steps=2,
        )
        return peak_megabytes() - before
    output = getattr(model, call)(x)
    return peak_megabytes() - before - output.nbytes / 1e6


def memory(options: argparse.Namespace) -> str:
    table, calls = [], ("fit", "predict", "log_prob")
    with tempfile.TemporaryDirectory() as folder:
        path = str(Path(folder, "rows.npy"))
        for shape in (s.scaled(options.scale) for s in [*SHAPES, SHAPES[0].scaled(10)]):
            np.save(path, rows(shape))
            found = [apart(options, working_megabytes, shape, path, call) for call in calls]
            table.append([str(shape), *(f"{megabytes:.0f}" for megabytes in found)])
    return markdown(["N, D, K, covariance", *(f"`{call}`, MB" for call in calls)], table)


def separation(options: argparse.Namespace) -> str:
    table = []
    with tempfile.TemporaryDirectory() as folder:
        path = str(Path(folder, "rows.npy"))
        for shape in (Shape(40_000, 128, 256, "diag"), Shape(40_000, 16, 128)):
            np.save(path, rows(shape := shape.scaled(options.scale)))
            table.append(
                [str(shape), f"{apart(options, working_megabytes, shape, path, 'separated'):.0f}"]
            )
    return markdown(["N, D, K, covariance", "`fit`, MB"], table)


def growth(options: argparse.Namespace) -> str:
    table = []
    for shape in (SHAPES[0].scaled(factor * options.scale) for factor in (1, 10)):
        run = partial(em, shape, torch.from_numpy(rows(shape)).to(options.device), options.device)
        step = per_step(run, 1, 11)
        table.append([str(shape), f"{step:.3f}", f"{1e9 * step / shape.n:.1f}"])
    return markdown(["N, D, K, covariance", "Seconds an iteration", "Nanoseconds a row"], table)


def fit_from_disk(shape: list[Any], path: str) -> list[str]:
    """The default fit. The file's pages do not count as memory."""
    problem, x, own, results = Shape(*shape), np.load(path, mmap_mode="r"), [], []

    def watch(*_: Any) -> None:
        status = Path("/proc/self/status")
        if status.exists():
            own.append(int(status.read_text().split("RssAnon:")[1].split()[0]) / 1e3)

    watch()
    model = dh.GaussianMixture(problem.k, problem.d)
    took = seconds(lambda: results.append(dh.fit(model, x, callbacks=[watch])))
    grown = f"{max(own) - own[0]:.0f}" if own else "–"
    return [f"{results[0].passes:.0f}", f"{took:.0f}", grown]


def disk(options: argparse.Namespace) -> str:
    part = SHAPES[0].scaled(options.scale)
    shape = part._replace(n=100 * part.n)
    with tempfile.TemporaryDirectory() as folder:
        path = str(Path(folder, "rows.npy"))
        file = np.lib.format.open_memmap(path, "w+", np.float32, (shape.n, shape.d))
        for i in range(100):
            file[i * part.n : (i + 1) * part.n] = rows(part, seed=i + 1)
        file.flush()
        row = [str(shape), f"{file.nbytes / 1e6:,.0f}", *apart(options, fit_from_disk, shape, path)]
    header = ["N, D, K, covariance", "File, MB", "Passes", "Seconds", "Memory, MB"]
    return markdown(header, [row])
