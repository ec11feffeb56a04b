"""Coordinates in which an M-step climbs: natural ones with the family's own information, or raw
ones with a limited-memory BFGS estimate of it. Each is a `Chart`."""

import math
from collections.abc import Callable, Collection
from typing import Any, NamedTuple

import numpy as np
import torch
from torch import Tensor

from torchdhem.engine.estep import Expectation
from torchdhem.engine.gradients import pull_back
from torchdhem.engine.solver.centring import Centring
from torchdhem.engine.solver.curvature import Curvature
from torchdhem.engine.solver.feasible_set import FeasibleSet, least, log_barrier
from torchdhem.engine.solver.tangent import Tangent
from torchdhem.engine.space import Space
from torchdhem.models.parts import Information
from torchdhem.parameters.theta import Theta, Values

_PROBE = 0.01  # standard errors
_TRIAL_SHARE = 0.1  # of a step, from which to see what a projection takes back


class Trial(NamedTuple):
    """A θ that the M-step tries. Until Q has been evaluated there, it is −inf."""

    theta: Theta
    slack: np.ndarray
    q: float = -math.inf
    local: Any = None  # the statistics or the gradient, from wherever Q was last evaluated

    def bq(self, xi: float) -> float:
        value = self.q + xi * log_barrier(self.slack)
        return value if math.isfinite(value) else -math.inf


class Coordinates:
    """Q_r and the slacks of a region around θ₀, on flat float64 vectors."""

    curvature: Curvature | None = None  # what `solve` must learn, where it does not know Q's own
    probe = _PROBE
    projects = False  # whether it keeps some constraints without their slacks

    def __init__(self, expectation: Expectation, region: FeasibleSet) -> None:
        self.expectation, self.space, self.region = expectation, expectation.space, region
        self.resolution = self.space.resolution

    def trial(self, theta: Theta, anywhere: bool = False) -> Trial:
        return self.evaluated(Trial(theta, self.region.slack(theta)), anywhere)

    def evaluated(self, trial: Trial, anywhere: bool = False) -> Trial:
        """With Q, if it is feasible or Q is wanted `anywhere`."""
        if trial.q > -math.inf or not least(trial.slack) > (-math.inf if anywhere else 0):
            return trial
        return Trial(trial.theta, trial.slack, *self._evaluate(trial.theta))

    def moved(self, trial: Trial, step: Tensor, confined: bool = True) -> Trial:
        theta = self._stepped(trial.theta, step, confined)
        return Trial(theta, self.region.slack(theta), local=trial.local)

    def step(self, trial: Trial, direction: Tensor) -> Trial:
        return self.evaluated(self.moved(trial, direction))

    def allowed(self, trial: Trial, step: Tensor) -> Tensor:
        """A step, less what confining its end would take back."""
        there = Trial(self._stepped(trial.theta, _TRIAL_SHARE * step, True), trial.slack)
        kept = (self.flat(there) - self.flat(trial)) / _TRIAL_SHARE
        return kept.where(kept.isfinite(), step)

    def _evaluate(self, theta: Theta) -> tuple[float, Any]:
        raise NotImplementedError

    def _stepped(self, theta: Theta, step: Tensor, confined: bool) -> Theta:
        raise NotImplementedError

    def flat(self, trial: Trial) -> Tensor:
        raise NotImplementedError

    def gradient(self, trial: Trial) -> Tensor:
        raise NotImplementedError

    def magnitudes(self, trial: Trial) -> Tensor:
        raise NotImplementedError

    def jacobian(self, trial: Trial, rows: Tensor) -> Tensor:
        raise NotImplementedError

    def solve(self, trial: Trial, vectors: Tensor) -> Tensor:
        raise NotImplementedError


