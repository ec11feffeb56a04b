"""How much racing a problem is worth. It follows from the sizes, and never from the clock."""

import math
from typing import NamedTuple

from torchdhem.data.source import Source
from torchdhem.engine.space import Space
from torchdhem.engine.stopping import steps_are_cheap
from torchdhem.models.parts import Proposals
from torchdhem.search.ranking import Candidate

LEAST_ROWS = 4096  # in a sample or a mini-batch of a large problem
_MOST_STARTS, _MOST_SINGLE_STARTS, _LEAST_STARTS = 64, 16, 4  # in a batch; one at a time; in a race
_THOROUGH_WORK = 5e8  # rows × parameters × starts for one step of all starts
_ROWS_A_COMPONENT = 48  # in such a sample
_MOST_PAIRS, _FEWEST_ROWS = 2**23, 8  # but for memory, no more rows × components; or so many each
_PASSES = 8  # over all rows: what the race on a large problem may cost
_START_STEPS = 60  # what a start costs on average, with its share of the moves
_LEAST_HOPE, _HOPE_A_ROW = 5.0, 0.02  # what moves may yet add to the best start's log-likelihood
_STEPS_AHEAD = 20  # for which a leader is expected to keep its pace
_LAPS, _SHORT_LAPS = (6, 12, 48), (4, 8, 16)  # steps; the short ones have a rough fit to beat
_FACTORING_ROWS = 40  # for each column: the rows that cost as much as factoring a covariance


class Budget(NamedTuple):
    rows: int  # in the subset
    anneals: bool  # whether a start is annealed on mini-batches first
    starts: int  # that race; 0 for no race
    rounds: int  # of moves, at most
    laps: tuple[int, ...]  # the steps of each
    bar: float = -math.inf  # a leader that stays below this is not worth more work

    def moves(self, components: int) -> int:
        """In each round."""
        return min(max(self.starts // 2, 4), max(4 * components, 16))

    def with_a_race(self) -> "Budget":
        """Even where one would not be worth its cost in general."""
        return self._replace(starts=max(self.starts, _LEAST_STARTS), rounds=self.rounds + 1)

    def for_one_start(self) -> "Budget":
        """Enough to say which rows are explained badly."""
        return self._replace(starts=1, rounds=0, laps=self.laps[-1:])

    def with_bar(self, to_beat: float, rows: float) -> "Budget":
        return self._replace(bar=to_beat - max(_LEAST_HOPE, _HOPE_A_ROW * rows))

    def is_worth(self, leader: Candidate) -> bool:
        return leader.objective + _STEPS_AHEAD * leader.pace >= self.bar


def budget(space: Space, source: Source, components: int, thorough: bool) -> Budget:
    """A small problem is searched thoroughly, and a large one for a share of the fit's own work."""
    parts, sample = space.parts, len(source.survey.sample.weight)
    most = _MOST_STARTS if parts.fast_pass else min(4 * components, _MOST_SINGLE_STARTS)
    most = parts.starts.count if isinstance(parts.starts, Proposals) else most
    most = 1 if components == 1 else most
    refines = parts.closed_form is not None and not isinstance(parts.starts, Proposals) and most > 1
    large = not steps_are_cheap(space, source)
    if thorough or not large:
        rows = sample if thorough or source.survey.sample.complete else min(sample, 2 * LEAST_ROWS)
        work = (rows + _FACTORING_ROWS * source.row_width) * space.size
        starts = min(max(int(_THOROUGH_WORK / work), _LEAST_STARTS), most)
        rounds = min(6 + min(components, starts // 2), max(int(2 * _THOROUGH_WORK / work), 2))
        return Budget(rows, large and refines, starts, rounds, _LAPS)
    wanted = min(_ROWS_A_COMPONENT * components, _MOST_PAIRS // components)
    rows = min(max(LEAST_ROWS, wanted, _FEWEST_ROWS * components), source.survey.reserve.size)
    starts = min(_PASSES * source.distinct_rows // (rows * _START_STEPS), most)
    if not refines:
        starts = min(max(starts, _LEAST_STARTS), most)
    elif starts < _LEAST_STARTS or rows < space.size:  # a subset could not rank them
        starts = 0
    return Budget(rows, refines, starts, 1 + starts // 8, _SHORT_LAPS)
