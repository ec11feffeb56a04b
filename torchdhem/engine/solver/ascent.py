"""Climbing Q + ξB from a feasible point, accurately however small ξ is.

Newton's method on the barrier itself jams against a boundary once ξ is tiny. Here only Q is
replaced by a quadratic. The slacks are made linear, the logarithms are kept, and that subproblem is
solved exactly, so a step slides along an active constraint and the iteration ends at a KKT point.
Each slack in it has a gradient of its own, so there must be few, or few that bind.
"""

import math
from functools import partial
from typing import NamedTuple

import numpy as np
import torch
from torch import Tensor

from torchdhem.engine.solver.coordinates import Coordinates, Trial
from torchdhem.engine.solver.feasible_set import least
from torchdhem.engine.solver.jacobian import are_few, in_parts, most_listed, picking, rounding
from torchdhem.engine.solver.multipliers import multipliers, times

_KINK_LENGTH = 1 / 16  # a step this short that still leaves the feasible set has met a kink
_OVERFLOW_LENGTH = 1e-3  # a quasi-Newton step this short that overflows is chasing an infinity
_LEAST_LENGTH = 1e-14  # a shorter step is lost in rounding
_ARMIJO, _TRUSTED = 1e-4, 0.3  # shares of the predicted gain: to take a step, and to lengthen it
_CAUTIONS = 0.02, 0.1, 0.5  # of a boundary's curve, which is left as room in one try after another
_JOINING = 32  # slacks that may join at once, beside as many as there are, the nearest first
_CUTS, _PIECES = 12, 8  # looks of a subproblem for further pieces of kinked slacks; those in each


def _outside(trial: Trial) -> bool:
    return not least(trial.slack) > 0 and bool(np.isfinite(trial.slack).all())


def _padded(values: np.ndarray, size: int) -> np.ndarray:
    return np.concatenate([values, np.zeros(size - len(values))])


def _combined(weights: np.ndarray, blocks: list[Tensor]) -> Tensor:
    if len(blocks) == 1:
        return blocks[0].new_tensor(weights) @ blocks[0]
    parts = blocks[0].new_tensor(weights).split([len(block) for block in blocks])
    return torch.stack([part @ block for part, block in zip(parts, blocks, strict=True)]).sum(0)


class Move(NamedTuple):
    """A solution of the subproblem."""

    pieces: np.ndarray  # the slack behind each multiplier; one with a kink may have several
    combination: np.ndarray  # (1, λ): the Lagrangian's gradient in those of Q and the slacks
    length: float
    slack: np.ndarray  # what the slacks would be if they were linear
    gain: float  # what BQ would gain if Q were quadratic as well


