"""The Gaussian mixture."""

import math
from collections.abc import Iterable

import torch
from torch import Tensor
from torch.distributions.constraints import real, simplex

from torchdhem.constraints import Constraint
from torchdhem.data.checks import matrix, one_field, refuse, require_finite
from torchdhem.data.fields import Batch
from torchdhem.data.survey import Survey
from torchdhem.errors import number_in, one_of, whole_number
from torchdhem.models.blocks import Shares, draw_components, step_inside
from torchdhem.models.fast import ClosedFormModel, Kernel, Statistics
from torchdhem.models.gaussian.density import can_expand, complete_log_joint, log_normaliser
from torchdhem.models.gaussian.frame import Floor, measure
from torchdhem.models.gaussian.kernels import Features, choose_kernel
from torchdhem.models.gaussian.missing import MissingKernel, complete
from torchdhem.numerics import inverse_on
from torchdhem.parameters.covariance import FORMS, whitening_of
from torchdhem.parameters.module import Values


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

    stackable = True
    softness = 0.0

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
        self.n_components = self.least_rows = k = whole_number("n_components", n_components)
        self.n_features = d = whole_number("n_features", n_features)
        self.covariance = one_of("covariance", covariance, FORMS)
        self.floor = number_in("floor", floor, 0, math.inf, "[)")
        self.missing = one_of("missing", missing, (False, True))
        self.form = FORMS[covariance]
        self.scalar_rows = d == 1
        self.component_parameters = ("weights", "means", "covariances")[: 3 - self.form.shared]
        self._features: Features | None = None  # both come from the data, in `prepare`
        self._floor: Floor | None = None
        line = torch.arange(k, dtype=torch.float64) - (k - 1) / 2
        self.register_constrained("weights", [1 / k] * k, simplex)
        self.register_constrained("means", line[:, None].repeat(1, d), real)
        self.register_constrained("covariances", self.form.identity(k, d), self.form.domain)
        self.finish_construction()

    def log_joint(self, batch: Batch) -> Tensor:
        x = self.read_batch(batch)
        return (complete(self, x).log_joint if self.missing else complete_log_joint(self, x)).T

    @torch.no_grad()
    def sample(self, n: int, generator: torch.Generator | None = None) -> Tensor:
        z = draw_components(self.weights, n, generator)
        x = self.means[z]
        noise = torch.empty_like(x).normal_(generator=generator)
        roots = whitening_of(self).root
        for k in range(self.n_components):
            x[z == k] += self.form.apply(roots[k % len(roots)], noise[z == k].T).T
        return x

    def read_batch(self, batch: Batch) -> Tensor:
        return matrix(one_field(batch), self.n_features)

    def check_rows(self, batch: Tensor, first_row: int) -> None:
        if self.missing:
            refuse(batch.isinf(), batch, first_row, "data must be finite, or NaN where missing")
        else:
            require_finite(batch, first_row, hint=" (for missing cells, use NaN and missing=True)")

    def prepare(self, survey: Survey) -> None:
        frame = measure(survey).to(self.device)
        self._features = Features(frame, self.form)
        self._floor = Floor(self.floor, frame, self.form)

    def features(self) -> Features:
        assert self._features is not None, "prepare comes before any pass"
        return self._features

    def work_width(self, batch: Tensor) -> int:
        k, d = self.n_components, self.n_features
        if self.missing:
            return 4 * k * d * (d if self.form.matrices else 1)
        return k + d if can_expand(self) else k * (d + 1)

    def kernel(self, survey: Survey) -> Kernel:
        if self.missing:
            return MissingKernel(self)
        return choose_kernel(self, self.features().frame, survey)

    def statistics(self, batch: Tensor, z: Tensor) -> Statistics:
        """Counts, means and scatters for a start, with a missing cell at its column's centre."""
        features = self.features()
        x = torch.where(batch.isnan(), features.frame.centre, batch) if self.missing else batch
        size = max(2**21 // features.count, 1)
        parts = zip(x.split(size), z.double().split(size, dim=-2), strict=True)
        tables = [weights.mT @ features(rows, torch.float64).T for rows, weights in parts]
        return features.statistics(sum(tables[1:], tables[0]))

    def _scatter_about_means(self, statistics: Statistics) -> Tensor:
        return self.form.add_outer(statistics["scatter"], statistics["means"] - self.means)

    def expected(self, statistics: Statistics) -> Tensor:
        whitening = whitening_of(self)
        spread = self.form.inner(whitening.precision, self._scatter_about_means(statistics))
        per_row = log_normaliser(self, whitening).add(spread, alpha=-0.5)
        q = (statistics["counts"] * per_row).sum(-1)
        return q + statistics["rest"] if "rest" in statistics else q

    def maximize(self, statistics: Statistics) -> Values:
        counts = statistics["counts"]
        return {
            "weights": Shares(counts).maximum(),
            "means": statistics["means"],
            "covariances": self.form.pool(statistics["scatter"], counts),
        }

    def blend(self, old: Statistics, new: Statistics, keep: float, add: float) -> Statistics:
        counts = keep * old["counts"] + add * new["counts"]
        share, gap = add * new["counts"] / counts, new["means"] - old["means"]
        scaled = self.form.scaled
        within = scaled(old["scatter"], 1 - share) + scaled(new["scatter"], share)
        scatter = within + scaled(self.form.outer(gap), share * (1 - share))
        return {"counts": counts, "means": old["means"] + share[:, None] * gap, "scatter": scatter}

    def _sizes(self, counts: Tensor) -> Tensor:
        """The number of cells behind each natural covariance, shaped to divide it."""
        if self.form.shared:
            return counts.sum()
        counts = counts if self.form.by_column else counts * self.n_features
        return counts.clamp_min(1e-12).view(-1, *[1] * (self.covariances.ndim - 1))

    def score(self, statistics: Statistics) -> Values:
        """The gradient, less the part that only presses on the floor."""
        counts, form, precision = statistics["counts"], self.form, whitening_of(self).precision
        target = form.pool(self._scatter_about_means(statistics), counts)
        if self._floor is not None and self.floor > 0:
            target = self._floor.clip(target)
        excess = form.sandwich(precision, form.expand(target - self.covariances, self.n_features))
        pull = form.times(precision, statistics["means"] - self.means)
        return {
            "weights": Shares(counts).score(self.weights),
            "means": counts[:, None] * pull,
            "covariances": form.gather(form.scaled(excess, counts / 2)),
        }

    def solve(self, statistics: Statistics, vectors: Values, free: Values) -> Values:
        counts, form, covariances = statistics["counts"], self.form, self.covariances
        spread = form.expand(covariances, self.n_features)
        if "means" in free and form.matrices:  # the free entries' covariance given the fixed ones
            spread = inverse_on(whitening_of(self).precision, free["means"])
        elif "means" in free:
            spread = spread * free["means"]
        means = form.apply(spread, vectors["means"].permute(1, 2, 0)).permute(2, 0, 1)
        pushed = form.sandwich(covariances, vectors["covariances"])
        pushed = (pushed + pushed.mT if form.matrices else 2 * pushed) / self._sizes(counts)
        return {
            "weights": Shares(counts).solve(self.weights, vectors["weights"], free.get("weights")),
            "means": means / counts.clamp_min(1e-12)[:, None],
            "covariances": pushed * free["covariances"] if "covariances" in free else pushed,
        }

    def move(self, step: Values) -> Values:
        return super().move(step) | {"weights": step_inside(self.weights, step["weights"])}

    def confine(self) -> Values:
        covariances = self.covariances.double()
        clipped = covariances if self._floor is None else self._floor.clip(covariances)
        return {} if clipped is covariances else {"covariances": clipped}

    def _resting(self) -> Tensor:
        """(..., K or 1): how many directions of each covariance rest on the floor."""
        assert self._floor is not None, "prepare comes before any fit"
        return self._floor.resting(self.form.expand(self.covariances.double(), self.n_features))

    def safeguards(self) -> list[str]:
        resting = self._resting().expand(self.n_components).nonzero()[:, 0].tolist()
        message = (
            f"the covariances of components {resting} rest on the floor ({self.floor:g}), and so "
            "does the likelihood: look for constant or repeated columns, or few distinct rows"
        )
        return [message] if resting else []

    def suspicion(self, counts: Tensor) -> tuple[Tensor, Tensor]:
        """Thin or floored components are flaws; small ones unlike the rest are penalised."""
        form, d, whitening = self.form, self.n_features, whitening_of(self)
        resting, thin = self._resting(), counts < form.least_rows(d)
        strays = thin & self._far_from(~thin)  # without them, outliers would blur a real cluster
        flaws = torch.where(strays, resting.amin(-1, keepdim=True), resting + thin).sum(-1)
        shares = counts / counts.sum(-1, keepdim=True)
        pooled = form.scaled(form.expand(self.covariances, d), shares)
        pooled = pooled.sum(-3 if form.matrices else -2, keepdim=True)
        log_ratio = 2 * (form.whiten(pooled).half_log_det - whitening.half_log_det)
        unlike = form.inner(whitening.precision, pooled) - log_ratio - d
        return flaws, (10 * unlike / counts).clamp_max(20).sum(-1)

    def _far_from(self, others: Tensor) -> Tensor:
        """(..., K): whether each mean is over 100 standard deviations from all those marked."""
        means, d = self.means - self.features().frame.centre, self.n_features
        scales = 1 / self.form.variances(self.form.expand(self.covariances.double(), d))
        pulled = scales * means
        distances = means.square() @ scales.mT - 2 * means @ pulled.mT
        far = distances + (pulled * means).sum(-1).unsqueeze(-2) > 1e4 * d
        return (far | ~others.unsqueeze(-2)).all(-1) & others.any(-1, keepdim=True)

    def embed(self, batch: Tensor) -> Tensor:
        return (batch.double() - self.features().frame.centre).nan_to_num(0)
