"""Coordinates in which an M-step climbs: natural ones with the family's own information, or raw
ones with a limited-memory BFGS estimate of it."""

import math
from typing import Any, NamedTuple

import numpy as np
import torch
from torch import Tensor

from torchdhem.engine.curvature import Curvature
from torchdhem.engine.estep import Expectation
from torchdhem.engine.space import NO_SLACKS, least, log_barrier
from torchdhem.models.evaluation import refused_by_torch
from torchdhem.models.parts import Information
from torchdhem.parameters.theta import Theta, Values


class Trial(NamedTuple):
    """A θ that the M-step tries. Where it is infeasible, Q is not evaluated and is −inf."""

    theta: Theta
    slack: np.ndarray
    q: float = -math.inf
    local: Any = None  # the statistics, or the gradient

    def bq(self, xi: float) -> float:
        value = self.q + xi * log_barrier(self.slack)
        return value if math.isfinite(value) else -math.inf


class Coordinates:
    """Q_r and the slacks around θ₀, on flat float64 vectors. Unless `constrained`, no slacks."""

    curvature: Curvature | None = None  # what `solve` must learn, where it does not know Q's own

    def __init__(self, expectation: Expectation, constrained: bool) -> None:
        self.expectation, self.space = expectation, expectation.space
        self.constrained = constrained and bool(self.space.inequalities)

    def trial(self, theta: Theta) -> Trial:
        slack = self.space.slack(theta) if self.constrained else NO_SLACKS
        return (
            Trial(theta, slack, *self._evaluate(theta)) if least(slack) > 0 else Trial(theta, slack)
        )

    def origin(self) -> Trial:
        return self.trial(self.expectation.theta)

    def _evaluate(self, theta: Theta) -> tuple[float, Any]:
        raise NotImplementedError

    def step(self, trial: Trial, direction: Tensor) -> Trial:
        raise NotImplementedError

    def magnitudes(self, trial: Trial) -> Tensor:
        """Those to which the rounding errors of the coordinates are proportional."""
        raise NotImplementedError

    def gradient(self, trial: Trial) -> Tensor:
        raise NotImplementedError

    def jacobian(self, trial: Trial, rows: Tensor) -> Tensor:
        """The gradients of `rows @ slack`, (B, P)."""
        raise NotImplementedError

    def solve(self, trial: Trial, vectors: Tensor) -> Tensor:
        """The inverse information times (B, P) vectors."""
        raise NotImplementedError


class NaturalCoordinates(Coordinates):
    """Newton steps from a family's `Information`."""

    def __init__(
        self, expectation: Expectation, constrained: bool, information: Information
    ) -> None:
        super().__init__(expectation, constrained)
        self.information = information

    def _evaluate(self, theta: Theta) -> tuple[float, Any]:
        return self.expectation.value(theta)

    def step(self, trial: Trial, direction: Tensor) -> Trial:
        theta = trial.theta.replace(
            self.information.move(trial.theta, _split(direction, trial.theta))
        )
        return self.trial(self.space.confined(theta, self.constrained)[0])

    def magnitudes(self, trial: Trial) -> Tensor:
        return torch.cat([value.reshape(-1) for value in trial.theta.values()]).abs_()

    def gradient(self, trial: Trial) -> Tensor:
        score = self.information.score(trial.theta, trial.local)
        return torch.cat([score[name].reshape(-1) for name in trial.theta])

    def jacobian(self, trial: Trial, rows: Tensor) -> Tensor:
        return _joined(self.space.slack_gradients(trial.theta, rows), trial.theta)

    def solve(self, trial: Trial, vectors: Tensor) -> Tensor:
        theta, free = trial.theta, self.space.free
        return _joined(
            self.information.solve(theta, trial.local, _split(vectors, theta), free), theta
        )


def _split(flat: Tensor, like: Values) -> Values:
    parts = flat.split([value.numel() for value in like.values()], dim=-1)
    pairs = zip(like.items(), parts, strict=True)
    return {name: part.view(flat.shape[:-1] + value.shape) for (name, value), part in pairs}


def _joined(vectors: Values, like: Values) -> Tensor:
    return torch.cat([vectors[name].reshape(len(vectors[name]), -1) for name in like], dim=1)


class RawCoordinates(Coordinates):
    """Quasi-Newton steps in the raw parameters, for any model."""

    def __init__(self, expectation: Expectation, constrained: bool, curvature: Curvature) -> None:
        super().__init__(expectation, constrained)
        self.curvature: Curvature = curvature

    def _evaluate(self, theta: Theta) -> tuple[float, Any]:
        return self.expectation.gradient(theta)

    def origin(self) -> Trial:
        trial = super().origin()
        if math.isfinite(trial.q) and not trial.local.isfinite().all():
            raise ValueError(
                f"the gradient of {type(self.space.model).__name__}.log_joint is not finite; to "
                "make an entry -inf, use masked_fill on the result and not the logarithm of 0"
            )
        return trial

    def step(self, trial: Trial, direction: Tensor) -> Trial:
        theta = self.space.from_flat(self.space.flat(trial.theta) + direction)
        try:
            there = self.trial(self.space.settled(theta, self.constrained))
            if there.local is None or there.local.isfinite().all():
                return there
        except (ValueError, torch.linalg.LinAlgError) as error:
            # A long trial step may overflow a parameter, which torch then refuses to use.
            if isinstance(error, ValueError) and not refused_by_torch(error):
                raise
        return Trial(theta, np.full_like(trial.slack, np.nan))

    def magnitudes(self, trial: Trial) -> Tensor:
        return self.space.flat(trial.theta).abs() + 1

    def gradient(self, trial: Trial) -> Tensor:
        return trial.local

    def jacobian(self, trial: Trial, rows: Tensor) -> Tensor:
        return self.space.jacobian(trial.theta, rows)

    def solve(self, trial: Trial, vectors: Tensor) -> Tensor:
        return self.curvature.solve(vectors, trial.local, self.expectation.n)
