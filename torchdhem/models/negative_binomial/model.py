"""The negative binomial mixture."""

import math
from collections.abc import Iterable
from dataclasses import replace

import torch
from torch import Tensor
from torch.distributions import MixtureSameFamily
from torch.distributions.constraints import positive, simplex

from torchdhem.constraints import Constraint
from torchdhem.data.checks import one_field, refuse, require_counts, vector
from torchdhem.data.fields import Batch
from torchdhem.data.layout import Layout
from torchdhem.data.source import Source
from torchdhem.data.survey import Survey
from torchdhem.errors import whole_number
from torchdhem.models.blocks import SMALLEST, Shares, draw_gamma, mixture_of
from torchdhem.models.closed_form import ClosedFormModel
from torchdhem.models.exact import Entries, Weights
from torchdhem.models.laws.families import ExactNegativeBinomial, negative_binomial_log_prob
from torchdhem.models.limits import VarianceFloor
from torchdhem.models.negative_binomial import dispersion
from torchdhem.models.negative_binomial.histogram import MOST, histogram, occupied, shared_out
from torchdhem.models.parts import Kernel, Partitions, Parts, Statistics, Within
from torchdhem.numerics import placed, wide, widest
from torchdhem.ownership import ours
from torchdhem.parameters.theta import Theta, Values

_LEAST_EXCESS = 1e-6  # of the variance over the mean, as a share of it, at the largest count
_ON_THE_FLOOR = (
    "the dispersions of components {entries} have run to 0 and rest on their floor: their counts "
    "are not overdispersed, and a Poisson fits them as well"
)


class NegativeBinomialMixture(ClosedFormModel):
    """A mixture of K negative binomial distributions, for counts that vary more than a Poisson's.

    The data are (N,) counts. Component k has the mean μₖ and the variance μₖ + αₖ μₖ². With
    rₖ = 1 / αₖ, a count has the probability

        p(y) = Σₖ πₖ · Γ(y + rₖ) / (Γ(rₖ) y!) · (αₖ μₖ)ʸ / (1 + αₖ μₖ)^(y + rₖ)

    A component whose counts are not overdispersed becomes a Poisson. Its dispersion then rests on
    a floor, where it adds a millionth to the variance, and the fit warns.

    Args:
        n_components: K.
        constraints: objects from `torchdhem.constraints`.

    Attributes:
        weights (Tensor): π, (K,), which sum to 1.
        means (Tensor): μ, (K,), positive.
        dispersions (Tensor): α, (K,), positive.

    Raises:
        ValueError: for fewer than one component or, on use, a negative or fractional count.

    Examples:
        >>> import torchdhem as dh
        >>> model = dh.fit(dh.NegativeBinomialMixture(1), [0, 1, 1, 2, 4, 7, 13]).model
        >>> round(model.means.item(), 2), round(model.dispersions.item(), 2)
        (4.0, 0.96)
    """

    component_parameters = ("weights", "means", "dispersions")

    def __init__(self, n_components: int, constraints: Iterable[Constraint] = ()) -> None:
        super().__init__(constraints)
        self.n_components = k = whole_number("n_components", n_components)
        self.register_constrained("weights", [1 / k] * k, simplex)
        self.register_constrained("means", range(1, k + 1), positive)
        self.register_constrained("dispersions", [1.0] * k, positive)
        self.finish_construction()

    def log_joint(self, batch: Batch) -> Tensor:
        return _log_joint(ours(self).natural(), self.read_batch(batch)).mT

    def distribution(self) -> MixtureSameFamily:
        logits = (self.dispersions * self.means).log()
        law = ExactNegativeBinomial(1 / self.dispersions, logits=logits, validate_args=False)
        return mixture_of(self.weights, law)

    def _draw(self, theta: Values, z: Tensor, generator: torch.Generator | None) -> Tensor:
        alpha = theta["dispersions"][z]
        return torch.poisson(
            draw_gamma(1 / alpha, generator) * alpha * theta["means"][z], generator
        )

    def layout(self) -> Layout:
        return Layout(self.n_components, scalar_rows=True, discrete=True, rows={"x": ()})

    def read_batch(self, batch: Batch) -> Tensor:
        return vector(one_field(batch), "counts")

    def check_rows(self, batch: Tensor, first_row: int) -> None:
        require_counts(batch, first_row)
        refuse(batch > MOST, batch, first_row, "counts must be at most 2**53")

    def work_width(self, batch: Tensor) -> int:
        return 12 * self.n_components

    def embed(self, batch: Tensor) -> Tensor:
        return wide(batch).sqrt().asinh()[:, None]  # in which the spread does not grow with μ

    def statistics(self, batch: Tensor, z: Tensor) -> Statistics:
        return {"table": histogram(*shared_out(batch), z.mT)}

    def expected(self, statistics: Statistics) -> Tensor:
        y, table = occupied(statistics["table"])
        return (table * _log_joint(ours(self).natural(), y)).sum((-2, -1))

    def maximize(self, statistics: Statistics) -> Values:
        return _maximum(statistics, lambda name, target, term: target)

    def parts(self, survey: Survey) -> Parts:
        largest = wide(survey.sample.batch).max()
        floor = VarianceFloor("dispersions", _LEAST_EXCESS / (1 + largest), _ON_THE_FLOOR)
        mean = float(survey.sample.weight @ wide(survey.sample.batch)) / survey.weight
        return replace(
            super().parts(survey),
            fast_pass=lambda theta, source: _Kernel(theta, source, mean),
            information=dispersion.Newton(floor),
            exact_step=lambda theta, sums, within: _maximum(sums, within, theta["dispersions"]),
            safeguard=floor,
            starts=Partitions(softness=0.0, location="means"),
        )


def _maximum(statistics: Statistics, within: Within, alpha: Tensor | float = 0.0) -> Values:
    """The means move first, and the dispersions are then taken about them.

    Those of now, `alpha`, only weigh the means that an order pools.
    """
    y, table = occupied(statistics["table"])
    counts = table.sum(-1).clamp_min(1e-300)
    term = Entries(lambda mean: mean * (1 + alpha * mean) / counts)
    means = within("means", (table @ y / counts).clamp_min(SMALLEST), term)
    means = means.clamp_min(SMALLEST)  # an order may press a component of zeros below 0
    return {
        "weights": within("weights", Shares(counts).maximum(), Weights()),
        "means": means,
        "dispersions": within("dispersions", dispersion.best(y, table, means), Entries()),
    }


def _log_joint(theta: Values, y: Tensor) -> Tensor:
    """(..., K, N), in the widest dtype."""
    weights, means, alpha = (wide(theta[n])[..., None] for n in ("weights", "means", "dispersions"))
    return weights.log() + negative_binomial_log_prob(wide(y), means, alpha)


class _Kernel(Kernel):
    key = "bins"

    def __init__(self, theta: Theta, source: Source, mean: float) -> None:
        self.theta = {name: placed(value, source.device) for name, value in theta.items()}
        self.dtype, self.width = widest(source.device), 12 * theta["means"].numel() + 64
        self.magnitude = self.conditioning = 2 * mean * math.log1p(mean)

    def encode(self, batch: Tensor) -> tuple[Tensor, Tensor, Tensor]:
        return batch, *shared_out(batch)

    def log_joint(self, coded: tuple[Tensor, Tensor, Tensor]) -> Tensor:
        return _log_joint(self.theta, coded[0])

    def collect(self, coded: tuple[Tensor, Tensor, Tensor], z: Tensor) -> list[Tensor]:
        return [histogram(*coded[1:], z)]

    def finish(self, sums: list[Tensor]) -> Statistics:
        return {"table": sums[0]}
