"""The first pass: check every row, count them, and keep a sample."""

import math
from dataclasses import dataclass

import torch

from torchdhem.data.checks import require_weights
from torchdhem.data.fields import count_rows, each_field, row_width, work_dtype
from torchdhem.data.group import Group
from torchdhem.data.reader import Reader
from torchdhem.data.sampling import Reserve, Sample, Sampler, hash_rows

SAMPLE_ROWS = 16384
SAMPLE_CELLS = 2**21  # wide rows make for a smaller sample
RESERVE_ROWS, RESERVE_CELLS = 2**16, 2**24  # the most that are held in memory for larger ones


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


def survey(reader: Reader, group: Group, least_rows: int) -> tuple[Survey, int]:
    """Return the survey of all shards and the number of rows in this one."""
    shards = group.gather(lambda: _survey_shard(reader))
    rows, kept = sum(s.rows for s in shards), sum(s.kept for s in shards)
    weight = sum(s.weight for s in shards)
    if rows and not kept:
        raise ValueError("sample_weight must have a positive entry; got only zeros")
    if kept == 0 or max(kept, weight) < least_rows:
        raise ValueError(
            f"expected at least {least_rows} rows, one for each component; got {kept} rows"
        )
    reserve = Sampler.merge([s.sampler for s in shards if s.sampler], weight)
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
    )
    return found, shards[group.rank].rows


def reserve_rows(width: int) -> int:
    return min(RESERVE_ROWS, max(RESERVE_CELLS // width, 512))


def _unit(shards: list[_Shard], reserve: Reserve, mean: float) -> float:
    """Whole numbers are counts, also after rescaling. Other weights say nothing of the size."""
    if all(shard.whole for shard in shards):
        return 1.0
    lightest = min(shard.lightest for shard in shards)
    counts = reserve.rows.weight / lightest
    return (
        lightest
        if ((counts - counts.round()).abs() < 1e-4).all() and mean < 1e3 * lightest
        else mean
    )


def _survey_shard(reader: Reader) -> _Shard:
    shard = _Shard()
    reader.require_repeatable()
    tally_of = reader.schema.layout().tally
    for batch, weight in reader.pieces(None):
        rows = count_rows(batch)
        if rows == 0:
            continue
        batch = each_field(torch.Tensor.detach, batch)
        reader.schema.check_rows(batch, shard.rows)
        key = hash_rows(batch)
        if weight is None:
            shard.kept += rows
            shard.weight += rows
            shard.fingerprint += int(key.sum())
        else:
            weight = weight.to(key.device)
            require_weights(weight, shard.rows)
            shard.kept += int(weight.count_nonzero())
            shard.weight += weight.sum().item()
            shard.lightest = min(shard.lightest, weight.where(weight > 0, math.inf).min().item())
            shard.whole &= weight.equal(weight.round())
            shard.fingerprint += int((key * (hash_rows(weight) | 1)).sum())
        if tally_of is not None:
            tally = tally_of(batch)
            shard.tally += (tally if weight is None else tally * (weight > 0)).sum().item()
        if shard.sampler is None:
            shard.sampler = Sampler(reserve_rows(row_width(batch)))
        # Rows that can be fetched later are not copied until it is known which are kept.
        places = torch.arange(shard.rows, shard.rows + rows, device=key.device)
        shard.sampler.offer(batch if reader.streamed else places, weight, key)
        shard.dtype = torch.promote_types(shard.dtype, work_dtype(batch))
        shard.rows += rows
    if shard.sampler is not None:
        shard.sampler.compact()
        if not reader.streamed:
            shard.sampler.replace_rows(reader.fetch)
    return shard
