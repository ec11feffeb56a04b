"""The head of a mixture density network (Bishop, 1994)."""

import math
from collections.abc import Iterable
from dataclasses import replace
from typing import Any, NamedTuple

import torch
from torch import Tensor
from torch.distributions import (
    Categorical,
    Distribution,
    Independent,
    MixtureSameFamily,
    MultivariateNormal,
    Normal,
)
from torch.distributions.constraints import real
from torch.nn import functional

from torchdhem.constraints import Constraint
from torchdhem.data.checks import matrix, named_fields, require_finite
from torchdhem.data.fields import Batch, as_matrix, each_field, take, to_work, work_dtype
from torchdhem.data.layout import Layout
from torchdhem.data.reader import whole_batch
from torchdhem.data.sampling import Sample
from torchdhem.data.survey import Survey
from torchdhem.errors import number_in, one_of, whole_number
from torchdhem.models.base import LatentModel
from torchdhem.models.basis import bases_for
from torchdhem.models.evaluation import chunks_of
from torchdhem.models.laws.mixture import MixtureLaw
from torchdhem.models.limits import RESTING, SpikeRanking
from torchdhem.models.parts import Parts, Proposals
from torchdhem.models.rough_regressions import rough_regressions
from torchdhem.numerics import full_precision, placed
from torchdhem.ownership import ours
from torchdhem.parameters.covariance import FORMS
from torchdhem.parameters.theta import Theta, Values

_STARTS = 8  # each costs a run of L-BFGS


