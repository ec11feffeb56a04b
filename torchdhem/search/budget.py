"""How much searching a problem is worth. It follows from the sizes, and never from the clock."""

from typing import NamedTuple

from torchdhem.data.source import Source
from torchdhem.engine.space import Space
from torchdhem.models.parts import Proposals

_WORK = 5e8  # rows × parameters × starts for a step of all starts: large models get fewer starts


class Budget(NamedTuple):
    rows: int  # in the pool
    starts: int
    moves: int  # in each round
    rounds: int  # the most
    heats: tuple[int, ...]  # the steps of each


def budget(space: Space, source: Source, components: int, thorough: bool) -> Budget:
    rows = len(source.survey.sample.weight)
    work = (rows + 40 * source.row_width) * sum(slot.raw.numel() for slot in space.slots.values())
    most = 64 if space.parts.fast_pass else min(4 * components, 16)
    if isinstance(space.parts.starts, Proposals):
        most = space.parts.starts.count
    starts = 1 if components == 1 else min(max(int(_WORK / work), 4), most)
    rounds = min(6 + min(components, starts // 2), max(int(2 * _WORK / work), 2))
    moves = min(max(starts // 2, 4), 4 * components)
    return Budget(rows, starts, moves, rounds, (9, 18, 36, 200))
