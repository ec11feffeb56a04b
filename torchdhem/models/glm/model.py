"""The mixture of regressions."""

import math
from collections.abc import Iterable
from dataclasses import replace
from typing import Any

import torch
from torch import Tensor
from torch.distributions import Categorical, MixtureSameFamily
from torch.distributions.constraints import positive, real, simplex

from torchdhem.constraints import Constraint, Fixed
from torchdhem.data.checks import matrix, named_fields, require_finite, vector
from torchdhem.data.fields import Batch, work_dtype
from torchdhem.data.layout import Layout
from torchdhem.data.survey import Survey
from torchdhem.errors import number_in, one_of, whole_number
from torchdhem.models.base import LatentModel
from torchdhem.models.basis import bases_for
from torchdhem.models.gaussian.frame import measure
from torchdhem.models.glm.design import predicted, read_covariates
from torchdhem.models.glm.newton import (
    RegressionNewton,
    gate_covariates,
    linear_predictors,
    log_shares,
    misfits,
)
from torchdhem.models.glm.responses import RESPONSES
from torchdhem.models.glm.safeguard import RegressionSafeguard
from torchdhem.models.laws.mixture import MixtureLaw
from torchdhem.models.limits import SpikeRanking, VarianceFloor
from torchdhem.models.parts import Partitions, Parts, Relabelling
from torchdhem.numerics import full_precision
from torchdhem.ownership import ours
from torchdhem.parameters.theta import Theta, Values

_ON_THE_FLOOR = (
    "the noise variances of components {entries} have run to 0 and rest on the floor: "
    "the covariates fit their rows exactly"
)


