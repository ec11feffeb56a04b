"""A start for each of a stack of problems.

All problems use the same random numbers, so none depends on its place in the stack or its padding.
"""

from collections.abc import Collection
from typing import Any

import torch
from torch import Tensor

from torchdhem.data.fields import Batch
from torchdhem.data.sampling import Sample
from torchdhem.data.source import Source
from torchdhem.engine.space import Space
from torchdhem.fitting.many.problems import Problems
from torchdhem.fitting.many.stack import mapped
from torchdhem.models.evaluation import log_joint_of
from torchdhem.models.parts import Proposals
from torchdhem.ownership import ours
from torchdhem.parameters.theta import Theta
from torchdhem.search.start import is_started

_CLUSTERINGS, _LLOYD_STEPS = 3, 3  # few, since EM goes on where k-means stops
_TIE = 1e-9  # between distances of order 1: rounding is not to decide, as on discrete data it would


def stacked_start(
    space: Space, source: Source, problems: Problems, seed: int, kept: Collection[str]
) -> Theta:
    """The counterpart of `quick_start`. The `kept` parameters are the model's own."""
    (batch, weight), how, model = problems.to(source.home), space.parts.starts, space.model
    count, generator, own = len(weight), torch.Generator().manual_seed(seed), space.read()
    origin = Theta({n: v.expand(count, *v.shape) for n, v in own.items()}, batch=count)
    given = {name: origin[name] for name in kept}
    if is_started(space, kept):
        return origin
    if isinstance(how, Proposals):

        def draw(rows: Batch, weights: Tensor) -> Any:
            return how.draw(Sample(rows, weights, complete=True), generator)

        return origin.replace(torch.vmap(draw, randomness="same")(batch, weight) | given)

    def fitted(z: Tensor) -> Theta:
        z = z * (1 - how.softness) + how.softness / z.shape[1]
        z = (z + 1e-6 * (z @ weight.unsqueeze(-1) == 0)) * weight.unsqueeze(1)  # none stays empty
        statistics = mapped(space.closed_form.statistics, origin, batch, z.mT)
        return origin.replace(space.closed_form.maximize(origin, statistics) | given)

    def log_joint(theta: Theta, rows: Batch) -> Tensor:
        with model.at(theta):
            return log_joint_of(model, rows).T

    k = len(log_joint(own, source.survey.sample.batch))
    if how.location not in kept:
        return fitted(_k_means(torch.vmap(ours(model).embed)(batch), weight, k, generator))
    # A row goes to the likeliest location, under the spread of all rows.
    alike = fitted(weight.new_full((count, k, weight.shape[1]), 1 / k))
    return fitted(_nearest(-mapped(log_joint, alike, batch))[0])


def _nearest(distances: Tensor) -> tuple[Tensor, Tensor]:
    """For (..., K, N) distances: responsibilities, in which ties share a row, and the least."""
    least = distances.amin(-2, keepdim=True)
    z = torch.le(distances, least + _TIE, out=torch.empty_like(distances))
    return z.div_(z.sum(-2, keepdim=True)), least.squeeze(-2)


def _k_means(points: Tensor, weight: Tensor, k: int, generator: torch.Generator) -> Tensor:
    """(B, K, N): the tightest of a few clusterings from k-means++, of (B, N, columns) points."""
    problems, weight = torch.arange(len(points), device=points.device), weight.unsqueeze(1)
    points = points - weight @ points / weight.sum(2, keepdim=True)
    extent = points.amax(1, keepdim=True) - points.amin(1, keepdim=True)
    points = points / torch.where(extent > 0, extent, 1)
    norms = points.square().sum(2).unsqueeze(1)

    def distances(centres: Tensor) -> Tensor:  # less each row's own ‖x‖²
        return torch.baddbmm(centres.square().sum(2, keepdim=True), centres, points.mT, alpha=-2)

    seeds, nearest = list[Tensor](), torch.ones_like(weight).expand(-1, _CLUSTERINGS, -1)
    draws = torch.rand(k, _CLUSTERINGS, 1, dtype=torch.float64, generator=generator, device="cpu")
    for u in draws.to(points.device):
        cumulative = (weight * nearest).cumsum(2)
        rows = (cumulative < u * cumulative[..., -1:]).sum(2)
        seeds.append(points[problems[:, None], rows])
        to_new = (distances(seeds[-1]) + norms).clamp_min(0)
        nearest = to_new if len(seeds) == 1 else nearest.minimum(to_new)
    centres = torch.stack(seeds, dim=2).flatten(1, 2)
    weighted = torch.cat([points, torch.ones_like(norms).mT], dim=2) * weight.mT
    for _ in range(_LLOYD_STEPS):
        sums = _nearest(distances(centres).unflatten(1, (-1, k)))[0].flatten(1, 2) @ weighted
        centres = torch.where(sums[..., -1:] > 0, sums[..., :-1] / sums[..., -1:], centres)
    z, least = _nearest(distances(centres).unflatten(1, (-1, k)))
    # Rounding is not to choose between runs that differ only in the order of their clusters.
    handicap = 1 + _TIE * torch.arange(_CLUSTERINGS, dtype=torch.float64, device=points.device)
    inertia = ((least + norms) * weight).sum(2) * handicap
    return z[problems, inertia.argmin(1)]
