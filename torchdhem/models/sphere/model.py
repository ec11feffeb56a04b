"""The von Mises-Fisher mixture."""

import math
from collections.abc import Iterable
from dataclasses import replace

import torch
from torch import Tensor
from torch.distributions.constraints import positive, simplex
from torch.linalg import vector_norm

from torchdhem.constraints import Constraint
from torchdhem.data.checks import matrix, one_field, refuse, require_finite
from torchdhem.data.fields import Batch
from torchdhem.data.layout import Layout
from torchdhem.data.survey import Survey
from torchdhem.errors import number_in, whole_number
from torchdhem.models.blocks import Shares, step_inside
from torchdhem.models.exact import Pooled, Term, Weights
from torchdhem.models.limits import Ceiling, Ceilings, SpikeRanking
from torchdhem.models.linear import LinearModel
from torchdhem.models.parts import Partitions, Parts, Statistics, Within
from torchdhem.models.sphere.concentration import (
    LEAST_CONCENTRATION,
    concentration_of,
    draw_gaps,
    gap_moments,
    log_peak,
)
from torchdhem.numerics import readable, wide
from torchdhem.ownership import ours
from torchdhem.parameters.domains import Sphere
from torchdhem.parameters.theta import Theta, Values

_ROUNDING = 1e-4  # of a row's length: enough for float32, and for text with five decimals
_SPIKE = (
    "the {name} of components {entries} rest on max_concentration={limit:g}: "
    "each is a spike on identical or too few rows"
)