class MixtureDensity(LatentModel):
    """The head of a mixture density network: a Gaussian mixture for y that depends on x.

    The data are a dict of `"x"` (..., `in_features`) and `"y"` (..., D), with the density

        p(y | x) = Σₖ πₖ(x) N(y; μₖ(x), Lₖ(x) Lₖ(x)ᵀ)

    The log-odds of π and the means μ are linear in (1, x). A diagonal entry of L is `min_scale`
    plus the softplus of such a linear term, and an entry below it is a linear term times its
    row's diagonal one. The means start at random, suited to a y of unit scale. There is no
    `sample`; draw from `distribution`.

    Args:
        in_features: the columns of x.
        n_components: K.
        n_features: D, the columns of y.
        covariance: L is diagonal (`"diag"`), a multiple of the identity (`"spherical"`), lower
            triangular (`"full"`), or that and the same for all components (`"tied"`).
        min_scale: the least diagonal entry of L, in the units of y, which bounds the density.
            A fit that rests on it warns.
        constraints: objects from `torchdhem.constraints`.

    Attributes:
        gate_coef (Tensor): (K − 1, 1 + `in_features`), for the log-odds against component 0. Only
            if K > 1. Here and below, the intercept is first.
        mean_coef (Tensor): (K, D, 1 + `in_features`), for the means.
        scale_coef (Tensor): (K, E, 1 + `in_features`), for the E entries of L, diagonal first. E
            is D for `"diag"`, 1 for `"spherical"`, and else D(D + 1) / 2. `"tied"` has 1 for K.

    Raises:
        ValueError: for an option out of range; on use, for an absent or unknown field, a wrong
            shape, or a value that is not finite.

    Examples:
        >>> import torch, torchdhem as dh
        >>> head = dh.MixtureDensity(16, n_components=3, n_features=2)
        >>> x, y = torch.zeros(4, 10, 16), torch.zeros(4, 10, 2)
        >>> head.log_prob({"x": x, "y": y}).shape
        torch.Size([4, 10])
        >>> head.distribution(x).sample().shape
        torch.Size([4, 10, 2])
    """

    pure = True

    def __init__(
        self,
        in_features: int,
        n_components: int,
        n_features: int,
        covariance: str = "diag",
        min_scale: float = 1e-3,
        constraints: Iterable[Constraint] = (),
    ) -> None:
        super().__init__(constraints)
        self.in_features = whole_number("in_features", in_features)
        self.n_components = k = whole_number("n_components", n_components)
        self.n_features = d = whole_number("n_features", n_features)
        self.covariance = one_of("covariance", covariance, ("diag", "spherical", "full", "tied"))
        self.min_scale = number_in("min_scale", min_scale, 0, math.inf, "[)")
        self.form = form = FORMS[covariance]
        entries = d * (d + 1) // 2 if form.matrices else d if form.by_column else 1
        width = 1 + self.in_features
        means = torch.empty(k, d, width, dtype=torch.float64).uniform_(-1, 1) / math.sqrt(width)
        means[..., 0] += torch.linspace(-1, 1, k)[:, None] * (k > 1)  # apart, for y of unit scale
        scales = means.new_zeros(1 if form.shared else k, entries, width)
        scales[:, :d, 0] = _inverse_softplus(means.new_ones(()))
        if k > 1:
            self.register_constrained("gate_coef", means.new_zeros(k - 1, width), real)
        self.register_constrained("mean_coef", means, real)
        self.register_constrained("scale_coef", scales, real)
        self.finish_construction()

    def _components(self, x: Tensor) -> tuple[Tensor, Tensor, Tensor, Tensor]:
        """(..., K) log-weights, (..., K, D) means, and the diagonal of L and the rest of it."""
        k, d = self.n_components, self.n_features
        layer = torch.cat([coef.flatten(0, -2) for coef in ours(self).natural().values()]).to(
            x.dtype
        )
        with full_precision(x.device):
            outputs = functional.linear(x, layer[:, 1:], layer[:, 0])
        gate, means, scales = outputs.tensor_split([k - 1, k - 1 + k * d], -1)
        means, scales = means.unflatten(-1, (k, d)), scales.unflatten(-1, self.scale_coef.shape[:2])
        # torch's own softplus has a backward pass whose layout `aot_eager` gets wrong.
        diagonal = self.min_scale + torch.logaddexp(scales[..., :d], scales.new_zeros(()))
        log_weights = functional.pad(gate, (1, 0)).log_softmax(-1)
        return log_weights, means, diagonal.expand_as(means), scales[..., d:]

    def _factor(self, diagonal: Tensor, rest: Tensor) -> Tensor:
        """L, with the other entries in units of their row's diagonal one."""
        rows, columns = torch.tril_indices(self.n_features, self.n_features, -1, device=rest.device)
        unit = torch.diag_embed(torch.ones_like(diagonal))
        unit[..., rows, columns] = rest
        return diagonal.unsqueeze(-1) * unit

    def log_joint(self, batch: Batch) -> Tensor:
        batch = self.read_batch(batch)
        x = batch["x"].to(work_dtype(batch))
        log_weights, means, diagonal, rest = self._components(x)
        offsets = batch["y"].unsqueeze(-2) - means
        if self.form.matrices:
            factor = self._factor(diagonal, rest)
            white = torch.linalg.solve_triangular(factor, offsets[..., None], upper=False)[..., 0]
        else:
            white = offsets / diagonal
        constant = 0.5 * self.n_features * math.log(2 * math.pi)
        return log_weights - (0.5 * white.square() + diagonal.log()).sum(-1) - constant

    def distribution(self, x: Any) -> MixtureSameFamily:
        """The law of y given x, differentiable in x and in the parameters.

        Args:
            x: (..., `in_features`), or (N,) if that is 1.

        Returns:
            A mixture with the leading dimensions of x as its batch shape, and events of shape (D,).

        Raises:
            ValueError: for the wrong number of columns.
        """
        x = to_work(whole_batch({"x": x}, self)[0]["x"], self.device)
        if x.ndim == 1 and self.in_features == 1:
            x = x[:, None]
        if x.shape[-1] != self.in_features:
            raise ValueError(f"expected x of shape (..., {self.in_features}); got {tuple(x.shape)}")
        log_weights, means, diagonal, rest = self._components(x)
        law: Distribution  # validating would wait for a device
        if self.form.matrices:
            law = MultivariateNormal(means, None, None, self._factor(diagonal, rest), False)
        else:
            law = Independent(Normal(means, diagonal, validate_args=False), 1, validate_args=False)
        choice = Categorical(logits=log_weights, validate_args=False)
        return MixtureLaw(choice, law, validate_args=False)

    def layout(self) -> Layout:
        rows = {"x": (self.in_features,), "y": (self.n_features,)}
        return Layout(self.n_components, rows=rows)

    def read_batch(self, batch: Batch) -> Values:
        fields = named_fields(batch, required=("x", "y"))
        columns = {"x": self.in_features, "y": self.n_features}
        return {name: matrix(fields[name], count, name) for name, count in columns.items()}

    def check_rows(self, batch: Values, first_row: int) -> None:
        for name, field in batch.items():
            require_finite(field, first_row, name)

    def work_width(self, batch: Values) -> int:
        d = self.n_features
        return self.in_features + self.n_components * (6 * d + 3 * d * d * self.form.matrices)

    def embed(self, batch: Values) -> Tensor:
        return as_matrix(batch if self.in_features == 1 else batch["y"])

    def parts(self, survey: Survey) -> Parts:
        enough = 2 * (1 + self.in_features)  # rows, to fit both a mean and a scale
        starts, ranking = Proposals(self._propose, _STARTS), SpikeRanking(2 * enough, enough)
        bases = bases_for(survey, lambda batch: dict.fromkeys(self._domains, batch["x"]))
        parts = replace(super().parts(survey), starts=starts, ranking=ranking, bases=bases)
        plain = type(self).log_joint is MixtureDensity.log_joint  # so x is what the head gets
        return replace(parts, safeguard=_LeastScale(self, survey)) if plain else parts

    def _propose(self, sample: Sample, generator: torch.Generator) -> Values:
        """A start whose weights and scales do not depend on x."""
        form, k = self.form, self.n_components
        shares, means, variances = rough_regressions(sample, k, generator)
        variances = variances.mean(0, keepdim=True) if form.shared else variances
        variances = variances if form.by_column else variances.mean(1, keepdim=True)
        gate, scales = (
            means.new_zeros(k - 1, means.shape[-1]),
            means.new_zeros(self.scale_coef.shape),
        )
        gate[:, 0] = (shares[1:] / shares[0]).log()
        scales[:, : self.n_features, 0] = _inverse_softplus(variances.sqrt())
        values = {"gate_coef": gate, "mean_coef": means, "scale_coef": scales}
        return {name: values[name] for name in self._domains}


class _LeastScale(NamedTuple):
    """The head cannot pass `min_scale`, so there is only to report that rows rest on it."""

    head: MixtureDensity
    survey: Survey

    def confine(self, theta: Theta) -> Values:
        return {}

    def report(self, theta: Theta) -> list[str]:
        head, (batch, weight, _) = self.head, self.survey.sample
        rows = torch.zeros(head.n_components, dtype=weight.dtype, device="cpu")
        with head.at(theta):
            for part in chunks_of(head, batch):
                some = each_field(lambda field: placed(field, head.device), take(batch, part))
                z = head.log_joint(some).softmax(-1)
                scales = ours(head)._components(some["x"].to(work_dtype(some)))[2]
                resting = (scales < RESTING * head.min_scale).any(-1)
                rows += weight[part] @ (z * resting).cpu().to(rows)
        entries = (rows > self.survey.unit / 2).nonzero()[:, 0].tolist()
        message = (
            f"the scales of components {entries} rest on min_scale ({head.min_scale:g}), and so "
            "does the likelihood: lower it or rescale y, or look for rows that x fits exactly"
        )
        return [message] if entries else []


def _inverse_softplus(value: Tensor) -> Tensor:
    return value + (-(-value).expm1()).log()
