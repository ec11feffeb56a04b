"""Mini-batches of a sample, and work on one that keeps no array of rows × components."""

from collections.abc import Callable, Iterator

import torch
from torch import Tensor

from torchdhem.data.fields import take
from torchdhem.data.labelled import UNKNOWN, ruled_out
from torchdhem.data.sampling import Sample
from torchdhem.data.source import Chunk, Source
from torchdhem.engine.passes.dense import kernel_at
from torchdhem.engine.space import Space
from torchdhem.models.parts import Statistics
from torchdhem.numerics import placed
from torchdhem.parameters.theta import Theta
from torchdhem.search import partitions
from torchdhem.search.subset import Subset, partitions_of, start_from

FEW = 64  # components, up to which a better start is worth more than moves
_HEAVY = 4  # times the weight of a batch's typical row
_TRACE = 1e-25  # of each row in every component, so that none has no statistics
_LLOYD_STEPS = 4
_SEEDING = 16  # one of which is about as much work as so many rounds of k-means++
_ALIKE = 4.0  # columns whose ranges differ by less than this factor need no scaling
_MOST_WHITENED = 16  # columns; in more, whitening hides clusters among the noise

# (K, rows) responsibilities for some rows, from their log-joints, which it may overwrite.
Assign = Callable[[slice, Tensor], Tensor]


def mini_batches(space: Space, source: Source, rows: int, in_all: int) -> list[Subset]:
    """A sample in parts of about so many rows, each of which stands for all the data.

    Heavy rows are in every one, and so are labelled rows if they are few.
    """
    sample = source.survey.reserve.sample(in_all)
    count = round(len(sample.weight) / rows)
    if count <= 1:
        return [_rough(Subset(space, source, sample))]
    heavy = sample.weight > _HEAVY * source.survey.weight / rows
    if sample.label is not None and (sample.label != UNKNOWN).sum() <= rows // _HEAVY:
        heavy |= sample.label != UNKNOWN
    common, rest = heavy.nonzero()[:, 0], (~heavy).nonzero()[:, 0]
    size = (len(rest) // count + len(common)) // 16 * 16 - len(common)  # which folds into blocks
    subsets = []
    for part in rest[: count * size].view(count, size):
        weight = sample.weight[part] * (sample.weight[rest].sum() / sample.weight[part].sum())
        batch = sample.rows(torch.cat([common, part]))
        weight = torch.cat([sample.weight[common], weight])
        subsets.append(_rough(Subset(space, source, Sample.of(batch, weight, complete=False))))
    return subsets


def _rough(subset: Subset) -> Subset:
    subset.source.rough = True
    return subset


def log_joints(subset: Subset, theta: Theta) -> Iterator[tuple[slice, Tensor]]:
    """Chunk by chunk, (K, rows), on the device. They may lack a term that components share."""
    kernel = kernel_at(subset.space, subset.source, theta)
    for chunk in subset.source.chunks(kernel.width):
        yield _labelled(chunk, kernel.log_joint(kernel.encode(chunk.batch)))


def _labelled(chunk: Chunk, logits: Tensor) -> tuple[slice, Tensor]:
    if chunk.label is not None:
        logits = logits.masked_fill(ruled_out(chunk.label, len(logits)), -torch.inf)
    return slice(chunk.first_row, chunk.first_row + logits.shape[1]), logits


def summarised(subset: Subset, theta: Theta, *assigns: Assign) -> list[Statistics]:
    """The statistics under each way to assign the rows, in one pass at θ."""
    kernel = kernel_at(subset.space, subset.source, theta)
    softness = partitions_of(subset.space).softness

    def visit(chunk: Chunk) -> list[Tensor]:
        coded, sums = kernel.encode(chunk.batch), []
        rows, logits = _labelled(chunk, kernel.log_joint(coded))
        for assign in assigns:
            z = assign(rows, logits)
            z = z.lerp_(z.mean(0), softness) if softness else z
            sums += kernel.collect(coded, z if chunk.weight is None else z.mul_(chunk.weight.to(z)))
        return sums

    sums = subset.source.total(visit, kernel.width)
    size = len(sums) // len(assigns)
    return [kernel.finish(sums[first : first + size]) for first in range(0, len(sums), size)]


def by_label(subset: Subset, labels: Tensor, share: Tensor | None = None) -> Assign:
    """Each row, or a share of it, to one component."""
    labels = placed(labels, subset.source.device)
    share = None if share is None else placed(share + _TRACE, labels.device)

    def assign(rows: slice, logits: Tensor) -> Tensor:
        z = torch.full_like(logits, _TRACE)
        if share is None:
            return z.scatter_(0, labels[None, rows], 1)
        return z.scatter_(0, labels[None, rows], share[None, rows].to(z.dtype))

    return assign


def doubt(subset: Subset, sizes: Tensor) -> Tensor:
    """By how much more than a large one a small component overstates its likelihood on new rows.

    With p parameters, which it takes m rows to determine, that is p · m / (n − m) for n rows
    (Hurvich and Tsai, 1989).
    """
    space, survey = subset.space, subset.source.survey
    p = space.degrees_of_freedom * (own_size(space) or space.size) / space.size / subset.components
    m = 2 * p / subset.source.row_width
    return survey.unit * p * m / (sizes / survey.unit - m).clamp_min(m / 16)


def own_size(space: Space) -> int:
    return sum(space.slots[name].raw.numel() for name in space.model.component_parameters)


def metrics_of(subset: Subset) -> list[str]:
    """The coordinates of the subset that are worth a clustering each."""
    extent = subset.extent[subset.extent > 0]
    unlike = len(extent) > 0 and bool(extent.max() > _ALIKE * extent.quantile(0.1))
    whitens = 1 < len(extent) <= _MOST_WHITENED and subset.components <= FEW
    return ["raw", *["scaled"] * unlike, *["whitened"] * whitens]


def k_means_start(
    subset: Subset, origin: Theta, metric: str, k: int, generator: torch.Generator
) -> Theta:
    """The M-step for a clustering, which is done on the device where that pays."""
    space, source = subset.space, subset.source
    own = getattr(subset, metric)
    points = placed(own, source.device_for(own.numel() * k / _SEEDING))
    counts = placed(subset.counts, points.device, points.dtype)
    centres = partitions.anchored(subset, points, partitions.seeds(points, counts, k, 1, generator))
    points, centres = placed(points, source.device), placed(centres, source.device)
    weight = placed(subset.weight, source.device, points.dtype)
    labels = partitions.k_means(points, weight, centres, _LLOYD_STEPS)[0][0]
    if subset.label is not None:
        known = placed(subset.label, source.device)
        labels = torch.where(known == UNKNOWN, labels, known.long())
    # A pass is accurate at a θ that suits the rows, as one does whose components are all alike.
    some = slice(None, None, max(len(subset.weight) // (4 * source.row_width + 64), 1))
    few = Subset(space, source, Sample(take(subset.batch, some), subset.weight[some], False))
    z = few.weight.new_full((1, subset.components, len(few.weight)), 1 / subset.components)
    (alike,) = few.fitted(space, z, origin)
    if k != subset.components:
        alike = alike.replace({n: alike[n][[0] * k] for n in space.model.component_parameters})
    return start_from(space, alike, lambda at: summarised(subset, at, by_label(subset, labels))[0])
