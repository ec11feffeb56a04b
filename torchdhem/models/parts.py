"""The optional parts of a family, each of which spares the engine some work.

A model makes its `Parts` anew for each run, so whatever they learn about the data belongs to that
run. Their methods are pure functions of θ.
"""

from collections.abc import Callable, Mapping
from dataclasses import dataclass, field
from typing import Any, NamedTuple, Protocol

import torch
from torch import Tensor

from torchdhem.data.fields import Batch
from torchdhem.data.sampling import Sample
from torchdhem.data.source import Source
from torchdhem.models.basis import Basis
from torchdhem.models.exact import Term
from torchdhem.models.pairs import Pairs
from torchdhem.parameters.theta import Theta, Values

Statistics = dict[str, Tensor]


class ClosedForm(Protocol):
    """Sufficient statistics, from which Q is read and maximised at no cost in N."""

    def statistics(self, theta: Theta, batch: Batch, z: Tensor) -> Statistics:
        """Sums over the rows under (N, K) responsibilities, which include the rows' weights."""

    def expected(self, theta: Theta, statistics: Statistics) -> Tensor:
        """Q(θ) = Σ z · log_joint, with all constants."""

    def maximize(self, theta: Theta, statistics: Statistics) -> Values:
        """The maximum of Q, whatever the constraints. An iteration for it may start at θ."""

    def blend(self, old: Statistics, new: Statistics, keep: float, add: float) -> Statistics:
        """The statistics of two sets of rows together, weighted by `keep` and `add`."""


Within = Callable[[str, Tensor, Term], Tensor]


class ExactStep(Protocol):
    """The maximum of Q under constraints, one parameter after another (Meng and Rubin, 1993)."""

    def __call__(self, theta: Theta, statistics: Statistics, within: Within, /) -> Values:
        """`within(name, free maximum, term)` gives a parameter's maximum under its constraints."""


class Derivatives(Protocol):
    """For a family without sufficient statistics: sums that hold at one θ only."""

    def __call__(self, theta: Theta, batch: Batch, z: Tensor) -> Statistics:
        """Q(θ) as "q", and whatever `Information` needs, as sums over the rows."""


class Information(Protocol):
    """Newton steps in the natural parameters, which keep to constraints without autograd."""

    def score(self, theta: Theta, statistics: Statistics) -> Values:
        """The gradient of Q in each natural parameter."""

    def solve(self, theta: Theta, statistics: Statistics, vectors: Values, free: Values) -> Values:
        """The inverse information of Q times (B, ...) vectors.

        `free` has a mask for each parameter with fixed entries, and those come back 0.
        """

    def move(self, theta: Theta, step: Values) -> Values:
        """The natural parameters after a step, which may be bent at second order."""


class Kernel:
    """The work on a chunk of rows at one θ, in (..., K, rows) layout."""

    dtype = torch.float64  # of the work
    width = 1  # the working numbers of a row, which size the chunks
    key: Any = None  # kernels with equal keys encode alike, so may share the result
    folds = False  # whether it takes rows in blocks, on a leading axis that its outputs keep
    sparse = False  # whether it has `collect_pairs`, for a single θ and rows that are not folded
    magnitude = 0.0  # the size of the terms that cancel in a row's log-joint
    conditioning = 0.0  # how far the rounding of the parameters is magnified in it

    def encode(self, batch: Batch) -> Any:
        """The work that `log_joint` and `collect` share."""
        return batch

    def log_joint(self, coded: Any) -> Tensor:
        """A new (..., K, rows) tensor, which the caller overwrites."""
        raise NotImplementedError

    def collect(self, coded: Any, z: Tensor) -> list[Tensor]:
        """Sums over the rows, under weighted (..., K, rows) responsibilities."""
        raise NotImplementedError

    def collect_pairs(self, coded: Any, z: Pairs) -> list[Tensor]:
        """The same sums, under responsibilities of which most are 0."""
        raise NotImplementedError

    def finish(self, sums: list[Tensor]) -> Statistics:
        """The statistics, from what `collect` gave over all the data."""
        raise NotImplementedError

    def correction(self, sums: list[Tensor]) -> Tensor | float:
        """What must be added to the log-likelihood that the log-joints gave."""
        return 0.0


