"""One EM iteration, beside the peers'."""

import argparse
import sys
import tempfile
from pathlib import Path
from typing import Any

import numpy as np
from pages import markdown

from .libraries import LIBRARIES
from .problems import SHAPES, Shape, rows, start
from .timing import peak_megabytes, per_step, seconds
from .workers import WorkerError, apart

STEPS = 3  # after which the likelihoods are compared
AGREEMENT = 1e-4  # of the log-likelihood per row, relative


def measure(library: str, shape: list[Any], path: str, device: str) -> dict[str, float]:
    """Seconds an iteration, megabytes beyond the data, and the likelihood reached."""
    x, problem = np.load(path), Shape(*shape)
    run = LIBRARIES[library](x, start(problem, x.dtype), problem.covariance, device)
    before, finish = peak_megabytes(), []
    first = seconds(lambda: finish.append(run(STEPS)))
    megabytes = peak_megabytes() - before
    many = STEPS if first > 2 else 11  # a fast library needs more steps to outweigh its set-up
    for steps in (1, many) if library == "gmmx" else ():  # it compiles for each count
        run(steps)
    step = per_step(run, 1, many, repeats=1 if first > 10 else 2 if first > 2 else 3)
    return {"seconds": step, "megabytes": megabytes, "log_likelihood": finish[0]()}


def _race(options: argparse.Namespace, shape: Shape, dtype: str) -> dict[str, Any]:
    """Each library's figures from its fastest turn, or why it has none."""
    found: dict[str, Any] = {}
    names = list(LIBRARIES)[: None if options.peers and dtype == "float32" else 2]
    with tempfile.TemporaryDirectory() as folder:
        path = str(Path(folder, "rows.npy"))
        np.save(path, rows(shape, dtype))
        for name in names * options.rounds:
            peer, best = name not in names[:2], found.get(name)
            if isinstance(best, str):
                continue
            try:
                turn = apart(options, measure, name, shape, path, options.device, peers=peer)
                found[name] = min(best or turn, turn, key=lambda figures: figures["seconds"])
            except WorkerError as error:
                if not peer:
                    raise
                turn = str(error)
                found.setdefault(name, turn)
            print(f"{shape}, {dtype}: {name} {turn}", file=sys.stderr)
    ours = found["torchdhem"]["log_likelihood"]
    for name, figures in found.items():
        if isinstance(figures, dict) and not abs(figures["log_likelihood"] / ours - 1) < AGREEMENT:
            raise WorkerError(f"{name} reached {figures['log_likelihood']} at {shape}, not {ours}")
    return found


def study(options: argparse.Namespace) -> str:
    times, memory = [], []
    for dtype, shapes in (("float32", SHAPES), ("float64", SHAPES[:2])):
        if dtype == "float64" and options.device.startswith("mps"):
            continue
        for shape in (s.scaled(options.scale) for s in shapes):
            found, label = _race(options, shape, dtype), f"{shape}, {dtype}"
            took = {name: f["seconds"] for name, f in found.items() if isinstance(f, dict)}
            ours = took.pop("torchdhem")
            times.append(
                [label, *_cells(found, "seconds", "{:.3f}"), f"{took['scikit-learn'] / ours:.1f}"]
                + [f"{min(took.values()) / ours:.1f}" if len(found) > 2 else "–"]
            )
            memory.append([label, *_cells(found, "megabytes", "{:,.0f}")])
    header = ["N, D, K, covariance, dtype", *LIBRARIES]
    return (
        "Seconds an iteration:\n\n"
        + markdown([*header, "× scikit-learn", "× fastest peer"], times)
        + "\n\nPeak host memory beyond the data and the imports, in MB:\n\n"
        + markdown(header, memory)
    )


def _cells(found: dict[str, Any], key: str, form: str) -> list[str]:
    figures = (found.get(name) for name in LIBRARIES)
    return [form.format(f[key]) if isinstance(f, dict) else "–" for f in figures]