class RegressionMixture(LatentModel):
    """A mixture of K linear, Poisson or logistic regressions, with an optional gate.

    Each row has its own component. With f the law that `family` names,

        p(y | x, z) = Σₖ πₖ f(y; ηₖ),  ηₖ = offset + (1, x) · βₖ

    The shares π are constant or, with a gate, the softmax of (1, z) · γₖ, where γ₀ = 0. There is
    no `sample`; draw from `distribution`. The data are a dict:

    | Field | Shape | Meaning |
    |---|---|---|
    | `"y"` | (N,) | the response |
    | `"x"` | (N, `n_features`) | the covariates |
    | `"z"` | (N, `n_gate_features`) | a gate's covariates; `"x"` if absent and of that width |
    | `"offset"` | (N,) | added to every ηₖ; 0 if absent |
    | `"trials"` | (N,) | a binomial's trials; 1 if absent |

    Args:
        n_components: K.
        n_features: the columns of x, without an intercept.
        family: `"gaussian"`, `"poisson"` or `"binomial"`, with the identity, log or logit link.
        n_gate_features: the columns of z; 0 for no gate.
        floor: the least variance that fitting gives a Gaussian, in units of the squared local
            spread of y (see `GaussianMixture`), and above 0. A result that rests on it warns.
        constraints: objects from `torchdhem.constraints`.

    Attributes:
        coef (Tensor): β, (K, 1 + `n_features`), intercept first.
        weights (Tensor): π, (K,), which sum to 1. Only without a gate.
        gate_coef (Tensor): γ, (K − 1, 1 + `n_gate_features`): the log-odds against component 0,
            intercept first. Only with a gate.
        variances (Tensor): those of the noise, (K,). Only for `"gaussian"`.

    Raises:
        ValueError: for an option out of range; on use, for an absent or unknown field, a wrong
            shape, a value that is not finite, a bad count, or more successes than trials.

    Examples:
        >>> import torchdhem as dh
        >>> lines = dh.RegressionMixture(2, 1).assign(weights=[0.25, 0.75], coef=[[0, 2], [0, -2]])
        >>> lines.predict({"y": [6.1, -5.8], "x": [3.0, 3.0]})
        tensor([0, 1])
        >>> round(lines.predict_mean([[3.0]]).item(), 6)
        -3.0
    """

    pure = True

    def __init__(
        self,
        n_components: int,
        n_features: int,
        family: str = "gaussian",
        n_gate_features: int = 0,
        floor: float = 1e-10,
        constraints: Iterable[Constraint] = (),
    ) -> None:
        super().__init__(constraints)
        self.n_components = k = whole_number("n_components", n_components)
        self.n_features = whole_number("n_features", n_features, least=0)
        self.family = one_of("family", family, RESPONSES)
        self.n_gate_features = whole_number("n_gate_features", n_gate_features, least=0)
        self.floor, self.response = number_in("floor", floor, 0, math.inf), RESPONSES[family]
        if self.n_gate_features:
            gate = torch.zeros(k - 1, 1 + self.n_gate_features, dtype=torch.float64)
            self.register_constrained("gate_coef", gate, real)
        else:
            self.register_constrained("weights", [1 / k] * k, simplex)
        intercepts = [[i - (k - 1) / 2] + [0.0] * self.n_features for i in range(k)]
        self.register_constrained("coef", intercepts, real)
        if family == "gaussian":
            self.register_constrained("variances", [1.0] * k, positive)
        # Relabelling a gate is no permutation of its rows.
        self.component_parameters = () if self.n_gate_features else tuple(self._domains)
        self.finish_construction()

    def log_joint(self, batch: Batch) -> Tensor:
        batch, theta = self.read_batch(batch), ours(self).natural()
        with full_precision(self.device):
            eta, prior = linear_predictors(theta, batch), log_shares(theta, batch)
        return (prior + self.response.log_density(theta, batch, eta)).T

    def predict_mean(self, data: Any) -> Tensor:
        """The expected response of each row, differentiably; for a binomial, the successes.

        Args:
            data: the model's fields, which need no `"y"`; or x by itself, (N, `n_features`).

        Returns:
            E[y | x, z] = Σₖ πₖ E[y | ηₖ] as (N,), or with the leading dimensions of x.

        Raises:
            ValueError: as `log_prob` does.
        """

        def mean(batch: Values) -> Tensor:
            theta = ours(self).natural()
            means = self.response.mean(batch, linear_predictors(theta, batch))
            return (log_shares(theta, batch).exp() * means).sum(0)

        return predicted(self, data, mean)

    def distribution(self, data: Any) -> MixtureSameFamily:
        """The law of y in each row, differentiable in the parameters.

        Args:
            data: one batch of the model's fields, which need no `"y"`; or x by itself,
                (N, `n_features`).

        Returns:
            A mixture of scalars, whose batch shape is (N,), or the leading dimensions of x.

        Raises:
            ValueError: as `log_prob` does.
        """
        (batch, leading), theta = read_covariates(self, data), ours(self).natural()
        with full_precision(self.device):
            both = torch.broadcast_tensors(
                linear_predictors(theta, batch), log_shares(theta, batch)
            )
        eta, prior = (value.T.to(work_dtype(batch)).unflatten(0, leading) for value in both)
        choice = Categorical(logits=prior, validate_args=False)
        return MixtureLaw(choice, self.response.law(theta, batch, eta), validate_args=False)

    def layout(self) -> Layout:
        gate = {"z": (self.n_gate_features,)} if self.n_gate_features else {}
        rows = {"y": (), "x": (self.n_features,)} | gate | dict.fromkeys(self.response.fields, ())
        return Layout(self.n_components, rows=rows)

    def read_batch(self, batch: Batch) -> Values:
        gate, needs_z = self.n_gate_features, self.n_gate_features not in (0, self.n_features)
        optional = (*self.response.fields, *["z"] * (gate > 0 and not needs_z))
        fields = named_fields(batch, ("y", "x", *["z"] * needs_z), optional)
        columns = {"x": self.n_features, "z": gate}
        return {
            name: matrix(field, columns[name], name) if name in columns else vector(field, name)
            for name, field in fields.items()
        }

    def check_rows(self, batch: Values, first_row: int) -> None:
        for name, field in batch.items():
            require_finite(field, first_row, name)
        self.response.check(batch, first_row)

    def work_width(self, batch: Values) -> int:
        return self.n_components * (self.n_features + 2 * self.n_gate_features + 10)

    def embed(self, batch: Values) -> Tensor:
        return misfits(self.response, batch, self.n_gate_features > 0)

    def parts(self, survey: Survey) -> Parts:
        floor, size = None, 1 + self.n_features
        ranking = SpikeRanking(thin=size)
        if self.family == "gaussian":
            y = survey.sample._replace(batch=survey.sample.batch["y"][:, None])
            spread = measure(replace(survey, sample=y)).spread[0]
            floor = VarianceFloor("variances", self.floor * spread.square(), _ON_THE_FLOOR)
            ranking = SpikeRanking(2 * (size + 1), size + 0.5, collapsed=floor.resting)
        newton = RegressionNewton(self.response, floor, bases_for(survey, ours(self)._covariates))
        return replace(
            super().parts(survey),
            derivatives=newton.derivatives,
            information=newton,
            safeguard=RegressionSafeguard(newton, survey, self._free_entries()),
            starts=Partitions(softness=0.0 if floor else 0.01, guess=newton.guess),
            ranking=ranking,
            bases=newton.bases,
            relabelling=Relabelling(self.n_components, _regated) if self.n_gate_features else None,
        )

    def _covariates(self, batch: Values) -> Values:
        gate = {"gate_coef": gate_covariates(batch)} if self.n_gate_features else {}
        return {"coef": batch["x"]} | gate

    def _free_entries(self) -> Values:
        slots = ours(self).slots()
        free = {
            n: torch.full(s.raw.shape, s.raw.requires_grad, device="cpu") for n, s in slots.items()
        }
        for constraint in self.all_constraints():
            if isinstance(constraint, Fixed):
                free[constraint.name] &= ~constraint.entries(slots).cpu()
        return free


def _regated(theta: Theta, order: Tensor) -> Values:
    """The components in another order, with the gate's log-odds against the new first one."""
    odds = torch.nn.functional.pad(theta["gate_coef"], (0, 0, 1, 0))[order]
    own = {name: value[order] for name, value in theta.items() if name != "gate_coef"}
    return own | {"gate_coef": odds[1:] - odds[0]}
