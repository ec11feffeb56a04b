"""Poisson mixtures, with and without a component of structural zeros."""

import math
from collections.abc import Iterable
from dataclasses import replace
from functools import partial

import torch
from torch import Tensor
from torch.distributions import MixtureSameFamily, Poisson
from torch.distributions.constraints import positive, simplex, unit_interval

from torchdhem.constraints import Constraint, GreaterThan
from torchdhem.data.checks import one_field, require_counts, vector
from torchdhem.data.fields import Batch
from torchdhem.data.layout import Layout
from torchdhem.data.sampling import Sample
from torchdhem.data.survey import Survey
from torchdhem.errors import whole_number
from torchdhem.models.blocks import (
    SMALLEST,
    Block,
    Chances,
    Rates,
    Shares,
    mixture_of,
)
from torchdhem.models.linear import LinearModel
from torchdhem.models.parts import Partitions, Parts, Proposals, Statistics
from torchdhem.numerics import wide
from torchdhem.ownership import ours
from torchdhem.parameters.theta import Theta, Values

# Stands for −inf as a coefficient, so that it can multiply a count of 0. It is below any real
# log-probability, and still negligible times the least share that a float32 pass gives, e⁻⁶⁰.
_IMPOSSIBLE = -1e16


class _Counts(LinearModel):
    """Data of (N,) counts, with the features 1, y and −log y!."""

    def layout(self) -> Layout:
        least = getattr(self, "n_components", 1)
        return Layout(least, scalar_rows=True, discrete=True, tally=wide, rows={"x": ()})

    def read_batch(self, batch: Batch) -> Tensor:
        return vector(one_field(batch), "counts")

    def check_rows(self, batch: Tensor, first_row: int) -> None:
        require_counts(batch, first_row)

    def cancellation(self, theta: Theta, survey: Survey) -> float:
        mean = survey.tally / survey.rows
        return 2 * mean * math.log1p(mean)

    def features(self, batch: Tensor) -> Tensor:
        y = wide(batch)
        return torch.stack([torch.ones_like(y), y, -torch.lgamma(y + 1)])


class PoissonMixture(_Counts):
    """A mixture of K Poisson distributions.

    The data are (N,) counts. A count has the probability

        p(y) = Σₖ πₖ Poisson(y; λₖ)

    Args:
        n_components: K.
        constraints: objects from `torchdhem.constraints`.

    Attributes:
        weights (Tensor): π, (K,), which sum to 1.
        rates (Tensor): λ, (K,), positive.

    Raises:
        ValueError: for fewer than one component or, on use, a negative or fractional count.

    Examples:
        >>> import torchdhem as dh
        >>> model = dh.fit(dh.PoissonMixture(2), [0, 1, 2, 48, 50, 52], init="quick").model
        >>> sorted(model.rates.round(decimals=2).tolist())
        [1.0, 50.0]
    """

    component_parameters = ("weights", "rates")

    def __init__(self, n_components: int, constraints: Iterable[Constraint] = ()) -> None:
        super().__init__(constraints)
        self.n_components = k = whole_number("n_components", n_components)
        self.register_constrained("weights", [1 / k] * k, simplex)
        self.register_constrained("rates", range(1, k + 1), positive)
        self.finish_construction()

    def coefficients(self, theta: Values) -> Tensor:
        weights, rates = wide(theta["weights"]), wide(theta["rates"])
        return torch.stack([weights.log() - rates, rates.log(), torch.ones_like(rates)], dim=-1)

    def blocks(self, table: Tensor) -> dict[str, Block]:
        return {"weights": Shares(table[..., 0]), "rates": Rates(table[..., 1], table[..., 0])}

    def parts(self, survey: Survey) -> Parts:
        return replace(super().parts(survey), starts=Partitions(softness=0.0, location="rates"))

    def embed(self, batch: Tensor) -> Tensor:
        return wide(batch).sqrt()[:, None]  # in which every Poisson has the same spread

    def distribution(self) -> MixtureSameFamily:
        return mixture_of(self.weights, Poisson(self.rates, validate_args=False))

    def _draw(self, theta: Values, z: Tensor, generator: torch.Generator | None) -> Tensor:
        return torch.poisson(theta["rates"][z], generator)


