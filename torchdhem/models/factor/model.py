"""The mixture of factor analysers."""

from collections.abc import Iterable
from dataclasses import replace
from functools import partial

import torch
from torch import Tensor
from torch.distributions import LowRankMultivariateNormal, MixtureSameFamily
from torch.distributions.constraints import positive

from torchdhem.constraints import Constraint
from torchdhem.data.fields import Batch
from torchdhem.data.survey import Survey
from torchdhem.errors import whole_number
from torchdhem.models.base import LatentModel
from torchdhem.models.blocks import mixture_of
from torchdhem.models.factor import algebra, fitting
from torchdhem.models.factor.given import completed, conditional, values_at
from torchdhem.models.factor.kernels import first_statistics, kernel_at
from torchdhem.models.gaussian import GaussianMixture
from torchdhem.models.gaussian.density import LOG_2PI, offsets_from
from torchdhem.models.gaussian.frame import measure
from torchdhem.models.imputation import Completion
from torchdhem.models.parts import Partitions, Parts, Statistics
from torchdhem.models.points import PointMixture
from torchdhem.numerics import full_precision, wide
from torchdhem.ownership import ours
from torchdhem.parameters.domains import Loadings
from torchdhem.parameters.theta import Values

_ON_THE_FLOOR = (
    "noise variances of components {entries} have run to 0 and rest on the floor: the factors "
    "explain a column wholly (a Heywood case), or it is constant or repeated, or rows are few"
)


