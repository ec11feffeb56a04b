"""Ending a large climb by runs of partial steps.

Each run is offered as a jump, which the next dense pass judges. So the likelihood that is reported,
and that never falls, is always the true one.
"""

from collections.abc import Generator
from typing import Any

from torchdhem.data.sampling import Reserve
from torchdhem.data.source import Source
from torchdhem.engine.climb import Climb, Pace
from torchdhem.engine.estep import Summarised
from torchdhem.engine.pairs import PairPass, SelectingPass
from torchdhem.engine.partial import BLOCKS, BlockPass, PartialPass, RotatingPass
from torchdhem.engine.passes.dense import DensePass, Pass
from torchdhem.engine.space import Space
from torchdhem.engine.status import Ending
from torchdhem.engine.step import Outcome
from torchdhem.engine.stopping import steps_are_cheap

_SAMPLE_COST = 8  # a live sample has at most this share of the rows
_ROWS_A_PARAMETER = 20  # and at least this many, or it would not bend as they do
_BLOCK_ROWS = 2048  # the fewest whose pass outweighs an M-step
_FIRST_REACH, _MOST_REACH = 8, 48  # partial steps in a run; pairs go stale, so keep to the first
_LEAST_REACH = 3
_POOR, _GOOD = 0.25, 0.6  # shares of its promise that a run keeps; the next is halved or doubled
_ROUNDS = 10  # through all blocks, in a run
_SLOWEST = 0.6  # the ratio of one gain to the last that is assumed, at first and at most
# A slow direction shows only once the fast ones have died down, so this is small.
_INNER_SHARE = 0.003  # of the tolerance: what a run of partial steps may leave to gain


class Shortcut:
    """Takes a climb to its end by runs of partial steps, for as long as they are kept.

    Args:
        kind: that of the climb's own pass, which may leave the live part behind.
        sample: the live part, if it does not.
    """

    def __init__(self, kind: type[DensePass], sample: Source | None = None) -> None:
        self.kind, self._sample, self._reach = kind, sample, _FIRST_REACH * (3 if sample else 1)
        self._gain: float | None = None  # that of the last jump; 0 if an EM step is due

    @classmethod
    def of(cls, space: Space, source: Source, reserve: Reserve) -> "Shortcut | None":
        """The one that suits these sizes, if any does."""
        if space.parts.closed_form is None or steps_are_cheap(source):
            return None
        rows = min(reserve.size, source.distinct_rows // _SAMPLE_COST)
        if rows >= _ROWS_A_PARAMETER * space.degrees_of_freedom:
            return cls(DensePass, source.over(reserve.sample(rows), shared=True))
        if source.device.type != "cpu":  # the others wait for it, at more cost than they save
            return None
        if space.parts.sparse_pass:
            return cls(SelectingPass)
        cheap_m_step = space.own_share > 0.5 and not (space.inequalities or space.fixed)
        divisible = not source.streamed and source.distinct_rows >= BLOCKS * _BLOCK_ROWS
        return cls(BlockPass) if cheap_m_step and divisible else None

    def advance(self, climb: Climb) -> Generator[float, None, Outcome]:
        """One step of the climb. On the way it yields what each partial step promises a row."""
        here, tolerance = climb.here, climb.pace.tol * climb.here.n
        inner = self._inner_climb(climb) if climb.path.at_end and self._gain != 0 else None
        if inner is None:
            self._gain = None
            return climb.advance()
        rotating = self.kind is BlockPass
        exhausted = yield from (
            _rounds(inner, tolerance) if rotating else _steps(inner, self._reach)
        )
        outcome = climb.offer(inner.here.theta) or climb.advance()
        gain = outcome.changes[0].delta_l if outcome.verdicts == [None] else 0.0
        promised = inner.here.objective - here.objective
        if rotating:  # it has seen every row
            settled = exhausted
        elif self._sample is not None:  # which bends as all rows do, so one run gains nearly all
            settled = (exhausted or self._reach == _MOST_REACH) and max(
                gain, promised
            ) <= tolerance / 2
        else:
            settled = _left(max(gain, promised), self._gain) <= tolerance
        if settled:
            climb.endings = [Ending.SETTLED]
        self._gain = gain
        if gain < _POOR * promised and promised > tolerance:
            self._reach = max(self._reach // 2, _LEAST_REACH)
        elif self._sample is not None and (gain > _GOOD * promised or promised <= tolerance):
            self._reach = min(2 * self._reach, _MOST_REACH)
        return outcome

    def _inner_climb(self, climb: Climb) -> Climb | None:
        """A climb by partial steps, if they would save work."""
        here, pace = climb.here, Pace(_INNER_SHARE * climb.pace.tol, accelerate=True)
        assert isinstance(here, Summarised), "only a family with statistics has a shortcut"
        rows: Pass
        if isinstance(here.part, RotatingPass):
            rows, pace = here.part, Pace(0.0, accelerate=False)
        elif self._sample is not None:
            rows = PartialPass(here, DensePass(here.space, self._sample))
        elif isinstance(here.part, PairPass) and here.part.saves_work():
            rows = PartialPass(here, here.part)
        else:
            return None
        return Climb(here.continued_by(rows), climb.path, climb.m_step, pace)

    def state_dict(self) -> dict[str, Any]:
        return {"gain": self._gain, "reach": self._reach}

    def load_state_dict(self, state: dict[str, Any]) -> None:
        self._gain, self._reach = state["gain"], state["reach"]


def _steps(climb: Climb, count: int) -> Generator[float, None, bool]:
    """Returns whether the climb has ended."""
    for _ in range(count):
        climb.advance()
        yield climb.here.objective / climb.here.n
        if climb.ended:
            break
    return climb.ended


def _rounds(climb: Climb, tolerance: float) -> Generator[float, None, bool]:
    """Through all blocks, again and again. Returns whether under `tolerance` is left to gain."""
    gain = None
    for _ in range(_ROUNDS):
        before, last = climb.here.objective, gain
        if (yield from _steps(climb, BLOCKS)):  # which only a collapse can end
            break
        gain = climb.here.objective - before
        if _left(gain, last) <= tolerance:
            return True
    return False


def _left(gain: float, last: float | None) -> float:
    """What remains if the gains fall off geometrically, and no less than the latest of them."""
    ratio = min(gain / last, _SLOWEST) if last else _SLOWEST
    return gain * max(ratio / (1 - ratio), 1)
