"""The part of an E-step that `ClusterSizes` adds: finding the offsets at θ (Ganchev, 2010).

A fit then climbs J = min over λ of Σᵢ wᵢ log Σₖ p(xᵢ, k) exp(λₖ) − n Σₖ λₖ bₖ, which is the
log-likelihood less the divergence of the constrained posterior from the plain one.
"""

import functools
from collections.abc import Callable, Sequence

import torch
from torch import Tensor

from torchdhem.constraints.sizes import SizeBounds
from torchdhem.data.labelled import ruled_out
from torchdhem.data.source import Chunk, Source
from torchdhem.data.sums import DeviceSums, Sums
from torchdhem.engine.solver.offsets import Bounds, Counts, penalty, solve_offsets
from torchdhem.errors import InfeasibleError
from torchdhem.numerics import placed, widest
from torchdhem.parameters.theta import Balance, Theta

_KEPT_CELLS = 2**23  # log-joints that a rank keeps while it solves; more are computed again
_LEAST_LOGIT = -35.0  # the product of two posteriors then stays a normal number in float32
_IMPOSSIBLE = -1e15  # a log-joint this far below its row's best stands for −inf

Visit = Callable[[Tensor, Tensor], Sequence[Tensor]]  # of (..., K, rows) logits, and their weights


class LogJoints:
    """Those of a source at one θ, less each row's best, for sums that are taken again and again.

    Args:
        compute: a chunk's (..., K, rows) log-joints, which may be overwritten.
        width: the working numbers of a row.
    """

    def __init__(
        self, source: Source, theta: Theta, k: int, compute: Callable[[Chunk], Tensor], width: int
    ) -> None:
        self.source, self._compute, self._width = source, compute, width
        self._members = theta.batch or 1
        self._keeps = source.distinct_rows * k * self._members <= _KEPT_CELLS * source.group.size
        self._kept: list[tuple[Tensor, Tensor]] = []
        self._plain: Tensor | None = None
        self.eps = torch.finfo(source.work_dtype).eps

    @property
    def log_likelihood(self) -> Tensor:
        """The plain one, which the first sum finds on its way."""
        if self._plain is None:
            self.total(lambda *_: [])
        assert self._plain is not None
        return self._plain

    def total(self, visit: Visit) -> list[Tensor]:
        """On the host."""
        source = self.source
        if self._kept:
            sums = Sums() if source.device.type == "cpu" else DeviceSums()
            for logits, weight in self._kept:
                sums.add(visit(logits, weight))
            return [part.cpu() for part in sums.read(source.group.sum(sums.parts), source.home)]

        def read(chunk: Chunk) -> list[Tensor]:
            logits = self._compute(chunk)
            if chunk.label is not None:
                logits = logits.masked_fill(ruled_out(chunk.label, logits.shape[-2]), -torch.inf)
            peak = logits.amax(-2, keepdim=True)
            logits, self.eps = logits.sub_(peak), torch.finfo(logits.dtype).eps
            weight = logits.new_ones(logits.shape[-1]) if chunk.weight is None else chunk.weight
            if self._keeps:  # a pass that ran out of memory begins again
                self._kept[len(self._kept) * bool(chunk.first_row) :] = [(logits, weight)]
            if self._plain is not None:
                return [*visit(logits, weight)]
            rows = logits.clamp_min(_LEAST_LOGIT).exp_().sum(-2).log_().add_(peak[..., 0, :])
            return [*visit(logits, weight), chunk.total(rows)]

        found = [part.cpu() for part in source.total(read, self._width, self._members)]
        self._plain = found.pop() if self._plain is None else self._plain
        return found

    def counts(self, offsets: Tensor, r: float, bends: bool = True) -> Counts:
        """Under softmax(r · log-joint + offsets), with their Hessian only if it `bends`."""
        shift = functools.cache(lambda dtype: placed(offsets[..., None], self.source.device, dtype))

        def visit(logits: Tensor, weight: Tensor) -> list[Tensor]:
            z = torch.add(shift(logits.dtype), logits, alpha=r)
            peak = z.amax(-2, keepdim=True)
            total = z.sub_(peak).clamp_min_(_LEAST_LOGIT).exp_().sum(-2, keepdim=True)
            own = weight.to(z.dtype) / total
            value = (total.log().add_(peak) * weight).sum((-2, -1), dtype=widest(z.device))
            pairs = (z * (own / total)) @ z.mT if bends else value.new_zeros(())
            return [value, (z @ own.mT)[..., 0], pairs]

        value, counts, pairs = (part.double() for part in self.total(visit))
        counts = counts * (self.source.survey.weight / counts.sum(-1, keepdim=True))
        if not bends:
            return Counts(value, counts, pairs)
        pairs.diagonal(
            dim1=-2, dim2=-1
        ).zero_()  # the rest then gives the diagonal, with no cancelling
        return Counts(value, counts, pairs.sum(-1).diag_embed() - pairs)

    def extremes(self) -> Bounds:
        """The weight of the rows that each component must take, and of those that it can."""

        def visit(logits: Tensor, weight: Tensor) -> list[Tensor]:
            possible = (~(logits <= _IMPOSSIBLE)).to(weight.dtype)
            return [(possible * (possible.sum(-2, keepdim=True) == 1)) @ weight, possible @ weight]

        forced, possible = self.total(visit)
        return forced.double(), possible.double()