class ZeroInflatedPoisson(_Counts):
    """A Poisson distribution with extra zeros.

    The data are (N,) counts. Component 0 is the structural zero, and component 1 the Poisson:

        p(y) = π · [y = 0] + (1 − π) · Poisson(y; λ)

    Args:
        constraints: objects from `torchdhem.constraints`.

    Attributes:
        zero_prob (Tensor): π, the probability of a structural zero, a scalar.
        rate (Tensor): λ, a positive scalar.

    Raises:
        ValueError: on use, for a negative or fractional count.

    Examples:
        >>> import torchdhem as dh
        >>> model = dh.fit(dh.ZeroInflatedPoisson(), [0, 0, 0, 9, 11], init="quick").model
        >>> round(model.zero_prob.item(), 2), round(model.rate.item(), 2)
        (0.6, 10.0)
        >>> model.predict([0, 7])
        tensor([0, 1])
    """

    def __init__(self, constraints: Iterable[Constraint] = ()) -> None:
        super().__init__(constraints)
        self.register_constrained("zero_prob", 0.5, unit_interval)
        self.register_constrained("rate", 1.0, positive)
        self.finish_construction()

    def coefficients(self, theta: Values) -> Tensor:
        p, rate = wide(theta["zero_prob"]), wide(theta["rate"])
        one = torch.ones_like(p)
        rows = [p.log(), one * _IMPOSSIBLE, one, (-p).log1p() - rate, rate.log(), one]
        return torch.stack(rows, dim=-1).unflatten(-1, (2, 3))

    def blocks(self, table: Tensor) -> dict[str, Block]:
        zeros, _, _, others, events, _ = table.flatten(-2).unbind(-1)
        return {"zero_prob": Chances(zeros, others), "rate": Rates(events, others)}

    def log_joint(self, batch: Batch) -> Tensor:
        log_joint = super().log_joint(batch)
        return log_joint.masked_fill(log_joint < _IMPOSSIBLE / 2, -torch.inf)

    def parts(self, survey: Survey) -> Parts:
        parts = replace(super().parts(survey), starts=Proposals(ours(self)._propose, count=2))
        match self.constraints:
            case [GreaterThan(name="zero_prob", bound=bound)] if bound > 0:
                return replace(
                    parts, barrier_form=partial(ours(self)._maximize_above, float(bound))
                )
        return parts

    def _maximize_above(self, m: float, statistics: Statistics, xi: float) -> Values:
        """Under zero_prob > m, π is the larger root of (n + ξ)π² − (A + nm + ξ)π + Am."""
        (zeros, _, _), (rest, events, _) = statistics["table"].tolist()
        n = zeros + rest
        # In the slack s = π − m the root has no cancellation: (n + ξ)s² − bs − ξm(1 − m) = 0.
        a, b, c = n + xi, zeros - n * m + xi * (1 - 2 * m), xi * m * (1 - m)
        root = math.sqrt(b * b + 4 * a * c)
        slack = (b + root) / (2 * a) if b > 0 else 2 * c / (root - b)
        zero_prob = min(m + max(slack, 16 * ours(self).resolution), 1 - SMALLEST)
        values = statistics["table"].new_tensor(
            [zero_prob, max(events / (rest + 1e-300), SMALLEST)]
        )
        return {"zero_prob": values[0], "rate": values[1]}

    def _propose(self, sample: Sample, generator: torch.Generator) -> Values:
        y, weight = wide(sample.batch), sample.weight
        share = 0.6 + 0.35 * torch.rand((), generator=generator, dtype=torch.float64, device="cpu")
        zero_prob = (share * (weight @ wide(y == 0)) / weight.sum()).clamp_min(0.01)
        rate = (weight @ y / weight.sum() / (1 - zero_prob)).clamp_min(1e-3)
        return {"zero_prob": zero_prob, "rate": rate}

    def distribution(self) -> MixtureSameFamily:
        p, rate = self.zero_prob, self.rate
        rates = torch.stack([torch.zeros_like(rate), rate])
        return mixture_of(torch.stack([p, 1 - p]), Poisson(rates, validate_args=False))

    def _draw_labels(self, theta: Values, n: int, generator: torch.Generator | None) -> Tensor:
        return torch.bernoulli((1 - theta["zero_prob"]).expand(n), generator=generator).long()

    def _draw(self, theta: Values, z: Tensor, generator: torch.Generator | None) -> Tensor:
        return torch.poisson(z * theta["rate"], generator)
