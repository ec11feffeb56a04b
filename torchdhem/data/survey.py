"""The first pass: check every row, count them, and keep a sample."""

import math
from collections.abc import Callable
from dataclasses import dataclass
from typing import Any

import torch
from torch import Tensor

from torchdhem.data.checks import deferred_checks, require_weights
from torchdhem.data.fields import count_rows, each_field, row_width, work_dtype
from torchdhem.data.group import Group
from torchdhem.data.hashing import hash_rows
from torchdhem.data.labelled import UNKNOWN, split_label
from torchdhem.data.loaders import Checksum
from torchdhem.data.reader import Reader
from torchdhem.data.sampling import Reserve, Sample, Sampler
from torchdhem.numerics import placed
from torchdhem.ownership import ours

SAMPLE_ROWS = 16384
SAMPLE_CELLS = 2**21  # wide rows make for a smaller sample
RESERVE_ROWS, RESERVE_CELLS = 2**16, 2**24  # the most that are held in memory for larger ones
_PROBED, _RECURRING = 4096, 8  # a row that is one in 500 of the data is found by its repeats
_SURE_LABELS = 256  # labelled rows in every sample, however few rows have one: half the smallest
_FEW_LABELS = 16  # with under this share of them, a search's rows would hold fewer by chance
_SOME_LABELS = "expected labels in every batch and on every rank, or in none; -1 is unknown"


@dataclass(frozen=True)
class Survey:
    """What is known about all shards of the data together."""

    rows: int  # of positive weight
    weight: float  # the sum of the weights: the n of every formula
    unit: float  # the weight of one observation, for judging a fit against sampling error
    tally: float  # the sum of the layout's `tally` over those rows
    has_zero_weights: bool
    fingerprint: int  # of the rows and weights, in any order
    dtype: torch.dtype
    sample: Sample
    reserve: Reserve
    labelled_components: frozenset[int] = frozenset()  # those that the labels name


@dataclass
class _Shard:
    rows: int = 0
    kept: int = 0
    weight: float = 0.0
    lightest: float = math.inf  # of the positive weights
    whole: bool = True  # whether all weights are whole numbers
    tally: float = 0.0
    fingerprint: int = 0
    dtype: torch.dtype = torch.float32
    sampler: Sampler | None = None
    frequent: tuple[int, ...] = ()  # the keys of rows that seem to be much repeated
    labelled: tuple[int, ...] = ()  # the keys of some rows that have a label
    has_labels: bool = False
    streamed: bool = False


