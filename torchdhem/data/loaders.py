"""Loaders that would not give each row once on every pass."""

import copy
import itertools
from collections import Counter
from collections.abc import Iterable, Iterator, Sized
from typing import Any, NamedTuple

import torch
from torch import Tensor
from torch.utils.data import DataLoader, DistributedSampler, IterableDataset

from torchdhem.data.fields import Batch, as_matrix, count_rows, work_dtype

# Against √Σx², how far the rounding of a network in the loader may move a column's sum.
_ROUNDING = {torch.float32: 1e-4, torch.float64: 1e-9}
_SUMMING = 100  # rounding errors, by which a sum may depend on its order
DIFFERENT_ROWS = (
    "fitting needs several passes over the same rows; look for a shuffling sampler with "
    "drop_last=True, sampling with replacement or random augmentation (OnlineDHEM takes a stream)"
)
_PADS = (
    "a DistributedSampler pads the ranks' shares with a repeated sample, which cannot "
    "be left out where samples are not rows; give the sampler drop_last=True"
)
_ACCELERATE_PADS = (
    "Accelerate pads this loader's last batches with repeated rows; pass each rank's own shard, "
    "or prepare a map-style data set with even_batches=False and dispatch_batches=False"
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


class Padding(NamedTuple):
    """The samples at the end of a rank's share that only even out the shares."""

    own: int  # the samples before them
    total: int
    refusal: str  # where samples are not rows, so that they cannot be left out


def padding_from(data: Any) -> Padding | None:
    """That of a `DistributedSampler`, or of a loader that Accelerate has prepared."""
    if not isinstance(data, DataLoader):
        return None
    if hasattr(data, "total_batch_size"):
        return _evened_by_accelerate(data)
    sampler: Any = getattr(data.batch_sampler, "sampler", data.sampler)
    if not isinstance(sampler, DistributedSampler):
        return None
    dataset: Any = sampler.dataset
    own = len(range(sampler.rank, len(dataset), sampler.num_replicas))
    return Padding(own, len(sampler), _PADS) if own < len(sampler) else None


def _evened_by_accelerate(loader: Any) -> Padding | None:
    if not hasattr(shard := _indices(loader), "even_batches"):
        # If it dispatches batches, or shares out an iterable, it does not say which rows pad.
        dispatches = hasattr(loader, "slice_fn") and loader.state.num_processes > 1
        pads = (dispatches or hasattr(loader.dataset, "process_index")) and not loader.drop_last
        whole = getattr(loader.dataset, "dataset", None) if not dispatches else loader.dataset
        if pads and not (isinstance(whole, Sized) and len(whole) % loader.total_batch_size == 0):
            raise ValueError(_ACCELERATE_PADS)
        return None
    uneven = copy.copy(shard)
    uneven.even_batches = False
    own, total = (sum(map(len, batches)) for batches in (uneven, shard))
    if own < total and loader.batch_sampler is None:
        raise ValueError(_ACCELERATE_PADS)
    return Padding(own, total, _ACCELERATE_PADS) if own < total else None


def _indices(loader: DataLoader[Any]) -> Any:
    """What gives its indices: batches of them if it collates, and else one item's."""
    return loader.sampler if loader.batch_sampler is None else loader.batch_sampler


def require_same_samples(loader: Any) -> None:
    """For a loader that is read only once: its sampler is asked twice, which fetches no row."""
    if not isinstance(loader, DataLoader) or isinstance(loader.dataset, IterableDataset):
        return

    def drawn() -> Counter[Any]:
        items = (item.tolist() if hasattr(item, "tolist") else item for item in _indices(loader))
        indices = (i for item in items for i in (item if isinstance(item, list) else [item]))
        return Counter(i if isinstance(i, int) else repr(i) for i in indices)

    if drawn() != drawn():
        raise ValueError(f"the rows differ from pass to pass, and {DIFFERENT_ROWS}")


def without_repeats(
    loader: Any, batches: Iterable[tuple[Batch, Any]]
) -> Iterator[tuple[Batch, Any]]:
    """The batches, with a refusal at their end if each of a loader's workers gave all the rows."""
    iterable = isinstance(loader, DataLoader) and isinstance(loader.dataset, IterableDataset)
    if not iterable or loader.num_workers < 2:
        yield from batches
        return
    items = 0
    for batch, weight in batches:
        items += 1 if loader.batch_size is None else count_rows(batch)
        yield batch, weight
    if items and items % loader.num_workers == 0 and _fewer_than(loader.dataset, items):
        raise ValueError(
            f"each of the loader's {loader.num_workers} workers gives all the rows of its "
            "IterableDataset; share them out by get_worker_info(), or use at most one worker"
        )


def _fewer_than(dataset: Iterable[Any], items: int) -> bool:
    """Whether it has at most half as many items when it is read whole, in this process."""
    try:
        return 0 < sum(1 for _ in itertools.islice(dataset, items // 2 + 1)) <= items // 2
    except Exception:  # it needs a worker, so it knows of them
        return False
