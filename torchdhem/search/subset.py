"""The rows on which starts are tried: a bounded sample, whole on one rank."""

import functools
import math
from collections.abc import Callable

import torch
from torch import Tensor

from torchdhem.data.fields import Batch, each_field, work_dtype
from torchdhem.data.labelled import UNKNOWN, ruled_out
from torchdhem.data.sampling import Sample
from torchdhem.data.source import Chunk, Source
from torchdhem.engine.estep import Recomputed
from torchdhem.engine.passes.dense import kernel_at
from torchdhem.engine.solver.mstep import QuasiNewton
from torchdhem.engine.space import Space
from torchdhem.engine.stopping import count_components
from torchdhem.models.evaluation import evaluate
from torchdhem.models.parts import Partitions, Statistics
from torchdhem.numerics import placed, posterior_in_place
from torchdhem.ownership import ours
from torchdhem.parameters.theta import Theta

_EXACT_CELLS = 2**17  # past this many, rows are clustered in float32
_MOST_WHITENED = 512  # columns, past which the eigendecomposition costs more than it helps


class Subset:
    """A sample beside θ, with the coordinates in which its rows are clustered."""

    def __init__(self, space: Space, source: Source, sample: Sample, starts: int = 1) -> None:
        self.space, self.model, self.complete = space, space.model, sample.complete
        self.source = source.over(sample, members=starts)
        self.batch: Batch = each_field(lambda field: field.to(source.home), sample.batch)
        self.weight, survey = sample.weight.to(source.home), source.survey
        self.label = None if sample.label is None else sample.label.to(source.home)
        # A sum over the weighted rows, times `scale`, is evidence from as many rows as are here.
        self.scale = 1 / survey.unit if self.complete else len(self.weight) / survey.weight
        # A row that was sampled for its rarity weighs little, but is a whole observation.
        self.counts = (self.weight * self.scale).clamp_min(0 if self.complete else 1)

    @functools.cached_property
    def components(self) -> int:
        return count_components(self.space, self.source)

    @functools.cached_property
    def known(self) -> Tensor:
        """(K, n): 1 where a row is labelled as a component's own, and else 0."""
        assert self.label is not None, "only labelled data gets here"
        return (~ruled_out(self.label, self.components) & (self.label != UNKNOWN)).double()

    def log_joint(self, theta: Theta) -> Tensor:
        """(K, n), at a single θ."""
        source, model, whole = self.source, self.space.working_on(self.source), None
        with model.at(theta.to(source.device)):
            for chunk in source.chunks(model.work_width(source.spare_row())):
                part = evaluate(model, chunk.batch).T
                # Small results that were kept among large temporaries would fragment the heap.
                whole = part.new_empty(len(part), len(self.weight)) if whole is None else whole
                whole.narrow(1, chunk.first_row, part.shape[1]).copy_(part)
        assert whole is not None, "a subset has rows"
        return whole.to(source.home)

    def sizes(self, space: Space, theta: Theta) -> Tensor:
        """(..., K): the rows that each component explains."""
        if space.parts.fast_pass is None:
            return self.log_joint(theta).double().softmax(0) @ self.counts
        kernel = kernel_at(space, self.source, theta)

        def visit(chunk: Chunk) -> list[Tensor]:
            logits = kernel.log_joint(chunk.remember(kernel.key, kernel.encode))
            counts = self.counts.narrow(0, chunk.first_row, logits.shape[-1])
            return [posterior_in_place(logits, placed(counts, logits.device, logits.dtype)).sum(-1)]

        return self.source.total(visit, kernel.width, passes=0)[0]

    def fitted(self, space: Space, z: Tensor, origin: Theta) -> list[Theta]:
        """The M-step for each of (S, K, n) responsibilities, whatever the constraints.

        Where that takes an iteration, it starts from `origin`.
        """
        parts, starts = space.parts, partitions_of(space)
        z = _agreeing(z, self.known) if self.label is not None else z
        z = z * (1 - starts.softness) + starts.softness / z.shape[1] if starts.softness else z
        z = (z + 1e-6 * (z.sum(2, keepdim=True) == 0)).mul_(self.weight).mT  # none stays empty

        def under(z: Tensor, start: Theta) -> Theta:
            return start_from(
                space, start, lambda at: space.closed_form.statistics(at, self.batch, z)
            )

        if parts.fast_pass is not None:
            return under(z, Theta.stack([origin] * len(z))).members()
        if parts.closed_form is not None:
            return [under(part.to(work_dtype(self.batch)), origin) for part in z]
        if starts.guess is not None and parts.derivatives is not None:
            return [origin.replace(starts.guess(self.batch, part)) for part in z]
        tolerance = 1e-4 * self.source.survey.weight
        return [
            QuasiNewton()(_Given(space, self.source, origin, part), 0.0, tolerance) for part in z
        ]

    @functools.cached_property
    def raw(self) -> Tensor:
        """(n, columns): the model's own coordinates, centred."""
        points = ours(self.model).embed(self.batch)
        if trimmed := int(len(points) * partitions_of(self.space).trimmed / self.components):
            ends = (points.kthvalue(i, 0).values for i in (1 + trimmed, len(points) - trimmed))
            points = points.clamp(*ends)
        points = points - points[0]  # which leaves a constant column exactly 0
        points = points.double() if points.numel() <= _EXACT_CELLS else points.float()
        return points.sub_((self.weight / self.weight.sum()).to(points.dtype) @ points)

    @functools.cached_property
    def extent(self) -> Tensor:
        return self.raw.amax(0) - self.raw.amin(0)

    @functools.cached_property
    def scaled(self) -> Tensor:
        """Each column by its range. Its standard deviation would magnify one that seldom varies."""
        return self.raw / torch.where(self.extent > 0, self.extent, 1)

    @functools.cached_property
    def whitened(self) -> Tensor:
        points, share = self.scaled, (self.weight / self.weight.sum()).to(self.raw.dtype)
        spread = (share @ points.square()).sqrt()
        points = points / torch.where(spread > 0, spread, 1)
        if points.shape[1] > min(len(points) // 2, _MOST_WHITENED):
            return points  # too few rows to say what white is
        values, vectors = torch.linalg.eigh((points.T * share) @ points)
        least = 1e3 * torch.finfo(points.dtype).eps + 1e-9
        return points @ (vectors * torch.where(values > least, values.rsqrt(), 0))


def partitions_of(space: Space) -> Partitions:
    return space.parts.starts if isinstance(space.parts.starts, Partitions) else Partitions()


def maximum(space: Space, theta: Theta, statistics: Statistics, own_only: bool = False) -> Theta:
    """The M-step within the safeguard alone. With `own_only`, shared parameters stay as in θ."""
    values = space.closed_form.maximize(theta, statistics)
    names = own_only and space.model.component_parameters or values
    values = {name: values[name].double() for name in names if name in values}
    return space.confined(theta.replace(values), project=False)[0]


def start_from(space: Space, theta: Theta, statistics: Callable[[Theta], Statistics]) -> Theta:
    """The start for some responsibilities, whose `statistics` may depend on θ."""
    how = partitions_of(space)
    for _ in range(how.m_steps):
        theta = maximum(space, theta, statistics(theta))
        theta = theta.replace({n: torch.full_like(theta[n], v) for n, v in how.cautious.items()})
    return theta


def _agreeing(z: Tensor, known: Tensor) -> Tensor:
    """(S, K, n) responsibilities, with each cluster named after the labels that it holds most of,
    the clearest first, and with each labelled row in its own component."""
    starts, k = torch.arange(len(z), device=z.device), len(known)
    votes = known.to(z.dtype) @ z.mT + 1e-9 * torch.eye(k, device=z.device)  # a tie changes nothing
    order = starts.new_empty(len(z), k)
    for _ in range(k):
        best = votes.flatten(1).argmax(1)
        name, cluster = best // k, best % k
        order[starts, name] = cluster
        votes[starts, name], votes[starts, :, cluster] = -1, -1
    return torch.where(known.any(0), known.to(z.dtype), z[starts[:, None], order])


class _Given(Recomputed):
    """Q under given (n, K) responsibilities."""

    def __init__(self, space: Space, source: Source, theta: Theta, z: Tensor) -> None:
        super().__init__(space, source, theta, 1.0)
        self.z, self.resolution = z, 1e-7 * self.n

    def posterior(self, chunk: Chunk) -> Tensor:
        possible = self.log_joint(chunk, self.theta) > -math.inf
        z = self.z[chunk.first_row : chunk.first_row + len(possible)]
        return placed(z, possible.device) * possible
