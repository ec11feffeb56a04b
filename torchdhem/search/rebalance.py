"""Many split-and-merge moves at once, for a model that is too large to race them.

Each row is given to one component, drawn from its posterior. What a component is worth, and what
a split of it would gain, are then sums over its own rows.
"""

import functools
import math
from collections.abc import Iterable

import torch
from torch import Tensor
from torch.nn.functional import softplus

from torchdhem.data.labelled import UNKNOWN
from torchdhem.data.sampling import Sample
from torchdhem.engine.space import Space
from torchdhem.models.parts import Statistics
from torchdhem.numerics import exp_in_place, placed, posterior_in_place
from torchdhem.parameters.theta import Theta
from torchdhem.search import batches
from torchdhem.search.batches import by_label, log_joints, summarised
from torchdhem.search.partitions import noise, sum_by
from torchdhem.search.subset import Subset, maximum

_POWER_STEPS = 4  # of the power method: a cut needs only a rough axis
_MOST_MOVED = 4  # one in this many components may be moved at once
_LOSS_KEPT = 0.7  # the share of a freed component's worth that its neighbours do not make up
_LEAST_HALF = 8  # rows; a split of fewer only fits their noise
_GROUP_WORK = 5e7  # multiply-adds, beside which it costs little to set up a pass
_WORST = 3.0  # nats: the most that a split costs a row, beyond the loss of its component


class Allotment:
    """The rows of a mini-batch, each with its component. The arrays are beside θ.

    Attributes:
        label: the component.
        own: the log-joint under it.
        heir: the likeliest other component.
        rest: the log-likelihood under all others.
    """

    def __init__(self, subset: Subset, theta: Theta, generator: torch.Generator) -> None:
        self.subset, self.theta, self.k, found = subset, theta, subset.components, None
        device = subset.source.device
        chance = placed(torch.rand(len(subset.weight), generator=generator, device="cpu"), device)
        for rows, logits in log_joints(subset, theta):
            peak = logits.amax(0)
            sums = exp_in_place(logits - peak).cumsum_(0)
            total = sums[-1].clone()
            label = sums.lt_(chance[rows] * total).sum(0, keepdim=True).long()
            own = logits.gather(0, label.clamp_max_(self.k - 1))[0]
            second = logits.scatter_(0, label, -math.inf).amax(0)
            rest = (total - (own - peak).exp()).clamp_min(0).log().add(peak).maximum(second)
            places = torch.arange(self.k, dtype=logits.dtype, device=device)[:, None]
            heir = logits.eq_(second).mul_(places).amax(0)
            # Into one tensor: small results kept among large temporaries would fragment the heap.
            found = own.new_empty(4, len(chance)) if found is None else found
            found[:, rows] = torch.stack([label[0].to(own.dtype), own, heir, rest])
        assert found is not None, "a batch has rows"
        label, self.own, heir, self.rest = found.to(subset.source.home)
        self.label, self.heir = label.long(), heir.long()
        self.weight = subset.weight.to(label.dtype)
        self.sizes = self.total(torch.ones_like(self.own))

    def total(self, values: Tensor) -> Tensor:
        """(K, ...) weighted sums of (n, ...) values."""
        return sum_by(self.label, values * self.weight.view(-1, *[1] * (values.ndim - 1)), self.k)

    def worth(self) -> Tensor:
        """(K,): the likelihood that would be lost without each component."""
        lead, n = (self.own - self.rest).clamp(-30, 1e6), self.weight.sum()
        lost = self.total(softplus(lead) / lead.sigmoid())  # over the chance to be drawn
        lost += n * (-(self.sizes / n).clamp_max(1 - 1e-6)).log1p()
        return lost

    def heirs(self) -> Tensor:
        """(K,): the component that would take most of each one's rows."""
        votes = sum_by(self.label * self.k + self.heir, self.weight, self.k**2)
        return votes.view(self.k, self.k).argmax(1)

    def main_axis(self, metric: str, generator: torch.Generator) -> Tensor:
        """Each row's place along that of its component, in these coordinates of the subset."""
        points, k = getattr(self.subset, metric), self.k
        device = self.subset.source.device_for(points.numel() * _POWER_STEPS)
        label, points = placed(self.label, device), placed(points, device, self.own.dtype)
        share = placed(self.weight / self.sizes[self.label], device)[:, None]
        offsets = points - sum_by(label, points * share, k)[label]
        along = noise((len(offsets), 1), offsets, generator)
        for _ in range(_POWER_STEPS):
            axes = sum_by(label, offsets * (along * share), k)
            axes = axes / axes.abs().amax(1, keepdim=True).clamp_min(1e-30)
            along = axes[label].mul_(offsets).sum(1, keepdim=True)
        return along[:, 0].to(self.own.device)

    def group(self, components: slice) -> tuple[Tensor | slice, Subset, Tensor]:
        """The rows of some components, as an index and as a subset, and their labels there."""
        if components == slice(0, self.k):
            return slice(None), self.subset, self.label
        rows = ((self.label >= components.start) & (self.label < components.stop)).nonzero()[:, 0]
        rows, subset = rows if len(rows) else rows.new_zeros(1), self.subset
        sample = Sample.of(subset.source.survey.sample.rows(rows), subset.weight[rows], False)
        sample.label = None
        label = (self.label[rows] - components.start).clamp(
            0, components.stop - components.start - 1
        )
        return rows, Subset(subset.space, subset.source, sample), label


