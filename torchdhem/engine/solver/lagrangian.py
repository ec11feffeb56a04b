"""Climbing Q + ξB with any number of slacks, by an augmented Lagrangian.

It needs the gradient of one scalar, and never that of each slack. Constraints that have a
projection are kept by it, as in Andreani, Birgin, Martínez and Schuverdt (2007). The iterates lie a
little outside the others, so the last is restored.
"""

import math
from typing import Any, NamedTuple

import numpy as np
import torch
from torch import Tensor

from torchdhem.engine.solver.ascent import step_along
from torchdhem.engine.solver.coordinates import Coordinates, Trial
from torchdhem.engine.solver.jacobian import Jacobian, linearise, most_listed
from torchdhem.engine.solver.multipliers import smoothed
from torchdhem.engine.solver.restore import restore

_PENALTY = 3.0  # over Q's own curvature across a slack; more would make each round stiffer
_MOST_PENALTY = 1e4
_ITERATIONS, _MEMORY = 12, 10  # of L-BFGS, in a round
_SHARE = 0.1  # of a round's error, which its iterations may leave
_LEFT, _WAY_BACK = 0.3, 0.6  # of an M-step's gain: what it may leave, before and after restoring
_TOLERANCES = 25  # those of an M-step that it may leave in any case, a quarter of the fit's
_BOOSTS, _BOOST, _MOST_BOOST, _FADING = 5, 16.0, 1e8, 0.95  # raises in an M-step, and their factors
_STANDING = 0.05  # of the worst violation, from which a slack's penalty is raised
_BINDING = 1e-3  # of the largest multiplier; a slack that this misses joins when a step meets it
_CUTS, _ARMIJO = 12, 1e-4
_RESTORING, _PATIENCE = 12, 3  # attempts; rounds that may leave a violation as it is


class _Iterate(NamedTuple):
    trial: Trial
    merit: float
    forces: np.ndarray  # the multipliers that the slacks there call for


