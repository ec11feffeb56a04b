"""Split-and-merge moves (after Ueda and others, 2000), as changes to the responsibilities.

A move frees a component that the fit can spare, and puts it to work somewhere else.
"""

import torch
from torch import Tensor
from torch.nn.functional import softplus

from torchdhem.numerics import posterior_in_place
from torchdhem.search.partitions import draw, noise
from torchdhem.search.subset import Subset

_LOST = 1e3  # in log-likelihood below a typical row, past which a fit does not explain one
_SURE = 4  # the first moves follow the evidence, and the rest are drawn
_POWER_STEPS = 4  # of the power method: a cut needs only a rough axis
_KINDS, _BIRTH, _ACROSS_AXIS, _ROUND_CORE = 5, 1, 2, 4  # of moves, in turn; the rest cut at random
_MOST_WHITENED = 32  # columns, past which a cut at random ignores the correlations


def neighbours(subset: Subset, log_joint: Tensor, count: int, generator: torch.Generator) -> Tensor:
    """(count, K, n) moves away from the fit with this (K, n) log-joint, the likeliest first."""
    log_joint, k = log_joint.double(), len(log_joint)
    z, turns = log_joint.softmax(0), torch.arange(count, device=log_joint.device)
    share = (
        (z * subset.weight + 1e-300)
        .div_((z @ subset.weight + 1e-290)[:, None])
        .to(subset.scaled.dtype)
    )
    loss, partner = spare_components(subset, log_joint)
    along = main_axes(subset.scaled, share)
    crowded = (bimodality(share, along) * (z @ subset.weight).sqrt()).argsort(descending=True)

    first_drawn = min(k, _SURE, count - 1)
    sure, by_rank = turns < first_drawn, 1 / torch.arange(1, k + 1, device=z.device).double()
    freed = loss.argsort()[draw(by_rank, count, generator).masked_fill(sure, 0)]
    target = crowded[torch.where(sure, turns, draw(by_rank.sqrt(), count, generator))]
    target = torch.where(target == freed, partner[freed], target)

    # The freed component's rows go to whichever fits each next best, or all to one heir.
    is_freed = (torch.arange(k, device=z.device) == freed[:, None]).unsqueeze(-1)
    moved = log_joint.clamp_min(-1e300).masked_fill(is_freed, -torch.inf).softmax(1)
    merging = turns[1::2]
    moved[merging] = z.masked_fill(is_freed[merging], 0)
    moved[merging, partner[freed[merging]]] += z[freed[merging]]

    # It then takes half of the target, cut across its main axis, at random or round its core.
    kind = torch.where(sure, _ACROSS_AXIS, (turns - first_drawn + 1) % _KINDS)[:, None]
    at_random, core = _other_cuts(subset.scaled, share[target], generator)
    half = torch.where(
        kind == _ACROSS_AXIS, along[target] > 0, torch.where(kind == _ROUND_CORE, core, at_random)
    )
    taken = moved[turns, target] * half * (kind != _BIRTH)
    moved[turns, target] -= taken
    # Or else it is born again around a row that the fit explains badly.
    born = _around_misfits(subset, -log_joint.logsumexp(0), count, generator) & (kind == _BIRTH)
    moved *= ~born.unsqueeze(1)
    moved[turns, freed] = taken + born
    return moved


def sheltered(subset: Subset, log_joint: Tensor) -> Tensor | None:
    """(2, K, n): moves for the rows that a fit leaves unexplained, if any, before they tear a
    component from its cluster. They join the lightest one, or have the most spare to themselves."""
    rows = log_joint.logsumexp(0)
    if not (lost := rows < rows.median() - _LOST).any():
        return None
    log_joint = log_joint.double().clamp_min(-1e300).masked_fill(lost, 0)
    freed = spare_components(subset, log_joint)[0].argmin()
    z = torch.stack([log_joint, log_joint.index_fill(0, freed, -torch.inf)]).softmax(1) * ~lost
    z[0, (z[0] @ subset.weight).argmin(), lost] = z[1, freed, lost] = 1
    return z


