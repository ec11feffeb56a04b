"""Zero-inflated Poisson regression."""

import math
from collections.abc import Iterable
from dataclasses import replace
from functools import partial
from typing import Any, NamedTuple

import torch
from torch import Tensor
from torch.distributions.constraints import real
from torch.nn.functional import logsigmoid

from torchdhem.constraints import Constraint
from torchdhem.data.checks import matrix, named_fields, require_counts, require_finite, vector
from torchdhem.data.fields import Batch
from torchdhem.data.layout import Layout
from torchdhem.data.sampling import Sample
from torchdhem.data.survey import Survey
from torchdhem.errors import whole_number
from torchdhem.models.base import LatentModel
from torchdhem.models.basis import Basis, bases_for
from torchdhem.models.glm.design import SATURATED, predicted
from torchdhem.models.parts import Parts, Proposals, Statistics
from torchdhem.numerics import full_precision, largest_exponent, wide
from torchdhem.ownership import ours
from torchdhem.parameters.theta import Theta, Values


class ZeroInflatedPoissonRegression(LatentModel):
    """A Poisson regression with extra zeros, whose probability is a logistic regression.

    Component 0 is the structural zero, and component 1 the Poisson:

        p(y | x, z) = π · [y = 0] + (1 − π) · Poisson(y; λ)
        log λ = offset + (1, x) · β,  logit π = (1, z) · γ

    There is no `sample` or `distribution`. The data are a dict:

    | Field | Shape | Meaning |
    |---|---|---|
    | `"y"` | (N,) | the counts |
    | `"x"` | (N, `n_features`) | the covariates of the rate |
    | `"z"` | (N, `n_zero_features`) | those of the zeros; `"x"` if absent and of that width |
    | `"offset"` | (N,) | the logarithm of the exposure; 0 if absent |

    Args:
        n_features: the columns of x, without an intercept.
        n_zero_features: the columns of z; by default `n_features`. With 0, no z is needed.
        constraints: objects from `torchdhem.constraints`.

    Attributes:
        count_coef (Tensor): β, (1 + `n_features`,), intercept first.
        zero_coef (Tensor): γ, (1 + `n_zero_features`,), intercept first.

    Raises:
        ValueError: for a negative size; on use, for an absent or unknown field, a wrong shape, a
            value that is not finite, or a negative or fractional count.

    Examples:
        Half of the counts are zeros, and the rate doubles with x.

        >>> import torchdhem as dh
        >>> data = {"y": [0, 0, 9, 11, 0, 0, 19, 21], "x": [0, 0, 0, 0, 1, 1, 1, 1]}
        >>> model = dh.fit(dh.ZeroInflatedPoissonRegression(1), data, init="quick").model
        >>> model.count_coef.exp().round(decimals=2).tolist()
        [10.0, 2.0]
        >>> model.predict_mean([[0], [1]]).round(decimals=2).tolist()
        [5.0, 10.0]
    """

    pure = True

    def __init__(
        self,
        n_features: int,
        n_zero_features: int | None = None,
        constraints: Iterable[Constraint] = (),
    ) -> None:
        super().__init__(constraints)
        self.n_features = whole_number("n_features", n_features, least=0)
        zero_features = n_features if n_zero_features is None else n_zero_features
        self.n_zero_features = whole_number("n_zero_features", zero_features, least=0)
        self.register_constrained("count_coef", [0.0] * (1 + self.n_features), real)
        self.register_constrained("zero_coef", [0.0] * (1 + self.n_zero_features), real)
        self.finish_construction()

    def layout(self) -> Layout:
        return Layout(
            rows={"y": (), "x": (self.n_features,), "z": (self.n_zero_features,), "offset": ()}
        )

    def read_batch(self, batch: Batch) -> Values:
        needs_z = self.n_zero_features not in (0, self.n_features)
        required = ("y", "x", "z") if needs_z else ("y", "x")
        fields = named_fields(batch, required, ("offset",) if needs_z else ("z", "offset"))
        columns = {"x": self.n_features, "z": self.n_zero_features}
        return {
            name: matrix(field, columns[name], name) if name in columns else vector(field, name)
            for name, field in fields.items()
        }

    def check_rows(self, batch: Values, first_row: int) -> None:
        for name, field in batch.items():
            (require_counts if name == "y" else require_finite)(field, first_row, name)

    def work_width(self, batch: Values) -> int:
        return 2 * (self.n_features + self.n_zero_features) + 12

    def parts(self, survey: Survey) -> Parts:
        parts, starts = super().parts(survey), Proposals(ours(self)._propose, count=4)
        bases = bases_for(survey, ours(self)._covariates)
        derivatives = partial(ours(self)._derivatives, bases)
        return replace(
            parts, derivatives=derivatives, information=_Newton(bases), starts=starts, bases=bases
        )

    def _covariates(self, batch: Values) -> Values:
        if "x" not in batch:  # a subclass has fields of its own
            return {}
        x = batch["x"]
        return {"count_coef": x, "zero_coef": batch.get("z", x[:, : self.n_zero_features])}

    def _predictors(self, theta: Values, batch: Values) -> tuple[Tensor, Tensor, Tensor, Tensor]:
        """x and z in the widest dtype, log λ and logit π."""
        x = wide(batch["x"])
        z = wide(batch["z"]) if "z" in batch else x[:, : self.n_zero_features]
        count, zero = wide(theta["count_coef"]), wide(theta["zero_coef"])
        log_rate = x @ count[1:] + (count[0] + wide(batch.get("offset", count.new_zeros(1))))
        return x, z, log_rate.clamp_max(largest_exponent(x.dtype)), z @ zero[1:] + zero[0]

    def log_joint(self, batch: Batch) -> Tensor:
        batch = self.read_batch(batch)
        y = wide(batch["y"])
        with full_precision(y.device):
            _, _, log_rate, logit = self._predictors(ours(self).natural(), batch)
        log_zero = logsigmoid(logit)
        poisson = y * log_rate - log_rate.exp() - torch.lgamma(y + 1)
        return torch.stack([log_zero.masked_fill(y > 0, -math.inf), log_zero - logit + poisson]).T

    def predict_mean(self, data: Any) -> Tensor:
        """The expected count of each row, differentiably.

        Args:
            data: the model's fields, which need no `"y"`; or x by itself, (N, `n_features`).

        Returns:
            E[y | x, z] = (1 − π) · λ as (N,), or with the leading dimensions of x.

        Raises:
            ValueError: as `log_prob` does.
        """

        def mean(batch: Values) -> Tensor:
            _, _, log_rate, logit = self._predictors(ours(self).natural(), batch)
            return (log_rate + logsigmoid(-logit)).exp()

        return predicted(self, data, mean)

    def _derivatives(
        self, bases: dict[str, Basis], theta: Theta, batch: Values, z: Tensor
    ) -> Statistics:
        y, (x, covariates, log_rate, logit) = wide(batch["y"]), self._predictors(theta, batch)
        zeros, others = wide(z).unbind(1)
        rate, log_zero, weight = log_rate.exp(), logsigmoid(logit), zeros + others
        p = log_zero.exp()
        # A saturated gate has no curvature. With this least one, a step about undoes it.
        pull = zeros - weight * p
        bend = (weight * p * (1 - p)).maximum(pull.abs() / logit.abs().clamp_min(SATURATED))
        q = weight @ log_zero + others @ (y * log_rate - rate - logit - torch.lgamma(y + 1))
        return {
            "q": q,
            "count_coef": bases["count_coef"].normal_equations(
                x, others * (y - rate), others * rate
            ),
            "zero_coef": bases["zero_coef"].normal_equations(covariates, pull, bend),
        }

    def _propose(self, sample: Sample, generator: torch.Generator) -> Values:
        batch, weight, _ = sample
        y = wide(batch["y"])
        exposure = wide(batch["offset"]).exp() if "offset" in batch else torch.ones_like(y)
        share = 0.2 + 0.7 * torch.rand((), generator=generator, dtype=torch.float64, device="cpu")
        zero_prob = (share * (weight @ wide(y == 0)) / weight.sum()).clamp_min(0.01)
        count, zero = y.new_zeros(1 + self.n_features), y.new_zeros(1 + self.n_zero_features)
        count[0] = (((weight @ y).clamp_min(1e-3) / (weight @ exposure)) / (1 - zero_prob)).log()
        zero[0] = zero_prob.logit()
        return {"count_coef": count, "zero_coef": zero}


class _Newton(NamedTuple):
    bases: dict[str, Basis]

    def score(self, theta: Theta, statistics: Statistics) -> Values:
        return {name: basis.score(statistics[name][0]) for name, basis in self.bases.items()}

    def solve(self, theta: Theta, statistics: Statistics, vectors: Values, free: Values) -> Values:
        return {
            name: basis.solve(statistics[name][1:], vectors[name], free.get(name))
            for name, basis in self.bases.items()
        }

    def move(self, theta: Theta, step: Values) -> Values:
        return {name: theta[name] + change for name, change in step.items()}
