"""Starts as (K, n) responsibilities, which mean the same to every family."""

import math

import torch
from torch import Tensor

from torchdhem.search.pool import Pool

_MUCH = 3e7  # past this many products an iteration, k-means takes float32 and seeds from fewer rows


def draw(chances: Tensor, count: int, generator: torch.Generator) -> Tensor:
    """Indices, with replacement, in proportion to `chances`; the same on every device."""
    u = torch.rand(count, dtype=torch.float64, generator=generator, device="cpu")
    cumulative = chances.cumsum(0, dtype=torch.float64)
    found = torch.searchsorted(cumulative, u.to(chances.device) * cumulative[-1], right=True)
    return found.clamp_max(len(chances) - 1)


def noise_like(like: Tensor, generator: torch.Generator) -> Tensor:
    return torch.randn(like.shape, generator=generator, device="cpu").to(like)


def k_means(
    points: Tensor, weight: Tensor, k: int, generator: torch.Generator, iterations: int = 8
) -> tuple[Tensor, float]:
    """Labels and inertia, by greedy k-means++ (Arthur and Vassilvitskii, 2007) and Lloyd steps."""
    stride = 1
    if points.numel() * k > _MUCH:
        points, weight = points.float(), weight.float()
        stride = max(len(points) // max(16 * k, 2048), 1)
    centres = _seeds(points[::stride].contiguous(), weight[::stride], k, generator)
    norms, weighted = points.square().sum(1), points * weight[:, None]
    nearest, labels = _distances(centres, points, norms).min(0)
    for _ in range(iterations):
        sizes = weight.new_zeros(k).index_add_(0, labels, weight)[:, None]
        sums = torch.zeros_like(centres).index_add_(0, labels, weighted)
        centres, before = torch.where(sizes > 0, sums / sizes, centres), labels
        nearest, labels = _distances(centres, points, norms).min(0)
        if labels.equal(before):
            break
    return labels, (nearest @ weight).item()


def _seeds(points: Tensor, weight: Tensor, k: int, generator: torch.Generator) -> Tensor:
    norms, centres = points.square().sum(1), points[draw(weight, 1, generator)].repeat(k, 1)
    nearest = _distances(centres[:1], points, norms)[0]
    for j in range(1, k):
        tried = points[draw(weight * nearest, 2 + int(math.log(k)), generator)]
        outcomes = _distances(tried, points, norms).minimum(nearest)
        best = (outcomes @ weight).argmin()
        centres[j], nearest = tried[best], outcomes[best]
    return centres


def _distances(centres: Tensor, points: Tensor, norms: Tensor) -> Tensor:
    squares = norms + centres.square().sum(1, keepdim=True)
    return squares.addmm_(centres, points.T, alpha=-2).clamp_min_(0)


def one_hot(labels: Tensor, k: int) -> Tensor:
    return (labels == torch.arange(k, device=labels.device)[:, None]).double()


def best_k_means(pool: Pool, generator: torch.Generator) -> Tensor:
    """The tightest of a few clusterings of the standardised rows."""
    k = pool.components
    runs = [k_means(pool.standardised, pool.weight, k, generator) for _ in range(3)]
    return one_hot(min(runs, key=lambda run: run[1])[0], k)


def clustered(pool: Pool, index: int, generator: torch.Generator) -> Tensor:
    """k-means in each of three metrics in turn: none of them suits all data."""
    points = getattr(pool, ("standardised", "raw", "whitened")[index % 3])
    # Every other round stops at the seeds, which vary more, and lets a small cluster count fully.
    rough = index // 3 % 2 == 1
    weight = pool.evidence(pool.weight) if rough else pool.weight
    labels, _ = k_means(points, weight, pool.components, generator, 0 if rough else 8)
    return one_hot(labels, pool.components)


def scattered(pool: Pool, generator: torch.Generator) -> Tensor:
    """Broad, overlapping components that lean in random directions: a start for annealing."""
    points = pool.whitened
    directions = noise_like(points.new_empty(pool.components, points.shape[1]), generator)
    return (directions @ points.T / math.sqrt(points.shape[1])).clamp(-8, 8).softmax(0)


def perturbed(log_joint: Tensor, generator: torch.Generator) -> Tensor:
    """A noisy posterior, so that components which annealing has merged can part again."""
    return (log_joint + noise_like(log_joint, generator)).softmax(0)
