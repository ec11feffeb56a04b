"""Climbing Q + ξB from a feasible point, accurately however small ξ is.

Newton's method on the barrier itself jams against a boundary once ξ is tiny. Here only Q is
replaced by a quadratic. The slacks are made linear, the logarithms are kept, and that subproblem is
solved exactly, so a step slides along an active constraint and the iteration ends at a KKT point.
Each slack has a gradient of its own, so there must be few.
"""

import functools
import math
from typing import NamedTuple

import numpy as np
import torch
from torch import Tensor

from torchdhem.engine.solver.coordinates import Coordinates, Trial
from torchdhem.engine.solver.feasible_set import least
from torchdhem.engine.solver.jacobian import picking, rounding
from torchdhem.engine.solver.multipliers import multipliers, times

_KINK_LENGTH = 1 / 16  # a step this short that still leaves the feasible set has met a kink
_OVERFLOW_LENGTH = 1e-3  # a quasi-Newton step this short that overflows is chasing an infinity
_LEAST_LENGTH = 1e-14  # a shorter step is lost in rounding
_ARMIJO, _TRUSTED = 1e-4, 0.3  # shares of the predicted gain: to take a step, and to lengthen it
_CUTS, _PIECES = 12, 8  # looks of a subproblem for further pieces of kinked slacks; those in each


def _outside(trial: Trial) -> bool:
    return not least(trial.slack) > 0 and bool(np.isfinite(trial.slack).all())


class Move(NamedTuple):
    """A solution of the subproblem."""

    pieces: np.ndarray  # the slack behind each multiplier; one with a kink may have several
    combination: np.ndarray  # (1, λ): the Lagrangian's gradient in those of Q and the slacks
    length: float
    slack: np.ndarray  # what the slacks would be if they were linear
    gain: float  # what BQ would gain if Q were quadratic as well


