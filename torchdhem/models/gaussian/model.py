"""The Gaussian mixture."""

import math
from collections.abc import Iterable
from typing import Any

import torch
from torch import Tensor
from torch.distributions import Independent, MixtureSameFamily, MultivariateNormal, Normal
from torch.distributions.constraints import real, simplex

from torchdhem.constraints import Constraint
from torchdhem.data.checks import matrix, one_field, refuse, require_finite
from torchdhem.data.fields import Batch
from torchdhem.data.layout import Layout
from torchdhem.data.survey import Survey
from torchdhem.errors import number_in, one_of, whole_number
from torchdhem.models.base import LatentModel
from torchdhem.models.blocks import Shares, mixture_of
from torchdhem.models.closed_form import ClosedFormModel
from torchdhem.models.columns import chosen
from torchdhem.models.gaussian.density import (
    WORTH_EXPANDING,
    Components,
    Expansion,
    cancellation,
    complete_log_joint,
    expansion_limit,
    factored,
)
from torchdhem.models.gaussian.given import Ellipses, spread_at
from torchdhem.models.gaussian.missing import complete, filling_dtype, inflation
from torchdhem.models.gaussian.moments import blend, moments
from torchdhem.models.gaussian.parts import gaussian_parts
from torchdhem.models.gaussian.pooling import pooled
from torchdhem.models.gaussian.prior import ConjugatePrior
from torchdhem.models.gaussian.structured import Unprojected
from torchdhem.models.imputation import Completion
from torchdhem.models.loss import per_row, read_rows
from torchdhem.models.parts import Parts, Statistics
from torchdhem.numerics import full_precision, placed, widest
from torchdhem.ownership import RESERVED, ours, with_reserved
from torchdhem.parameters.covariance import FORMS, Full, Whitening, whitening_of
from torchdhem.parameters.domains import PositiveDefinite
from torchdhem.parameters.structures import STRUCTURES, Structure
from torchdhem.parameters.theta import Values

_NO_FLOOR = 1e-60  # a variance that no data reach, and whose reciprocal's square is finite
_PRIORS_OF_0_2 = ("None", "'conjugate'")  # anything else by that name is a user's own


