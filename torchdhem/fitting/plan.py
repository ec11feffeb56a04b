"""The default fit on one screen. Its stages follow from the sizes, and never from the clock."""

import math
from functools import partial

from torchdhem.engine.stopping import steps_are_cheap
from torchdhem.fitting import stages
from torchdhem.fitting.job import Job, Stage
from torchdhem.models.parts import Partitions
from torchdhem.search.budget import Budget, budget

_MISSED = 16  # a sample of under this share of the rows is likely to miss a small cluster
_SAVING = 3  # a sample is worth a climb of its own if the data have so many times its rows
_COMPARED_PARAMETERS = 1000  # the most for which a given start is tried both annealed and not


def plan(job: Job, to_a_run: bool = True) -> list[Stage]:
    """The stages that lead to the run which a fit returns, or else only to its start."""
    space, survey = job.space, job.source.survey
    work = budget(space, job.source, job.components, thorough=job.init == "search")
    starting = [*(_search(job, work) if job.searches else []), stages.start]
    if not to_a_run:
        return starting

    small = steps_are_cheap(space, job.source)
    free_hand = job.options.auto and not job.options.user_stops
    annealed = job.searches and work.anneals
    sizes = {survey.reserve.size} if annealed else {survey.reserve.size, len(survey.sample.weight)}
    sizes = {rows for rows in sizes if free_hand and not small and _SAVING * rows <= survey.rows}
    samples = [partial(stages.climb_on_sample, rows=rows) for rows in sorted(sizes)]

    if job.searches:
        retrace = [stages.retrace] if free_hand and small else []
        again: list[Stage] = []
        can_miss = stages.find_rare_rows not in starting and space.size <= work.rows < survey.rows
        if job.init == "auto" and can_miss:
            again += [partial(stages.finish_unless_rows_were_missed, rows=work.rows)]
            again += [
                stages.find_rare_rows,
                partial(stages.race, work=work.with_a_race()),
                *samples,
            ]
        return [*starting, *samples, *retrace, *again, stages.finish]
    if samples and job.init == "quick" and not job.kept:
        return [*starting, *samples, stages.finish]
    # Paths part ways where components can trade rows, and are compared where that is cheap.
    trading = job.components > 1 and isinstance(space.parts.starts, Partitions)
    cheap = small and space.degrees_of_freedom <= _COMPARED_PARAMETERS
    return [*starting, stages.compare_paths if free_hand and trading and cheap else stages.begin]


def _search(job: Job, work: Budget) -> list[Stage]:
    survey = job.source.survey
    complete = survey.reserve.size <= work.rows and survey.reserve.cutoff == math.inf
    lacking = not complete and (survey.weight != survey.rows or survey.rows > _MISSED * work.rows)
    first: Stage = stages.anneal if work.anneals else partial(stages.pilot, rows=work.rows)
    race: list[Stage] = [partial(stages.race, work=work)] if work.starts else []
    if lacking and work.starts > 1:
        return [first, stages.find_rare_rows, *race]
    return [first, *race] if work.anneals else race
