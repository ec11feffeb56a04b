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
from torchdhem.models.blocks import Shares, draw_components, mixture_of
from torchdhem.models.closed_form import ClosedFormModel
from torchdhem.models.gaussian.density import (
    WORTH_EXPANDING,
    Components,
    cancellation,
    complete_log_joint,
    expansion_dtype,
    factored,
)
from torchdhem.models.gaussian.missing import complete, filling_dtype, inflation
from torchdhem.models.gaussian.moments import blend, moments
from torchdhem.models.gaussian.parts import gaussian_parts
from torchdhem.models.parts import Parts, Statistics
from torchdhem.numerics import full_precision, placed, widest
from torchdhem.parameters.covariance import FORMS, Full, Whitening, whitening_of
from torchdhem.parameters.domains import PositiveDefinite
from torchdhem.parameters.theta import Values


class GaussianMixture(ClosedFormModel):
    """p(x) = Σₖ weightsₖ · N(x | meansₖ, covariancesₖ).

    The parameters are `weights` (K), `means` (K, D) and `covariances`. The data are (N, D), or
    (N,) if D = 1.

    Args:
        n_components: K.
        n_features: D.
        covariance: "full" (K, D, D), "tied" (D, D), "diag" (K, D) or "spherical" (K).
        floor: a safeguard against collapse: the least eigenvalue that fitting gives a covariance,
            in units of each column's local spread. A result that rests on it warns.
        missing: whether NaN is a cell that is missing at random.

    Raises:
        ValueError: for an option out of range; on use, for the wrong number of columns, an
            infinity, or NaN without `missing=True`.

    >>> GaussianMixture(2, 1).assign(means=[[0.0], [5.0]]).predict([0.3, 4.1])
    tensor([0, 1])
    """

    def __init__(
        self,
        n_components: int,
        n_features: int,
        covariance: str = "full",
        floor: float = 1e-6,
        missing: bool = False,
        constraints: Iterable[Constraint] = (),
    ) -> None:
        super().__init__(constraints)
        self.n_components = k = whole_number("n_components", n_components)
        self.n_features = d = whole_number("n_features", n_features)
        self.covariance = one_of("covariance", covariance, FORMS)
        self.floor = number_in("floor", floor, 0, math.inf, "[)")
        self.missing = one_of("missing", missing, (False, True))
        self.form = FORMS[covariance]
        self.component_parameters = ("weights", "means", "covariances")[: 3 - self.form.shared]
        line = torch.arange(k, dtype=torch.float64) - (k - 1) / 2
        self.register_constrained("weights", [1 / k] * k, simplex)
        self.register_constrained("means", line[:, None].repeat(1, d), real)
        self.register_constrained("covariances", self.form.identity(k, d), self.form.domain)
        self.finish_construction()

    def __setstate__(self, state: dict[str, Any]) -> None:
        """A pickle from 0.1 also holds what its last fit learnt about the data."""
        super().__setstate__({k: v for k, v in state.items() if k not in ("_features", "_floor")})

    def _components(self) -> Components:
        return self.derived(
            "components", lambda: factored(self.form, self.weights, self.means, self._whitening())
        )

    def _whitening(self) -> Whitening:
        form, domain = self.form, self._domains["covariances"]
        if isinstance(form, Full) and isinstance(domain, PositiveDefinite) and not self.is_at_theta:
            # The stored factor is cheaper, and in float32 more accurate, than that of its square.
            return form.from_root(form.expand(domain.factor(self.raw_covariances), self.n_features))
        return whitening_of(self)

    def _expansion(self, x: Tensor, components: Components | None = None) -> torch.dtype | None:
        if self.form.matrices or self.n_components * self.n_features < WORTH_EXPANDING:
            return None
        size = self.measured("cancellation", lambda: cancellation(components or self._components()))
        return expansion_dtype(size, x, self.device)

    def log_joint(self, batch: Batch) -> Tensor:
        x = self.read_batch(batch)
        with full_precision(x.device):
            components = self._components()
            if not self.missing:
                return complete_log_joint(components, x, self._expansion(x, components)).T
            if x.dtype != torch.float64:
                x = x.to(
                    filling_dtype(self.measured("inflation", lambda: inflation(components)), x)
                )
            return complete(components, x).log_joint.T

    def distribution(self) -> MixtureSameFamily:
        with full_precision(self.device):
            means, root = self.means, self._whitening().root
        if self.form.matrices:
            full = MultivariateNormal(means, scale_tril=root, validate_args=False)
            return mixture_of(self.weights, full)
        columns = Normal(means, root, validate_args=False)
        return mixture_of(self.weights, Independent(columns, 1, validate_args=False))

    def _draw(self, theta: Values, n: int, generator: torch.Generator | None) -> Tensor:
        form, z = self.form, draw_components(theta["weights"], n, generator)
        x = theta["means"][z]
        noise = torch.empty_like(x).normal_(generator=generator)
        roots = form.whiten(form.expand(theta["covariances"], self.n_features)).root
        for k in range(self.n_components):
            x[z == k] += form.apply(roots[k % len(roots)], noise[z == k].T).T
        return x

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
        return k * (d + 1) if self._expansion(batch) is None else k + d

    def embed(self, batch: Tensor) -> Tensor:
        return torch.where(batch.isnan(), batch.nanmean(0), batch).nan_to_num(0)

    def statistics(self, batch: Tensor, z: Tensor) -> Statistics:
        """Counts, means and scatters about them. A missing cell counts as its column's mean."""
        x = self.embed(batch) if self.missing else batch
        if widest(x.device) == torch.float64:
            return moments(self.form, x, z)
        on_host = moments(self.form, x.cpu(), z.cpu())  # their differences need float64
        return {name: placed(value, x.device) for name, value in on_host.items()}

    def expected(self, statistics: Statistics) -> Tensor:
        form, means, whitening, log_peaks = self._components()
        counts, gaps = statistics["counts"], statistics["means"] - means
        distances = form.inner(
            whitening.precision, form.spread(statistics["scatter"], gaps, counts)
        )
        q = (counts * log_peaks.add(distances, alpha=-0.5)).sum(-1)
        return q + statistics["rest"] if "rest" in statistics else q

    def maximize(self, statistics: Statistics) -> Values:
        counts = statistics["counts"]
        return {
            "weights": Shares(counts).maximum(),
            "means": statistics["means"],
            "covariances": self.form.pool(statistics["scatter"], counts),
        }

    def blend(self, old: Statistics, new: Statistics, keep: float, add: float) -> Statistics:
        return blend(self.form, old, new, keep, add)

    def parts(self, survey: Survey) -> Parts:
        return gaussian_parts(super().parts(survey), survey, self)
