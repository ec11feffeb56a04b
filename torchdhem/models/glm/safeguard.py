"""What keeps a regression mixture's fit from being a regular maximum, told by its cause."""

import torch
from torch import Tensor

from torchdhem.data.survey import Survey
from torchdhem.models.basis import whitened
from torchdhem.models.glm.newton import (
    RegressionNewton,
    gate_covariates,
    gate_information,
    linear_predictors,
    log_shares,
)
from torchdhem.parameters.theta import Theta, Values

# Coefficients are on their way to infinity where the information about a change of 1 in the linear
# predictor is under this much a row, or under this much in all, which is a standard error of 30.
_FLAT_A_ROW, _FLAT = 1e-7, 1e-3


class RegressionSafeguard:
    """The floor of the variances. It also reports collinearity and separation, on the sample."""

    def __init__(self, newton: RegressionNewton, survey: Survey, free: Values) -> None:
        self.newton, self.free = newton, free
        self.batch, weight, self.complete = survey.sample
        self.weight = weight / survey.unit
        self.flat = max(_FLAT, _FLAT_A_ROW * survey.weight / survey.unit)

    def confine(self, theta: Theta) -> Values:
        return self.newton.floor.confine(theta) if self.newton.floor else {}

    def report(self, theta: Theta) -> list[str]:
        floor, batch = self.newton.floor, self.batch
        notes = floor.report(theta) if floor else []
        values = {name: value.cpu() for name, value in theta.items()}
        notes += self._collinear(batch["x"], "x", self.free["coef"])
        if floor is None and (entries := self._separated(values)):
            notes.append(
                f"the coef of components {entries} run to infinity: the covariates predict some "
                "of their rows exactly (perfect separation), or they have no rows"
            )
        if self.newton.gated:
            notes += self._collinear(gate_covariates(batch), "z", self.free["gate_coef"])
            if self._gate_is_separated(values):
                notes.append(
                    "gate_coef runs to infinity: its covariates tell some rows' components "
                    "exactly (perfect separation), or a component has no rows"
                )
        return notes

    def _collinear(self, x: Tensor, field: str, free: Tensor) -> list[str]:
        """Only where a component has a free intercept, and among that one's free columns."""
        seen = (x != 0).any(0) | self.complete  # a sample may have missed a rare indicator
        for mask in {tuple(row) for row in free.tolist() if row[0]}:
            columns = x[:, torch.tensor(mask, device="cpu")[1:] & seen]
            if len(whitened(columns, self.weight)) <= columns.shape[1]:
                return [
                    f"the columns of {field!r} are collinear, or one is constant like the "
                    "intercept, so their coefficients are not identified"
                ]
        return []

    def _separated(self, theta: Values) -> list[int]:
        response, batch = self.newton.response, self.batch
        eta, columns = linear_predictors(theta, batch), whitened(batch["x"], self.weight)
        z = (log_shares(theta, batch) + response.log_density(theta, batch, eta)).softmax(0)
        bends = z * self.weight * response.slopes(theta, batch, eta)[1]
        flat = [self._is_flat((columns * bend) @ columns.T) for bend in bends]
        return [k for k, free in enumerate(self.free["coef"]) if flat[k] and free.any()]

    def _gate_is_separated(self, theta: Values) -> bool:
        if not self.free["gate_coef"].any():
            return False
        shares = log_shares(theta, self.batch)[1:].exp()
        columns = whitened(gate_covariates(self.batch), self.weight)
        bend = self.weight * shares * (1 - shares)
        return self._is_flat(gate_information(columns, shares, self.weight, bend))

    def _is_flat(self, information: Tensor) -> bool:
        return bool(torch.linalg.eigvalsh(information.nan_to_num(0, 0, 0))[0] < self.flat)