def survey(
    reader: Reader, group: Group, least_rows: int, chunk_size: int | None = None
) -> tuple[Survey, int]:
    """Return the survey of all shards and the number of rows in this one."""

    def surveyed(frequent: Tensor | None = None) -> list[_Shard]:
        return group.gather(
            lambda: reader.retrying(lambda: _survey_shard(reader, chunk_size, frequent))
        )

    reader.surveying = True
    shards, reader.surveying = surveyed(), False
    reader.beside_a_stream = any(shard.streamed for shard in shards)
    rows, kept = sum(s.rows for s in shards), sum(s.kept for s in shards)
    weight = sum(s.weight for s in shards)
    if rows and not kept:
        raise ValueError("sample_weight must have a positive entry; got only zeros")
    if kept == 0 or max(kept, weight) < least_rows:
        raise ValueError(
            f"expected at least {least_rows} rows, one for each component; got {kept} rows"
        )
    if len({shard.has_labels for shard in shards if shard.rows}) > 1:
        raise ValueError(_SOME_LABELS)
    reserve = Sampler.merge([s.sampler for s in shards if s.sampler], weight)
    sure = sorted({key for s in shards for key in s.labelled}, key=_tie_break)[:_SURE_LABELS]
    keys = sorted({key for shard in shards for key in shard.frequent})
    if sure and reserve.cutoff == math.inf:
        reserve = reserve.favouring(torch.tensor(sure, device="cpu"))
    elif sure and _labels(reserve).ne(UNKNOWN).sum() * _FEW_LABELS < reserve.size:
        keys += sure
    if keys and reserve.cutoff < math.inf:  # chance would miss those rows, or overrate them
        again = surveyed(torch.tensor(keys, device="cpu"))
        reserve = Sampler.merge([s.sampler for s in again if s.sampler], weight)
    sample = reserve.sample(
        min(SAMPLE_ROWS, max(SAMPLE_CELLS // row_width(reserve.rows.batch), 512))
    )
    found = Survey(
        rows=kept,
        weight=weight,
        unit=_unit(shards, reserve, weight / kept),
        tally=sum(s.tally for s in shards),
        has_zero_weights=kept < rows,
        fingerprint=sum(s.fingerprint for s in shards) % 2**64,
        dtype=torch.float64 if any(s.dtype == torch.float64 for s in shards) else torch.float32,
        sample=sample,
        reserve=reserve,
        labelled_components=frozenset(_labels(reserve).unique().long().tolist()) - {UNKNOWN}
        if sure
        else frozenset(),
    )
    return found, shards[group.rank].rows


def _labels(reserve: Reserve) -> Any:
    return split_label(reserve.rows.batch)[1]


def _tie_break(key: Any) -> Any:
    """The bits of a key that have no say in a row's priority. It is highest for 0."""
    return (key - 1) & 0xFFFFFFFF


def _first_labelled(found: list[Tensor]) -> list[Tensor]:
    """Of the keys of labelled rows, among which 0 stands for any other row: those of lowest lot."""
    keys = torch.cat([key.to(found[0].device) for key in found]).sort().values
    keys[1:].masked_fill_(keys[1:] == keys[:-1], 0)
    return [keys[_tie_break(keys).topk(min(_SURE_LABELS, len(keys)), largest=False).indices]]


def reserve_rows(width: int) -> int:
    return min(RESERVE_ROWS, max(RESERVE_CELLS // width, 512))


def _unit(shards: list[_Shard], reserve: Reserve, mean: float) -> float:
    """Whole numbers are counts, also after rescaling. Other weights say nothing of the size."""
    if all(shard.whole for shard in shards):
        return 1.0
    lightest = min(shard.lightest for shard in shards)
    counts = reserve.rows.weight / lightest
    are_counts = ((counts - counts.round()).abs() < 1e-4).all() and mean < 1e3 * lightest
    return lightest if are_counts else mean


def _survey_shard(reader: Reader, size: int | None, frequent: Tensor | None) -> _Shard:
    """Nothing in its loop waits for a device."""
    reader.require_repeatable()
    shard, totals, probe, labelled = _Shard(), _Totals(), _Probe(), list[Tensor]()
    shard.streamed = reader.streamed
    tally_of, reader.checksum = (
        ours(reader.schema).layout().tally,
        Checksum() if reader.streamed else None,
    )
    with deferred_checks():
        for batch, weight in reader.pieces(size):
            rows = count_rows(batch)
            if rows == 0:
                continue
            batch = each_field(Tensor.detach, batch)
            reader.schema.check_rows(batch, shard.rows)
            if weight is not None:
                require_weights(weight, shard.rows)
            key = hash_rows(batch)
            own, label = split_label(batch)
            if shard.rows and shard.has_labels != (label is not None):
                raise ValueError(_SOME_LABELS)
            if label is not None:
                shard.has_labels = True
                labelled = _first_labelled([*labelled, key.masked_fill(label == UNKNOWN, 0)])
            totals.add(key, weight, tally_of(own) if tally_of else None)
            probe.add(key, shard.rows)
            shard.sampler = shard.sampler or Sampler(reserve_rows(row_width(batch)), frequent)
            if reader.checksum is not None:
                reader.checksum.add(batch)
                shard.sampler.offer(batch, weight, key)
            else:  # rows that can be fetched later are not copied until it is known which are kept
                places = torch.arange(shard.rows, shard.rows + rows, device=key.device)
                shard.sampler.offer(places, weight, key)
            shard.dtype = torch.promote_types(shard.dtype, work_dtype(batch))
            shard.rows += rows
    if shard.sampler is not None:
        totals.fill(shard)
        shard.sampler.compact()
        shard.frequent = probe.frequent() if shard.rows > _PROBED else ()
        shard.labelled = tuple(key for keys in labelled for key in keys.tolist() if key)
        if not reader.streamed:
            shard.sampler.replace_rows(reader.fetch)
    return shard


class _Totals:
    """Running figures of a shard, which stay on its device until the end."""

    def __init__(self) -> None:
        self._plain_rows, self._figures = 0, dict[str, Tensor]()

    def _note(self, name: str, value: Tensor, combine: Callable[..., Tensor] = torch.add) -> None:
        before = self._figures.get(name)
        self._figures[name] = value if before is None else combine(before, value.to(before.device))

    def add(self, key: Tensor, weight: Tensor | None, tally: Tensor | None) -> None:
        if weight is None:
            self._plain_rows += len(key)
        else:
            key = key * (hash_rows(weight) | 1)
            self._note("kept", weight.count_nonzero())
            self._note("weight", weight.sum())
            self._note("lightest", weight.masked_fill(weight == 0, math.inf).min(), torch.minimum)
            self._note("fractions", (weight != weight.round()).sum())
        self._note("fingerprint", key.sum())
        if tally is not None:
            self._note("tally", (tally if weight is None else tally * (weight > 0)).sum())

    def fill(self, shard: _Shard) -> None:
        found: dict[str, Any] = {name: figure.item() for name, figure in self._figures.items()}
        shard.kept = self._plain_rows + found.get("kept", 0)
        shard.weight = self._plain_rows + found.get("weight", 0.0)
        shard.lightest, shard.whole = found.get("lightest", math.inf), not found.get("fractions")
        shard.fingerprint, shard.tally = found["fingerprint"], found.get("tally", 0.0)


class _Probe:
    """The keys of evenly spaced rows. One that recurs among them is a large share of the data."""

    def __init__(self) -> None:
        self._keys, self._stride = torch.zeros(0, dtype=torch.long, device="cpu"), 1

    def add(self, key: Tensor, first_row: int) -> None:
        picked = key[-first_row % self._stride :: self._stride]
        self._keys = torch.cat([placed(self._keys, key.device), picked])
        while len(self._keys) > 2 * _PROBED:
            self._keys, self._stride = self._keys[::2], 2 * self._stride

    def frequent(self) -> tuple[int, ...]:
        keys, counts = self._keys.cpu().unique(return_counts=True)
        return tuple(keys[counts >= _RECURRING].tolist())
