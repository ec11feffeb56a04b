"""Three small convex programs, each of which is solved exactly."""

import math

import torch
from torch import Tensor

_PATIENCE = 3  # exchanges of whole blocks that may fail to help, before single ones take over


def isotonic(target: Tensor, weight: Tensor, low: Tensor, high: Tensor) -> Tensor:
    """Weighted least squares within bounds, rising along the first of two axes.

    Adjacent violators are pooled, and a pool takes its mean within the bounds of all its members.
    """
    fitted = target.clamp(low, high)
    for j in (fitted.diff(dim=0) < 0).any(0).nonzero()[:, 0].tolist():
        pools: list[tuple[float, float, float, float, float, int]] = []
        rows = torch.stack([target[:, j], weight[:, j], low[:, j], high[:, j]], 1).tolist()
        for mean, mass, least, most in rows:
            size = 1
            while pools and pools[-1][0] > min(max(mean, least), most):
                _, other, more, above, below, count = pools.pop()
                mean, mass = mean + (other - mean) * more / (mass + more), mass + more
                least, most, size = max(least, above), min(most, below), size + count
            pools.append((min(max(mean, least), most), mean, mass, least, most, size))
        fitted[:, j] = fitted.new_tensor([pool[0] for pool in pools for _ in range(pool[-1])])
    return fitted


def water_fill(shares: Tensor, low: Tensor, high: Tensor) -> Tensor:
    """max Σ shares · log p on a simplex within bounds, along the last axis: p = clip(t · shares).

    The sum of p is piecewise linear in t, with a knot where an entry meets a bound.
    """
    knots = torch.cat([low / shares, high / shares], -1).sort().values
    first, last = torch.zeros_like(knots[..., :1]).long(), knots.shape[-1] - 1
    for power in reversed(range(last.bit_length())):  # the last knot at which the sum is at most 1
        trial = (first + 2**power).clamp_max(last)
        total = (knots.gather(-1, trial) * shares).clamp(low, high).sum(-1, keepdim=True)
        first = torch.where(total <= 1, trial, first)
    t = knots.gather(-1, first)
    p, rising = (t * shares).clamp(low, high), shares * ((low / shares <= t) & (t < high / shares))
    left = 1 - p.sum(-1, keepdim=True)
    return p + rising / rising.sum(-1, keepdim=True).clamp_min(1e-300) * left


def box_quadratic(target: Tensor, inverse: Tensor, low: Tensor, high: Tensor, at: Tensor) -> Tensor:
    """min (x − target)ᵀ inverse⁻¹ (x − target) within bounds, for each of (K, D) targets.

    By block principal pivoting (Júdice and Pires, 1994), from the bounds on which `at` rests.
    """
    scale = inverse.diagonal(dim1=-2, dim2=-1).sqrt().expand_as(target)
    unit = inverse / scale.unsqueeze(-1) / scale.unsqueeze(-2)
    fixed, identity = low >= high, torch.eye(target.shape[-1], device=target.device)
    resting = (at - low < 1e-6 * scale).double() - (high - at < 1e-6 * scale).double()
    side = resting.masked_fill(fixed, 1)  # 1 on the lower bound, −1 on the upper, and 0 between
    found, left = target.clone(), ((target < low) | (target > high)).any(1).nonzero()[:, 0]
    fewest, patience = torch.full_like(target[:, 0], math.inf), torch.zeros_like(target[:, 0])
    for _ in range(10 * target.shape[-1] + 10):
        if not len(left):
            break
        held, bound = side[left] != 0, torch.where(side[left] > 0, low[left], high[left])
        system = torch.where(held.unsqueeze(-1) & held.unsqueeze(-2), unit[left], identity)
        shortfall = torch.where(held, (bound - target[left]) / scale[left], 0).unsqueeze(-1)
        push = torch.cholesky_solve(shortfall, torch.linalg.cholesky_ex(system).L)
        x = torch.where(held, bound, target[left] + scale[left] * (unit[left] @ push)[..., 0])
        found[left], beyond = x, (x < low[left]).double() - (x > high[left]).double()
        wrong = torch.where(held, side[left] * push[..., 0] < -1e-12, beyond != 0) & ~fixed[left]
        count = wrong.sum(1).double()
        patience[left] = torch.where(count < fewest[left], _PATIENCE, patience[left] - 1)
        fewest[left] = fewest[left].minimum(count)
        wrong &= (patience[left, None] >= 0) | (wrong.cumsum(1) == 1)
        side[left] = torch.where(wrong, beyond.masked_fill(held, 0), side[left])
        left = left[count > 0]
    return found.clamp(low, high)
