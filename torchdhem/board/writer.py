"""Events for TensorBoard, in a directory or through a user's `SummaryWriter`."""

import math
import os
import weakref
from collections.abc import Mapping
from typing import Any

import numpy as np

_BINS = 30


def check_log_dir(log_dir: Any, optional: bool = True) -> None:
    usable = isinstance(log_dir, str | os.PathLike) or _is_writer(log_dir)
    if not (usable or optional and log_dir is None):
        raise TypeError(f"log_dir must be a path or a SummaryWriter; got {log_dir!r}")


def _is_writer(log_dir: Any) -> bool:
    return hasattr(log_dir, "add_scalar")


class Writer:
    """Leaves out values that are not finite. A user's writer is flushed, and never closed.

    Args:
        purge_step: the step from which the directory's earlier events are to be forgotten.
    """

    def __init__(self, log_dir: Any, purge_step: int | None = None) -> None:
        self.events, self._owned = log_dir, not _is_writer(log_dir)
        if self._owned:
            from torch.utils.tensorboard import SummaryWriter

            self.events = SummaryWriter(os.fspath(log_dir), purge_step=purge_step, max_queue=1000)
        self.flush = self.events.flush
        # It runs by itself where nothing says when a loop has ended.
        self.close = weakref.finalize(self, self.events.close if self._owned else self.flush)

    def scalars(self, values: Mapping[str, float], step: int) -> None:
        finite = {tag: value for tag, value in values.items() if math.isfinite(value)}
        if self._owned:  # one event for all costs a fraction of one for each
            from tensorboard.compat.proto.summary_pb2 import Summary

            entries = [{"tag": tag, "simple_value": value} for tag, value in finite.items()]
            self.events.file_writer.add_summary(Summary(value=entries), step)
            return
        for tag, value in finite.items():
            self.events.add_scalar(tag, value, step)

    def histogram(self, tag: str, values: np.ndarray, step: int) -> None:
        if len(values := values[np.isfinite(values)].astype(np.float64)):
            # Values that differ by rounding leave no room for bins between them.
            margin = max(1e-6 * np.abs(values).max(), 1e-30)
            edges = np.linspace(values.min() - margin, values.max() + margin, _BINS + 1)
            self.events.add_histogram(tag, values, step, bins=edges)