class NaturalCoordinates(Coordinates):
    """Newton steps from a family's `Information`.

    Args:
        moving: the parameters that may, by default all.
        nearest: a projection onto constraints that `region` leaves out.
    """

    def __init__(
        self,
        expectation: Expectation,
        region: FeasibleSet,
        information: Information,
        moving: Collection[str] | None = None,
        nearest: Callable[[Theta], Theta] | None = None,
    ) -> None:
        super().__init__(expectation, region)
        self.information, self._moving, self._nearest = information, moving, nearest
        self.projects = nearest is not None
        self._tangent: Tangent | None = None

    def _evaluate(self, theta: Theta) -> tuple[float, Any]:
        return self.expectation.value(theta)

    def _stepped(self, theta: Theta, step: Tensor, confined: bool) -> Theta:
        theta = theta.replace(self.information.move(theta, _split(step, theta)))
        if not confined:
            return theta
        if self._nearest is not None:
            theta = self._nearest(theta)
        else:
            theta = self.space.confined(theta, bool(self.region.inequalities))[0]
        # A step along the equalities leaves them as far as they curve, or the family bends it.
        if not (self.space.equalities and self.space.is_sound(theta)):
            return theta
        theta = self.space.stored(theta)
        return self.space.settled(theta, False) if self.space.equalities.entangled else theta

    def flat(self, trial: Trial) -> Tensor:
        return torch.cat([value.reshape(-1) for value in trial.theta.values()])

    def magnitudes(self, trial: Trial) -> Tensor:
        return self.flat(trial).abs_()

    def gradient(self, trial: Trial) -> Tensor:
        score = self.information.score(trial.theta, trial.local)
        return torch.cat([score[name].reshape(-1) for name in trial.theta])

    def jacobian(self, trial: Trial, rows: Tensor) -> Tensor:
        return _joined(self.region.gradients(trial.theta, rows), trial.theta)

    def solve(self, trial: Trial, vectors: Tensor) -> Tensor:
        theta, holds = trial.theta, self.region.holds
        still = () if self._moving is None else theta.keys() - self._moving

        def free(given: Values) -> Values:
            steps = self.information.solve(theta, trial.local, given, self.space.free)
            return steps | {name: torch.zeros_like(steps[name]) for name in still}

        if not (holds.ties or holds.surface):
            return _joined(free(_split(vectors, theta)), theta)
        if self._tangent is None or self._tangent.theta is not theta:
            self._tangent = Tangent(self.space.feasible, theta, free, still)
        return _joined(self._tangent.solve(_split(vectors, theta)), theta)


def _split(flat: Tensor, like: Values) -> Values:
    parts = flat.split([value.numel() for value in like.values()], dim=-1)
    pairs = zip(like.items(), parts, strict=True)
    return {name: part.view(flat.shape[:-1] + value.shape) for (name, value), part in pairs}


def _joined(vectors: Values, like: Values) -> Tensor:
    return torch.cat([vectors[name].reshape(len(vectors[name]), -1) for name in like], dim=1)