class FactorMixture(PointMixture):
    """A mixture of K factor analysers: Gaussians whose covariances are low-rank plus diagonal.

    The data are (N, D). A row has the density

        p(x) = Σₖ πₖ N(x; μₖ, Λₖ Λₖᵀ + diag(ψₖ))

    A pass costs O(N · K · D · rank), and nothing is D × D. The constraints on covariances do not
    apply; `GreaterThan("noise", c)` bounds every eigenvalue from below.

    Args:
        n_components: K.
        n_features: D.
        rank: the factors of each component, from 1 to D − 1. A fit warns if (D − rank)² is less
            than D + rank, as the columns cannot then identify so many.
        floor: the least noise that fitting gives a column, in units of the square of its local
            spread (see `GaussianMixture`), and above 0. A result that rests on it warns.
        constraints: objects from `torchdhem.constraints`.

    Attributes:
        weights (Tensor): π, (K,), which sum to 1.
        means (Tensor): μ, (K, D).
        loadings (Tensor): Λ, (K, D, rank). Any rotation of the factors gives the same model.
        noise (Tensor): the variances ψ, (K, D).

    Raises:
        ValueError: for an option out of range; on use, for the wrong number of columns or a value
            that is not finite.

    Examples:
        Two components about one centre, each along a diagonal.

        >>> import torchdhem as dh
        >>> lines = dh.FactorMixture(2, 2, rank=1)
        >>> lines = lines.assign(means=[[0, 0], [0, 0]], loadings=[[[3], [3]], [[3], [-3]]])
        >>> lines.predict([[5.0, 5.0], [-5.0, 5.0]])
        tensor([0, 1])
    """

    component_parameters = ("weights", "means", "loadings", "noise")

    def __init__(
        self,
        n_components: int,
        n_features: int,
        rank: int,
        floor: float = 1e-6,
        constraints: Iterable[Constraint] = (),
    ) -> None:
        super().__init__(n_components, n_features, floor, constraints)
        k, d, self.rank = self.n_components, self.n_features, whole_number("rank", rank)
        if self.rank >= d:
            raise ValueError(f"rank must be less than n_features = {d}; got {rank}")
        # Loadings of 0 would have no gradient.
        every = torch.arange(d)[:, None] % self.rank == torch.arange(self.rank)
        self.register_constrained("loadings", every.double().repeat(k, 1, 1) / 2, Loadings())
        self.register_constrained("noise", torch.ones(k, d, dtype=torch.float64), positive)
        self.finish_construction()

    def log_joint(self, batch: Batch) -> Tensor:
        x, noise = self.read_batch(batch), wide(self.noise)
        with full_precision(x.device):
            posterior = self.derived(
                "factors", lambda: algebra.Posterior.of(wide(self.loadings), noise)
            )
            scaled = offsets_from(self.means, x) * noise.rsqrt().to(x.dtype).unsqueeze(-1)
            distances = posterior.distances(scaled)
        log_peaks = self.weights.log() - posterior.half_log_det - LOG_2PI * self.n_features / 2
        return (log_peaks.to(x.dtype)[:, None] - distances / 2).T

    def distribution(self) -> MixtureSameFamily:
        with full_precision(self.device):
            law = LowRankMultivariateNormal(
                self.means, self.loadings, self.noise, validate_args=False
            )
        return mixture_of(self.weights, law)

    def _draw(self, theta: Values, z: Tensor, generator: torch.Generator | None) -> Tensor:
        x = theta["means"][z]
        x += torch.empty_like(x).normal_(generator=generator) * theta["noise"].sqrt()[z]
        factors = x.new_empty(len(z), self.rank).normal_(generator=generator)
        for k, loadings in enumerate(theta["loadings"]):
            x[z == k] += factors[z == k] @ loadings.T
        return x

    def _marginal(self, places: list[int]) -> tuple[LatentModel, Values]:
        k, d, values = self.n_components, len(places), values_at(ours(self).natural(), places)
        if d > self.rank:
            return FactorMixture(k, d, self.rank, self.floor), values
        loadings = values.pop("loadings")
        values["covariances"] = loadings @ loadings.mT + values.pop("noise").diag_embed()
        return GaussianMixture(k, d, "full", self.floor), values

    def _conditional(self, x: Tensor, given: list[int], rest: list[int]) -> MixtureSameFamily:
        return conditional(ours(self).natural(), x, given, rest)

    def _completed(self, x: Tensor) -> Completion:
        return completed(ours(self).natural(), x)

    def _first_statistics(self, x: Tensor, z: Tensor) -> Statistics:
        return first_statistics(x, z, self.rank)

    def expected(self, statistics: Statistics) -> Tensor:
        return fitting.expected(ours(self).natural(), statistics)

    def maximize(self, statistics: Statistics) -> Values:
        """Better parameters than the model's, but not in general the best."""
        return fitting.maximize(
            ours(self).natural(), statistics, torch.full_like(self.noise, 1e-30)
        )

    def blend(self, old: Statistics, new: Statistics, keep: float, add: float) -> Statistics:
        return algebra.blend(old, new, keep, add)

    def _cautions(self, values: Values, free: Values) -> list[str]:
        d, used = self.n_features, (free["loadings"].sum((1, 2)) + free["noise"].sum(1)).max()
        message = (
            f"rank {self.rank} is more than {d} columns can identify: a component has {int(used)} "
            f"loadings and noises for a covariance of {d * (d + 1) // 2} entries, so they are "
            "arbitrary, and AIC and BIC count too many"
        )
        return [message] if used > d * (d + 1) // 2 else []

    def parts(self, survey: Survey) -> Parts:
        parts, frame = super().parts(survey), measure(survey).to(self.device)
        assert parts.closed_form is not None, "it has statistics"
        floor = fitting.NoiseFloor("noise", self.floor * frame.spread.square(), _ON_THE_FLOOR)
        steps = fitting.FactorSteps(parts.closed_form, floor)

        return replace(
            parts,
            closed_form=steps,
            fast_pass=partial(kernel_at, frame=frame),
            information=steps,
            exact_step=steps.exact_step,
            safeguard=floor,
            search_safeguard=fitting.SearchFloor(floor.name, floor.least, floor.warning),
            starts=Partitions(softness=0.0, location="means"),
            ranking=partial(fitting.assessed, floor=floor, level=self.floor),
        )