def balanced(bounds: SizeBounds, rows: LogJoints, theta: Theta, r: float) -> Balance:
    """The offsets at θ and r, from where θ's own guess stands. θ remembers them."""
    n = rows.source.survey.weight
    asked = n * bounds.low, n * bounds.high
    shape = (theta.batch, *bounds.low.shape) if theta.batch else bounds.low.shape
    if (held := theta.held_offsets) is not None:
        used, kept = held
        balance = Balance(used, kept, penalty(used, *asked), used.new_zeros(()), True)
    else:
        guess = theta.guesses.get(r == 1, theta.guesses.get(r != 1))
        usable = guess is not None and guess.shape == shape
        start = guess if guess is not None and usable else bounds.low.new_zeros(shape)
        found = solve_offsets(
            functools.partial(rows.counts, r=r),
            r * rows.source.group.from_first(lambda: start),  # which may have tried θ on a sample
            asked,
            lambda: _attainable(asked, rows.extremes(), n),
            rows.eps,
        )
        offsets = (found.offsets / r).nan_to_num(0, 0, 0)
        theta.guesses = {**theta.guesses, r == 1: offsets}
        balance = Balance(offsets, offsets, found.penalty / r, found.error, bool(found.met.all()))
    if r == 1 and (rows.source.share == 1 or theta.balance is None) or held is not None:
        theta.balance = balance
    return balance


def _attainable(asked: Bounds, extremes: Bounds, n: float) -> Bounds:
    """The bounds, eased to what the rows allow: a sample may lack those that the data have."""
    forced, possible = extremes
    low, high = (bound.clamp(forced, possible) for bound in asked)
    over = ((low.sum(-1) - n) / (low - forced).sum(-1)).nan_to_num(0, 0, 0).clamp(0, 1)
    under = ((n - high.sum(-1)) / (possible - high).sum(-1)).nan_to_num(0, 0, 0).clamp(0, 1)
    return low.lerp(forced, over[..., None]), high.lerp(possible, under[..., None])


def require_attainable(bounds: SizeBounds, rows: LogJoints) -> None:
    n = rows.source.survey.weight
    forced, possible = rows.extremes()
    low, high = _attainable((n * bounds.low, n * bounds.high), (forced, possible), n)
    wrong = (low < 0.999 * n * bounds.low) | (high > 1.001 * n * bounds.high)
    if wrong.any():
        k = int(wrong.nonzero()[0])
        raise InfeasibleError(
            f"the rows and their labels do not allow {' and '.join(bounds.names)}: component {k} "
            f"must take {forced[k] / n:.3g} of them and can take {possible[k] / n:.3g}, and "
            f"{1 - forced.sum() / n:.3g} are free to move"
        )


def carry(bounds: SizeBounds, rows: LogJoints, offsets: Tensor, r: float) -> tuple[Tensor, Tensor]:
    """`SizeBounds.carried`, for a batch that is a source."""
    n = rows.source.survey.weight
    (squares,) = rows.total(lambda _, weight: [weight.square().sum()])

    def shares(trial: Tensor) -> Tensor:
        return rows.counts(r * trial, r, bends=False).counts / n

    return bounds.carried(offsets, shares, n**2 / squares, r)
