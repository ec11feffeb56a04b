"""Surveyed data, ready to be swept: the engine's only view of rows."""

from collections.abc import Callable, Hashable, Iterable, Iterator, Sequence
from dataclasses import dataclass, replace
from typing import Any, TypeVar

import torch
from torch import Tensor

from torchdhem.data.fields import Batch, count_rows, each_field, row_width, take, work_dtype
from torchdhem.data.group import Group
from torchdhem.data.hashing import hash_rows
from torchdhem.data.labelled import UNKNOWN, split_label, with_label
from torchdhem.data.loaders import DIFFERENT_ROWS, Checksum, require_same_samples
from torchdhem.data.reader import Reader, chunk_rows
from torchdhem.data.sampling import Reserve, Sample, Sampler
from torchdhem.data.sums import DeviceSums, Sums
from torchdhem.data.survey import SAMPLE_CELLS, SAMPLE_ROWS, Survey
from torchdhem.numerics import on_device, placed, wide, widest

T = TypeVar("T")
MEMO_CELLS = 2**23  # the most that may be remembered about a small data set between passes
HOST = torch.device("cpu")
_WORTH_A_DEVICE = 2**23  # multiply-adds, which take the host about as long as a pass's launches


@dataclass(eq=False)  # without slots, so that an old pickle finds the defaults
class Chunk:
    """Rows on the model's device. Those of small data persist, and have a `memo`."""

    batch: Batch
    weight: Tensor | None
    first_row: int
    memo: dict[Hashable, Any] | None = None
    label: Tensor | None = None

    def remember(self, key: Hashable | None, compute: Callable[[Batch], T]) -> T:
        """compute(batch), reused while the same key is asked for."""
        if self.memo is None or key is None:
            return compute(self.batch)
        if key not in self.memo:
            self.memo.clear()
            self.memo[key] = compute(self.batch)
        return self.memo[key]

    def weighted(self, values: Tensor) -> Tensor:
        """(n, K) values times the rows' weights."""
        return values if self.weight is None else values * self.weight[:, None]

    def part(self, rows: slice) -> "Chunk":
        weight = None if self.weight is None else self.weight[rows]
        label = None if self.label is None else self.label[rows]
        return Chunk(take(self.batch, rows), weight, self.first_row + rows.start, label=label)

    def total(self, values: Tensor) -> Tensor:
        """The weighted sum of (..., n) values, in the widest dtype."""
        if self.weight is None:
            return values.sum(-1, dtype=widest(values.device))
        return wide(values) @ self.weight


@dataclass
class Odometer:
    """Sweeps over the data, counted by a source and its samples together."""

    passes: float = 0.0


