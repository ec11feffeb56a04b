"""The stages of a search. All ranks go through them, and the first does the work on samples."""

import functools
import itertools
from collections.abc import Callable
from typing import Any, Concatenate, ParamSpec

from torchdhem.engine.climb import Climb, Pace
from torchdhem.engine.stopping import Creep, count_components, default_tol
from torchdhem.homotopy import AdaptiveHomotopy
from torchdhem.parameters.theta import Theta
from torchdhem.search.anneal import Annealing
from torchdhem.search.budget import schedule
from torchdhem.search.first_rank import shared_search, shared_steps
from torchdhem.search.pool import Pool
from torchdhem.search.portfolio import Portfolio
from torchdhem.search.race import Race, Steps
from torchdhem.search.ranking import Candidate, Start
from torchdhem.search.relabel import relabelled
from torchdhem.search.search import Search
from torchdhem.search.start import pool_start, quick_start

P = ParamSpec("P")
Work = Callable[Concatenate[Search, P], Steps[Theta | None]]

_CLOSE = 50.0  # in log-likelihood on the pool, which cannot tell such maxima apart
_FINALISTS, _FINAL_POOLS, _FINAL_STEPS = 3, 4, 6  # so many close ones race on so many pools' rows
_PILOT_STEPS = 12  # enough to say which rows are explained badly
_SAMPLE_STEPS = 200  # the most on a sample


def _on_first_rank(work: Work[P]) -> Work[P]:
    @functools.wraps(work)
    def stage(search: Search, /, *args: P.args, **kwargs: P.kwargs) -> Steps[Theta | None]:
        return shared_search(search.source, work(search, *args, **kwargs))

    return stage


def start_quickly(search: Search) -> Steps[Theta | None]:
    yield from ()
    return quick_start(search.space, search.source, search.seed, constrained=True)


@_on_first_rank
def anneal(search: Search) -> Steps[Theta | None]:
    """From k-means, on mini-batches, with moves."""
    space, source = search.space, search.source
    work = schedule(space, source, count_components(space, source))
    steps = Annealing(space, source, search.reserve, work, search.generator()).run(search.origin)
    try:
        while True:
            yield search.note(next(steps))
    except StopIteration as end:
        return end.value if search.space.is_sound(end.value) else None


@_on_first_rank
def pilot(search: Search) -> Steps[Theta | None]:
    """A rough fit of a family that cannot be annealed so."""
    free = search.space.without_constraints()
    start = pool_start(free, search.pool, search.origin, search.generator())
    found = yield from Race(free, search.pool).run([Start(start)], [_PILOT_STEPS])
    return found[0].theta if found else start


def find_rare_rows(search: Search) -> Steps[Theta | None]:
    """One pass, for a sample that misses no small cluster."""
    yield from ()
    if search.theta is not None:
        search.favour_rare_rows(search.theta)
    return search.theta


def race(search: Search) -> Steps[Theta | None]:
    """Varied starts and moves, beside the θ that it is handed."""
    found = yield from shared_steps(search.source, _race(search))
    search.raced = Candidate.of(found) if found else None
    return search.raced.theta if search.raced else search.theta


def _race(search: Search) -> Steps[dict[str, Any] | None]:
    space, limits, given = search.space, search.budget, search.theta
    search.portfolio = Portfolio(space, search.pool, limits, search.origin, search.standing)
    found = yield from search.portfolio.run([given] if given else [])
    alike = [c for c in found[:_FINALISTS] if c.flawed == found[0].flawed]
    close = [c for c in alike if c.score > found[0].score - _CLOSE]
    if given is not None and close:
        # The race has fitted the pool's own noise, which that θ had averaged out.
        close.append(close[0]._replace(theta=relabelled(space, given)))
    if len(close) > 1 and search.reserve.size >= 2 * limits.rows:
        larger = Pool(space, search.source, search.reserve.sample(_FINAL_POOLS * limits.rows))
        starts = [Start(c.theta) for c in close]
        found = (yield from Race(space, larger).run(starts, [_FINAL_STEPS])) or found
    return found[0].state_dict() if found else None


@_on_first_rank
def climb_on_sample(search: Search, rows: int) -> Steps[Theta | None]:
    """Until what is left to gain is small beside the sample's own noise."""
    if search.theta is None:
        return None
    space, source = search.space, search.source.over(search.reserve.sample(rows))
    tol = max(default_tol(space, search.source), 0.05 * space.degrees_of_freedom / rows)
    path, creep = AdaptiveHomotopy(1.0), Creep.dear(tol, source)
    path.finish()
    pace = Pace(tol, True, creep=creep, momentum=True)
    climb = Climb.start(space, source, search.theta, path, "auto", pace)
    for _ in itertools.takewhile(lambda _: not climb.ended, range(_SAMPLE_STEPS)):
        yield search.note(climb.advance().here)
    return climb.here.theta
