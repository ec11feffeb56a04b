"""How much searching a problem is worth. It follows from the sizes, and never from the clock."""

import math
from typing import NamedTuple

from torchdhem.data.source import Source
from torchdhem.engine.space import Space
from torchdhem.engine.stopping import steps_are_cheap
from torchdhem.models.parts import Proposals
from torchdhem.search.ranking import Candidate

_MOST_STARTS, _MOST_SINGLE_STARTS, _LEAST_STARTS = 64, 16, 4  # in a batch; one at a time; in a race
_THOROUGH_WORK = 5e8  # rows × parameters × starts for one step of all starts
_POOL_ROWS, _ROWS_A_COMPONENT = 4096, 48  # a large problem's pool has at least both
_POOL_PAIRS, _FEWEST_ROWS = 2**23, 8  # but for memory, no more rows × components; or so many each
_PASSES = 8  # over all rows: what the race on a large problem may cost
_START_STEPS = 60  # what a start costs on average, with its share of the moves
_LEAST_HOPE, _HOPE_A_ROW = 5.0, 0.02  # what moves may yet add to the best start's log-likelihood
_STEPS_AHEAD = 20  # for which a leader is expected to keep its pace
_HEATS, _SHORT_HEATS = (6, 12, 48), (4, 8, 16)  # steps; the short ones have a pilot fit to beat
_FACTORING_ROWS = 40  # for each column: the rows that cost as much as factoring a covariance
_BATCH_ROWS = 16  # in a mini-batch, for each that the parameters need
_FEW = 64  # components; among more, a surplus costs more than the moves that do its work
_FEWEST = 16  # components, whose maxima differ so much that a second start can be worth its cost
_LIGHT, _MODERATE, _HEAVY = 2e6, 6e7, 1e9  # rows × parameters in a step
_MANY_BATCHES = 6  # in data beside whose last passes one more round of moves costs little


class Schedule(NamedTuple):
    """The work of annealing on mini-batches."""

    rows: int  # in a batch
    tried_with: int  # the components with which the metrics of k-means are compared
    twice: bool  # whether there is a second start
    merging: tuple[int, ...]  # steps, after each run of which half of a surplus goes, and then all
    rounds: int  # of moves, while r rises
    steps: int  # after each
    last_rounds: int  # at r = 1, on larger batches


def schedule(space: Space, source: Source, k: int) -> Schedule:
    """Steps and moves that see all rows go further, and cost more, so there are fewer of them."""
    parameters, size = space.degrees_of_freedom, source.survey.reserve.size
    rows = max(int(_BATCH_ROWS * (parameters / source.row_width + k)), _POOL_ROWS)
    light, many = rows * parameters < _LIGHT, size // rows > _MANY_BATCHES
    twice = k <= _FEWEST and rows * parameters < _MODERATE
    any_count = space.parts.merges is not None and source.survey.sample.label is None
    if any_count and k <= _FEW:
        if size < 2 * rows and size * parameters > _HEAVY:
            return Schedule(rows, 2 * k, False, (2, 1), 1, 5, 0)
        return Schedule(rows, 2 * k, twice, (4, 2, 2), 1, 10, 2 + many)
    batches = max(round(size / rows), 1)  # without a surplus, a batch can do with a little less
    tried_with = _FEW // 2 if any_count and k > 2 * _FEW else k
    rounds, steps = 4 - (batches <= 2), 4 - (batches == 1)
    return Schedule(
        min(rows, size // batches), tried_with, twice, (), rounds, steps, 1 + light + many
    )


class Budget(NamedTuple):
    rows: int  # in the pool
    anneals: bool  # whether a start is annealed on mini-batches first
    starts: int  # that race; 0 for no race
    moves: int  # in each round of it
    rounds: int  # the most
    heats: tuple[int, ...]  # the steps of each
    bar: float = -math.inf  # a leader that stays below this is not worth more work

    def with_bar(self, to_beat: float, rows: float) -> "Budget":
        return self._replace(bar=to_beat - max(_LEAST_HOPE, _HOPE_A_ROW * rows))

    def is_worth(self, leader: Candidate) -> bool:
        return leader.objective + _STEPS_AHEAD * leader.pace >= self.bar


def budget(space: Space, source: Source, components: int, thorough: bool) -> Budget:
    """A small problem is searched thoroughly, and a large one for a share of the fit's own work."""
    parts, sample = space.parts, len(source.survey.sample.weight)
    sizes = {name: slot.raw.numel() for name, slot in space.slots.items()}
    most = _MOST_STARTS if parts.fast_pass else min(4 * components, _MOST_SINGLE_STARTS)
    most = parts.starts.count if isinstance(parts.starts, Proposals) else most
    most = 1 if components == 1 else most
    refines = parts.closed_form is not None and not isinstance(parts.starts, Proposals) and most > 1
    large = not steps_are_cheap(space, source)
    if thorough or not large:
        rows = sample if thorough or source.survey.sample.complete else min(sample, 2 * _POOL_ROWS)
        work = (rows + _FACTORING_ROWS * source.row_width) * sum(sizes.values())
        starts = min(max(int(_THOROUGH_WORK / work), _LEAST_STARTS), most)
        rounds = min(6 + min(components, starts // 2), max(int(2 * _THOROUGH_WORK / work), 2))
        return Budget(rows, large and refines, starts, _moves(starts, components), rounds, _HEATS)
    wanted = min(_ROWS_A_COMPONENT * components, _POOL_PAIRS // components)
    rows = min(max(_POOL_ROWS, wanted, _FEWEST_ROWS * components), source.survey.reserve.size)
    starts = min(_PASSES * source.distinct_rows // (rows * _START_STEPS), most)
    if not refines:
        starts = min(max(starts, _LEAST_STARTS), most)
    elif starts < _LEAST_STARTS or rows < sum(sizes.values()):  # a pool could not rank them
        starts = 0
    return Budget(rows, refines, starts, _moves(starts, components), 1 + starts // 8, _SHORT_HEATS)


def with_a_race(limits: Budget, components: int) -> Budget:
    """The same, with a race even where it would not be worth its cost in general."""
    starts = max(limits.starts, _LEAST_STARTS)
    return limits._replace(
        starts=starts, moves=_moves(starts, components), rounds=limits.rounds + 1
    )


def _moves(starts: int, components: int) -> int:
    return min(max(starts // 2, 4), max(4 * components, 16))
