"""Climbing Q + ξB from a feasible point, accurately however small ξ is.

Newton's method on the barrier itself jams against a wall once ξ is tiny. Here only Q is replaced
by a quadratic. The slacks are made linear, the logarithms are kept, and that subproblem is solved
exactly, so a step slides along a wall and the iteration ends at a KKT point.
"""

import functools
from typing import NamedTuple

import numpy as np
import torch
from torch import Tensor

from torchdhem.engine.charts import Chart, Site
from torchdhem.engine.multipliers import multipliers, times
from torchdhem.engine.space import least


def nearest_slacks(slack: np.ndarray, size: int, device: torch.device) -> tuple[np.ndarray, Tensor]:
    """The smallest slacks, as many as can each have a gradient of `size`, and rows to pick them."""
    limit = min(max(2**22 // max(size, len(slack)), 8), 600)
    near = np.arange(len(slack)) if len(slack) <= limit else np.sort(np.argsort(slack)[:limit])
    rows = np.zeros((len(near), len(slack)))
    rows[np.arange(len(near)), near] = 1
    return near, torch.from_numpy(rows).to(device)


class Move(NamedTuple):
    """A solution of the subproblem."""

    near: np.ndarray
    combination: np.ndarray  # (1, λ): the Lagrangian's gradient in those of Q and the near slacks
    length: float
    slack: np.ndarray  # what the near slacks would be if they were linear
    gain: float  # what BQ would gain if Q were quadratic as well


class Subproblem:
    """max g·d − dᵀHd / (2·length) + ξ Σ log(s + J d). Far slacks only add their gradient to g."""

    def __init__(self, chart: Chart, site: Site, xi: float) -> None:
        self.chart, self.site, self.xi = chart, site, xi
        self.gradients = chart.gradient(site)[None]
        self.near, self.slack, self.margin = np.arange(0), site.slack, site.slack
        if len(site.slack):
            self._linearise_slacks()

    @functools.cached_property
    def directions(self) -> Tensor:
        return self.chart.solve(self.site, self.gradients)

    @functools.cached_property
    def gram(self) -> np.ndarray:
        return (self.gradients @ self.directions.T).numpy(force=True)

    def _linearise_slacks(self) -> None:
        chart, site, gradient = self.chart, self.site, self.gradients
        self.near, rows = nearest_slacks(site.slack, gradient.shape[1], gradient.device)
        self.slack = site.slack[self.near]
        if len(self.near) < len(site.slack):
            far = self.xi / site.slack
            far[self.near] = 0
            jacobian = chart.jacobian(site, torch.cat([rows.new_tensor(far)[None], rows]))
            gradient, jacobian = gradient + jacobian[:1], jacobian[1:]
        else:
            jacobian = chart.jacobian(site, rows)
        self.gradients = torch.cat([gradient, jacobian])
        rounding = (jacobian.abs() @ chart.coordinates(site)).numpy(force=True)
        self.margin = np.minimum(32 * chart.space.resolution * rounding, self.slack)

    def solve(self, length: float = 1.0, bend: np.ndarray | float = 0.0) -> Move:
        """`bend` is how far the slacks are expected to end up from their linear values."""
        gram = length * self.gram
        if len(self.near) == 0 or not np.isfinite(gram).all():
            return Move(self.near, np.ones(len(gram)), length, self.slack, 0.5 * gram.sum())
        offset = self.slack - self.margin + bend + gram[1:, 0]
        combination = np.concatenate([[1], multipliers(gram[1:, 1:], offset, self.xi)])
        changes = times(gram, combination)
        slack = self.slack + changes[1:]
        barrier = np.log(np.maximum(slack + bend, 1e-3 * self.margin + 1e-300) / self.slack).sum()
        gain = changes[0] - 0.5 * combination @ changes + self.xi * barrier
        return Move(self.near, combination, length, slack, gain)

    def direction(self, move: Move) -> Tensor:
        return self.directions.new_tensor(move.length * move.combination) @ self.directions

    def force(self, move: Move) -> Tensor:
        """The gradient of the Lagrangian here, with the multipliers of a move from anywhere."""
        weights = self.xi / self.site.slack
        weights[move.near] = move.combination[1:]
        return self.gradients.new_tensor(np.concatenate([[1], weights[self.near]])) @ self.gradients

    def follow(self, move: Move) -> Site:
        """Take a move. Where a wall curves into it, solve again with room for the curve."""
        there = self.chart.step(self.site, self.direction(move))
        for caution in (0.02, 0.1, 0.5):
            if least(there.slack) > 0 or not np.isfinite(there.slack).all():
                break
            bend = there.slack[self.near] - move.slack
            move = self.solve(move.length, bend - caution * np.abs(bend))
            there = self.chart.step(self.site, self.direction(move))
        return there

    def deflect(self, step: Tensor) -> Site:
        """Take a step from elsewhere, or the nearest one that keeps a part of each slack."""
        there, jacobian = self.chart.step(self.site, step), self.gradients[1:]
        for caution in (1.05, 1.2, 2.0):
            if least(there.slack) > 0 or not np.isfinite(there.slack).all():
                break
            shortfall = there.slack[self.near] - np.maximum(0.1 * self.slack, self.margin)
            gram = (jacobian @ jacobian.T).numpy(force=True)
            push = multipliers(gram, np.minimum(shortfall, caution * shortfall), 1e-30)
            step = step + step.new_tensor(push) @ jacobian
            there = self.chart.step(self.site, step)
        return there


def ascend(chart: Chart, here: Site, xi: float, tolerance: float, iterations: int) -> Site:
    """A feasible site whose BQ is no lower, and within about `tolerance` of the maximum."""
    start, resolution = here.bq(xi), chart.expectation.resolution
    problem, length, enough = Subproblem(chart, here, xi), 1.0, resolution
    for left in reversed(range(iterations)):
        while True:
            move = problem.solve(length)
            if not move.gain > enough or length < 1e-14:
                return here
            there = problem.follow(move)
            achieved = (there.bq(xi) - here.bq(xi)) / move.gain
            if achieved > 1e-4:
                break
            length, enough = length / 4, resolution
        before, here = problem, there
        enough = max(resolution, tolerance, 1e-10 * (here.bq(xi) - start))
        if chart.curvature is None:
            # With Q's own curvature, what is left shows in how far the gain missed its forecast.
            if not left or length == 1 and move.gain * max((1 - achieved) ** 2, 1e-3) < enough:
                break
            problem = Subproblem(chart, here, xi)
            length = length / 2 if achieved < 0.3 else min(2 * length, 1.0)
            continue
        problem = Subproblem(chart, here, xi)
        step = here.where - before.site.where
        chart.curvature.learn(step, before.force(move), problem.force(move), length)
        length = 1.0
    return here
