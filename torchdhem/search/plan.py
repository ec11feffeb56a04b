"""The default fit on one screen: the stages that come before the climb on all rows."""

import functools
import math

from torchdhem.data.source import Source
from torchdhem.engine.estep import Expectation, expect
from torchdhem.engine.space import Space
from torchdhem.engine.stopping import steps_are_cheap
from torchdhem.search import stages
from torchdhem.search.budget import Budget
from torchdhem.search.search import Search, Stage

_MISSED = 16  # a pool of under this share of the rows is likely to miss a small cluster
_SAVING = 3  # a sample is worth a climb of its own if the data have so many times its rows
_SAMPLING_ERRORS = 6  # by which the pool's mean log-likelihood may differ from that of all rows


def plan(space: Space, source: Source, budget: Budget, init: str, samples: bool) -> list[Stage]:
    """It follows from the sizes alone.

    Args:
        init: "quick", "auto", "search", or "wider" for a search that has `missed_rows`.
        samples: whether the last steps may be taken on samples first.
    """
    survey, chosen = source.survey, list[Stage]()
    whole = survey.reserve.size <= budget.rows and survey.reserve.cutoff == math.inf
    lacking = not whole and (survey.weight != survey.rows or survey.rows > _MISSED * budget.rows)
    rare = init == "wider" or lacking and budget.starts > 1

    if init == "quick":
        chosen += [stages.start_quickly]
    else:
        chosen += [stages.anneal] if budget.anneals else [stages.pilot] * rare
        chosen += [stages.find_rare_rows] * rare
        chosen += [stages.race] * (budget.starts > 0)
    if samples and not steps_are_cheap(space, source):
        sizes = {len(survey.sample.weight), survey.reserve.size}
        sizes = {survey.reserve.size} if chosen == [stages.anneal] else sizes
        worthwhile = sorted(rows for rows in sizes if _SAVING * rows <= survey.rows)
        chosen += [functools.partial(stages.climb_on_sample, rows=rows) for rows in worthwhile]
    return chosen


def missed_rows(search: Search, here: Expectation) -> bool:
    """Whether all rows together are so much less likely than the pool's that it lacks some, and a
    race could mend that. Far outliers would tear a component away from its cluster."""
    space, rows = search.space, search.budget.rows
    if search.guide is not None or space.size > rows or search.source.survey.rows <= rows:
        return False

    def expected() -> float:
        pool = search.pool
        spread = pool.log_joint(here.theta).logsumexp(0).std().item()
        optimism = 2 * space.degrees_of_freedom / rows  # twice what Akaike expects of a fit
        chance = optimism + _SAMPLING_ERRORS * spread / math.sqrt(rows)
        return expect(space, pool.source, here.theta).objective - chance * here.n

    return search.pool.components > 1 and here.objective < search.source.from_first(expected)