class Lagrangian:
    """Carries its multipliers from one M-step to the next.

    Attributes:
        left: about what the last M-step has left to gain.
    """

    def __init__(self) -> None:
        self.multipliers, self.errors, self.left = np.empty(0), np.empty(0), 0.0
        self.boosts = np.empty(0)  # of each slack's penalty

    def along(self, coordinates: Coordinates, start: Trial, xi: float) -> Trial | None:
        """Unless its multipliers have shown that many slacks bind, a Newton step along those does
        the work of many rounds. It needs a feasible start, and a barrier too light to count."""
        if start.bq(xi) == -math.inf or coordinates.projects or coordinates.curvature:
            return None
        known = self.multipliers if len(self.multipliers) == len(start.slack) else np.empty(0)
        near = np.flatnonzero(known > _BINDING * known.max(initial=0))
        if 2 * len(near) > most_listed(len(coordinates.flat(start))):
            return None
        if (found := step_along(coordinates, start, xi, near)) is not None:
            self.multipliers, self.left = found[1], 0.0
        return found and found[0]

    def ascend(
        self, coordinates: Coordinates, start: Trial, xi: float, tolerance: float, rounds: int
    ) -> Trial:
        """A feasible trial whose BQ is higher than that of `start`, or else `start`.

        Penalties are scaled as if the slacks were linear. Where the way back inside then costs
        more than that foretold, they are raised for the slacks that stood in it.
        """
        here, best = coordinates.evaluated(start, anywhere=True), start
        if not (math.isfinite(here.q) and np.isfinite(here.slack).all()):
            return start
        if len(self.multipliers) != len(start.slack):
            self.multipliers = np.zeros(len(start.slack))
        if len(self.errors) != len(start.slack):
            self.errors = linearise(coordinates, here, np.ones(len(start.slack), bool)).errors
        if len(self.boosts) != len(start.slack):
            self.boosts = np.ones(len(start.slack))
        tolerance = max(_TOLERANCES * tolerance, coordinates.expectation.resolution)
        first, self.boosts = start.bq(xi), np.maximum(self.boosts * _FADING, 1)
        base = first if first > -math.inf else here.q
        for _ in range(_BOOSTS):
            here, bound = self._rounds(
                coordinates, here, xi, tolerance, rounds, base, first == -math.inf
            )
            if best.bq(xi) > -math.inf and coordinates.expectation.out_of_time():
                break  # the way back from where it stands could be long
            found = coordinates.evaluated(restore(coordinates, here, _RESTORING).point)
            best = found if found.bq(xi) > best.bq(xi) else best
            self.left = max(bound - best.bq(xi), 0)
            cheap = bound - found.bq(xi) <= max(_WAY_BACK * abs(bound - base), 2 * tolerance)
            if cheap or found.bq(xi) == -math.inf or coordinates.expectation.out_of_time():
                break
            self.boosts[here.slack < _STANDING * min(here.slack.min(), 0)] *= _BOOST
            self.boosts = self.boosts.clip(max=_MOST_BOOST)
        return best

    def _rounds(
        self,
        coordinates: Coordinates,
        here: Trial,
        xi: float,
        tolerance: float,
        rounds: int,
        base: float,
        entering: bool,
    ) -> tuple[Trial, float]:
        """Where the multipliers' updates lead, and a bound on BQ, which is to improve on `base`."""
        problem, penalty, before, enough = _Problem(coordinates, xi), _PENALTY, math.inf, tolerance
        violations = [np.square(here.slack.clip(max=0)).sum()]
        for _ in range(rounds):
            problem.multipliers = self.multipliers
            problem.stiffness = penalty * self.boosts / self._variances(coordinates, here)
            end, left = problem.climb(here, enough)
            # Restoring mends a violation to first order, but nothing takes up a spare slack.
            spare = (end.forces * end.trial.slack - xi).clip(0).sum()
            gap = float(spare + (1 + penalty) * problem.misfit(end))
            here, self.multipliers, bound = end.trial, end.forces, end.merit + left
            enough = max(tolerance, _LEFT * abs(bound - base))
            if gap + left <= enough or coordinates.expectation.out_of_time():
                break
            violations.append(np.square(here.slack.clip(max=0)).sum())
            earlier = violations[-_PATIENCE - 1] if len(violations) > _PATIENCE else math.inf
            if entering and min(violations[-_PATIENCE:]) > 0.8 * earlier:
                break  # there may be no way in
            if left < gap / 10 and gap > before / 2:  # the multipliers are what is slow
                penalty = min(2 * penalty, _MOST_PENALTY)
            before = gap
        return here, bound

    def _variances(self, coordinates: Coordinates, here: Trial) -> np.ndarray:
        """Those of the slacks. Far ones would make the others look more coupled than they act."""
        pressed, errors = self.multipliers * self.errors**2 > here.slack, self.errors.copy()
        if pressed.any():
            errors[pressed] = Jacobian(coordinates, here, pressed, errors[pressed]).errors
        self.errors = errors
        # A slack is not linear for as far as would cost every row a nat.
        return np.maximum(errors**2, here.slack.clip(max=0) ** 2 / coordinates.expectation.n).clip(
            1e-200, 1e200
        )

    def state_dict(self) -> dict[str, Any]:
        return {
            name: torch.from_numpy(getattr(self, name))
            for name in ("multipliers", "errors", "boosts")
        }

    def load_state_dict(self, state: dict[str, Any]) -> None:
        for name in ("multipliers", "errors", "boosts"):
            setattr(self, name, state.get(name, torch.empty(0)).numpy(force=True))


