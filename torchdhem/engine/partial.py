"""Steps that update a part of the statistics and hold the rest (Neal and Hinton, 1998).

The part is either the few pairs of a row and a component that are in doubt, or a sample. A run of
such steps costs about as much as one dense pass, and is offered as a jump, which the next dense
pass judges. So the likelihood that is reported, and that never falls, is always the true one.
"""

import math
from typing import Any

import torch
from torch import Tensor

from torchdhem.data.fields import Batch, concatenate, row_width, take
from torchdhem.data.sampling import Reserve
from torchdhem.data.source import Chunk, Source
from torchdhem.engine.climb import Climb, Pace
from torchdhem.engine.estep import Summarised
from torchdhem.engine.space import Space
from torchdhem.engine.status import Ending
from torchdhem.engine.step import Outcome
from torchdhem.engine.stopping import steps_are_cheap
from torchdhem.engine.sweep import DensePass, Pass, Sweep
from torchdhem.models.parts import Pairs
from torchdhem.parameters.theta import Theta

_DOUBT = 12.0  # a component within this much of a row's best, in log-joint, is a rival for it
_RIVAL_SHARE, _PROBE_ROWS = 64, 1024  # so are more, up to this share of the first rows' pairs
_PAIR_COST = 8  # a pair costs about as much as this many of a dense pass
_KEPT_CELLS = 2**24  # the most that the rows in doubt may hold; the others keep their posterior
_SAMPLE_COST = 8  # a live sample has at most this share of the rows
_ROWS_A_PARAMETER = 20  # and at least this many, or it would not bend as they do
_FIRST_REACH, _MOST_REACH = 6, 48  # partial steps in a run; pairs go stale, so keep to the first
_INNER_SHARE = 0.25  # of the tolerance: what a run of partial steps may leave to gain


class PartialPass:
    """The statistics of all rows at θ₀, plus the change since then in those of a live part."""

    def __init__(self, here: Summarised, live: Pass) -> None:
        self.source, self._live, self._form = here.source, live, here.space.closed_form
        log_likelihood, (self._then,), *_ = live(here.theta, [1.0])
        self._whole = here.plain
        self._constant = here.log_likelihood - log_likelihood - self._held(here.theta)

    def _held(self, theta: Theta) -> Tensor:
        """Q of the rows that are not live."""
        return self._form.expected(theta, self._whole) - self._form.expected(theta, self._then)

    def __call__(self, theta: Theta, temperatures: list[float]) -> Sweep:
        log_likelihood, (now,), kernel, _ = self._live(theta, [1.0])
        statistics = self._form.blend(self._form.blend(self._whole, now, 1, 1), self._then, 1, -1)
        return Sweep(log_likelihood + self._held(theta) + self._constant, [statistics], kernel)


class SelectingPass(DensePass):
    """A dense pass that also keeps the rows in doubt, as a `PairPass`."""

    def __call__(self, theta: Theta, temperatures: list[float]) -> Sweep:
        pairs = PairPass(self.space, self.source)
        return self.sweep(theta, temperatures, pairs.offer)._replace(part=pairs)


