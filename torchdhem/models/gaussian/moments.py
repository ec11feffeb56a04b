"""Gaussian statistics: "counts" (..., K), "means" (..., K, D), and the "scatter" about them."""

import functools

import torch
from torch import Tensor

from torchdhem.models.parts import Statistics
from torchdhem.parameters.covariance import Form

_CELLS = 2**21  # in the products of one block of rows


def moments(form: Form, x: Tensor, z: Tensor) -> Statistics:
    """Those of (N, D) rows under (..., N, K) responsibilities, in float64."""
    x, z = x.to(torch.float64, copy=True), z.double().mT
    centre = x[0].clone()  # which leaves a constant column exactly 0
    shift = x.sub_(centre).mean(0)
    x, centre, counts = x.sub_(shift), centre + shift, z.sum(-1).clamp_min(1e-300)
    means = z @ x / counts.unsqueeze(-1)
    if form.shared:
        weight = z.sum(-2, keepdim=True) / counts.sum(-1)[..., None, None]
        second = form.moment(weight, x.T)
    else:
        second = form.scaled(_second_moments(form, x, z), counts.reciprocal())
    scatter = form.spread(second, means, counts, -1)
    return {"counts": counts, "means": centre + means, "scatter": scatter}


def _second_moments(form: Form, x: Tensor, z: Tensor) -> Tensor:
    """Σ z x xᵀ for (..., K, N) responsibilities."""
    if not form.matrices:
        size = max(_CELLS // 8 // x.shape[1], 1)  # a large new array costs more than its squares
        blocks = zip(z.split(size, -1), x.split(size), strict=True)
        return functools.reduce(Tensor.add_, (weight @ rows.square() for weight, rows in blocks))
    if x.numel() * x.shape[1] <= _CELLS:
        return (z @ form.outer(x).flatten(1)).unflatten(-1, (x.shape[1], -1))
    sums = []  # a partition gives most rows next to no share in a component
    for weight in z.flatten(0, -2):
        rows = (weight > 1e-9 * weight.max()).nonzero()[:, 0]
        sums.append(form.moment(weight[rows], x[rows].T))
    return torch.stack(sums).unflatten(0, z.shape[:-1])


def blend(form: Form, old: Statistics, new: Statistics, keep: float, add: float) -> Statistics:
    """Those of two sets of rows together. A negative `add` takes rows away."""
    first, second = keep * old["counts"], add * new["counts"]
    counts = (first + second).clamp_min(1e-300)
    share, gap = second / counts, new["means"] - old["means"]
    if form.shared:  # the scatter is pooled, so its shares are those of all rows
        total, (before, after) = (
            counts.sum(),
            (form.merged(s["scatter"], s["counts"]) for s in (old, new)),
        )
        within = before.lerp(after, second.sum() / total)
        scatter = within + form.moment(first * share / total, gap.T)
    else:
        within = form.scaled(old["scatter"], 1 - share) + form.scaled(new["scatter"], share)
        scatter = within + form.scaled(form.outer(gap), share * (1 - share))
    rest = (
        {"rest": keep * old["rest"] + add * new["rest"]} if "rest" in old and "rest" in new else {}
    )
    return {
        "counts": counts,
        "means": old["means"] + share[:, None] * gap,
        "scatter": scatter,
    } | rest
