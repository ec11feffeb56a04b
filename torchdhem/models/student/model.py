"""The Student mixture."""

from collections.abc import Iterable

import torch
from torch import Tensor
from torch.distributions import Independent, MixtureSameFamily, StudentT

from torchdhem.constraints import Constraint
from torchdhem.data.fields import Batch
from torchdhem.data.survey import Survey
from torchdhem.errors import one_of
from torchdhem.models.base import LatentModel
from torchdhem.models.blocks import Shares, draw_gamma, mixture_of
from torchdhem.models.columns import chosen
from torchdhem.models.gaussian.density import Components, factored, offsets_from
from torchdhem.models.gaussian.given import Ellipses, spread_at
from torchdhem.models.gaussian.moments import blend, moments
from torchdhem.models.imputation import Completion
from torchdhem.models.limits import RESTING
from torchdhem.models.parts import Parts, Statistics
from torchdhem.models.points import PointMixture
from torchdhem.models.student import tails
from torchdhem.models.student.parts import scatter_about, student_parts
from torchdhem.numerics import full_precision, wide
from torchdhem.ownership import ours
from torchdhem.parameters.covariance import FORMS, Full
from torchdhem.parameters.domains import Between, PositiveDefinite
from torchdhem.parameters.theta import Values

_FIRST_DOF = 10.0  # of a start: heavy enough to shrug off outliers, and near a Gaussian's shape
_TAIL = 20  # the bulk of a column leaves out one in this many rows at each end


