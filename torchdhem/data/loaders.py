"""Loaders that would not give each row once on every pass."""

from typing import Any

import torch
from torch import Tensor
from torch.utils.data import DataLoader, DistributedSampler

from torchdhem.data.fields import Batch, as_matrix, work_dtype

# Against √Σx², how far the rounding of a network in the loader may move a column's sum.
_ROUNDING = {torch.float32: 1e-4, torch.float64: 1e-9}
_SUMMING = 100  # rounding errors, by which a sum may depend on its order
DIFFERENT_ROWS = (
    "fitting needs several passes over the same rows; look for a shuffling sampler with "
    "drop_last=True, sampling with replacement or random augmentation (OnlineDHEM takes a stream)"
)


class Checksum:
    """Each column's sum: other rows change it, and neither their order nor rounding does."""

    def __init__(self) -> None:
        self._sums: Tensor | None = None
        self._dtype = torch.float64

    def add(self, batch: Batch) -> None:
        cells, self._dtype = as_matrix(batch).nan_to_num(0, 0, 0), work_dtype(batch)
        sums = torch.stack([cells.sum(0), cells.square().sum(0)])
        if self._sums is not None and self._sums.shape == sums.shape:
            sums += self._sums.to(sums.device)
        self._sums = sums

    def require_same_as(self, first: "Checksum", rounding: float = 0.0) -> None:
        if self._sums is None or first._sums is None or self._sums.shape != first._sums.shape:
            return
        (now, squares), (then, _) = self._sums.cpu(), first._sums.cpu()
        summing = _SUMMING * torch.finfo(now.dtype).eps * now.abs()
        rounding = max(rounding, _ROUNDING[self._dtype])
        if ((now - then).abs() > rounding * squares.sqrt() + summing).any():
            raise ValueError(f"the rows differ from pass to pass, and {DIFFERENT_ROWS}")


def padding_from(data: Any) -> int | None:
    """The place of the sample with which a `DistributedSampler` evens out this rank's share."""
    if not isinstance(data, DataLoader):
        return None
    sampler: Any = getattr(data.batch_sampler, "sampler", data.sampler)
    if not isinstance(sampler, DistributedSampler):
        return None
    dataset: Any = sampler.dataset
    own = len(range(sampler.rank, len(dataset), sampler.num_replicas))
    return own if own < len(sampler) else None
