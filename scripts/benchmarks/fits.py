"""Our own fit, against the clock."""

import time
from typing import Any

import numpy as np

import torchdhem as dh


def warm_up() -> None:
    """Pay for lazy imports off the clock."""
    x = np.random.default_rng(0).normal(size=(60, 2)).astype(np.float32)
    dh.fit(dh.GaussianMixture(2, 2), x, init="quick", progress=False)


def timed_fit(model: dh.LatentModel, x: Any, **options: Any) -> tuple[dh.FitResult, float]:
    began = time.perf_counter()
    return dh.fit(model, x, progress=False, **options), time.perf_counter() - began


def empty(weights: Any, rows: int) -> int:
    """How many components have under two rows."""
    return int((np.asarray(weights) * rows < 2).sum())
