"""Coordinates in which an M-step climbs: natural ones with the family's own information, or raw
ones with a limited-memory BFGS estimate of it."""

import math
from collections.abc import Callable
from dataclasses import dataclass
from typing import Any

import numpy as np
import torch
from torch import Tensor

from torchdhem.engine.curvature import Curvature
from torchdhem.engine.estep import Expectation
from torchdhem.engine.space import Space, least, log_barrier, pull_back
from torchdhem.parameters.module import Point, Values


@dataclass(slots=True)
class Site:
    """A trial θ. Q is evaluated only where it is feasible, and is −inf elsewhere."""

    where: Any  # a Point, or a flat raw vector
    slack: np.ndarray
    q: float = -math.inf
    local: Any = None  # the statistics, or the gradient

    def bq(self, xi: float) -> float:
        value = self.q + xi * log_barrier(self.slack)
        return value if math.isfinite(value) else -math.inf


class Chart:
    """Q_r and the slacks around θ₀, on flat float64 vectors. With no `walls`, there are none."""

    curvature: Curvature | None = None  # what `solve` must learn, where it does not know Q's own

    def __init__(self, expectation: Expectation, walls: bool) -> None:
        self.expectation, self.space, self.model = expectation, expectation.space, expectation.model
        self.walls = walls and bool(self.space.inequalities)

    def origin(self) -> Site:
        """θ₀, which the model holds."""
        raise NotImplementedError

    def step(self, site: Site, direction: Tensor) -> Site:
        raise NotImplementedError

    def coordinates(self, site: Site) -> Tensor:
        """The magnitudes to which rounding errors are proportional."""
        raise NotImplementedError

    def gradient(self, site: Site) -> Tensor:
        raise NotImplementedError

    def jacobian(self, site: Site, rows: Tensor) -> Tensor:
        """The gradients of `rows @ slack`, (B, P)."""
        raise NotImplementedError

    def solve(self, site: Site, vectors: Tensor) -> Tensor:
        """The inverse information times (B, P) vectors."""
        raise NotImplementedError

    def store(self, site: Site) -> None:
        """Make the model hold the site."""
        raise NotImplementedError


class NaturalChart(Chart):
    """Newton steps from a family's `score` and `solve`, with no autograd for known constraints."""

    def origin(self) -> Site:
        position = self.expectation.position
        return self.site(position.point, position.slack if self.walls else np.empty(0))

    def site(self, point: Point, slack: np.ndarray) -> Site:
        if not least(slack) > 0:
            return Site(point, slack)
        with self.model.at(point):
            statistics = self.expectation.statistics()
            return Site(point, slack, self.expectation.q_of(statistics), statistics)

    def step(self, site: Site, direction: Tensor) -> Site:
        with self.model.at(site.where):
            values = self.model.move(_split(direction, site.where))
        point, _ = safeguarded(self.space, values, site.where, self.walls)
        return self.site(point, self.space.slack(point) if self.walls else np.empty(0))

    def coordinates(self, site: Site) -> Tensor:
        return torch.cat([value.reshape(-1) for value in site.where.values()]).abs_()

    def gradient(self, site: Site) -> Tensor:
        with self.model.at(site.where):
            score = self.model.score(site.local)
        return torch.cat([score[name].reshape(-1) for name in site.where])

    def jacobian(self, site: Site, rows: Tensor) -> Tensor:
        jacobian = rows.new_zeros(len(rows), sum(value.numel() for value in site.where.values()))
        views = _split(jacobian, site.where)
        blocks = rows.split(self.space.slack_counts, dim=1)
        for constraint, block in zip(self.space.inequalities, blocks, strict=True):
            with self.model.at(site.where):
                gradients = constraint.pull_back(self.model, block) if block.numel() else {}
            if gradients is None:
                leaves = Point((n, v.clone().requires_grad_()) for n, v in site.where.items())
                with torch.enable_grad(), self.model.at(leaves):
                    pulled = pull_back(
                        constraint.slack(self.model).double(), [*leaves.values()], block
                    )
                gradients = dict(zip(leaves, pulled, strict=True))
            for name, gradient in gradients.items():
                views[name] += gradient
        return jacobian

    def solve(self, site: Site, vectors: Tensor) -> Tensor:
        with self.model.at(site.where):
            solved = self.model.solve(site.local, _split(vectors, site.where), self.space.free)
        return torch.cat([solved[name].reshape(len(vectors), -1) for name in site.where], dim=1)

    def store(self, site: Site) -> None:
        if site.where is self.expectation.position.point:
            self.space.restore(self.expectation.position.raw)
        else:
            self.space.write(site.where)