def spare_components(subset: Subset, log_joint: Tensor) -> tuple[Tensor, Tensor]:
    """For each component, the likelihood lost without it, and the one that it overlaps most."""
    z, weight = posterior_in_place(log_joint.clone()), subset.weight.to(log_joint.dtype)
    (first, second), (best, runner_up) = (top.T for top in log_joint.T.topk(2))
    # 1 − z rounds to 0 for a row that is clearly one component's, so there the gap is used.
    cost = -(-z.clamp_max(0.5)).log1p()
    cost[best, torch.arange(len(best), device=z.device)] = softplus((first - second).clamp_max(1e6))
    n = weight.sum()
    loss = n * (-(z @ weight / n).clamp_max(1 - 1e-6)).log1p() + cost @ weight
    votes = z.new_zeros(len(z), len(z)).index_put_((best, runner_up), weight, accumulate=True)
    return loss, (overlaps(z, weight) + 1e-6 * votes / n).argmax(1)


def overlaps(z: Tensor, weight: Tensor) -> Tensor:
    """(K, K): the cosines between the components' responsibilities, with −1 on the diagonal."""
    overlap = (z * weight) @ z.T
    norms = overlap.diagonal().sqrt().clamp_min(torch.finfo(z.dtype).tiny ** 0.5)
    return (overlap / norms / norms[:, None]).fill_diagonal_(-1)


def main_axes(points: Tensor, share: Tensor) -> Tensor:
    """(K, n): each row's place on each component's main axis, in its standard deviations."""
    centres = share @ points
    distances = (
        points.square().sum(1) - 2 * centres @ points.T + centres.square().sum(1, keepdim=True)
    )
    axes = points[(share * distances).argmax(1)] - centres
    for _ in range(_POWER_STEPS):
        axes = axes / axes.abs().amax(1, keepdim=True).clamp_min(1e-30)
        along = axes @ points.T - (axes * centres).sum(1, keepdim=True)
        axes = (share * along) @ points
    return along / (share * along.square()).sum(1, keepdim=True).sqrt().clamp_min(1e-15)


def bimodality(share: Tensor, along: Tensor) -> Tensor:
    """(K,): how unlike one Gaussian each component looks, by Pearson's skewness² − kurtosis."""
    along = along.clamp(-1e3, 1e3)
    cubes = share * along**3
    return (cubes.sum(1).square() - (cubes * along).sum(1) + 3).abs().clamp_max(2)


def _other_cuts(points: Tensor, share: Tensor, generator: torch.Generator) -> tuple[Tensor, Tensor]:
    """(S, n) masks of one side of a random plane, and of the core, for (S, n) shares of rows."""
    centres, d = share @ points, points.shape[1]
    if d > _MOST_WHITENED:
        scales = (share @ points.square() - centres.square()).clamp_min(0) + 1e-6 * points.var(0)
        scales = torch.where(scales > 0, scales.rsqrt(), 0)
        direction = noise(scales.shape, points, generator) * scales / d**0.5
        position = direction @ points.T - (direction * centres).sum(1, keepdim=True)
        radii = scales.square() @ points.square().T - 2 * (scales.square() * centres) @ points.T
    else:
        offsets = points.T - centres.unsqueeze(-1)
        covariances = (offsets * share.unsqueeze(1)) @ offsets.mT
        diagonal = covariances.diagonal(dim1=1, dim2=2)
        diagonal += 1e-6 * diagonal.mean(1, keepdim=True) + 1e-30
        white = torch.linalg.solve_triangular(
            torch.linalg.cholesky_ex(covariances).L, offsets, upper=False
        )
        direction = torch.nn.functional.normalize(
            noise((len(share), 1, d), points, generator), dim=2
        )
        position, radii = (direction @ white).squeeze(1), white.square().sum(1)
    shoulder = 0.5 * noise((len(share), 1), points, generator)  # which can be cut from a hump too
    return position > shoulder, radii < (share * radii).sum(1, keepdim=True)


def _around_misfits(
    subset: Subset, surprise: Tensor, count: int, generator: torch.Generator
) -> Tensor:
    """(count, n) masks of the rows nearest to one that the fit explains badly."""
    points, k = subset.scaled, subset.components
    centres = points[draw((surprise - surprise.median()).clamp(0, 1e6).square(), count, generator)]
    distances = points.square().sum(1) - 2 * centres @ points.T
    rows = min(max(len(points) // (8 * k), 3 * points.shape[1] + 3), len(points) // k)
    return distances <= distances.kthvalue(max(rows, 1), dim=1, keepdim=True).values
