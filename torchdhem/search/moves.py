"""Split-and-merge moves (after Ueda and others, 2000), as changes to the responsibilities.

A move frees a component that the fit can spare, and puts it to work somewhere else.
"""

import itertools
from collections.abc import Iterator

import torch
from torch import Tensor

from torchdhem.search.partitions import draw, noise_like
from torchdhem.search.pool import Pool


def neighbours(pool: Pool, log_joint: Tensor, generator: torch.Generator) -> Iterator[Tensor]:
    """Endless moves away from the fit with this (K, n) log-joint, the most promising first."""
    z, k = log_joint.softmax(0), len(log_joint)
    spare, partner = _spare_components(pool, z)
    crowded = sorted(range(k), key=lambda j: -_two_humps(pool, z[j]))
    surprise = -log_joint.logsumexp(0)
    by_rank = 1 / torch.arange(1, k + 1, dtype=torch.float64, device="cpu")
    for turn in itertools.count():
        first = turn < min(k, 4)
        freed = spare[0 if first else int(draw(by_rank, 1, generator))]
        target = crowded[turn if first else int(draw(by_rank.sqrt(), 1, generator))]
        target = partner[freed] if target == freed else target
        moved = _free(log_joint, z, freed, partner[freed] if turn % 2 else None)
        kind = "axis" if first else ("random", "birth", "axis", "random", "core")[turn % 5]
        if kind == "birth":
            taken = _around_a_misfit(pool, surprise, k, generator)
            moved *= ~taken
            moved[freed] = taken
        else:
            moved[freed] = moved[target] * _half(pool, moved[target], kind, generator)
            moved[target] -= moved[freed]
        yield moved


def _spare_components(pool: Pool, z: Tensor) -> tuple[list[int], list[int]]:
    """The components by the likelihood lost without them, and the one that each overlaps most."""
    n = pool.weight.sum()
    shares = (z @ pool.weight / n).clamp_max(1 - 1e-9)
    loss = n * (-shares).log1p() - (-z.clamp_max(1 - 1e-9)).log1p() @ pool.weight
    overlap = (z * pool.weight) @ z.T
    norms = overlap.diagonal().sqrt().clamp_min(1e-150)
    overlap = (overlap / norms / norms[:, None]).fill_diagonal_(-1)
    return loss.argsort().tolist(), overlap.argmax(1).tolist()


def _free(log_joint: Tensor, z: Tensor, freed: int, heir: int | None) -> Tensor:
    """Give a component's rows to one heir, or else each row to whichever fit it next best."""
    if heir is None:
        rest = log_joint.clamp_min(-1e300)
        rest[freed] = -torch.inf
        return rest.softmax(0)
    merged = z.clone()
    merged[heir] += z[freed]
    merged[freed] = 0
    return merged


def _members(pool: Pool, z: Tensor) -> tuple[Tensor, Tensor, Tensor]:
    """The rows that a component has a part in, their shares of it, and their centred points."""
    rows = (z >= 1e-3 * z.max()).nonzero()[:, 0]
    share = z[rows] * pool.weight[rows] + 1e-300
    share, points = share / share.sum(), pool.standardised[rows]
    return rows, share, points - share @ points


def _along_main_axis(share: Tensor, points: Tensor) -> Tensor:
    position = points @ points[(share * points.square().sum(1)).argmax()]
    for _ in range(6):
        position = points @ ((share * position) @ points)
        position = position / position.abs().max().clamp_min(1e-300)
    return position


def _two_humps(pool: Pool, z: Tensor) -> float:
    """Evidence that a component covers two clusters: Pearson's skewness² − kurtosis, scaled."""
    rows, share, points = _members(pool, z)
    position = _along_main_axis(share, points)
    position = position / (share @ position.square()).sqrt().clamp_min(1e-30)
    excess = (share @ position**3).square() - share @ position**4 + 3
    return (excess.abs().clamp_max(2) * (z[rows] @ pool.weight[rows]).sqrt()).item()


def _half(pool: Pool, z: Tensor, kind: str, generator: torch.Generator) -> Tensor:
    """An (n,) mask that cuts a component across its main axis, a random one, or round its core."""
    rows, share, points = _members(pool, z)
    if kind == "axis":
        position = _along_main_axis(share, points)
    else:
        covariance = (points.T * share) @ points
        covariance.diagonal().add_(1e-6 * covariance.diagonal().mean() + 1e-300)
        root = torch.linalg.cholesky_ex(covariance).L
        white = torch.linalg.solve_triangular(root, points.T, upper=False)
        if kind == "core":
            position = share @ white.square().sum(0) - white.square().sum(0)
        else:  # off centre too, so that a shoulder can be cut from a hump
            direction = noise_like(white[:, 0], generator)
            position = direction @ white / direction.norm() - 0.5 * noise_like(z[0], generator)
    return torch.zeros_like(z, dtype=torch.bool).index_put_((rows,), position > 0)


def _around_a_misfit(pool: Pool, surprise: Tensor, k: int, generator: torch.Generator) -> Tensor:
    """An (n,) mask of the rows nearest to one that the fit explains badly."""
    points = pool.standardised
    seed = draw((surprise - surprise.median()).clamp(0, 1e6).square(), 1, generator)
    distance = (points - points[seed]).square().sum(1)
    rows = min(max(len(points) // (8 * k), 3 * points.shape[1] + 3), len(points) // k)
    return distance <= distance.kthvalue(max(rows, 1)).values
