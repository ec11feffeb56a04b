"""Jumps from a climb on a sample, for data that are far longer than it.

The sample stands in only for the change in the statistics since the last pass over all rows
(Neal and Hinton, 1998), so its climb leads to their maximum, and not to its own.
"""

import collections
from collections.abc import Sequence

from torch import Tensor

from torchdhem.data.source import Source
from torchdhem.engine.climb import Climb, Pace
from torchdhem.engine.estep import Summarised
from torchdhem.engine.passes.dense import DensePass, Sweep
from torchdhem.engine.space import Space
from torchdhem.engine.status import Ending
from torchdhem.engine.step import Outcome, Step
from torchdhem.parameters.theta import Theta

_SAVING = 8  # times the sample's rows that the data must have
_ROWS_A_PARAMETER = 20  # that the sample must have, or it would not bend as all rows do
_REACH, _REMEMBERED = 48, 4  # steps on the sample, halved for up to so many recent failures
_INNER_SHARE = 0.003  # of the tolerance; a slow direction shows only once the fast ones are gone


def sample_for_leaps(space: Space, source: Source) -> Source | None:
    """None where they would not pay."""
    reserve = source.survey.reserve
    sizes = _ROWS_A_PARAMETER * space.degrees_of_freedom, source.distinct_rows // _SAVING
    if space.parts.closed_form is None or space.sizes or not sizes[0] <= reserve.size <= sizes[1]:
        return None
    return source.over(reserve.sample(reserve.size), shared=True)


def leap(climb: Climb, sample: Source, history: Sequence[Step]) -> Outcome:
    """The next step: a jump, which a pass over all rows judges, unless one has just failed."""
    here, tolerance = climb.here, climb.pace.tol * climb.here.n
    if not climb.path.at_end or history and not history[-1].accepted:
        return climb.advance()
    assert isinstance(here, Summarised), "only a family with statistics has a sample for leaps"
    start = Summarised(here.space, _CorrectedPass(here, sample), here.theta, 1.0)
    inner = Climb(
        start, climb.path.scheduler, climb.m_step, Pace(_INNER_SHARE * climb.pace.tol, True)
    )
    failures = sum(not step.accepted for step in history[-2 * _REMEMBERED :])
    collections.deque(inner.steps(_REACH >> min(failures, _REMEMBERED)), maxlen=0)
    outcome = climb.offer(inner.here.theta) or climb.advance()
    gains = inner.here.objective - start.objective, outcome.changes[0].delta_l
    if (inner.ended or not failures) and max(gains) <= tolerance / 2:
        climb.endings = [Ending.SETTLED]
    return outcome


class _CorrectedPass:
    """The statistics of all rows at θ₀, plus the change since then in those of a sample."""

    def __init__(self, here: Summarised, sample: Source) -> None:
        self.source, self._form, self._whole = here.source, here.space.closed_form, here.plain
        self._sample = DensePass(here.space, sample)
        log_likelihood, (self._then,), _ = self._sample(here.theta, [1.0])
        self._constant = here.log_likelihood - log_likelihood - self._held(here.theta)

    def _held(self, theta: Theta) -> Tensor:
        return self._form.expected(theta, self._whole) - self._form.expected(theta, self._then)

    def __call__(self, theta: Theta, temperatures: list[float]) -> Sweep:
        log_likelihood, (now,), kernel = self._sample(theta, [1.0])
        statistics = self._form.blend(self._form.blend(self._whole, now, 1, 1), self._then, 1, -1)
        return Sweep(log_likelihood + self._held(theta) + self._constant, [statistics], kernel)