class _Problem:
    """The maximum of Q + max over t > 0 of Σ ξ log t + λ (s − t) − stiffness/2 · (s − t)²."""

    def __init__(self, coordinates: Coordinates, xi: float) -> None:
        self.coordinates, self.xi = coordinates, xi
        self.multipliers = self.stiffness = np.empty(0)
        self._memory: list[tuple[Tensor, Tensor, Tensor]] = []

    def _iterate(self, trial: Trial) -> _Iterate:
        given, stiffness, xi = self.multipliers, self.stiffness, self.xi
        if not (math.isfinite(trial.q) and np.isfinite(trial.slack).all()):
            return _Iterate(trial, -math.inf, given)
        forces = smoothed(given - stiffness * trial.slack, stiffness * xi)[0].clip(1e-300)
        terms = xi * np.log(xi / forces) + (given - forces) * (given + forces) / (2 * stiffness)
        return _Iterate(trial, trial.q + float(terms.sum()), forces)

    def misfit(self, here: _Iterate) -> float:
        """About what the multipliers' errors cost."""
        return float((np.square(here.forces - self.multipliers) / self.stiffness).sum())

    def _slopes(self, here: _Iterate) -> tuple[Tensor, Tensor]:
        """The gradient, and H⁻¹ times the part of it that no projection takes back."""
        coordinates, trial = self.coordinates, here.trial
        gradient = coordinates.gradient(trial)
        gradient = gradient + coordinates.jacobian(trial, gradient.new_tensor(here.forces[None]))[0]
        return gradient, coordinates.allowed(trial, coordinates.solve(trial, gradient[None])[0])

    def climb(self, trial: Trial, enough: float) -> tuple[_Iterate, float]:
        """By projected L-BFGS. Also returns about what is left to gain."""
        here, memory = self._iterate(trial), self._memory
        gradient, plain = self._slopes(here)
        for turn in range(_ITERATIONS + 1):
            direction = _bent(gradient, plain, memory)
            if not gradient @ direction > 0:
                direction = _bent(gradient, plain, memory := [])
            left = max((gradient @ direction).item(), (gradient @ plain).item() / _PENALTY / 4) / 2
            # There is no use in more accuracy than the multipliers have.
            if (
                turn == _ITERATIONS
                or turn
                and not left > max(enough / 2, _SHARE / 3 * self.misfit(here))
            ):
                break
            if turn and self.coordinates.expectation.out_of_time():
                break
            there = self._along(here, direction, gradient)
            if there is None and not memory:
                break
            if there is None:
                memory = []
                continue
            step = self.coordinates.flat(there.trial) - self.coordinates.flat(here.trial)
            here, before, (gradient, plain) = there, (gradient, plain), self._slopes(there)
            change, plain_change = before[0] - gradient, before[1] - plain
            if step @ change > 0 and change @ plain_change > 0:
                memory = [*memory[1 - _MEMORY :], (step, change, plain_change)]
        self._memory = memory
        return here, max(left, 0)

    def _along(self, here: _Iterate, direction: Tensor, gradient: Tensor) -> _Iterate | None:
        coordinates, slope, length = self.coordinates, (gradient @ direction).item(), 1.0
        noise = coordinates.expectation.resolution
        for _ in range(_CUTS if slope > 0 else 0):
            moved = coordinates.moved(here.trial, length * direction)
            there = self._iterate(coordinates.evaluated(moved, anywhere=True))
            gain = there.merit - here.merit
            if gain > _ARMIJO * length * slope - noise:
                return there
            length *= min(max(length * slope / (2 * (length * slope - gain)), 0.1), 0.5)
        return None


def _bent(gradient: Tensor, plain: Tensor, memory: list[tuple[Tensor, Tensor, Tensor]]) -> Tensor:
    """L-BFGS's two loops, on the gradient and on its `plain` step side by side."""
    if not memory:
        return plain / 2
    shares = []
    for step, change, plain_change in reversed(memory):
        shares.append(step @ gradient / (step @ change))
        gradient, plain = gradient - shares[-1] * change, plain - shares[-1] * plain_change
    step, change, plain_change = memory[-1]
    plain = plain * (step @ change / (change @ plain_change))
    for (step, change, _), share in zip(memory, reversed(shares), strict=True):
        plain = plain + (share - change @ plain / (step @ change)) * step
    return plain
