"""When the iteration on one level has settled."""

import math
from dataclasses import dataclass, field
from typing import NamedTuple

from torchdhem.data.fields import take
from torchdhem.data.source import Source
from torchdhem.engine.space import Space
from torchdhem.models.evaluation import evaluate

DEFAULT_TOL = 1e-10  # in log-likelihood per row, at the end of the path, while steps are cheap
LEVEL_TOL = 1e-6  # and on the way there
LEVEL_STEPS = 100  # the most on one level of the way
_STALLS = 10  # steps in a row that show no rise, after which the rest is rounding
# Steps count as cheap up to so many cells of data, and so many rows × components × columns, of
# which the first three cost the most.
_CHEAP_CELLS, _CHEAP_WORK = 100_000, 800_000
_NOISE_SHARE = 0.1  # of the parameters: gaining this moves each by under half a standard error
_LIGHT_WORK = 1e7  # rows × parameters, below which that share shrinks, as steps cost little
_CONSTRAINED = 0.25  # of that share: along a boundary, slow steps often lead on to faster ones
_LOOSEST = 0.05  # a row, however many parameters there are
_DEAR_WINDOW, _DEAR_SHARE = 4, 0.2  # steps, and the share of the tolerance that they must gain
_CHEAP_WINDOW, _CHEAP_SHARE = 40, 2e-4  # the same where steps are cheap, as a share of parameters
_DEAR_PATIENCE, _CHEAP_GROWTH = 12, 100


def count_components(space: Space, source: Source) -> int:
    return evaluate(space.model, take(source.survey.sample.batch, slice(2))).shape[1]


def steps_are_cheap(space: Space, source: Source) -> bool:
    rows, width = source.distinct_rows, source.row_width
    if rows * width > _CHEAP_CELLS:
        return False
    return rows * min(width, 3) * count_components(space, source) <= _CHEAP_WORK


def default_tol(space: Space, source: Source) -> float:
    """Per row. Where steps are dear, what is left need only be small against sampling error:
    with P free parameters, the maximum overstates the likelihood of new rows by about P / 2."""
    if steps_are_cheap(space, source):
        return DEFAULT_TOL
    rows = source.survey.weight / source.survey.unit
    work = min(source.distinct_rows * space.degrees_of_freedom / _LIGHT_WORK, 1)
    share = _NOISE_SHARE * work**2 * (_CONSTRAINED if space.is_constrained else 1)
    return min(max(share * space.degrees_of_freedom / rows, DEFAULT_TOL), _LOOSEST)


class Creep(NamedTuple):
    """Steady gains never pass for convergence. But under the default tolerance, a fit ends once
    so many steps together gain what is nothing beside sampling error."""

    steps: int
    gain: float  # in log-likelihood
    growth: float  # the most by which that grows, with the square of the steps taken
    recent: float = math.inf  # nor has a fit converged whose last steps have gained more than this
    patience: int = _CHEAP_WINDOW  # the steps before it grows

    def limit(self, steps: int) -> float:
        return self.gain * min(max(steps / self.patience, 1) ** 2, self.growth)

    @classmethod
    def of(cls, space: Space, source: Source) -> "Creep":
        if steps_are_cheap(space, source):
            return cls.cheap(space, source.survey.unit)
        return cls.dear(default_tol(space, source), source)

    @classmethod
    def dear(cls, tol: float, source: Source) -> "Creep":
        tolerance = tol * source.survey.weight
        gain, recent = _DEAR_SHARE * tolerance, _DEAR_WINDOW * tolerance
        return cls(_DEAR_WINDOW, gain, 1 / _DEAR_SHARE, recent, _DEAR_PATIENCE)

    @classmethod
    def cheap(cls, space: Space, unit: float = 1.0) -> "Creep":
        gain = _CHEAP_SHARE * space.degrees_of_freedom * unit
        return cls(_CHEAP_WINDOW, gain, _CHEAP_GROWTH)


@dataclass
class Level:
    """The gains in BQ since r or ξ last moved on."""

    steps: int = 0
    gains: list[float] = field(default_factory=list)  # the last few
    ratios: list[float] = field(default_factory=list)  # of consecutive ones, with no jump between
    jump_gain: float = 0.0
    after_jump: bool = False
    best: float = -math.inf  # the highest likelihood
    stalls: int = 0  # steps since then
    heights: list[float] = field(default_factory=list)  # the likelihood after the last steps

    def record(self, gain: float, log_likelihood: float, hidden: bool) -> None:
        """Note an accepted step; it is `hidden` if rounding could hide it in the likelihood."""
        if self.gains and self.gains[-1] > 0 and not self.after_jump:
            self.ratios = [*self.ratios[-2:], gain / self.gains[-1]]
        self.gains, self.after_jump = [*self.gains[-7:], gain], False
        self.stalls = self.stalls + 1 if hidden and log_likelihood <= self.best else 0
        self.best = max(self.best, log_likelihood)

    def record_jump(self, gain: float) -> None:
        self.jump_gain, self.after_jump = gain, gain > 0

    def creeps(self, log_likelihood: float, creep: Creep) -> bool:
        """Note where an EM step has led, and say whether the last ones gained next to nothing."""
        self.heights = [*self.heights[-creep.steps :], log_likelihood]
        return len(self.heights) > creep.steps and log_likelihood - self.heights[0] < creep.limit(
            self.steps
        )

    def has_pace(self, creep: Creep | None) -> bool:
        """On a curved ridge, a few small gains come between large ones."""
        whole = creep is not None and len(self.heights) > creep.steps
        return creep is not None and whole and self.heights[-1] - self.heights[0] > creep.recent

    def converged(self, tolerance: float, resolution: float) -> bool:
        """Whether all that remains to gain is under `tolerance`.

        A small gain proves nothing: on a plateau the gains are tiny, and steady or growing. So
        they must be shrinking, and their geometric series, at the slowest recent rate, be small.
        """
        gain = self.gains[-1]
        if gain <= resolution or self.stalls >= _STALLS:
            return True
        if len(self.ratios) < 2 or self.jump_gain > tolerance:
            return False
        if 2 * gain <= tolerance * (1 - max(self.ratios)):
            return True
        # An inexact M-step makes the gains erratic, and leaves no rate to go by.
        erratic = min(self.ratios) < 0.5 and max(self.ratios) > 1
        return erratic and len(self.gains) == 8 and sum(self.gains) <= 0.1 * tolerance