class VonMisesFisherMixture(LinearModel):
    """A mixture of K von Mises-Fisher distributions, for directions in D dimensions.

    The data are (N, D) rows of unit length. With respect to surface measure, a row has the density

        p(x) = Σₖ wₖ C(κₖ) exp(κₖ μₖᵀ x),  C(κ) = κᵛ / ((2π)ᵛ⁺¹ Iᵥ(κ))

    where v = D / 2 − 1, and Iᵥ is the modified Bessel function of the first kind. There is no
    `distribution`.

    Args:
        n_components: K.
        n_features: D, at least 2.
        max_concentration: the most that fitting gives a concentration, since on identical rows
            the likelihood grows without bound. A result that rests on it warns.
        constraints: objects from `torchdhem.constraints`.

    Attributes:
        weights (Tensor): w, (K,), which sum to 1.
        directions (Tensor): μ, (K, D), each of unit length.
        concentrations (Tensor): κ, (K,), positive.

    Raises:
        ValueError: for an option out of range; on use, for the wrong number of columns, or a row
            whose length is not 1 to within 1e-4, or to within its rounding in 16 bits.

    Examples:
        >>> import torchdhem as dh
        >>> poles = dh.VonMisesFisherMixture(2, 3).assign(directions=[[0, 0, 1], [0, 0, -1]])
        >>> poles.posterior([[0.6, 0, 0.8], [1, 0, 0]]).round(decimals=2).tolist()
        [[0.83, 0.17], [0.5, 0.5]]
    """

    component_parameters = ("weights", "directions", "concentrations")

    def __init__(
        self,
        n_components: int,
        n_features: int,
        max_concentration: float = 1e9,
        constraints: Iterable[Constraint] = (),
    ) -> None:
        super().__init__(constraints)
        self.n_components = k = whole_number("n_components", n_components)
        self.n_features = d = whole_number("n_features", n_features, least=2)
        self.max_concentration = number_in("max_concentration", max_concentration, 0, math.inf)
        angles = torch.arange(k, dtype=torch.float64) * (2 * math.pi / k)
        circle = torch.nn.functional.pad(torch.stack([angles.cos(), angles.sin()], 1), (0, d - 2))
        self.register_constrained("weights", [1 / k] * k, simplex)
        self.register_constrained("directions", circle, Sphere())
        self.register_constrained("concentrations", [1.0] * k, positive)
        self.finish_construction()

    def features(self, batch: Tensor) -> Tensor:
        """Rows are normalised, since a concentration magnifies the rounding of their length."""
        x = wide(batch)
        return torch.cat([x / vector_norm(x, dim=1, keepdim=True), torch.ones_like(x[:, :1])], 1).T

    def coefficients(self, theta: Values) -> Tensor:
        kappa, directions = wide(theta["concentrations"]), wide(theta["directions"])
        constant = wide(theta["weights"]).log() + log_peak(kappa, self.n_features) - kappa
        pull = directions * (kappa / vector_norm(directions, dim=-1)).unsqueeze(-1)
        return torch.cat([pull, constant.unsqueeze(-1)], dim=-1)

    def cancellation(self, theta: Theta, survey: Survey) -> float:
        largest = theta["concentrations"].nan_to_num(0, 0).max()
        return self.n_features + largest.item() if readable(largest) else 0.0

    def maximize(self, statistics: Statistics) -> Values:
        resultants, counts = statistics["table"][..., :-1], statistics["table"][..., -1]
        means = resultants / counts.clamp_min(1e-300).unsqueeze(-1)
        lengths = vector_norm(means, dim=-1, keepdim=True)
        return {
            "weights": Shares(counts).maximum(),
            "directions": torch.where(lengths > 0, means / lengths, self.directions),
            "concentrations": concentration_of(lengths.squeeze(-1), self.n_features),
        }

    def exact_step(self, theta: Theta, statistics: Statistics, within: Within) -> Values:
        table = statistics["table"]
        with self.at(theta):
            free = self.maximize(statistics)
        directions = within("directions", free["directions"], Term())
        sums = (directions * table[:, :-1]).sum(-1), table[:, -1].clamp_min(1e-300)

        def best(along: Tensor, rows: Tensor) -> Tensor:
            return concentration_of((along / rows).clamp_min(0), self.n_features)

        return {
            "weights": within("weights", free["weights"], Weights()),
            "directions": directions,
            "concentrations": within("concentrations", best(*sums), Pooled(best, *sums)),
        }

    def score(self, theta: Theta, statistics: Statistics) -> Values:
        """The gradient along the sphere, less the part that only presses on a limit."""
        resultants, counts = statistics["table"][:, :-1], statistics["table"][:, -1]
        kappa, directions = theta["concentrations"], theta["directions"]
        gap, _ = gap_moments(kappa, self.n_features)
        slope = (directions * resultants).sum(-1) - counts * (1 - gap)
        pressing = torch.where(
            slope > 0,
            ours(self).ceilings()["concentrations"].reached(kappa),
            kappa < 2 * LEAST_CONCENTRATION,
        )
        return {
            "weights": Shares(counts).score(theta["weights"]),
            "directions": kappa[:, None] * _across(directions, resultants),
            "concentrations": slope.masked_fill(pressing, 0),
        }

    def solve(self, theta: Theta, statistics: Statistics, vectors: Values, free: Values) -> Values:
        resultants, counts = statistics["table"][:, :-1], statistics["table"][:, -1]
        kappa = theta["concentrations"]
        stiffness = (kappa * vector_norm(resultants, dim=-1)).clamp_min(1e-12)
        curvature = counts.clamp_min(1e-12) * gap_moments(kappa, self.n_features)[1]
        found = {
            "directions": _across(theta["directions"], vectors["directions"]) / stiffness[:, None],
            "concentrations": vectors["concentrations"] / curvature,
        }
        weights = Shares(counts).solve(theta["weights"], vectors["weights"], free.get("weights"))
        return {name: v * free.get(name, 1) for name, v in found.items()} | {"weights": weights}

    def move(self, theta: Theta, step: Values) -> Values:
        """A concentration falls along a straight line in its inverse, and so stays positive."""
        kappa, change = theta["concentrations"], step["concentrations"]
        lower = (kappa / (1 - change / kappa)).clamp_min(LEAST_CONCENTRATION)
        directions = theta["directions"] + step["directions"]
        return {
            "weights": step_inside(theta["weights"], step["weights"]),
            "directions": directions / vector_norm(directions, dim=-1, keepdim=True),
            "concentrations": torch.where(change < 0, lower, kappa + change),
        }

    def _draw(self, theta: Values, z: Tensor, generator: torch.Generator | None) -> Tensor:
        directions = theta["directions"][z]
        gaps = draw_gaps(theta["concentrations"][z], self.n_features, generator)[:, None]
        aside = _across(directions, torch.empty_like(directions).normal_(generator=generator))
        aside = _across(directions, aside / vector_norm(aside, dim=1, keepdim=True))
        return (1 - gaps) * directions + (gaps * (2 - gaps)).clamp_min(0).sqrt() * aside

    def layout(self) -> Layout:
        return Layout(self.n_components, rows={"x": (self.n_features,)})

    def read_batch(self, batch: Batch) -> Tensor:
        return matrix(one_field(batch), self.n_features)

    def check_rows(self, batch: Tensor, first_row: int) -> None:
        require_finite(batch, first_row)
        lengths = vector_norm(batch, dim=1)
        errors = (lengths - 1).abs()
        bad = errors > _ROUNDING
        if bad.is_cpu and not bad.any():
            return
        for dtype in (torch.float16, torch.bfloat16):  # rows that were stored so have its rounding
            bad &= (errors > torch.finfo(dtype).eps) | (batch.to(dtype) != batch).any(1)
        refuse(bad, lengths, first_row, "rows must have unit length, so divide each by its norm")

    def work_width(self, batch: Tensor) -> int:
        return 3 * self.n_features + 2 * self.n_components

    def embed(self, batch: Tensor) -> Tensor:
        return batch

    def ceilings(self) -> dict[str, Ceiling]:
        return {"concentrations": Ceiling(self.max_concentration, _SPIKE)}

    def parts(self, survey: Survey) -> Parts:
        return replace(
            super().parts(survey),
            starts=Partitions(softness=0.0, location="directions"),
            ranking=SpikeRanking(thin=4, spike=1.5, ceilings=Ceilings(ours(self).ceilings())),
        )


def _across(directions: Tensor, vectors: Tensor) -> Tensor:
    """The part of each vector at right angles to its direction."""
    return vectors - directions * (directions * vectors).sum(-1, keepdim=True)
