"""Measure torchdhem's speed and memory beside its peers. docs/performance.md has the method.

Run it with the development environment (scripts/setup), and with nothing else on the machine.
Data and measurements are kept in $XDG_CACHE_HOME/torchdhem, by default ~/.cache/torchdhem.
"""

import argparse
import math
import sys
import warnings

import benchmarks

if __name__ == "__main__":
    benchmarks.let_openblas_choose()

import torch
from benchmarks import (
    bounds,
    cases,
    components,
    factors,
    families,
    grid,
    iteration,
    large,
    many,
    overlap,
    sizes,
    small,
    sparse,
    tables,
    training,
    whole,
)
from benchmarks.cache import DataError
from benchmarks.sweep import constraints, shapes
from benchmarks.workers import WorkerError
from pages import DOCS, rewrite_block
from rows_file import read_rows
from threadpoolctl import threadpool_limits

RECORDED = {
    "shapes": shapes.study,
    "constraints": constraints.study,
    "bounds": bounds.study,
    "sizes": sizes.study,
    "components": components.study,
    "overlap": overlap.study,
}
STUDIES = {
    **RECORDED,
    "whole": whole.study,
    "factors": factors.study,
    "grid": grid.study,
    "iteration": iteration.study,
    "tied": large.tied,
    "homotopy": large.homotopy,
    "growth": large.growth,
    "memory": large.memory,
    "separation": large.separation,
    "sparse": sparse.study,
    "logging": large.logging,
    "small": small.study,
    "training": training.study,
    "many": many.study,
    "families": families.study,
    "tables": tables.study,
    "disk": large.disk,
}


def parse(arguments: list[str] | None = None) -> argparse.Namespace:
    parser = argparse.ArgumentParser(description=__doc__)
    add = parser.add_argument
    add(
        "studies",
        nargs="*",
        metavar="study",
        help=f"{', '.join(STUDIES)}, or all; default: whole",
    )
    add("--device", default="cpu", help="where torch works; scikit-learn stays on the CPU")
    add("--threads", type=int, default=torch.get_num_threads())
    add("--memory-cap", type=float, default=12, metavar="GB", help="for each process")
    add("--rounds", type=int, default=3, help="turns for each library in the iteration study")
    add("--scale", type=float, default=1, help="multiplies the rows, for a quick look")
    add("--no-peers", dest="peers", action="store_false", help="install nothing, and skip them")
    add("--answers", type=read_rows, metavar="CSV", help="for LatentClass, coded from 0")
    add("--update-docs", action="store_true", help="rewrite the tables in docs/")
    add("--seed", type=int, default=0, help="torchdhem's, in the whole and grid studies")
    add = parser.add_argument_group("the whole study").add_argument
    add("--rows", nargs="+", choices=cases.CASES, metavar="ROW", help=", ".join(cases.CASES))
    add(
        "--array",
        type=cases.read_array,
        metavar="FILE.npy",
        help="your own rows, in random order: the last seventh is held out",
    )
    add("--components", type=int, metavar="K", help="for --array")
    add("--covariance", choices=cases.COVARIANCES, help="for --array; default: full")
    add = parser.add_argument_group("the grid study, in which --scale shortens K").add_argument
    add("--table", type=read_rows, metavar="CSV", help="your own rows; default: iris")
    add = parser.add_argument_group(f"{', '.join(RECORDED)}, which run on the CPU").add_argument
    add("--seeds", type=int, nargs="+", default=[0, 1, 2], help="of the problems; default: 0 1 2")
    add("--count", type=int, default=16, help="problems that a sweep draws for each seed")
    add("--only", type=int, nargs="+", metavar="I", help="of those problems, counting from 0")
    add("--recorded", action="store_true", help="measure nothing, and show the last measurements")
    add("--reuse-peers", action="store_true", help="take their last results, and record nothing")
    options = parser.parse_args(arguments)
    names = list(STUDIES) if options.studies == ["all"] else options.studies or ["whole"]
    options.studies = names
    if not set(names) <= set(STUDIES):
        parser.error(f"the studies are {', '.join(STUDIES)}")
    if options.recorded and not set(names) <= set(RECORDED):
        parser.error(f"--recorded goes with the studies {', '.join(RECORDED)}")
    if options.update_docs and (options.only or options.reuse_peers):
        parser.error("--update-docs takes every problem, measured beside its peer")
    if min(options.seeds) < 0:
        parser.error("--seeds must be at least 0")
    if not all(0 <= i < options.count for i in options.only or [0]):
        parser.error("--count must be at least 1, and --only from 0 to below it")
    if options.rounds < 1:
        parser.error("--rounds must be at least 1")
    if not 0 < options.scale < math.inf:
        parser.error("--scale must be above 0, and finite")
    if (options.rows or options.array is not None) and "whole" not in names:
        parser.error("--rows and --array go with the study whole")
    if options.table is not None and "grid" not in names:
        parser.error("--table goes with the study grid")
    try:
        cases.chosen(options)
    except ValueError as error:
        parser.error(str(error))
    if options.device.startswith("cuda") and not torch.cuda.is_available():
        parser.error("--device: torch finds no GPU")
    return options


def main() -> None:
    options = parse()
    torch.set_num_threads(options.threads)
    threadpool_limits(options.threads)  # scikit-learn's
    warnings.simplefilter("ignore")
    print(f"torch {torch.__version__} on {options.device}, {options.threads} threads")
    for name in options.studies:
        try:
            table = STUDIES[name](options)
        except (DataError, WorkerError) as error:
            sys.exit(f"Error in the study {name!r}: {error}")
        print(f"\n## {name}\n\n{table}", flush=True)
        if options.update_docs:
            rewrite_block(DOCS / "performance.md", name, table)


if __name__ == "__main__":
    main()
