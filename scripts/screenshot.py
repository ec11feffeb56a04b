"""Log a real run, open it in TensorBoard on localhost, and photograph it with headless Chromium."""

import argparse
import contextlib
import os
import shutil
import subprocess
import sys
import tempfile
from pathlib import Path

from benchmarks import datasets
from pages import DOCS
from sklearn.datasets import load_iris
from sklearn.model_selection import train_test_split
from tensorboard import program

import torchdhem as dh
from torchdhem.constraints import GreaterThan, Interval, MeanSeparation

FLAGS = [
    "--headless",
    "--disable-gpu",
    "--disable-quic",
    "--no-first-run",
    "--disable-background-networking",
    "--disable-component-update",
    "--disable-sync",
    "--hide-scrollbars",
    "--window-size=1860,1800",
    "--virtual-time-budget=20000",
]


def log_a_run(folder: Path) -> None:
    x, held_out = train_test_split(load_iris().data, test_size=0.2, random_state=2)
    bounds = [MeanSeparation(12.0), GreaterThan("weights", 0.1)]
    model = dh.GaussianMixture(3, 4, constraints=bounds)
    print(dh.fit(model, x, validation=held_out, log_dir=folder / "iris").summary())


def log_a_large_run(folder: Path) -> None:
    x = datasets.fashion_training_components()[:, :32]
    bounds = [GreaterThan("weights", 0.015), Interval("covariances", 0.02, 4.0)]
    model = dh.GaussianMixture(40, 32, "diag", constraints=bounds)
    print(dh.fit(model, x[:60_000], validation=x[60_000:], log_dir=folder / "fashion").summary())


def serve(folder: Path) -> str:
    """Start TensorBoard on a thread of this process, and return its address."""
    board = program.TensorBoard()
    board.configure(
        logdir=str(folder),
        host="127.0.0.1",
        port=0,
        reload_task="blocking",
        reload_interval=0,
        load_fast="false",
    )
    return board.launch()


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--browser", default="chromium", help="its name on PATH, or its path")
    parser.add_argument("--out", type=Path, help="by default, the manual's picture")
    parser.add_argument("--large", action="store_true", help="a large fit, and not a small one")
    parser.add_argument("--log-dir", type=Path, help="your own runs, in place of the manual's")
    parser.add_argument("--tab", default="custom_scalars", help="or timeseries, images, ...")
    options = parser.parse_args()
    browser = shutil.which(options.browser) or sys.exit(f"Error: {options.browser} is not on PATH")
    root = hasattr(os, "geteuid") and os.geteuid() == 0  # whom Chromium's sandbox refuses
    options.out = options.out or DOCS / "images" / f"tensorboard{'-large' * options.large}.png"
    out, runs = options.out.resolve(), options.log_dir and options.log_dir.resolve()
    with tempfile.TemporaryDirectory() as folder, contextlib.chdir(folder):
        if runs is None:
            (log_a_large_run if options.large else log_a_run)(runs := Path("runs"))
        page = f"{serve(runs)}?darkMode=false#{options.tab}&_smoothingWeight=0"
        paths = [f"--user-data-dir={folder}/profile", f"--screenshot={out}"]
        command = [browser, *FLAGS, *["--no-sandbox"] * root, *paths, page]
        subprocess.run(command, check=True, capture_output=True, timeout=900)
    print(f"Wrote {options.out}")


if __name__ == "__main__":
    main()