class Subproblem:
    """max g·d − dᵀHd / (2·length) + ξ Σ log(s + J d)."""

    def __init__(self, coordinates: Coordinates, trial: Trial, xi: float) -> None:
        self.coordinates, self.trial, self.xi = coordinates, trial, xi
        self.gradients = coordinates.gradient(trial)[None]
        self.pieces, self.slack, self.margin = np.arange(len(trial.slack)), trial.slack, trial.slack
        self.cuts = 0
        if len(trial.slack):
            jacobian = coordinates.jacobian(
                trial, picking(self.pieces, len(self.pieces), self.gradients)
            )
            self.gradients, self.margin = (
                torch.cat([self.gradients, jacobian]),
                self._margin(jacobian),
            )

    @functools.cached_property
    def directions(self) -> Tensor:
        return self.coordinates.solve(self.trial, self.gradients)

    @functools.cached_property
    def gram(self) -> np.ndarray:
        return (self.gradients @ self.directions.T).numpy(force=True)

    def _margin(self, jacobian: Tensor) -> np.ndarray:
        slack = self.slack[len(self.slack) - len(jacobian) :]
        return np.minimum(rounding(self.coordinates, self.trial, jacobian), slack)

    def cut(self, length: float) -> bool:
        """Add the pieces of kinked slacks, such as a maximum, that a step this long runs into.

        A slack with a kink has several gradients there, and each becomes a slack of its own, as
        in a bundle method. Returns whether any was added.
        """
        before = self.cuts
        while self.cuts < _CUTS:
            step = self.direction(self.solve(length))
            there = self.coordinates.step(self.trial, step)
            if not _outside(there):
                break
            crossed = np.argsort(there.slack)[: min((there.slack <= 0).sum(), _PIECES)]
            jacobian = self.coordinates.jacobian(there, picking(crossed, len(there.slack), step))
            if not jacobian.isfinite().all():
                break
            own = self.trial.slack[crossed]
            height = there.slack[crossed] - (jacobian @ step).numpy(force=True)
            self.pieces = np.concatenate([self.pieces, crossed])
            self.slack = np.concatenate([self.slack, own + np.abs(height - own)])
            self.margin = np.concatenate([self.margin, self._margin(jacobian)])
            self.gradients, self.cuts = torch.cat([self.gradients, jacobian]), self.cuts + 1
            more = self.coordinates.solve(self.trial, jacobian)
            self.directions = torch.cat([self.directions, more])
            del self.gram
        return self.cuts > before

    def solve(self, length: float = 1.0, bend: np.ndarray | float = 0.0) -> Move:
        """`bend` is how far the slacks are expected to end up from their linear values."""
        gram = length * self.gram
        if len(self.pieces) == 0 or not np.isfinite(gram).all():
            return Move(self.pieces, np.ones(len(gram)), length, self.slack, 0.5 * gram.sum())
        offset = self.slack - self.margin + bend + gram[1:, 0]
        combination = np.concatenate([[1], multipliers(gram[1:, 1:], offset, self.xi)])
        changes = times(gram, combination)
        slack = self.slack + changes[1:]
        barrier = np.log(np.maximum(slack + bend, 1e-3 * self.margin + 1e-300) / self.slack).sum()
        gain = changes[0] - 0.5 * combination @ changes + self.xi * barrier
        return Move(self.pieces, combination, length, slack, gain)

    def direction(self, move: Move) -> Tensor:
        return self.directions.new_tensor(move.length * move.combination) @ self.directions

    def force(self, move: Move) -> Tensor:
        """The gradient of the Lagrangian here, with the multipliers of a move from anywhere."""
        combination = move.combination
        if move.pieces is not self.pieces:
            combination = np.concatenate([[1], np.bincount(move.pieces, combination[1:])])
        return self.gradients.new_tensor(combination) @ self.gradients

    def follow(self, move: Move) -> Trial:
        """Take a move. Where a boundary curves into it, solve again with room for the curve."""
        there = self.coordinates.step(self.trial, self.direction(move))
        for caution in (0.02, 0.1, 0.5):
            if not _outside(there):
                break
            linear = np.full(len(there.slack), np.inf)
            np.minimum.at(linear, self.pieces, move.slack)
            bend = (there.slack - linear)[self.pieces]
            move = self.solve(move.length, bend - caution * np.abs(bend))
            there = self.coordinates.step(self.trial, self.direction(move))
        return there


def ascend(
    coordinates: Coordinates, here: Trial, xi: float, tolerance: float, iterations: int
) -> Trial:
    """A feasible trial whose BQ is no lower, and within about `tolerance` of the maximum."""
    start, resolution = here.bq(xi), coordinates.expectation.resolution
    problem, length, enough = Subproblem(coordinates, here, xi), 1.0, resolution
    for left in reversed(range(iterations)):
        while True:
            move = problem.solve(length)
            if not move.gain > enough or length < _LEAST_LENGTH:
                return here
            there = problem.follow(move)
            achieved = (there.bq(xi) - here.bq(xi)) / move.gain
            if achieved > _ARMIJO:
                break
            overflowed = there.q == -math.inf and not _outside(there)
            if overflowed and length < _OVERFLOW_LENGTH and coordinates.curvature:
                return here
            kinked = length <= _KINK_LENGTH and len(here.slack) > 0 and problem.cut(length)
            length, enough = 1.0 if kinked else length / 4, resolution
        before, here = problem, there
        if coordinates.expectation.out_of_time():
            break
        enough = max(resolution, tolerance, 1e-10 * (here.bq(xi) - start))
        if coordinates.curvature is None:
            # With Q's own curvature, what is left shows in how far the gain missed its forecast.
            if not left or length == 1 and move.gain * max((1 - achieved) ** 2, 1e-3) < enough:
                break
            problem = Subproblem(coordinates, here, xi)
            length = length / 2 if achieved < _TRUSTED else min(2 * length, 1.0)
            continue
        problem = Subproblem(coordinates, here, xi)
        step = coordinates.flat(here) - coordinates.flat(before.trial)
        coordinates.curvature.learn(step, before.force(move), problem.force(move), length)
        length = 1.0
    return here