class PairPass:
    """Each row that has several likely components, under those alone."""

    def __init__(self, space: Space, source: Source) -> None:
        self.space, self.source = space, source
        self._pieces: list[tuple[Batch, Tensor | None, Tensor]] = []
        self._rows = self._cells = self.count = self.dense_count = 0
        self._doubt: float | None = None
        self._coded: dict[Any, Any] = {}

    def offer(self, chunk: Chunk, logits: Tensor) -> None:
        """Look at a chunk's (..., K, rows) log-joints, less each row's best."""
        self.dense_count += logits.numel()
        if self._doubt is None:  # where gaps are wide, so are the moves that θ makes in them
            some = logits.mT.flatten(0, -2)[:_PROBE_ROWS]
            likely_count = min(len(some) + some.numel() // _RIVAL_SHARE, some.numel())
            self._doubt = max(-some.flatten().topk(likely_count).values[-1].item(), _DOUBT)
        likely = logits > -self._doubt
        doubtful = likely.view(torch.uint8).sum(-2, dtype=torch.int32).flatten() > 1
        rows = doubtful.nonzero()[:, 0]
        found = likely.mT.flatten(0, -2)[rows].nonzero()
        self.count += len(found)
        if self._cells < _KEPT_CELLS:
            found[:, 0] += self._rows
            weight = None if chunk.weight is None else chunk.weight[rows]
            self._pieces.append((take(chunk.batch, rows), weight, found))
            self._rows += len(rows)
            self._cells += len(rows) * row_width(chunk.batch) + 8 * len(found)

    def saves_work(self) -> bool:
        """On all ranks together."""
        counts = torch.tensor(
            [self.count, self.dense_count], dtype=torch.float64, device=self.source.device
        )
        count, dense_count = self.source.group.sum([counts])[0].tolist()
        return 0 < _PAIR_COST * count < dense_count

    def _gather(self, k: int) -> None:
        if not self._pieces:  # an empty shard
            nothing = torch.zeros(0, 2, dtype=torch.long, device=self.source.device)
            self._pieces = [(take(self.source.spare_row(), slice(0)), None, nothing)]
        batches, weights, found = zip(*self._pieces, strict=True)
        self._batch, self._pieces = concatenate(batches), []
        self._weight = None if weights[0] is None else torch.cat(weights)
        self._pairs = Pairs.of(torch.cat(found), self._rows, k)

    def __call__(self, theta: Theta, temperatures: list[float]) -> Sweep:
        assert self.space.parts.sparse_pass is not None, "only such a family's rows are selected"
        kernel = self.space.parts.sparse_pass(theta, self.source)
        if not self._coded:
            self._gather(kernel.components)
        pairs, key = self._pairs, (type(kernel), kernel.dtype)
        if key not in self._coded:
            self._coded = {key: kernel.encode_pairs(self._batch, pairs)}
        logits = kernel.log_joint_of_pairs(self._coded[key], pairs)
        peak = logits.new_full((self._rows,), -math.inf).scatter_reduce_(
            0, pairs.row, logits, "amax"
        )
        z = logits.sub_(peak.index_select(0, pairs.row)).clamp_min_(-60).exp_()
        total = torch.zeros_like(peak).index_add_(0, pairs.row, z)
        weight = 1.0 if self._weight is None else self._weight.to(z.dtype)
        z *= (weight / total).index_select(0, pairs.row)
        log_likelihood = ((total.log() + peak) * weight).sum(dtype=torch.float64)
        sums = [part.double() for part in kernel.collect_pairs(self._coded[key], pairs, z)]
        log_likelihood, *sums = self.source.group.sum([log_likelihood, *sums])
        self.source.odometer.passes += self.source.share * self.count / max(self.dense_count, 1)
        return Sweep(log_likelihood + kernel.correction(sums), [kernel.finish(sums)], kernel)


class Shortcut:
    """Takes a climb to its end by runs of partial steps, for as long as they are kept.

    Args:
        sample: the live part; without one, the climb's own pass must be a `SelectingPass`.
    """

    def __init__(
        self,
        sample: Source | None,
    ) -> None:
        self._sample, self._reach = sample, _FIRST_REACH
        self._gain: float | None = None  # that of the last jump; 0 if an EM step is due
        self.kind = SelectingPass if sample is None else DensePass

    @classmethod
    def of(cls, space: Space, source: Source, reserve: Reserve) -> "Shortcut | None":
        """The one that suits these sizes, if any does."""
        if space.parts.closed_form is None or steps_are_cheap(source):
            return None
        rows = min(reserve.size, source.distinct_rows // _SAMPLE_COST)
        if rows >= _ROWS_A_PARAMETER * space.degrees_of_freedom:
            return cls(source.over(reserve.sample(rows), shared=True))
        # Selecting waits for the device in each chunk, which costs a GPU more than it saves.
        return cls(None) if space.parts.sparse_pass and source.device.type == "cpu" else None

    def advance(self, climb: Climb) -> Outcome:
        here, pace = climb.here, climb.pace
        live = self._live(here) if isinstance(here, Summarised) and climb.path.at_end else None
        if not isinstance(here, Summarised) or live is None or self._gain == 0:
            self._gain = None
            return climb.advance()
        start = Summarised(here.space, PartialPass(here, live), here.theta, 1.0)
        inner = Climb(
            start, climb.path, climb.m_step, Pace(_INNER_SHARE * pace.tol, accelerate=True)
        )
        for _ in range(self._reach):
            if not inner.ended:
                inner.advance()
        del start, live
        outcome = climb.offer(inner.here.theta) or climb.advance()
        gain = outcome.changes[0].delta_l if outcome.verdicts == [None] else 0.0
        # The gains of the jumps fall off geometrically, as those of steps do.
        ratio = min(gain / self._gain, 0.5) if self._gain else 0.5
        promised = inner.here.objective - here.objective
        if (
            max(gain, promised) * ratio <= pace.tol * here.n * (1 - ratio)
            and gain <= pace.tol * here.n
        ):
            climb.endings = [Ending.SETTLED]
        self._gain = gain
        if gain < 0.25 * promised:
            self._reach = max(self._reach // 2, 3)
        elif gain > 0.6 * promised and self._sample is not None:
            self._reach = min(2 * self._reach, _MOST_REACH)
        return outcome

    def state_dict(self) -> dict[str, Any]:
        return {"gain": self._gain, "reach": self._reach}

    def load_state_dict(self, state: dict[str, Any]) -> None:
        self._gain, self._reach = state["gain"], state["reach"]

    def _live(self, here: Summarised) -> Pass | None:
        if self._sample is not None:
            return DensePass(here.space, self._sample)
        return here.part if isinstance(here.part, PairPass) and here.part.saves_work() else None