class Source:
    """Sums any function of a chunk over all rows of all shards."""

    offloaded = False  # whether the device only takes passes, and their sums come to the host
    rough = False  # whether its sums are for a search, whose sampling noise hides small errors
    row_work = 0  # about the multiply-adds that a pass then spends on a row

    def __init__(
        self,
        reader: Reader,
        survey: Survey,
        local_rows: int,
        device: torch.device,
        group: Group,
        chunk_size: int | None,
        odometer: Odometer,
        share: float = 1.0,
    ) -> None:
        self.survey, self.device, self.group, self.odometer = survey, device, group, odometer
        self.row_width = row_width(survey.sample.batch)
        self.distinct_rows = survey.rows  # those that a pass reads, over all ranks
        self.dtype: torch.dtype | None = None  # to work in, if not the data's own
        self._sums: dict[Hashable, list[Tensor]] = {}
        self._reader, self._local_rows = reader, local_rows
        self._chunk_size, self.share = chunk_size, share
        small = local_rows <= SAMPLE_ROWS and local_rows * self.row_width <= SAMPLE_CELLS
        self._resident: dict[int, list[Chunk]] | None = (
            {} if small and not reader.streamed else None
        )

    @property
    def home(self) -> torch.device:
        """Where θ and the sums are."""
        return HOST if self.offloaded else self.device

    @property
    def work_dtype(self) -> torch.dtype:
        """That of the chunks."""
        return torch.float32 if self.survey.dtype == torch.float32 else widest(self.device)

    def move(self, device: torch.device, offloaded: bool, row_work: int) -> None:
        """Follow a model, which may have gone to another device."""
        if (device, offloaded) != (self.device, self.offloaded):
            self._sums, self._resident = {}, None if self._resident is None else {}
        self.device, self.offloaded, self.row_work = device, offloaded, row_work

    def device_for(self, work: float) -> torch.device:
        """Where so many multiply-adds, in a pass's worth of launches, are done soonest."""
        return self.home if work < _WORTH_A_DEVICE else self.device

    def over(self, sample: Sample, shared: bool = False, members: int = 1) -> "Source":
        """A source of the sample alone, on which a sweep counts as its share.

        It is whole on this rank, unless it is `shared` out among the ranks. It stays on the
        host if passes for so many `members` would not be worth a device's launches.
        """
        group, rows = self.group if shared else Group(), len(sample.weight)
        mine = slice(group.rank, None, group.size)
        reader = Reader(sample.rows(mine), self._reader.schema, sample.weight[mine])
        dtype = torch.promote_types(self.survey.dtype, work_dtype(sample.batch))
        survey = replace(self.survey, rows=rows, has_zero_weights=False, dtype=dtype, sample=sample)
        share = self.share * (1.0 if sample.complete else rows / self.survey.rows)
        local_rows, size = len(sample.weight[mine]), self._chunk_size if shared else None
        work = rows * members * self.row_work
        device = self.device if group.distributed else self.device_for(work)
        source = Source(reader, survey, local_rows, device, group, size, self.odometer, share)
        source.move(device, self.offloaded, self.row_work)
        return source

    @property
    def streamed(self) -> bool:
        """On any rank, so that all take the same kind of pass."""
        return self._reader.streamed or self._reader.beside_a_stream

    def collapsed(self, sample: Sample | None = None) -> "Source":
        """The same data with repeated rows merged into weights, if a sample holds them all."""
        sample = sample or self.survey.sample
        if not sample.complete:
            return self
        if self.streamed:  # no second pass will show that a sampler draws other rows each time
            self.group.each(lambda: require_same_samples(self._reader.loader))
        source = self.over(sample, shared=True)
        source.survey = replace(self.survey, has_zero_weights=False)
        return source

    def in_reserve(self) -> "Source":
        """The same data, with no need to read them again if the survey has kept every row."""
        reserve = self.survey.reserve
        return self.collapsed(reserve.sample(reserve.size)) if self.streamed else self

    def total(
        self, visit: Callable[[Chunk], Sequence[Tensor]], width: int, passes: float = 1
    ) -> list[Tensor]:
        """The sums of what `visit` returns, which needs `width` numbers a row.

        They are in the widest dtype, at `home`. Bringing them there is a pass's only wait.
        """

        def add_up() -> Sums:
            sums = Sums() if self.device.type == "cpu" else DeviceSums()
            for chunk in self.chunks(width):
                sums.add(visit(chunk))
            if not sums.parts:  # an empty shard still owes the others its buffer
                weight = torch.zeros(1, dtype=widest(self.device), device=self.device)
                sums.add(visit(Chunk(self.spare_row(), weight, 0)))
            return sums

        sums, failure = Sums(), None
        try:
            sums = self._reader.retrying(add_up)
        except Exception as error:
            if not self.group.distributed:
                raise
            failure = error
        self.odometer.passes += self.share * passes
        return sums.read(self.group.sum(sums.parts, failure), self.home)

    def remember(
        self, key: Hashable, visit: Callable[[Chunk], Sequence[Tensor]], width: int
    ) -> list[Tensor]:
        """`total`, for sums that depend on the rows alone. It counts as no pass of a fit."""
        if key not in self._sums:
            self._sums[key] = self.total(visit, width, passes=0)
        return self._sums[key]

    def from_first(self, work: Callable[[], T]) -> T:
        """Run `work` on rank 0, and give every rank its result and its count of passes."""
        if not self.group.distributed:
            return work()
        result, self.odometer.passes = self.group.from_first(
            lambda: (on_device(work(), "cpu"), self.odometer.passes)
        )
        return on_device(result, self.home)

    def resample(self, importance: Callable[[Batch], Tensor], limit: int, width: int) -> Reserve:
        """One pass: a reserve that favours important and heavy rows, and weights them down."""

        def sample_shard() -> Sampler:
            sampler = Sampler(limit, self.survey.reserve.frequent)
            for chunk in self.chunks(width):
                score = importance(chunk.batch)
                score = score if chunk.weight is None else score * chunk.weight
                rows = with_label(chunk.batch, chunk.label)
                key = hash_rows(rows)
                if not self.streamed:  # as in the survey, only the rows that are kept are copied
                    rows = torch.arange(len(key), device=key.device) + chunk.first_row
                sampler.offer(rows, chunk.weight, key, score)
            sampler.compact()
            if not self.streamed:
                sampler.replace_rows(self._reader.fetch)
            return sampler

        self.odometer.passes += self.share
        return Sampler.merge(
            self.group.gather(lambda: self._reader.retrying(sample_shard)), self.survey.weight
        )

    def chunks(self, width: int) -> Iterable[Chunk]:
        """This shard's rows, in chunks sized for work of `width` numbers a row."""
        size = self._chunk_size or chunk_rows(width, self.device)
        if self._resident is None:
            return self._read(size)
        size = min(size, max(self._local_rows, 1))
        rows = size >> self._reader.halvings
        if rows not in self._resident:
            if len(self._resident) > 1:
                self._resident.clear()
            self._resident[rows] = list(self._read(size))
            if self._local_rows * width <= MEMO_CELLS and not self._reader.halvings:
                for chunk in self._resident[rows]:
                    chunk.memo = {}
        return self._resident[rows]

    def _read(self, size: int) -> Iterator[Chunk]:
        seen, first = 0, self._reader.checksum
        checksum = first and Checksum()
        spare = self.spare_row() if self.survey.has_zero_weights else None
        for batch, weight in self._reader.pieces(size):
            rows = count_rows(batch)
            if rows == 0:
                continue
            if checksum is not None:
                checksum.add(batch)
            batch, label = split_label(each_field(self._place, batch))
            weight = None if weight is None else self._place(weight)
            if spare is not None and weight is not None:
                batch = _replace_rows(batch, weight == 0, spare)
                label = None if label is None else label.masked_fill(weight == 0, UNKNOWN)
            yield Chunk(batch, weight, seen, label=label)
            seen += rows
        if seen != self._local_rows:
            raise ValueError(
                f"the data gave {self._local_rows} rows on the first pass and {seen} on a later "
                f"one; {DIFFERENT_ROWS}"
            )
        if first is not None and checksum is not None:
            checksum.require_same_as(first, self._reader.rounding)
            self._reader.checksum = None

    def _place(self, field: Tensor) -> Tensor:
        field = placed(field.detach(), self.device, self.dtype)
        return field.clone() if field.is_inference() else field

    def spare_row(self) -> Batch:
        return each_field(self._place, take(self.survey.sample.batch, slice(1)))


def _replace_rows(batch: Batch, dropped: Tensor, spare: Batch) -> Batch:
    """Overwrite rows of weight 0, which might be impossible under the model, without a sync."""

    def overwrite(field: Tensor, row: Tensor) -> Tensor:
        return torch.where(dropped.view(-1, *[1] * (field.ndim - 1)), row.to(field.dtype), field)

    return each_field(overwrite, batch, spare)