def rebalanced(
    subsets: list[Subset], theta: Theta, metric: str, generator: torch.Generator
) -> Statistics | None:
    """The statistics of one or two batches, after each component that is worth little has taken
    half of one that gains more by a split. None if there is no such pair.

    A split is fitted to the first batch, and flatters it by about as much as it fails the second.

    Args:
        metric: the coordinates in which a component is cut across its main axis.
    """
    judges, space = [Allotment(subset, theta, generator) for subset in subsets], subsets[0].space
    rows, doubt = judges[0], functools.partial(batches.doubt, subsets[0])
    upper = rows.main_axis(metric, generator) > 0
    (rough,) = _children(space, [rows], _sides(upper, rows))
    children = _children(space, judges, _sides(rough[0] > rough[1], rows))
    uppers = [first > second for first, second in children]

    def mean(values: Iterable[Tensor]) -> Tensor:
        return torch.stack([*values]).mean(0)

    halves = mean(j.total(_sides(upper, j)) for j, upper in zip(judges, uppers, strict=True))
    gain = mean(map(_gain, judges, children)) + doubt(halves.sum(1)) - doubt(halves).sum(1)
    counts = rows.subset.counts.to(gain.dtype)[:, None] * _sides(uppers[0], rows)
    gain = gain.masked_fill(sum_by(rows.label, counts, rows.k).amin(1) < _LEAST_HALF, -math.inf)
    loss = mean(judge.worth() for judge in judges) - doubt(halves.sum(1))
    moves = _paired(gain, loss, rows.heirs())
    if not moves:
        return None
    # Statistics may depend on θ, so a freed component stands where it is to take its rows.
    order, pairs = torch.arange(rows.k, device=upper.device), rows.label.new_tensor(moves).T
    order[pairs[0]] = pairs[1]
    theta = theta.replace({n: theta[n][order] for n in space.model.component_parameters})
    freed, split = placed(pairs, rows.subset.source.device)
    found = [_moved(j, theta, upper, freed, split) for j, upper in zip(judges, uppers, strict=True)]
    return space.closed_form.blend(found[0], found[1], 0.5, 0.5) if len(found) > 1 else found[0]


def _moved(
    rows: Allotment, theta: Theta, upper: Tensor, freed: Tensor, split: Tensor
) -> Statistics:
    if rows.subset.label is not None:
        upper = upper & (rows.subset.label == UNKNOWN)
    leaving = placed(torch.where(upper, rows.label, -1), split.device)

    def assign(part: slice, logits: Tensor) -> Tensor:
        logits = logits.clamp_min_(torch.finfo(logits.dtype).min).index_fill_(0, freed, -math.inf)
        taken = (leaving[part] == split[:, None]).to(logits.dtype)
        return posterior_in_place(logits, 1 - taken.sum(0)).index_copy_(0, freed, taken)

    return summarised(rows.subset, theta, assign)[0]


def _sides(upper: Tensor, rows: Allotment) -> Tensor:
    return torch.stack([upper, ~upper], dim=1).to(rows.weight.dtype)


def _children(space: Space, judges: list[Allotment], sides: Tensor) -> list[Tensor]:
    """For each judge, the (2, n) log-joints of its rows under the halves of their components,
    which are fitted to the (n, 2) `sides` of the first."""
    found = [judge.own.new_zeros(2, len(judge.own)) for judge in judges]
    first, names = judges[0], space.model.component_parameters
    for components in _groups(space, first):
        groups = [judge.group(components) for judge in judges]
        (rows, subset, label), theta = groups[0], first.theta
        if subset is not first.subset:
            theta = theta.replace({name: theta[name][components] for name in names})
        halves = summarised(
            subset, theta, *(by_label(subset, label, side) for side in sides[rows].T)
        )
        shares = (first.weight[rows] @ sides[rows] / first.weight.sum()).log()
        for i, half in enumerate(halves):
            child = maximum(space, theta, half, own_only=True)
            for into, (rows, subset, label) in zip(found, groups, strict=True):
                index = placed(label, subset.source.device)
                own = [z.gather(0, index[None, part])[0] for part, z in log_joints(subset, child)]
                into[i, rows] = torch.cat(own).to(into) + shares[i]
    return found


def _groups(space: Space, rows: Allotment) -> list[slice]:
    """A family's own pass takes any number of components, so on the host a few at a time are tried
    on their own rows. A device does better with few launches."""
    k, own = rows.k, batches.own_size(space)
    work = len(rows.label) * (own + 32 * k) / (_GROUP_WORK + (space.size - own) ** 1.5)
    count = min(math.ceil(math.sqrt(work)), k) if own and space.parts.fast_pass else 1
    count = count if rows.subset.source.device.type == "cpu" else 1
    return [slice(k * i // count, k * (i + 1) // count) for i in range(count)]


def _gain(rows: Allotment, children: Tensor) -> Tensor:
    """A row that both halves fail would go to another component, which bounds its loss."""
    gains = (children.logsumexp(0) - rows.own).maximum((rows.rest - rows.own).clamp_max(0) - _WORST)
    return rows.total(gains.nan_to_num(0))


def _paired(gain: Tensor, loss: Tensor, heir: Tensor) -> list[tuple[int, int]]:
    """Pairs of a component to free and one to split, while the gain is worth the loss."""
    gains, losses, heirs = torch.stack([gain, loss, heir.to(gain.dtype)]).tolist()
    components, used, moves = range(len(gains)), set[int](), []
    targets = iter(sorted(components, key=gains.__getitem__, reverse=True))
    for freed in sorted(components, key=losses.__getitem__)[: max(len(gains) // _MOST_MOVED, 1)]:
        if freed in used:
            continue
        target = next((j for j in targets if j not in used and j != freed), None)
        if target is None or not gains[target] > _LOSS_KEPT * losses[freed]:
            break
        moves.append((freed, target))
        used |= {freed, target, int(heirs[freed])}  # whose worth counted on the freed one
    return moves
