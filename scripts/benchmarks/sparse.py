"""A sparse matrix: the memory that a fit needs beside it."""

import argparse
import tempfile
from pathlib import Path

import numpy as np
from pages import markdown
from scipy import sparse

import torchdhem as dh

from .timing import peak_megabytes, seconds
from .workers import apart

ROWS, COLUMNS, COMPONENTS = 10**6, 2000, 8
SET = 20  # cells of a row: 1%
STEPS = 5  # each makes a pass, and more of them would need no more memory
PARTS = ("data", "indices", "indptr")


def matrix(rows: int) -> sparse.csr_array:
    """A row has one cell in each run of 100 columns, mostly among its component's own."""
    rng, run = np.random.default_rng(0), COLUMNS // SET
    own = rng.integers(COMPONENTS, size=(rows, 1)) * (run // COMPONENTS)
    spread = np.where(rng.random((rows, SET)) < 0.8, run // COMPONENTS, run)
    columns = (own + rng.integers(spread)) % run + run * np.arange(SET)
    starts = SET * np.arange(rows + 1, dtype=np.int32)
    cells = rng.gamma(4.0, size=rows * SET), columns.ravel().astype(np.int32), starts
    return sparse.csr_array(cells, shape=(rows, COLUMNS))


def measure(folder: str) -> list[str]:
    """In a process of its own, whose peak so far is torch and the matrix."""
    parts = [np.load(Path(folder, f"{name}.npy")) for name in PARTS]
    x = sparse.csr_array(tuple(parts), shape=(len(parts[-1]) - 1, COLUMNS))
    model, before = dh.GaussianMixture(COMPONENTS, COLUMNS, "diag"), peak_megabytes()
    took = seconds(lambda: dh.fit(model, x, max_steps=STEPS))
    sizes = sum(part.nbytes for part in parts) / 1e6, 8 * x.shape[0] * COLUMNS / 1e6
    return [f"{figure:,.0f}" for figure in (*sizes, peak_megabytes() - before, took)]


def study(options: argparse.Namespace) -> str:
    rows = max(round(ROWS * options.scale), 10 * COMPONENTS)
    with tempfile.TemporaryDirectory() as folder:
        x = matrix(rows)
        for name in PARTS:
            np.save(Path(folder, f"{name}.npy"), getattr(x, name))
        del x
        row = [f"{rows:,}, {COLUMNS:,}, {COMPONENTS}, diag", *apart(options, measure, folder)]
    header = ["N, D, K, covariance", "Matrix, MB", "If dense, MB", "Working memory, MB", "Seconds"]
    return markdown(header, [row])
