"""A regression mixture's log-joint, its Newton steps, and its starts. Shapes are (K, N)."""

from typing import NamedTuple

import torch
from torch import Tensor

from torchdhem.models.basis import Basis, whitened
from torchdhem.models.blocks import Shares, step_inside
from torchdhem.models.glm.design import SATURATED, predictors
from torchdhem.models.glm.responses import Response
from torchdhem.models.limits import VarianceFloor
from torchdhem.models.parts import Statistics
from torchdhem.numerics import wide
from torchdhem.parameters.theta import Theta, Values


def gate_covariates(batch: Values) -> Tensor:
    return batch.get("z", batch["x"])


def log_shares(theta: Values, batch: Values) -> Tensor:
    """Of the components before y is seen: (K, N) with a gate, and else (K, 1)."""
    if "weights" in theta:
        return wide(theta["weights"]).log()[:, None]
    logits = predictors(theta["gate_coef"], gate_covariates(batch))
    return torch.cat([logits.new_zeros(1, logits.shape[1]), logits]).log_softmax(0)


def linear_predictors(theta: Values, batch: Values) -> Tensor:
    eta = predictors(theta["coef"], batch["x"])
    return eta + wide(batch["offset"]) if "offset" in batch else eta


def gate_information(columns: Tensor, shares: Tensor, weight: Tensor, bend: Tensor) -> Tensor:
    """Over flat coefficients, for the (K − 1, N) `shares` and their own curvatures `bend`."""
    k, p = len(shares), len(columns)
    spread = (shares.unsqueeze(1) * columns).flatten(0, 1)
    between = (-(spread * weight) @ spread.T).view(k, p, k, p)
    own = (columns * bend.unsqueeze(1)) @ columns.T
    same = torch.eye(k, dtype=torch.bool, device=own.device).view(k, 1, k, 1)
    return torch.where(same, own.unsqueeze(2), between).view(k * p, k * p)


class RegressionNewton(NamedTuple):
    """The family's `Derivatives` and `Information`, and a first guess."""

    response: Response
    floor: VarianceFloor | None  # of a Gaussian's variances
    bases: dict[str, Basis]  # in which the sums over covariates are taken

    @property
    def gated(self) -> bool:
        return "gate_coef" in self.bases

    def derivatives(self, theta: Theta, batch: Values, z: Tensor) -> Statistics:
        z, eta, prior = wide(z.T), linear_predictors(theta, batch), log_shares(theta, batch)
        pull, bend = self.response.slopes(theta, batch, eta)
        q = (z * (prior + self.response.log_density(theta, batch, eta))).sum()
        sums = {"q": q, "counts": z.sum(1)}
        if self.floor is not None:
            sums["squares"] = (z * (pull / bend).square()).sum(1)
        else:  # a saturated row has no curvature; with this least one, a step about undoes it
            bend = bend.maximum(pull.abs() * (eta.abs() > SATURATED) / eta.abs().clamp_min(1))
        sums["coef"] = self.bases["coef"].normal_equations(batch["x"], z * pull, z * bend)
        if self.gated:
            columns = self.bases["gate_coef"].columns(gate_covariates(batch))
            shares, weight = prior[1:].exp(), z.sum(0)
            pull, size = z[1:] - weight * shares, (prior[1:] - prior[:1]).abs()
            least = pull.abs() * (size > SATURATED) / size.clamp_min(1)
            bend = (weight * shares * -prior[1:].expm1()).maximum(least)
            sums["gate_score"] = pull @ columns.T
            sums["gate_coef"] = gate_information(columns, shares, weight, bend)
        return sums

    def score(self, theta: Theta, statistics: Statistics) -> Values:
        """The gradient, less the part that only presses on the floor."""
        counts = statistics["counts"]
        score = {"coef": self.bases["coef"].score(statistics["coef"][:, 0])}
        if self.floor is not None:
            variances = theta["variances"]
            squares = statistics["squares"].maximum(counts * self.floor.least)
            score["variances"] = (squares / variances - counts) / (2 * variances)
        if self.gated:
            return score | {"gate_coef": self.bases["gate_coef"].score(statistics["gate_score"])}
        return score | {"weights": Shares(counts).score(theta["weights"])}

    def solve(self, theta: Theta, statistics: Statistics, vectors: Values, free: Values) -> Values:
        counts, found = statistics["counts"], {}
        information = statistics | {"coef": statistics["coef"][:, 1:]}
        for name, basis in self.bases.items():
            found[name] = basis.solve(information[name], vectors[name], free.get(name))
        if self.floor is not None:
            spread = 2 * theta["variances"].square() / counts.clamp_min(1e-12)
            found["variances"] = vectors["variances"] * free.get("variances", 1) * spread
        if self.gated:
            return found
        weights = Shares(counts).solve(theta["weights"], vectors["weights"], free.get("weights"))
        return found | {"weights": weights}

    def move(self, theta: Theta, step: Values) -> Values:
        return {
            name: step_inside(theta[name], change) if name == "weights" else theta[name] + change
            for name, change in step.items()
        }

    def guess(self, batch: Values, z: Tensor) -> Values:
        """Weighted least squares on the scale of the link, and a gate that is flat."""
        z, (target, precision) = wide(z.T), _target(self.response, batch)
        basis, counts = self.bases["coef"], z.sum(1)
        sums = basis.normal_equations(batch["x"], z * precision * target, z * precision)
        values = {"coef": basis.solve(sums[:, 1:], basis.score(sums[:, 0])[None], None)[0]}
        if self.floor is not None:
            squares = (z * (target - predictors(values["coef"], batch["x"])).square()).sum(1)
            values["variances"] = (squares / counts).maximum(self.floor.least.to(squares))
        shares = Shares(counts).maximum()
        if not self.gated:
            return values | {"weights": shares}
        odds = (shares[1:] / shares[0]).log()[:, None]
        return values | {
            "gate_coef": torch.nn.functional.pad(odds, (0, gate_covariates(batch).shape[1]))
        }


def _target(response: Response, batch: Values) -> tuple[Tensor, Tensor]:
    target, precision = response.linked(batch)
    return target - wide(batch["offset"]) if "offset" in batch else target, precision


def misfits(response: Response, batch: Values, gated: bool) -> Tensor:
    """(N, any): how each row pulls on the coefficients of one regression through all rows.

    Rows of one component pull alike. The covariates follow, as components may hold sway in regions.
    """
    target, _ = _target(response, batch)
    ones = torch.ones_like(target)
    columns = whitened(batch["x"], ones)
    residual = target - (columns @ target / len(target)) @ columns
    residual = residual / residual.square().mean().sqrt().clamp_min(1e-30)
    regions = whitened(gate_covariates(batch), ones) if gated else columns
    return torch.cat([residual[None], residual * columns[1:] / 2, regions[1:] / 2]).T
