"""Balanced clusters of sentence embeddings, and tied covariances, beside the free fit."""

import argparse
import tempfile
from functools import partial
from pathlib import Path

import numpy as np
from pages import markdown

import torchdhem as dh
from torchdhem.constraints import ClusterSizes, Interval, Tied

from . import kmeans_peer
from .datasets import sentences
from .fits import timed_fit, warm_up
from .records import recorded
from .workers import apart

ROWS, COMPONENTS, SLACK = 30_000, 64, 0.1
PEER = "k-means-constrained"
FITS = {
    "Free": lambda k: [],
    "`ClusterSizes`": lambda k: [ClusterSizes((1 - SLACK) / k, (1 + SLACK) / k)],
    "Bounds on `weights`": lambda k: [Interval("weights", (1 - SLACK) / k, (1 + SLACK) / k)],
    "Half `Tied`": lambda k: [Tied("covariances", slice(k // 2))],
}
HEADER = ["Fit", "Seconds", "Over the free fit", "Sizes over N/K", "Squared distance"]


def described(x: np.ndarray, labels: np.ndarray, k: int) -> list[str]:
    """The range of the sizes, and a row's mean squared distance from its cluster's mean."""
    sizes = np.bincount(labels, minlength=k) * k / len(x)
    squares = sum(x[labels == j].var(0).sum() * (labels == j).sum() for j in np.unique(labels))
    return [f"{sizes.min():.2f} to {sizes.max():.2f}", f"{squares / len(x):.4f}"]


def measure(name: str, rows: int, k: int) -> tuple[float, list[str]]:
    """The clusters are those of the model as a file gives it back."""
    x = sentences()[:rows]
    warm_up()
    model = dh.GaussianMixture(k, x.shape[1], "diag", constraints=FITS[name](k))
    took = timed_fit(model, x)[1]
    with tempfile.TemporaryDirectory() as folder:
        dh.save(model, path := Path(folder, "model.safetensors"))
        return took, described(x, dh.load(path).predict(x).numpy(), k)


def _of_peer(options: argparse.Namespace, rows: int, k: int) -> tuple[float, list[str]]:
    with tempfile.TemporaryDirectory() as folder:
        np.save(path := f"{folder}/rows.npy", x := sentences()[:rows])
        took, labels = apart(options, kmeans_peer.fit, path, k, SLACK, peers=True)
    return took, described(x, np.array(labels), k)


def study(options: argparse.Namespace) -> str:
    k = max(round(COMPONENTS * min(options.scale, 1)), 4)
    rows = ROWS * k // COMPONENTS
    jobs = {name: partial(apart, options, measure, name, rows, k) for name in FITS}
    jobs |= {PEER: partial(_of_peer, options, rows, k)} if options.peers else {}
    found = {name: recorded(options, ("sizes", name), job) for name, job in jobs.items()}
    free = found["Free"][0]
    table = [
        [name, f"{took:.1f}", f"{took / free:.1f}", *rest] for name, (took, rest) in found.items()
    ]
    return markdown(HEADER, table)
