"""Many split-and-merge moves at once, for a model that is too large to race them.

Each row is given to one component, drawn from its posterior. What a component is worth, and what
a split of it would gain, are then sums over its own rows.
"""

import math
from typing import NamedTuple

import torch
from torch import Tensor

from torchdhem.engine.space import Space
from torchdhem.numerics import exp_in_place, placed
from torchdhem.parameters.theta import Theta
from torchdhem.search.batches import by_label, log_joints, maximum, summarised
from torchdhem.search.partitions import noise, sum_by
from torchdhem.search.pool import Pool

_POWER_STEPS = 4  # of the power method: a cut needs only a rough axis
_MOST_MOVED = 4  # one in this many components may be moved at once
_LOSS_KEPT = 0.7  # the share of a freed component's worth that its neighbours do not make up
_LEAST_HALF = 8  # rows; a split of fewer only fits their noise


class Drawn(NamedTuple):
    """For each row, on the device."""

    label: Tensor
    own: Tensor  # the log-joint under that component
    heir: Tensor  # another, drawn from the rest
    rest: Tensor  # the log-likelihood under those


def rebalanced(
    space: Space, pool: Pool, other: Pool, theta: Theta, by_core: bool, generator: torch.Generator
) -> Theta | None:
    """θ after each component that is worth little has taken half of one that gains more by a split.

    Args:
        other: rows on which the splits are judged too.
        by_core: whether to part a component's core from its tails, or to cut across its main axis.
    """
    k, rows = pool.components, _drawn(pool, theta, generator)
    weight = placed(pool.weight, rows.own.device, rows.own.dtype)
    place = rows.own[:, None] if by_core else placed(pool.raw, weight.device, weight.dtype)
    upper = _along_main_axis(place, weight, rows.label, k, generator) > 0
    sides = torch.stack([upper, ~upper], dim=1).to(weight.dtype)
    halves = summarised(pool, theta, *(by_label(pool, rows.label, side) for side in sides.T))
    children = [maximum(space, theta, half, own_only=True) for half in halves]
    shares = (weight @ sides / weight.sum()).log()

    gain, upper = _split(pool, rows, children, shares)
    if other is not pool:  # a split flatters its own rows by about as much as it fails others
        gain = (gain + _split(other, _drawn(other, theta, generator), children, shares)[0]) / 2
    gain = gain.masked_fill(sum_by(rows.label, sides, k).amin(1) < _LEAST_HALF, -math.inf)
    moves = _paired(gain, *_worth(rows, weight, k))
    if not moves:
        return None
    freed, split = placed(torch.tensor(moves, device="cpu").T, weight.device)

    def moved(part: slice, logits: Tensor) -> Tensor:
        least = torch.finfo(logits.dtype).min
        logits = logits.clamp_min_(least).index_fill_(0, freed, -math.inf)
        z = exp_in_place(logits.sub_(logits.amax(0)))
        z = z.div_(z.sum(0))
        taken = z[split] * (upper[part] & (rows.label[part] == split[:, None]))
        return z.index_copy_(0, split, z[split] - taken).index_copy_(0, freed, taken)

    return maximum(space, theta, summarised(pool, theta, moved)[0])


def _drawn(pool: Pool, theta: Theta, generator: torch.Generator) -> Drawn:
    chance = torch.rand(2, len(pool.weight), generator=generator, device="cpu")
    chance, found = placed(chance, pool.source.device), []

    def draw(logits: Tensor, u: Tensor) -> tuple[Tensor, Tensor]:
        peak = logits.amax(0).nan_to_num_()
        sums = exp_in_place(logits - peak).T.cumsum(1).contiguous()
        label = torch.searchsorted(sums, (u * sums[:, -1])[:, None], right=True)[:, 0]
        return label.clamp_max_(len(logits) - 1), peak + sums[:, -1].log()

    for part, logits in log_joints(pool, theta):
        label = draw(logits, chance[0, part])[0][None]
        own = logits.gather(0, label)[0]
        found.append((label[0], own, *draw(logits.scatter_(0, label, -math.inf), chance[1, part])))
    return Drawn(*map(torch.cat, zip(*found, strict=True)))


def _along_main_axis(
    points: Tensor, weight: Tensor, label: Tensor, k: int, generator: torch.Generator
) -> Tensor:
    """Each row's place on the main axis of its component, from the centre."""
    share = (weight / sum_by(label, weight, k)[label])[:, None]
    offsets = points - sum_by(label, points * share, k)[label]
    along = noise((len(points), 1), points, generator)
    for _ in range(_POWER_STEPS):
        axes = sum_by(label, offsets * (along * share), k)
        axes = axes / axes.abs().amax(1, keepdim=True).clamp_min(1e-30)
        along = axes[label].mul_(offsets).sum(1, keepdim=True)
    return along[:, 0]


def _split(pool: Pool, rows: Drawn, children: list[Theta], shares: Tensor) -> tuple[Tensor, Tensor]:
    """What each component's split gains, and which rows its first child would take."""
    first, second = (
        torch.cat([z.gather(0, rows.label[None, part])[0] for part, z in log_joints(pool, child)])
        + share
        for child, share in zip(children, shares, strict=True)
    )
    # A row that both children fail would go to another component.
    gains = (first.logaddexp(second) - rows.own).maximum((rows.rest - rows.own).clamp_max(0) - 3)
    weight = placed(pool.weight, gains.device, gains.dtype)
    return sum_by(rows.label, gains.nan_to_num(0) * weight, pool.components), first > second


def _worth(rows: Drawn, weight: Tensor, k: int) -> tuple[Tensor, Tensor]:
    """The likelihood that is lost without each component, and the one that would take its rows."""
    lead = (rows.own - rows.rest).clamp(-30, 1e6)
    cost = torch.nn.functional.softplus(lead) / lead.sigmoid()  # over the chance to be drawn
    sizes, n = sum_by(rows.label, weight, k), weight.sum()
    loss = sum_by(rows.label, cost * weight, k) + n * (-(sizes / n).clamp_max(1 - 1e-6)).log1p()
    votes = sum_by(rows.label * k + rows.heir, weight, k * k).view(k, k)
    return loss.masked_fill(sizes == 0, -math.inf), votes.argmax(1)


def _paired(gain: Tensor, loss: Tensor, heir: Tensor) -> list[tuple[int, int]]:
    """Pairs of a component to free and one to split, while the gain is worth the loss."""
    gains, losses, heirs = torch.stack([gain, loss, heir.to(gain.dtype)]).tolist()
    components, used, moves = range(len(gains)), set[int](), []
    targets = iter(sorted(components, key=gains.__getitem__, reverse=True))
    for freed in sorted(components, key=losses.__getitem__)[: max(len(gains) // _MOST_MOVED, 1)]:
        if freed in used:
            continue
        target = next((j for j in targets if j not in used and j != freed), None)
        if target is None or gains[target] <= _LOSS_KEPT * losses[freed]:
            break
        moves.append((freed, target))
        used |= {freed, target, int(heirs[freed])}  # whose worth counted on the freed one
    return moves
