"""Measure torchdhem's speed and memory beside its peers. docs/performance.md has the method.

Run it with the development environment (scripts/setup), and with nothing else on the machine.
"""

import argparse
import sys
import warnings

import torch
from benchmarks import families, iteration, large, small
from benchmarks.workers import WorkerError
from pages import DOCS, rewrite_block
from rows_file import read_rows

STUDIES = {
    "iteration": iteration.study,
    "homotopy": large.homotopy,
    "growth": large.growth,
    "memory": large.memory,
    "logging": large.logging,
    "small": small.study,
    "families": families.study,
    "disk": large.disk,
}


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    add = parser.add_argument
    add(
        "studies",
        nargs="*",
        metavar="study",
        help=f"{', '.join(STUDIES)}, or all; default: iteration",
    )
    add("--device", default="cpu", help="where torch works; scikit-learn stays on the CPU")
    add("--threads", type=int, default=torch.get_num_threads())
    add("--memory-cap", type=float, default=12, metavar="GB", help="for each process")
    add("--rounds", type=int, default=3, help="turns for each library in the iteration study")
    add("--scale", type=float, default=1, help="multiplies the rows, for a quick look")
    add("--no-peers", dest="peers", action="store_false", help="install nothing, and skip them")
    add("--answers", type=read_rows, metavar="CSV", help="for LatentClass, coded from 0")
    add("--update-docs", action="store_true", help="rewrite the tables and the chart in docs/")
    options = parser.parse_args()
    names = list(STUDIES) if options.studies == ["all"] else options.studies or ["iteration"]
    if not set(names) <= set(STUDIES):
        parser.error(f"the studies are {', '.join(STUDIES)}")
    if options.rounds < 1:
        parser.error("--rounds must be at least 1")
    if options.device.startswith("cuda") and not torch.cuda.is_available():
        parser.error("--device: torch finds no GPU")
    options.chart = DOCS / "images" / "speed.png" if options.update_docs else None
    torch.set_num_threads(options.threads)
    warnings.simplefilter("ignore")
    print(f"torch {torch.__version__} on {options.device}, {options.threads} threads")
    for name in names:
        try:
            table = STUDIES[name](options)
        except WorkerError as error:
            sys.exit(f"Error in the study {name!r}: {error}")
        print(f"\n## {name}\n\n{table}", flush=True)
        if options.update_docs:
            rewrite_block(DOCS / "performance.md", name, table)


if __name__ == "__main__":
    main()