class RawCoordinates(Coordinates):
    """Quasi-Newton steps in the raw parameters, for any model."""

    def __init__(self, expectation: Expectation, region: FeasibleSet, curvature: Curvature) -> None:
        super().__init__(expectation, region)
        self.curvature: Curvature = curvature
        self._centring = Centring(self.space)

    def origin(self) -> Trial:
        trial = self.trial(self.expectation.theta)
        if math.isfinite(trial.q) and not trial.local.isfinite().all():
            raise ValueError(
                f"the gradient of {type(self.space.model).__name__}.log_joint is not finite; to "
                "make an entry -inf, use masked_fill on the result and not the logarithm of 0"
            )
        return trial

    def _evaluate(self, theta: Theta) -> tuple[float, Any]:
        return self.expectation.gradient(theta)

    def evaluated(self, trial: Trial, anywhere: bool = False) -> Trial:
        if trial.theta is self.expectation.theta:
            return super().evaluated(trial, anywhere)
        try:
            there = super().evaluated(trial, anywhere)
            if there.local is None or there.local.isfinite().all():
                return there
        except (ValueError, torch.linalg.LinAlgError):
            pass  # a long trial step may overflow a parameter, which torch then refuses to use
        return Trial(trial.theta, np.full_like(trial.slack, np.nan))

    def _stepped(self, theta: Theta, step: Tensor, confined: bool) -> Theta:
        theta = self.space.from_flat(self.space.flat(theta) + step)
        confined = confined and all(value.isfinite().all() for value in theta.values())
        return self.space.settled(theta, bool(self.region.inequalities)) if confined else theta

    def moved(self, trial: Trial, step: Tensor, confined: bool = True) -> Trial:
        try:
            return super().moved(trial, step, confined)
        except (ValueError, torch.linalg.LinAlgError):
            return Trial(trial.theta, np.full_like(trial.slack, np.nan))

    def flat(self, trial: Trial) -> Tensor:
        return self.space.flat(trial.theta)

    def magnitudes(self, trial: Trial) -> Tensor:
        return self.flat(trial).abs() + 1

    def gradient(self, trial: Trial) -> Tensor:
        return trial.local

    def jacobian(self, trial: Trial, rows: Tensor) -> Tensor:
        return _raw_jacobian(self.space, self.region, trial.theta, rows)

    def solve(self, trial: Trial, vectors: Tensor) -> Tensor:
        return self.curvature.solve(vectors, trial.local, self.expectation.n, self._centring)


class RawChart:
    """The raw parameters without a Q, in a metric that suits their domains or in the plain one.

    Attributes:
        bounded: a mask like `space.flat(θ)` of the entries that are logarithms or logits.
    """

    probe = 1e-4

    def __init__(self, space: Space, plain: bool = False) -> None:
        self.space, self.resolution, self._plain = space, space.resolution, plain
        slots = [space.slots[name] for name in space.moving]
        masks = [torch.full_like(raw, domain.bounded, dtype=torch.bool) for raw, domain in slots]
        self.bounded = torch.cat([mask.flatten() for mask in masks]) if masks else torch.empty(0)

    def at(self, theta: Theta) -> Trial:
        return Trial(theta, self.space.feasible.slack(theta))

    def moved(self, trial: Trial, step: Tensor, confined: bool = True) -> Trial:
        # A step of s in a logarithm stands for a factor of 1 + s, which exp(s) would overshoot.
        step = torch.where(self.bounded, step.abs().log1p().copysign(step), step)
        theta = self.space.from_flat(self.space.flat(trial.theta) + step)
        if not self.space.is_sound(theta):
            return Trial(theta, np.full_like(trial.slack, np.nan))
        return self.at(self.space.settled(theta, project=True) if confined else theta)

    def magnitudes(self, trial: Trial) -> Tensor:
        return self.space.flat(trial.theta).abs() + 1

    def jacobian(self, trial: Trial, rows: Tensor) -> Tensor:
        return _raw_jacobian(self.space, self.space.feasible, trial.theta, rows)

    def solve(self, trial: Trial, vectors: Tensor) -> Tensor:
        if self._plain:
            return vectors
        space, raw = self.space, self.space.raw(trial.theta)
        strides = [space.slots[n].domain.stride(raw[n].double()).flatten() for n in space.moving]
        return vectors * torch.cat(strides).square()


def _raw_jacobian(space: Space, region: FeasibleSet, theta: Theta, rows: Tensor) -> Tensor:
    """The gradients of `rows @ slack`, as (B, P) like `space.flat`."""
    by_natural = None if space.is_generic else region.gradients(theta, rows)
    with torch.enable_grad():
        tracked, leaves = space.tracked(theta)
        if by_natural is None:
            gradients = pull_back(torch.cat(region.slacks(tracked)), leaves, rows)
        else:
            values = torch.cat([tracked[name].flatten() for name in space.moving])
            pulls = [by_natural[name].reshape(len(rows), -1) for name in space.moving]
            gradients = pull_back(values, leaves, torch.cat(pulls, dim=1))
    return space.flat_gradient(theta, gradients, leading=1)
