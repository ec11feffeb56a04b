"""Measurements of a point: the first weight of the barrier, and the KKT conditions."""

import math
from typing import NamedTuple

import numpy as np

from torchdhem.engine.ascent import Subproblem
from torchdhem.engine.charts import Chart, NaturalChart, RawChart, safeguarded
from torchdhem.engine.curvature import Curvature
from torchdhem.engine.estep import Expectation, Summarised
from torchdhem.engine.space import least
from torchdhem.engine.units import stiffness
from torchdhem.models.fast import can_solve


def gradient_ratio(expectation: Expectation) -> float:
    """‖∇Q_r‖ / Σⱼ‖∇ log slackⱼ‖ in the raw parameters; 1 where either is 0.

    The paper's ‖∇B‖ would vanish at uniform weights or in the middle of an interval.
    """
    if not len(expectation.position.slack) or not expectation.space.parameters:
        return 0.0
    chart = RawChart(expectation, True, Curvature())
    site = chart.origin()
    problem = Subproblem(chart, site, 0.0)
    walls = (problem.gradients[1:].norm(dim=1).numpy(force=True) / problem.slack).sum()
    slope = site.local.norm().item()
    return float(slope / walls) if walls > 0 and slope > 1e-12 * expectation.n else 1.0


class Stationarity(NamedTuple):
    active: np.ndarray  # a mask of the slacks
    residual: float


def stationarity(expectation: Expectation, xi: float) -> Stationarity:
    """How far the parameters that the model holds are from a KKT point of the likelihood.

    The residual is the larger of ‖∇l + Jᵀλ‖ and Σ λ · slack, both per row. The norm is that of the
    inverse information where the family has one, so that it has no units.
    """
    space, slack = expectation.space, expectation.position.slack
    active = np.zeros(len(slack), dtype=bool)
    if not space.parameters:
        return Stationarity(active, 0.0)
    plain, walls = expectation.at(1.0), least(slack) > 0  # there ∇Q is ∇l
    chart: Chart = NaturalChart(plain, walls)
    if not can_solve(space.model):
        chart = RawChart(plain, walls, Curvature(stiffness(space, plain.source)))
    problem = Subproblem(chart, chart.origin(), 1e-16 * expectation.n)
    move = problem.solve()
    force, lam = problem.force(move), move.combination[1:]
    norm = math.sqrt(abs((force @ problem.direction(move)).item()) / expectation.n)
    standard_errors = np.sqrt(problem.gram.diagonal()[1:].clip(min=0))
    touching = (problem.slack <= max(1e-3, 2 * xi**0.5) * standard_errors) | (
        problem.slack <= 4 * problem.margin
    )
    active[problem.near] = touching & (standard_errors > 0)
    residual = max(norm, float(lam @ problem.slack) / expectation.n)
    if active.any() and isinstance(plain, Summarised) and isinstance(chart, NaturalChart):
        residual = min(residual, _projected_step(chart))
    return Stationarity(active, residual)


def _projected_step(chart: NaturalChart) -> float:
    """The length of the exact M-step in the same norm, where one projection gives that step.

    Eigenvalues that meet on a bound have no gradient of their own, but this is 0 at a maximum.
    """
    here, space = chart.expectation, chart.space
    with chart.model.at(here.position.point):
        values = chart.model.maximize(here.statistics())
    point, repairs = safeguarded(space, values, here.position.point, walls=True)
    if space.pins or repairs != 1:
        return math.inf
    return math.sqrt(2 * abs(chart.site(point, space.slack(point)).q - chart.origin().q) / here.n)