class GaussianMixture(ClosedFormModel):
    """A mixture of K Gaussians in D columns.

    The data are (N, D), or (N,) if D = 1. A row has the density

        p(x) = Σₖ πₖ N(x; μₖ, Σₖ)

    Args:
        n_components: K.
        n_features: D.
        covariance: `"full"`, `"tied"` (one matrix for all), `"diag"` or `"spherical"`; or one of
            mclust's 14 structures: `"EII"`, `"VII"`, `"EEI"`, `"VEI"`, `"EVI"`, `"VVI"`, `"EEE"`,
            `"VEE"`, `"EVE"`, `"VVE"`, `"EEV"`, `"VEV"`, `"EVV"` or `"VVV"`. Their letters say
            whether volume, shape and orientation are equal, variable or the identity.
        floor: a safeguard against collapse: the least eigenvalue that fitting gives a covariance,
            with each column in units of its local spread, the shortest window that holds a tenth
            of its distinct values. A result that rests on it warns, and 0 turns it off.
        missing: whether NaN is a cell that is missing at random. A row's density is then that of
            its observed cells.
        constraints: objects from `torchdhem.constraints`.
        prior: `"conjugate"` fits the posterior mode under mclust's default prior, which is scaled
            by the data: in `loss`, by the batch. None fits the maximum likelihood.

    Attributes:
        weights (Tensor): π, (K,), which sum to 1.
        means (Tensor): μ, (K, D).
        covariances (Tensor): Σ. It is (K, D, D) for `"full"` and for all 14 structures, (D, D)
            for `"tied"`, (K, D) for `"diag"` and (K,) for `"spherical"`.

    Raises:
        ValueError: for an option out of range; on use, for the wrong number of columns, an
            infinity, or NaN without `missing=True`.

    Examples:
        >>> import torchdhem as dh
        >>> x = [[0, 8], [1, 10], [2, 9], [7, 1], [8, 3], [9, 2]]
        >>> model = dh.fit(dh.GaussianMixture(2, 2, "diag"), x, init="quick").model
        >>> sorted(model.means.round(decimals=2).tolist())
        [[1.0, 9.0], [8.0, 2.0]]
        >>> model.covariances.round(decimals=2).tolist()
        [[0.67, 0.67], [0.67, 0.67]]
    """

    _prior: str | None = None
    structure: Structure | None = None  # the domain of the covariances, if it restricts them

    def __init__(
        self,
        n_components: int,
        n_features: int,
        covariance: str = "full",
        floor: float = 1e-6,
        missing: bool = False,
        constraints: Iterable[Constraint] = (),
        *,
        prior: str | None = None,
    ) -> None:
        super().__init__(constraints)
        self.n_components = k = whole_number("n_components", n_components)
        self.n_features = d = whole_number("n_features", n_features)
        self.covariance = one_of("covariance", covariance, (*FORMS, *STRUCTURES))
        self.floor = number_in("floor", floor, 0, math.inf, "[)")
        self.missing = one_of("missing", missing, (False, True))
        ours(self)._prior = None if prior is None else one_of("prior", prior, ("conjugate",))
        self.form = FORMS.get(covariance, FORMS["full"])
        if covariance in STRUCTURES and covariance != "VVV":
            ours(self).structure = Structure(covariance, k, d)
        self.component_parameters = ("weights", "means", "covariances")[: 3 - self.form.shared]
        line = torch.arange(k, dtype=torch.float64) - (k - 1) / 2
        self.register_constrained("weights", [1 / k] * k, simplex)
        self.register_constrained("means", line[:, None].repeat(1, d), real)
        domain = ours(self).structure or self.form.domain
        self.register_constrained("covariances", self.form.identity(k, d), domain)
        self.finish_construction()

    def __setstate__(self, state: dict[str, Any]) -> None:
        """A pickle from 0.1 also holds what its last fit learnt about the data."""
        state = {k: v for k, v in state.items() if k not in ("_features", "_floor")}
        if RESERVED + "_prior" not in state and repr(state.get("prior", 0)) in _PRIORS_OF_0_2:
            state[RESERVED + "_prior"] = state.pop("prior")
        super().__setstate__(with_reserved(state, structure=Structure))

    @property
    def prior(self) -> str | None:
        return ours(self)._prior

    @prior.setter
    def prior(self, name: str | None) -> None:
        if not isinstance(name, str | None):
            raise TypeError(f"prior must be 'conjugate' or None; got {name!r}")
        ours(self)._prior = name and one_of("prior", name, ("conjugate",))

    def _components(self) -> Components:
        return self.derived(
            "components",
            lambda: factored(self.form, self.weights, self.means, ours(self)._whitening()),
        )

    def _whitening(self) -> Whitening:
        form, domain = self.form, self._domains["covariances"]
        stored = not (ours(self).is_at_theta or isinstance(domain, Structure) and domain.rotates)
        if stored and isinstance(form, Full) and isinstance(domain, PositiveDefinite):
            # The stored factor is cheaper, and in float32 more accurate, than that of its square.
            return form.from_root(form.expand(domain.factor(self.raw_covariances), self.n_features))
        return whitening_of(self)

    def _expansion(self, x: Tensor, components: Components | None = None) -> Expansion | None:
        if self.form.matrices or self.n_components * self.n_features < WORTH_EXPANDING:
            return None
        dtype, limit = expansion_limit(x, self.device)
        narrow = ours(self).measured(
            f"narrow past {limit}",
            lambda: (~(cancellation(components or ours(self)._components()) < limit)).sum(),
        )
        if narrow is None or 2 * narrow > self.n_components:
            return None
        return Expansion(dtype, int(narrow))

    def log_joint(self, batch: Batch) -> Tensor:
        x = self.read_batch(batch)
        with full_precision(x.device):
            components = ours(self)._components()
            if not self.missing:
                return complete_log_joint(components, x, ours(self)._expansion(x, components)).T
            if x.dtype != torch.float64:
                x = x.to(
                    filling_dtype(
                        ours(self).measured("inflation", lambda: inflation(components)), x
                    )
                )
            return complete(components, x).log_joint.T

    def loss(
        self,
        batch: Any,
        r: float | Tensor = 1.0,
        xi: float | Tensor = 0.0,
        n_total: float | Tensor | None = None,
        *,
        mask: Any = None,
    ) -> Tensor:
        loss = super().loss(batch, r, xi, n_total, mask=mask)
        if ours(self).prior is None:
            return loss
        x, weight, _ = read_rows(self, ours(self).layout(), batch, mask)
        x = self.read_batch(x)
        weight = torch.ones_like(x[:, 0]) if weight is None else weight
        with full_precision(x.device):
            components = ours(self)._components()
            prior = ours(self)._prior_for(x, weight, components.means.dtype).log_density(components)
        return loss - per_row(prior, n_total, weight.sum()).to(loss.dtype)

    def distribution(self) -> MixtureSameFamily:
        with full_precision(self.device):
            means, root = self.means, ours(self)._whitening().root
        if self.form.matrices:
            full = MultivariateNormal(means, scale_tril=root, validate_args=False)
            return mixture_of(self.weights, full)
        columns = Normal(means, root, validate_args=False)
        return mixture_of(self.weights, Independent(columns, 1, validate_args=False))

    def _draw(self, theta: Values, z: Tensor, generator: torch.Generator | None) -> Tensor:
        form = self.form
        x = theta["means"][z]
        noise = torch.empty_like(x).normal_(generator=generator)
        roots = form.whiten(form.expand(theta["covariances"], self.n_features)).root
        for k in range(self.n_components):
            x[z == k] += form.apply(roots[k % len(roots)], noise[z == k].T).T
        return x

    def _fillable(self) -> list[bool]:
        return [True] * self.n_features

    def _ellipses(self) -> Ellipses:
        return Ellipses(self.form, self.weights, self.means, self.covariances)

    def _marginal(self, places: list[int]) -> tuple[LatentModel, Values]:
        covariance = self.covariance if self.covariance in FORMS else "full"
        small = GaussianMixture(
            self.n_components, len(places), covariance, self.floor, self.missing
        )
        spread = spread_at(self.form, self.covariances, places)
        return small, ours(self).natural() | {
            "means": chosen(self.means, places, 1),
            "covariances": spread,
        }

    def _conditional(self, x: Tensor, given: list[int], rest: list[int]) -> MixtureSameFamily:
        return ours(self)._ellipses().conditional(x, given, rest)

    def _completed(self, x: Tensor) -> Completion:
        return ours(self)._ellipses().completed(x)

    def _completion_width(self) -> int:
        return 4 * self.n_components * self.n_features ** (1 + self.form.matrices)

    def layout(self) -> Layout:
        d = self.n_features
        return Layout(self.n_components, scalar_rows=d == 1, rows={"x": (d,)}, gaps=self.missing)

    def read_batch(self, batch: Batch) -> Tensor:
        return matrix(one_field(batch), self.n_features)

    def check_rows(self, batch: Tensor, first_row: int) -> None:
        if self.missing:
            refuse(batch.isinf(), batch, first_row, "data must be finite, or NaN where missing")
        else:
            require_finite(batch, first_row, hint=" (for missing cells, use NaN and missing=True)")

    def work_width(self, batch: Tensor) -> int:
        k, d = self.n_components, self.n_features
        if self.missing:
            return 4 * k * d * (d if self.form.matrices else 1)
        expansion = ours(self)._expansion(batch)
        return k * (d + 1) if expansion is None else k + d * (1 + expansion.apart)

    def embed(self, batch: Tensor) -> Tensor:
        if not self.missing:
            return batch
        return torch.where(batch.isnan(), batch.nanmean(0), batch).nan_to_num(0)

    def statistics(self, batch: Tensor, z: Tensor) -> Statistics:
        """Counts, means and scatters about them. A missing cell counts as its column's mean."""
        x = ours(self).embed(batch) if self.missing else batch
        if widest(x.device) == torch.float64:
            return moments(self.form, x, z)
        on_host = moments(self.form, x.cpu(), z.cpu())  # their differences need float64
        return {name: placed(value, x.device) for name, value in on_host.items()}

    def expected(self, statistics: Statistics) -> Tensor:
        form, means, whitening, log_peaks = ours(self)._components()
        counts, gaps = statistics["counts"], statistics["means"] - means
        distances = form.inner(
            whitening.precision, form.spread(statistics["scatter"], gaps, counts)
        )
        q = (counts * log_peaks.add(distances, alpha=-0.5)).sum(-1)
        return q + statistics["rest"] if "rest" in statistics else q

    def maximize(self, statistics: Statistics) -> Values:
        """A structure also reads a floor for each column, as "least", and may start from θ."""
        counts, scatter = statistics["counts"], statistics["scatter"]
        if (structure := ours(self).structure) is None:
            covariances = self.form.pool(scatter, counts)
        else:
            least = statistics.get("least", scatter.new_full((self.n_features,), _NO_FLOOR))
            covariances = pooled(structure, scatter, counts, self.covariances, least)
        weights = Shares(counts).maximum()
        return {"weights": weights, "means": statistics["means"], "covariances": covariances}

    def blend(self, old: Statistics, new: Statistics, keep: float, add: float) -> Statistics:
        return blend(self.form, old, new, keep, add)

    def inequalities(self) -> list[Constraint]:
        found = super().inequalities()
        if (structure := ours(self).structure) is None or structure.clips:
            return found
        return [c if type(c).project is Constraint.project else Unprojected(c) for c in found]

    def _prior_for(self, x: Tensor, weight: Tensor, dtype: torch.dtype) -> ConjugatePrior:
        x = ours(self).embed(x) if self.missing else x
        x, weight = (placed(t.detach(), self.device, dtype) for t in (x, weight))
        shared = self.form.shared or ours(self).structure is not None and "V" not in self.covariance
        return ConjugatePrior(self.form, x, weight, self.n_components, shared)

    def parts(self, survey: Survey) -> Parts:
        return gaussian_parts(super().parts(survey), survey, self)
