"""The rows of the whole-fit table: which data, and which model in each library."""

import argparse
from collections.abc import Callable
from functools import partial
from typing import Any, NamedTuple

import numpy as np
from sklearn.mixture import GaussianMixture

import torchdhem as dh

from . import datasets

COVARIANCES = ("full", "tied", "diag", "spherical")


class Case(NamedTuple):
    """For another family, give `ours`, and as `theirs` the scikit-learn model that it replaces."""

    title: str
    load: Callable[[], np.ndarray]
    k: int
    covariance: str
    classes: Callable[[], np.ndarray] | None = None
    ours: Callable[[int, int, str], dh.LatentModel] = dh.GaussianMixture  # of K, D, covariance
    theirs: Callable[..., Any] = GaussianMixture  # of K, covariance_type=, random_state=

    def split(self, scale: float = 1) -> tuple[np.ndarray, np.ndarray, np.ndarray | None]:
        """The rows to fit, the last seventh to score, and the classes of that seventh."""
        x = self.load()
        n = min(max(round(len(x) * scale), 14 * self.k), len(x))
        cut = 6 * n // 7
        return x[:cut], x[cut:n], self.classes()[cut:n] if self.classes else None


CASES = {
    "pca50": Case("Fashion-MNIST, PCA", partial(datasets.fashion_components, 50), 10, "full"),
    "pca64": Case("Fashion-MNIST, PCA", partial(datasets.fashion_components, 64), 256, "diag"),
    "pixels": Case(
        "Fashion-MNIST, pixels", datasets.fashion_pixels, 20, "diag", datasets.fashion_classes
    ),
    "colours": Case("Colours of two photographs", datasets.colours, 16, "full"),
    "text-diag": Case("Text embeddings", datasets.embeddings, 64, "diag"),
    "text-tied": Case("Text embeddings", datasets.embeddings, 16, "tied"),
}


# Beside scikit-learn's diagonal mixture; its full one takes seconds for each iteration.
FACTORS = Case(
    "Text embeddings, rank 12",
    lambda: datasets.embeddings()[:35_000],
    24,
    "diag",
    ours=lambda k, d, _: dh.FactorMixture(k, d, min(12, d - 1)),
)


def read_array(path: str) -> np.ndarray:
    """An argparse type: a .npy file of (N, D) or (N,) numbers, as float32 (N, D)."""
    try:
        with open(path, "rb") as file:
            x = np.lib.format.read_array(file)
        if x.dtype.kind not in "biuf" or x.ndim not in (1, 2) or not x.size:
            raise ValueError(f"it holds {x.dtype} of shape {x.shape}")
        with np.errstate(over="ignore"):
            x = np.ascontiguousarray(x.reshape(len(x), -1), dtype=np.float32)
        bad = np.flatnonzero(~np.isfinite(x).all(axis=1))
        if bad.size:
            raise ValueError(f"row {bad[0]} is not finite in float32")
    except (OSError, ValueError) as error:
        raise argparse.ArgumentTypeError(
            f"{path} must be a .npy file of real numbers, (N, D) or (N,): {error}"
        ) from None
    return x


def chosen(options: argparse.Namespace) -> list[Case]:
    """The rows that are named, then the user's array; with neither, all the built-in ones.

    Raises:
        ValueError: if the options for an array do not go together.
    """
    named = [CASES[name] for name in dict.fromkeys(options.rows or ())]
    x, k = options.array, options.components
    if x is None:
        if k is not None or options.covariance:
            raise ValueError("--components and --covariance go with --array")
        return named or list(CASES.values())
    if k is None or k < 1:
        raise ValueError("--array needs --components, of at least 1")
    if 6 * len(x) // 7 < max(k, 2):
        raise ValueError(f"--array: six sevenths of {len(x)} rows are too few for K = {k}")
    return [*named, Case("Your array", lambda: x, k, options.covariance or "full")]