class StatisticsKernel(Kernel):
    """One whose sums are those of a closed form's `statistics`."""

    def __init__(self, form: ClosedForm, theta: Theta, source: Source) -> None:
        self.form, self.theta, self.dtype = form, theta.to(source.device), source.work_dtype

    def collect(self, coded: Batch, z: Tensor) -> list[Tensor]:
        statistics = self.form.statistics(self.theta, coded, z.mT)
        self._names = list(statistics)
        return list(statistics.values())

    def finish(self, sums: list[Tensor]) -> Statistics:
        return dict(zip(self._names, sums, strict=True))


class FastPass(Protocol):
    """A pass of the family's own. It, the closed form and the safeguard take a batch of θ."""

    def __call__(self, theta: Theta, source: Source, /) -> Kernel: ...


class Safeguard(Protocol):
    """A limit that keeps the likelihood bounded."""

    def confine(self, theta: Theta) -> Values:
        """Replacements for the parameters that have passed the limit."""

    def report(self, theta: Theta) -> list[str]:
        """A sentence for each limit on which θ rests."""


class Assessment(NamedTuple):
    """How spurious each of a batch of maxima looks. The search ranks by it, and nothing else."""

    flaws: Tensor  # whether it rests on a safeguard that a regular maximum would not need
    penalty: Tensor  # on the log-likelihood
    occam: Tensor  # how far the evidence, with θ integrated out, lies below the log-likelihood


class Ranking(Protocol):
    def __call__(self, theta: Theta, sizes: Tensor) -> Assessment:
        """Judge θ by its components' (..., K) sizes in rows."""


@dataclass(frozen=True)
class Partitions:
    """Starts are made by clustering the rows, in the coordinates of the model's `embed`."""

    softness: float = 0.01  # the share of a row that is spread over all components
    location: str | None = None  # the parameter that says which rows are a component's own
    guess: Callable[[Batch, Tensor], Values] | None = None  # a rough maximum of Q under (N, K) z
    # Values that one M-step cannot find, and from which a search of few steps is safest.
    cautious: Mapping[str, float] = field(default_factory=dict)
    trimmed: float = 0.0  # of a component's rows: so many at each end of a column are drawn in
    m_steps: int = 1  # under the same responsibilities, where the statistics depend on θ


@dataclass(frozen=True)
class Proposals:
    """Starts are drawn, for a family whose components are not clusters of rows."""

    draw: Callable[[Sample, torch.Generator], Values]
    count: int  # the most that a search is worth


class Merges(NamedTuple):
    """Pairs of components that might each be one."""

    pairs: Tensor  # (2, P), among which is every component
    losses: Tensor  # (P,), in log-likelihood per row
    values: Values  # the components' own parameters, with one component for each pair


class Relabelling(NamedTuple):
    """For a family whose components are not renamed by permuting `component_parameters`."""

    components: int
    permuted: Callable[[Theta, Tensor], Values]  # the values that change, from the new order


@dataclass(frozen=True)
class Parts:
    """What a family offers a run beside `log_joint`. With none of it, the M-step is L-BFGS."""

    closed_form: ClosedForm | None = None
    fast_pass: FastPass | None = None
    derivatives: Derivatives | None = None
    information: Information | None = None
    # The maximum of Q + ξB from (statistics, ξ), where these constraints leave it a closed form.
    barrier_form: Callable[[Statistics, float], Values] | None = None
    # The log-density of a prior. `maximize` and `information` include it, and `expected` does not.
    prior: Callable[[Theta], Tensor] | None = None
    safeguard: Safeguard | None = None
    # A stricter one for the search on large data, whose batches would else shrink onto their ties.
    search_safeguard: Safeguard | None = None
    starts: Partitions | Proposals = Partitions()
    ranking: Ranking | None = None
    exact_step: ExactStep | None = None
    # For each parameter whose last axis is an intercept and slopes, the basis of its covariates.
    bases: dict[str, Basis] = field(default_factory=dict)
    relabelling: Relabelling | None = None
    # For a family whose own pass and closed form take any number of components.
    merges: Callable[[Theta], Merges] | None = None