class Subproblem:
    """max g·d − dᵀHd / (2·length) + ξ Σ log(s + J d).

    Args:
        near: the slacks to begin with, by default all. Others join as steps run into them.

    Attributes:
        is_full: whether more would have had to join than can.
    """

    is_full = False

    def __init__(
        self, coordinates: Coordinates, trial: Trial, xi: float, near: np.ndarray | None = None
    ) -> None:
        self.coordinates, self.trial, self.xi, self.cuts = coordinates, trial, xi, 0
        self._own = coordinates.gradient(trial)[None]
        self._gradients = [self._own]  # in blocks, which it would be dear to join
        self._directions, self._gram = list[Tensor](), np.empty((0, 0))
        self.pieces, self.slack, self.margin = np.arange(0), np.empty(0), np.empty(0)
        self._last = np.empty(0)  # the multipliers, from which the next are sought
        self._join(np.arange(len(trial.slack)) if near is None else near)

    def _jacobian(self, trial: Trial, pieces: np.ndarray) -> Tensor:
        rows = picking(pieces, len(trial.slack), self._own)
        return in_parts(partial(self.coordinates.jacobian, trial), rows, self._own.numel())

    def _join(self, pieces: np.ndarray) -> None:
        if len(pieces):
            self._add(pieces, self.trial.slack[pieces], self._jacobian(self.trial, pieces))

    def _add(self, pieces: np.ndarray, slack: np.ndarray, jacobian: Tensor) -> None:
        margin = np.minimum(rounding(self.coordinates, self.trial, jacobian), slack)
        self.pieces, self.slack = np.append(self.pieces, pieces), np.append(self.slack, slack)
        self.margin = np.append(self.margin, margin)
        self._gradients.append(jacobian)
        if not self._directions and are_few(*jacobian.shape):  # one block is all that most have
            self._gradients = [torch.cat(self._gradients)]

    @property
    def gram(self) -> np.ndarray:
        """Worked out late, as a quasi-Newton metric first learns from the gradients here."""
        while (done := len(self._directions)) < len(self._gradients):
            solve = partial(self.coordinates.solve, self.trial)
            self._directions.append(in_parts(solve, self._gradients[done], self._own.numel()))
            parts = [block @ self._directions[-1].T for block in self._gradients[: done + 1]]
            new, known = torch.cat(parts).numpy(force=True), len(self._gram)
            self._gram = np.vstack([np.hstack([self._gram, new[:known]]), new.T]) if known else new
        return self._gram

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
            jacobian = self._jacobian(there, crossed)
            if not jacobian.isfinite().all():
                break
            own = self.trial.slack[crossed]
            height = there.slack[crossed] - (jacobian @ step).numpy(force=True)
            self._add(crossed, own + np.abs(height - own), jacobian)
            self.cuts += 1
        return self.cuts > before

    def solve(self, length: float = 1.0, bend: np.ndarray | float = 0.0) -> Move:
        """`bend` is how far the slacks are expected to end up from their linear values."""
        gram = length * self.gram
        if len(self.pieces) == 0 or not np.isfinite(gram).all():
            return Move(self.pieces, np.ones(len(gram)), length, self.slack, 0.5 * gram.sum())
        offset = self.slack - self.margin + bend + gram[1:, 0]
        guess = _padded(self._last, len(offset))
        self._last = multipliers(gram[1:, 1:], offset, self.xi, guess)
        combination = np.concatenate([[1], self._last])
        changes = times(gram, combination)
        slack = self.slack + changes[1:]
        barrier = np.log(np.maximum(slack + bend, 1e-3 * self.margin + 1e-300) / self.slack).sum()
        gain = changes[0] - 0.5 * combination @ changes + self.xi * barrier
        return Move(self.pieces, combination, length, slack, gain)

    def direction(self, move: Move) -> Tensor:
        return _combined(move.length * move.combination, self._directions)

    def force(self, move: Move) -> Tensor:
        """The gradient of the Lagrangian here, with the multipliers of a move from anywhere."""
        combination = move.combination
        if move.pieces is not self.pieces:
            combination = np.concatenate([[1], np.bincount(move.pieces, combination[1:])])
        return _combined(combination, self._gradients)

    def follow(self, move: Move) -> tuple[Trial, Move]:
        """Take a move. Where it runs into another slack, or a boundary curves into it, solve again.

        Also returns the move as it would be if the boundaries were straight.
        """
        there, taken = self.coordinates.step(self.trial, self.direction(move)), move
        cautions = [*_CAUTIONS]
        while _outside(there) and cautions and not self.is_full:
            linear = np.full(len(there.slack), np.inf)
            np.minimum.at(linear, self.pieces, taken.slack)
            bend = (there.slack - linear)[self.pieces]
            met = np.flatnonzero((there.slack <= 0) & (linear == np.inf))
            met = met[np.argsort(there.slack[met] / self.trial.slack[met])][: len(bend) + _JOINING]
            self.is_full = len(met) > max(most_listed(self._own.numel()) - len(bend), 0)
            if len(met) and not self.is_full:
                self._join(met)
                move = self.solve(move.length)
            bend -= (cautions[0] if len(met) else cautions.pop(0)) * np.abs(bend)
            taken = self.solve(move.length, _padded(bend, len(self.pieces)))
            there = self.coordinates.step(self.trial, self.direction(taken))
        return there, move


def _line_search(problem: Subproblem, length: float, enough: float) -> tuple[Trial, Move] | None:
    """Ever shorter moves, until one raises BQ. None once they promise no more than `enough`."""
    coordinates, here, xi = problem.coordinates, problem.trial, problem.xi
    while length >= _LEAST_LENGTH and (move := problem.solve(length)).gain > enough:
        there, move = problem.follow(move)
        if there.bq(xi) - here.bq(xi) > _ARMIJO * abs(move.gain):
            return there, move
        overflowed = there.q == -math.inf and not _outside(there)
        if problem.is_full or overflowed and length < _OVERFLOW_LENGTH and coordinates.curvature:
            break
        kinked = length <= _KINK_LENGTH and len(here.slack) > 0 and problem.cut(length)
        length, enough = 1.0 if kinked else length / 4, coordinates.expectation.resolution
    return None


def step_along(
    coordinates: Coordinates, here: Trial, xi: float, near: np.ndarray
) -> tuple[Trial, np.ndarray] | None:
    """One step among many slacks, of which few are `near`, and the multipliers of all.

    With Q's own curvature it has nearly all of the gain. None if too many stand in its way.
    """
    problem = Subproblem(coordinates, here, xi, near)
    found = _line_search(problem, 1.0, coordinates.expectation.resolution)
    if problem.is_full and not found:
        return None
    there, move = found or (here, problem.solve())
    return there, np.bincount(move.pieces, move.combination[1:], len(here.slack)).astype(float)


def ascend(
    coordinates: Coordinates, here: Trial, xi: float, tolerance: float, iterations: int
) -> Trial:
    """A feasible trial whose BQ is no lower, and within about `tolerance` of the maximum."""
    start, resolution = here.bq(xi), coordinates.expectation.resolution
    problem, length, enough = Subproblem(coordinates, here, xi), 1.0, resolution
    for left in reversed(range(iterations)):
        if (found := _line_search(problem, length, enough)) is None:
            return here
        there, move = found
        length, achieved = move.length, (there.bq(xi) - here.bq(xi)) / move.gain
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
