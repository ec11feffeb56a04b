"""The offsets that give a posterior the wanted sizes, by Newton's method in a trust region.

They minimise G(u) = Σᵢ wᵢ log Σₖ exp(logitᵢₖ + uₖ) − Σₖ uₖ bₖ, where bₖ is the least count if
uₖ > 0 and else the greatest (Ganchev and others, 2010). Sinkhorn's scaling minimises it too, but
takes thousands of passes once the posterior is sharp. Leading axes are separate problems.
"""

import math
from collections.abc import Callable
from typing import NamedTuple

import torch
from torch import Tensor

_ITERATIONS, _EXCHANGES = 200, 30
_RADIUS = 4.0  # of the first step, in nats
_LAST_STEP = 0.02  # one this short leaves about its square, and is taken without a look
_PATIENCE = 8  # iterations, after which it asks whether the rows allow the bounds at all
_MET = 0.01  # of a bound, by which a count may miss it


class Counts(NamedTuple):
    """The smooth part of G at some offsets, with its gradient and its Hessian."""

    value: Tensor
    counts: Tensor
    hessian: Tensor


class Solution(NamedTuple):
    offsets: Tensor
    penalty: Tensor  # Σₖ uₖ bₖ
    error: Tensor  # about how far G is above its minimum there
    met: Tensor  # whether the counts are within the bounds that were asked for


Bounds = tuple[Tensor, Tensor]


def penalty(offsets: Tensor, low: Tensor, high: Tensor) -> Tensor:
    return (offsets * low.where(offsets > 0, high)).sum(-1)


def solve_offsets(
    measure: Callable[[Tensor], Counts],
    start: Tensor,
    asked: Bounds,
    attainable: Callable[[], Bounds],
    eps: float,
) -> Solution:
    """Where the rows do not allow the counts that are `asked` for, it meets `attainable` ones."""
    (low, high), u, here = asked, start, measure(start)
    n = here.counts.sum(-1).nan_to_num(1, 1, 1)
    radius, error = torch.full_like(n, _RADIUS), torch.zeros_like(n)
    done = ~here.value.isfinite()
    for turn in range(_ITERATIONS):
        if turn == _PATIENCE:
            low, high = attainable()
        counts = here.counts.nan_to_num(0, 0, 0)
        wanted = low.where(u > 0, high.where(u < 0, counts.clamp(low, high)))
        miss = (counts - wanted).abs()
        done |= (miss <= (8 * eps + 1e-12) * wanted).all(-1)
        if done.all():
            break
        damping = (miss.amax(-1) / radius).clamp_min(1e-13 * n)
        hessian = here.hessian.nan_to_num(0, 0, 0)
        step = (
            _newton(u, counts, hessian + damping[..., None].expand_as(u).diag_embed(), low, high)
            - u
        )
        step = step.masked_fill(done[..., None], 0)
        shift = penalty(u + step, low, high) - penalty(u, low, high)
        forecast = shift - (step * (counts + _times(hessian, step) / 2)).sum(-1)
        length = step.amax(-1) - step.amin(-1)
        last = ~done & (length <= _LAST_STEP) & (miss <= _MET * wanted).all(-1)
        error = (forecast.abs() * length).where(last, error)
        u, done = (u + step).where(last[..., None], u), done | last
        if done.all():
            break
        there = measure(u + step.masked_fill(done[..., None], 0))
        noise = eps * n.sqrt()
        achieved = (here.value - there.value + shift + noise) / (forecast.abs() + noise)
        taken = ~done & (achieved > 0.01)
        u = (u + step).where(taken[..., None], u)
        here = Counts(
            *(
                a.where(taken.view(taken.shape + (1,) * (a.ndim - taken.ndim)), b)
                for a, b in zip(there, here, strict=True)
            )
        )
        shorter = radius.minimum(step.abs().amax(-1)).clamp_min(1e-12) / 4
        radius = (4 * radius).where(achieved > 0.6, radius.where(achieved > 0.2, shorter))
    if low.equal(high):  # only the differences matter
        u = u - u.mean(-1, keepdim=True)
    outside = (here.counts < (1 - 1.01 * _MET) * asked[0]) | (
        here.counts > (1 + 1.01 * _MET) * asked[1]
    )
    return Solution(u, penalty(u, low, high), error, ~outside.any(-1))


def _times(matrix: Tensor, vector: Tensor) -> Tensor:
    return (matrix @ vector.unsqueeze(-1))[..., 0]


def _newton(u: Tensor, counts: Tensor, hessian: Tensor, low: Tensor, high: Tensor) -> Tensor:
    """The offsets if the counts were linear in them, by a primal-dual active set.

    That ends in a few exchanges, since the Hessian is an M-matrix (Hintermüller and others, 2002).
    """
    free, equal = counts - _times(hessian, u), low == high
    floor = low.masked_fill(low == 0, -math.inf)  # which a count cannot pass, though its line may
    side = u.sign().where(u != 0, (counts < floor).double() - (counts > high).double())
    identity = torch.eye(u.shape[-1], dtype=u.dtype, device=u.device)
    for _ in range(_EXCHANGES):
        held = (side < 0) | (side > 0) & (low > 0) | equal
        system = hessian.where(held.unsqueeze(-1) & held.unsqueeze(-2), identity)
        found = torch.linalg.solve_ex(system, (low.where(side > 0, high) - free) * held).result
        reached = free + _times(hessian, found)
        beyond = (reached < floor).double() - (reached > high).double()
        before, side = side, (side * (found * side > 0)).where(held, beyond).where(~equal, side)
        if side.equal(before):
            break
    return found