class StudentMixture(PointMixture):
    """A mixture of K multivariate Student t distributions, each with its own degrees of freedom.

    The data are (N, D), or (N,) if D = 1. With dₖ = (x − μₖ)ᵀ Σₖ⁻¹ (x − μₖ), a row has the density

        p(x) = Σₖ πₖ t(x; μₖ, Σₖ, νₖ),  t(x; μₖ, Σₖ, νₖ) ∝ (1 + dₖ / νₖ)^(−(νₖ + D) / 2)

    Constraints on covariances act on the scales.

    Args:
        n_components: K.
        n_features: D.
        covariance: the form of `scales`: `"full"`, `"tied"`, `"diag"` or `"spherical"`.
        floor: the least eigenvalue that fitting gives a scale, as in `GaussianMixture`, but it
            must be above 0.
        constraints: objects from `torchdhem.constraints`.

    Attributes:
        weights (Tensor): π, (K,), which sum to 1.
        means (Tensor): the centres μ, (K, D).
        scales (Tensor): Σ, in squared units like a covariance. It is (K, D, D) for `"full"`,
            (D, D) for `"tied"`, (K, D) for `"diag"` and (K,) for `"spherical"`.
        dof (Tensor): the degrees of freedom ν, (K,), within [1, 200]. A fit that rests on 1
            warns. 200 stands for Gaussian tails, which its summary says.

    Raises:
        ValueError: for an option out of range; on use, for the wrong number of columns or a value
            that is not finite.

    Examples:
        An outlier makes the tail heavy, and leaves the centre where it was.

        >>> import torchdhem as dh
        >>> model = dh.fit(dh.StudentMixture(1, 1), [3, 4, 5, 6, 7, 900], init="quick").model
        >>> round(model.means.item(), 1), round(model.dof.item(), 1)
        (5.0, 1.0)
    """

    spread_parameter = "scales"

    def __init__(
        self,
        n_components: int,
        n_features: int,
        covariance: str = "full",
        floor: float = 1e-6,
        constraints: Iterable[Constraint] = (),
    ) -> None:
        super().__init__(n_components, n_features, floor, constraints)
        self.covariance = one_of("covariance", covariance, ("full", "tied", "diag", "spherical"))
        self.form, k = FORMS[covariance], self.n_components
        self.component_parameters = ("weights", "means", "dof", "scales")[: 4 - self.form.shared]
        self.register_constrained(
            "scales", self.form.identity(k, self.n_features), self.form.domain
        )
        self.register_constrained("dof", [_FIRST_DOF] * k, Between(tails.LEAST_DOF, tails.MOST_DOF))
        self.finish_construction()

    def _components(self) -> Components:
        """The Gaussians with the same scales."""

        def factor() -> Components:
            form, domain, d = self.form, self._domains["scales"], self.n_features
            if (
                isinstance(form, Full)
                and isinstance(domain, PositiveDefinite)
                and not ours(self).is_at_theta
            ):
                whitening = form.from_root(form.expand(domain.factor(self.raw_scales), d))
            else:
                whitening = form.whiten(form.expand(self.scales, d))
            return factored(form, self.weights, self.means, whitening)

        return self.derived("components", factor)

    def log_joint(self, batch: Batch) -> Tensor:
        x, d, dof = self.read_batch(batch), self.n_features, self.dof[:, None]
        with full_precision(x.device):
            form, means, whitening, log_peaks = self._components()
            white = form.apply(whitening.inverse.to(x.dtype), offsets_from(means, x))
        constant = (log_peaks[:, None] + tails.log_peak_ratio(wide(dof), d)).to(x.dtype)
        dof = dof.to(x.dtype)
        return (constant - (dof + d) / 2 * ((white * white).sum(-2) / dof).log1p()).T

    def distribution(self) -> MixtureSameFamily:
        """The law of a row, for one column only: torch has no multivariate t.

        Returns:
            A mixture with the event shape (1,), differentiable in the parameters.

        Raises:
            NotImplementedError: if D > 1.
        """
        if self.n_features > 1:
            return super().distribution()
        root = self._components().whitening.root.reshape(-1, 1)
        column = StudentT(self.dof[:, None], self.means, root, validate_args=False)
        return mixture_of(self.weights, Independent(column, 1, validate_args=False))

    def _draw(self, theta: Values, z: Tensor, generator: torch.Generator | None) -> Tensor:
        form = self.form
        x, halves = theta["means"][z], theta["dof"][z] / 2
        noise = torch.empty_like(x).normal_(generator=generator)
        noise *= (halves / draw_gamma(halves, generator)).sqrt()[:, None]
        roots = form.whiten(form.expand(theta["scales"], self.n_features)).root
        for k in range(self.n_components):
            x[z == k] += form.apply(roots[k % len(roots)], noise[z == k].T).T
        return x

    def _ellipses(self) -> Ellipses:
        return Ellipses(self.form, self.weights, self.means, self.scales, self.dof)

    def _marginal(self, places: list[int]) -> tuple[LatentModel, Values]:
        small = StudentMixture(self.n_components, len(places), self.covariance, self.floor)
        spread = spread_at(self.form, self.scales, places)
        return small, ours(self).natural() | {
            "means": chosen(self.means, places, 1),
            "scales": spread,
        }

    def _conditional(self, x: Tensor, given: list[int], rest: list[int]) -> MixtureSameFamily:
        return ours(self)._ellipses().conditional(x, given, rest)

    def _completed(self, x: Tensor) -> Completion:
        return ours(self)._ellipses().completed(x)

    def _completion_width(self) -> int:
        return 4 * self.n_components * self.n_features ** (1 + self.form.matrices)

    def embed(self, batch: Tensor) -> Tensor:
        """Outliers are drawn in, or k-means would give each a component."""
        low, high, width = _bulk(batch)
        return batch.clamp(low - width, high + width)

    def _first_statistics(self, x: Tensor, z: Tensor) -> Statistics:
        """Outliers have as little say in them as they will have in the fit."""
        weight = 1 / (1 + (x - ours(self).embed(x)).double().div_(_bulk(x)[2]).square_().sum(1))
        found, counts = moments(self.form, x, z * weight[:, None]), z.sum(-2).clamp_min(1e-300)
        deficit = tails.deficit(torch.full_like(counts, _FIRST_DOF), self.n_features)
        return found | {"counts": counts, "mass": counts, "tails": -counts * deficit}

    def expected(self, statistics: Statistics) -> Tensor:
        form, means, whitening, log_peaks = self._components()
        counts, d = statistics["counts"], self.n_features
        distances = form.inner(whitening.precision, scatter_about(form, statistics, means))
        gaussian = counts * log_peaks.add(distances, alpha=-0.5) + d / 2 * statistics["mass"]
        return (gaussian + tails.bound(self.dof, d, counts, statistics["tails"])).sum(-1)

    def maximize(self, statistics: Statistics) -> Values:
        counts, means = statistics["counts"], statistics["means"]
        return {
            "weights": Shares(counts).maximum(),
            "means": means,
            "scales": self.form.pool(scatter_about(self.form, statistics, means), counts),
            "dof": tails.best_dof(self.n_features, counts, statistics["tails"]),
        }

    def blend(self, old: Statistics, new: Statistics, keep: float, add: float) -> Statistics:
        both = blend(
            self.form, old | {"counts": old["mass"]}, new | {"counts": new["mass"]}, keep, add
        )
        counts, own = (keep * old[name] + add * new[name] for name in ("counts", "tails"))
        return both | {"mass": both["counts"], "counts": counts.clamp_min(1e-300), "tails": own}

    def _cautions(self, values: Values, free: Values) -> list[str]:
        resting = free["dof"] & (values["dof"] < RESTING * tails.LEAST_DOF)
        message = (
            f"the dof of components {resting.nonzero()[:, 0].tolist()} rest on their limit of "
            f"{tails.LEAST_DOF:g}: the tails are a Cauchy's or heavier"
        )
        return [message] if resting.any() else []

    def parts(self, survey: Survey) -> Parts:
        return student_parts(super().parts(survey), survey, self.form, self.floor, self.device)


def _bulk(x: Tensor) -> tuple[Tensor, Tensor, Tensor]:
    """The ends of each column's bulk, and its width, which is inf if it has a single value."""
    left_out = len(x) // _TAIL
    low, high = (x.kthvalue(k, dim=0).values for k in (1 + left_out, len(x) - left_out))
    return low, high, torch.where(high > low, high - low, torch.inf)
