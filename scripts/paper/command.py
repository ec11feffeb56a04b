"""The command line: which studies to run, and where their tables and pictures go."""

import argparse
import os
import shutil
import sys
from pathlib import Path

import numpy as np
from matplotlib.figure import Figure
from pages import DOCS, rewrite_block

from . import aarset, barrier_path, figures, gaussian, tables, zero_inflated
from .runner import run_study
from .times_file import read_times

ROOT = Path(__file__).resolve().parents[2]
STUDIES = ("gaussian", "zero-inflated", "aarset", "barrier-path")


def _parser() -> argparse.ArgumentParser:
    cores = len(os.sched_getaffinity(0)) if hasattr(os, "sched_getaffinity") else os.cpu_count()
    parser = argparse.ArgumentParser(
        description="Run the studies of Choi and Oh's paper, and print their tables as Markdown. "
        "An interrupted run goes on from its finished samples."
    )
    add = parser.add_argument
    add("studies", nargs="*", metavar="STUDY", help=f"{', '.join(STUDIES)} (default: all)")
    add("--reps", type=int, help="samples in each simulation (default: the paper's 500 and 200)")
    add("--aarset", type=Path, metavar="FILE", help=f"the failure times, from {aarset.SOURCE}")
    add("--seed", type=int, default=0, help="decides the samples and the starts (default: 0)")
    add(
        "--jobs", type=int, default=cores or 1, help="worker processes (default: one for each core)"
    )
    add(
        "--out",
        type=Path,
        default=ROOT / "runs" / "paper",
        metavar="DIR",
        help="for finished samples and pictures (default: runs/paper)",
    )
    add("--update-docs", action="store_true", help="also put the results into docs/paper.md")
    return parser


def _check(options: argparse.Namespace) -> np.ndarray | None:
    """Refuse bad options before any work is done, and read the failure times."""
    for study in options.studies:
        if study not in STUDIES:
            raise ValueError(f"no study is called {study!r}; choose from {', '.join(STUDIES)}")
    for name, least in (("reps", 1), ("jobs", 1), ("seed", 0)):
        if (value := getattr(options, name)) is not None and value < least:
            raise ValueError(f"--{name} must be at least {least}; got {value}")
    if options.aarset is None:
        return None
    times = read_times(options.aarset)
    if not aarset.is_published_sample(times):
        problem = f"the {len(times)} times in {options.aarset} are not Aarset's 50"
        if options.update_docs:
            raise ValueError(f"{problem}, so they cannot go into the docs")
        print(f"Warning: {problem}, so the paper's rows do not apply.", file=sys.stderr)
    return times


def _run(
    study: str, options: argparse.Namespace, times: np.ndarray | None
) -> tuple[str | None, dict[str, Figure]]:
    """The study's table, and its pictures by name."""
    if study == "barrier-path":
        return None, {"barrier_path": figures.barrier_paths(*barrier_path.run())}
    if study == "aarset":
        if times is None:
            print(f"Skipping aarset: it needs --aarset FILE. See {aarset.SOURCE}.", file=sys.stderr)
            return None, {}
        runs = aarset.run(times)
        return tables.aarset_table(runs, aarset.xi_init(times)), {
            "traces": figures.shape_traces(runs),
            "hazard": figures.bathtub_hazard(runs, times),
        }
    module = gaussian if study == "gaussian" else zero_inflated
    reps = options.reps or module.REPS
    records = run_study(module, options.seed, reps, options.out, options.jobs)
    if module is gaussian:
        return tables.gaussian_table(records), {}
    pictures = {"zero_inflated": figures.zero_inflated_boxes(records)}
    return tables.zero_inflated_table(records), pictures


def _report(
    study: str, table: str | None, pictures: dict[str, Figure], options: argparse.Namespace
) -> None:
    if table is not None:
        print(f"## {study}\n\n{table}\n", flush=True)
        if options.update_docs:
            rewrite_block(DOCS / "paper.md", study, table)
    for name, figure in pictures.items():
        path = options.out / f"paper_{name}.png"
        figure.savefig(path, dpi=110)
        print(f"Wrote {path}", file=sys.stderr)
        if options.update_docs:
            shutil.copyfile(path, DOCS / "images" / path.name)


def main(arguments: list[str] | None = None) -> int:
    """Run the command, and return its exit status."""
    options = _parser().parse_intermixed_args(arguments)
    try:
        times = _check(options)
        options.out.mkdir(parents=True, exist_ok=True)
    except (ValueError, OSError) as error:
        print(f"Error: {error}", file=sys.stderr)
        return 2
    try:
        for study in dict.fromkeys(options.studies or STUDIES):
            _report(study, *_run(study, options, times), options)
    except KeyboardInterrupt:
        print("Interrupted. The same command goes on from the finished samples.", file=sys.stderr)
        return 130
    return 0
