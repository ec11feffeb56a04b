"""Bounds on the share of the rows that each component takes."""

import math
from collections.abc import Callable, Iterable
from typing import Any, NamedTuple

import torch
from torch import Tensor

from torchdhem.constraints.base import Constraint, NoBarrier, on_host
from torchdhem.errors import InfeasibleError
from torchdhem.numerics import placed

_ROUNDING = 1e-6  # of a sum of shares that were typed in
_SCALINGS = 10  # of Sinkhorn's, on one batch
_INERTIA = 30.0  # rows added to a count and its bound, so that a small batch moves an offset little
_MOMENTUM = 0.2  # the share of a batch's change in the offsets that the model keeps
_MISSED = 8.0  # rows due to a component, from which to get none is no chance


class ClusterSizes(NoBarrier):
    """Holds each component's share of the rows within bounds, under every method.

    It constrains the E-step. With one offset λₖ for each component, which is 0 where no bound
    binds, the posterior and its shares for row weights w are

        qᵢₖ = softmaxₖ(log p(xᵢ, z = k) + λₖ),   low ≤ Σᵢ wᵢ qᵢₖ / Σᵢ wᵢ ≤ high

    The model keeps the offsets, in its `state_dict` and its files. `posterior`, `predict` and
    `loss` use them, and `log_prob` does not. In training mode, `loss` and `OnlineDHEM` carry them
    from batch to batch, as batch norm does its statistics. It takes nothing from the count of
    parameters.

    Args:
        low: the least share: a number, or (K,) of them.
        high: the greatest, in the same form, above 0. It may equal `low`.

    Raises:
        ValueError: for a bound outside [0, 1]; on fitting, if there are not K of them, if the
            constraint is on a model inside another, and in `fit_many`.
        InfeasibleError: if low > high; on fitting, if the shares cannot add up to 1, or the rows
            and their labels do not allow them.

    Examples:
        Without the constraint, the clusters would have 4 rows and 2.

        >>> import torchdhem as dh
        >>> halves = dh.constraints.ClusterSizes(0.5, 0.5)
        >>> model = dh.PoissonMixture(2, constraints=[halves])
        >>> counts = [0, 1, 2, 9, 48, 50]
        >>> dh.fit(model, counts, init="quick").model.predict(counts).bincount().tolist()
        [3, 3]
    """

    def __init__(self, low: Any = 0.0, high: Any = 1.0) -> None:
        self.low, self.high = _shares("low", low), _shares("high", high)
        least, most = on_host(self.low), on_host(self.high)
        if least.ndim and most.ndim and len(least) != len(most) or not (most > 0).all():
            raise ValueError(f"{self} needs as many of low as of high, and high above 0")
        if (least > most).any():
            raise InfeasibleError(f"{self} is empty: low must not exceed high")

    def within(self, path: str) -> Constraint:
        raise ValueError(
            f"{path}.{self} is on a model inside another; give it to the outer one, whose "
            "components the rows belong to"
        )


def _shares(name: str, given: Any) -> Tensor | float:
    value = on_host(given)
    if value.ndim > 1 or not ((value >= 0) & (value <= 1)).all():
        raise ValueError(
            f"{name} must be a share from 0 to 1, or one for each component; got {given!r}"
        )
    return value if value.ndim else value.item()


class SizeBounds(NamedTuple):
    """All of a model's `ClusterSizes`, as (K,) shares."""

    low: Tensor
    high: Tensor
    names: tuple[str, ...]

    @classmethod
    def of(cls, constraints: Iterable[Constraint], k: int) -> "SizeBounds":
        """On the host. It reads no value, so that a loss can be compiled."""
        low, names = torch.zeros(k, dtype=torch.float64, device="cpu"), []
        high = low + 1
        for own in (c for c in constraints if isinstance(c, ClusterSizes)):
            for given in (own.low, own.high):
                if isinstance(given, Tensor) and len(given) != k:
                    raise ValueError(f"{own} has {len(given)} bounds, for {k} components")
            low, high = low.clamp_min(own.low), high.clamp_max(own.high)
            names += [] if torch.compiler.is_compiling() else [str(own)]
        return cls(low, high, tuple(names))

    def checked(self) -> "SizeBounds":
        """Those that leave a single choice, to rounding, are made equal."""
        least, most = self.low.sum().item(), self.high.sum().item()
        if least > 1 + _ROUNDING or most < 1 - _ROUNDING or (self.low > self.high).any():
            raise InfeasibleError(
                f"no shares of {len(self.low)} components within {' and '.join(self.names)} add up "
                f"to 1: the least add up to {least:.6g}, and the greatest to {most:.6g}"
            )
        only = self.low / least if least > 1 - _ROUNDING else self.high / most
        tight = least > 1 - _ROUNDING or most < 1 + _ROUNDING
        return self._replace(low=only, high=only) if tight else self

    def carried(
        self, offsets: Tensor, shares: Callable[[Tensor], Tensor], rows: Any, r: Any
    ) -> tuple[Tensor, Tensor]:
        """The offsets for one batch of a stream, and those to keep for the next. It reads no value.

        On a small batch, a scaling is a stochastic gradient step, so the stream's shares are right
        although no batch's are.

        Args:
            shares: those of the batch's posterior at r, under some offsets.
            rows: how many the batch is worth.
        """
        low, high = (rows * placed(b, offsets.device, offsets.dtype) for b in (self.low, self.high))
        found, least = offsets, math.exp(-60)
        for _ in range(_SCALINGS):
            counts = rows * shares(found)
            absent = -counts.clamp(least, 1).log() * (low >= _MISSED)
            up, down = (((b + _INERTIA) / (counts + _INERTIA)).log() for b in (low, high))
            found = (found + (up + absent) / r).clamp_min(0) + (
                found + (down + absent) / r
            ).clamp_max(0)
        found = found.where(found.isfinite().all(), offsets)
        return found, offsets.lerp(found, _MOMENTUM)
