"""Starts as (S, K, n) responsibilities, which mean the same to every family."""

import math

import torch
from torch import Tensor

from torchdhem.data.reader import chunk_rows
from torchdhem.numerics import linear
from torchdhem.search.subset import Subset

_SEED_ROWS = 2048  # or 16 for each component: the rows among which k-means++ chooses
_ROUNDS = 32  # the most in which it does so, since each has to wait for the last


def draw(chances: Tensor, count: int, generator: torch.Generator) -> Tensor:
    """(..., count) indices in proportion to (..., n) `chances`; the same on every device."""
    u = torch.rand(
        *chances.shape[:-1], count, dtype=torch.float64, generator=generator, device="cpu"
    )
    cumulative = chances.cumsum(-1)
    found = torch.searchsorted(cumulative, u.to(chances) * cumulative[..., -1:], right=True)
    return found.clamp_max(chances.shape[-1] - 1)


def noise(shape: tuple[int, ...], like: Tensor, generator: torch.Generator) -> Tensor:
    return torch.randn(shape, generator=generator, device="cpu").to(like)


def seeds(points: Tensor, weight: Tensor, k: int, count: int, generator: torch.Generator) -> Tensor:
    """(count, K, columns) centres, by greedy k-means++ (Arthur and Vassilvitskii, 2007).

    Where they are many, a round adds several, and passes over any that is near a better one.
    """
    stride = max(len(points) // max(16 * k, _SEED_ROWS), 1)
    points, weight = points[::stride].contiguous(), weight[::stride].to(points.dtype)
    norms, runs = points.square().sum(1), torch.arange(count, device=points.device)[:, None]

    def distances(rows: Tensor) -> Tensor:
        apart = linear(-2 * points[rows.flatten()], points, norms).unflatten(0, rows.shape)
        return apart.add_(norms[rows].unsqueeze(-1)).clamp_min_(0)

    chosen = [draw(weight, count, generator)]
    nearest, chosen[0] = distances(chosen[0]), chosen[0][:, None]
    for left in range(min(k - 1, _ROUNDS), 0, -1):
        more = math.ceil((k - sum(c.shape[1] for c in chosen)) / left)
        tried = draw(weight * nearest, more * (2 + int(math.log(k))), generator)
        outcomes = distances(tried).clamp_max_(nearest.unsqueeze(1))
        costs = outcomes @ weight
        if more > 1:
            gains = (nearest @ weight).unsqueeze(1) - costs
            apart = outcomes.gather(2, tried[:, None].expand(-1, tried.shape[1], -1))
            apart /= nearest.gather(1, tried)[:, None].clamp_min(1e-30)
            places = costs.argsort(stable=True).argsort()
            costs = -gains * apart.masked_fill(places[:, :, None] >= places[:, None], 1).amin(1)
        best = costs.argsort(stable=True)[:, :more]
        chosen.append(tried.gather(1, best))
        nearest = outcomes[runs, best].amin(1)
    return points[torch.cat(chosen, dim=1)]


def anchored(subset: Subset, points: Tensor, centres: Tensor) -> Tensor:
    """(S, K, columns) centres, of which the first run starts from the means of labelled rows.

    A component that has none takes the centre that is furthest from those before it.
    """
    if subset.label is None or not (counts := subset.known.sum(1, keepdim=True)).any():
        return centres
    first, placed = (
        (subset.known / counts.clamp_min(1)).to(points) @ points,
        counts[:, 0].to(points.device) > 0,
    )
    for component in (~placed).nonzero()[:, 0].tolist():
        first[component] = centres[0, torch.cdist(centres[0], first[placed]).amin(1).argmax()]
        placed[component] = True
    return torch.cat([first[None], centres[1:]])


def nearest_centres(points: Tensor, centres: Tensor) -> tuple[Tensor, Tensor]:
    """For (S, K, columns) centres, (S, n) each: the squared distance less ‖x‖², and the label."""
    flat = centres.flatten(0, 1)
    norms, pulls, size = flat.square().sum(1), -2 * flat, chunk_rows(len(flat), points.device)
    nearest = points.new_empty(len(points), len(centres))
    labels = torch.empty_like(nearest)
    places = torch.arange(centres.shape[1], dtype=points.dtype, device=points.device)
    for rows, least, label in zip(*(t.split(size) for t in (points, nearest, labels)), strict=True):
        distances = linear(rows, pulls, norms).unflatten(1, centres.shape[:2])
        torch.amin(distances, 2, out=least)  # `min` takes three times as long on the host
        torch.amax(distances.eq_(least.unsqueeze(2)).mul_(places), 2, out=label)
    return nearest.T, labels.T.long()


def sum_by(labels: Tensor, values: Tensor, k: int) -> Tensor:
    """(K, ...) sums of (n, ...) values, in the way that repeats to the bit on their device."""
    sums = values.new_zeros(k, *values.shape[1:])
    if values.is_cpu:
        return sums.index_add_(0, labels, values)
    return sums.index_put_((labels,), values, accumulate=True)


def k_means(
    points: Tensor, weight: Tensor, centres: Tensor, iterations: int
) -> tuple[Tensor, Tensor]:
    """Lloyd's steps from (S, K, columns) centres: (S, n) labels, and inertia less a constant."""
    weight = weight.to(points.dtype)
    weighted = torch.cat([points, torch.ones_like(points[:, :1])], dim=1) * weight[:, None]
    nearest, labels = nearest_centres(points, centres)
    for _ in range(iterations):
        sums = _sums(labels, weighted, centres.shape[1])
        centres = torch.where(sums[..., -1:] > 0, sums[..., :-1] / sums[..., -1:], centres)
        nearest, labels = nearest_centres(points, centres)
    return labels, nearest @ weight


def _sums(labels: Tensor, values: Tensor, k: int) -> Tensor:
    if len(labels) == 1:
        return sum_by(labels[0], values, k)[None]
    return one_hot(labels, k, values.dtype) @ values


def one_hot(labels: Tensor, k: int, dtype: torch.dtype = torch.float64) -> Tensor:
    z = labels.new_zeros(len(labels), k, labels.shape[1], dtype=dtype)
    return z.scatter_(1, labels.unsqueeze(1), 1)


def best_k_means(subset: Subset, generator: torch.Generator) -> Tensor:
    """The tightest of a few clusterings of the scaled rows, in which a column counts the more, the
    more of its range it fills. Many rare flags would else outweigh a few columns with clusters."""
    share = (subset.weight / subset.weight.sum()).to(subset.scaled.dtype)
    points = subset.scaled * (share @ subset.scaled.square()).sqrt()
    centres = seeds(points, subset.weight, subset.components, 3, generator)
    if subset.source.survey.labelled_components:  # labels know better than tightness
        centres = anchored(subset, points, centres[:1])
    labels, inertia = k_means(points, subset.weight, centres, 8)
    return one_hot(labels[inertia.argmin(0, keepdim=True)], subset.components)


def clustered(subset: Subset, count: int, generator: torch.Generator) -> Tensor:
    """k-means in each of three metrics: none of them suits all data."""
    labels = []
    for i, metric in enumerate(("raw", "scaled", "whitened")[:count]):
        points, runs = getattr(subset, metric), len(range(i, count, 3))
        centres = anchored(
            subset, points, seeds(points, subset.counts, subset.components, runs, generator)
        )
        # Half stop at their seeds, which vary more.
        for part, iterations in zip(centres.chunk(2), (8, 0), strict=False):
            labels.append(k_means(points, subset.weight, part, iterations)[0])
    return one_hot(torch.cat(labels), subset.components)


def scattered(subset: Subset, count: int, generator: torch.Generator) -> Tensor:
    """Broad, overlapping components that lean in random directions: starts for annealing."""
    points = subset.whitened
    directions = noise((count, subset.components, points.shape[1]), points, generator)
    return (directions @ points.T / math.sqrt(points.shape[1])).clamp(-8, 8).double().softmax(1)