def safeguarded(space: Space, values: Values, near: Point, walls: bool) -> tuple[Point, int]:
    """`values` after the model's safeguards and, with `walls`, the constraints that can project.

    Fixed entries are those of `near`. Also returns how many of the repairs changed anything.
    """
    confine, projections = type(space.model).confine, [c.project for c in space.inequalities]
    point, made = _repaired(space, values, near, [confine, *projections] if walls else [confine])
    if made > 1:  # a constraint that is stricter than the safeguard does the work of both
        alone, count = _repaired(space, values, near, [*projections, confine, *projections])
        return (alone, 1) if count == 1 else (point, made)
    return point, made


def _repaired(
    space: Space, values: Values, near: Point, repairs: list[Callable[[Any], Values]]
) -> tuple[Point, int]:
    point, made = Point((name, values[name]) for name in near), 0
    for repair in repairs:
        with space.model.at(point):
            changed = repair(space.model)
        for name in changed.keys() & space.free.keys():
            changed[name] = torch.where(space.free[name], changed[name], near[name])
        if changed:
            point, made = Point(point | changed), made + 1
    return point, made


def _split(flat: Tensor, like: Values) -> Values:
    parts = flat.split([value.numel() for value in like.values()], dim=-1)
    pairs = zip(like.items(), parts, strict=True)
    return {name: part.view(flat.shape[:-1] + value.shape) for (name, value), part in pairs}


class RawChart(Chart):
    """Quasi-Newton steps in the raw parameters, for any model. Trials are stored in the model."""

    def __init__(self, expectation: Expectation, walls: bool, curvature: Curvature) -> None:
        super().__init__(expectation, walls)
        self.curvature: Curvature = curvature

    def origin(self) -> Site:
        site = self._visit()
        if math.isfinite(site.q) and not site.local.isfinite().all():
            raise ValueError(
                f"the gradient of {type(self.model).__name__}.log_joint is not finite; to make an "
                "entry -inf, use masked_fill on the result and not the logarithm of 0"
            )
        return site

    def step(self, site: Site, direction: Tensor) -> Site:
        self.space.write_flat(site.where + direction)
        try:
            self.space.settle(self.walls)
            there = self._visit()
            if there.local is None or there.local.isfinite().all():
                return there
        except (ValueError, torch.linalg.LinAlgError) as error:
            # A long trial step may overflow a parameter, which torch then refuses to use.
            if isinstance(error, ValueError) and "Expected " not in str(error):
                raise
        return Site(None, np.full_like(site.slack, np.nan))

    def _visit(self) -> Site:
        site = Site(self.space.flat(), self.space.slack() if self.walls else np.empty(0))
        if least(site.slack) > 0:
            site.q, gradients = self.expectation.gradient()
            site.local = self.space.flat_gradient(gradients)
        return site

    def coordinates(self, site: Site) -> Tensor:
        return site.where.abs() + 1

    def gradient(self, site: Site) -> Tensor:
        return site.local

    def jacobian(self, site: Site, rows: Tensor) -> Tensor:
        self.store(site)
        return self.space.jacobian(rows)

    def solve(self, site: Site, vectors: Tensor) -> Tensor:
        return self.curvature.solve(vectors, site.local, self.expectation.n)

    def store(self, site: Site) -> None:
        self.space.write_flat(site.where)
