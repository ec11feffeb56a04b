"""The default fit on one screen. Its stages follow from the sizes, and never from the clock."""

import math
from functools import partial

from torchdhem.engine.stopping import steps_are_cheap
from torchdhem.fitting import stages
from torchdhem.fitting.job import Job, Stage
from torchdhem.models.parts import Partitions
from torchdhem.search.budget import budget

_MISSED = 16  # a sample of under this share of the rows is likely to miss a small cluster
_SAVING = 3  # a sample is worth a climb of its own if the data have so many times its rows
_COMPARED_PARAMETERS = 1000  # the most for which a given start is tried both annealed and not


def plan(job: Job) -> list[Stage]:
    """The stages that lead to the run which a fit returns."""
    space, survey, small = job.space, job.source.survey, steps_are_cheap(job.space, job.source)
    free_hand, searching = job.options.auto and not job.options.user_stops, search(job)
    sizes = {survey.reserve.size}
    if stages.anneal not in searching:  # which has seen more rows than this
        sizes.add(len(survey.sample.weight))
    samples: list[Stage] = [
        partial(stages.climb_on_sample, rows=rows)
        for rows in sorted(sizes)
        if free_hand and not small and _SAVING * rows <= survey.rows
    ]

    if searching:
        chosen = [*searching, stages.retrace] if free_hand and small else [*searching, *samples]
        if job.init == "auto" and stages.find_rare_rows not in searching:
            work = budget(space, job.source, job.components, thorough=False).with_a_race()
            if space.size <= work.rows < survey.rows:  # a sample can miss rows, and rank starts
                chosen += [partial(stages.finish_unless_rows_were_missed, rows=work.rows)]
                chosen += [stages.find_rare_rows, partial(stages.race, work=work), *samples]
        return [*chosen, stages.finish]
    if samples and job.init == "quick" and not job.kept:
        return [*samples, stages.finish]
    # Paths part ways where components can trade rows, and are compared where that is cheap.
    trading = job.components > 1 and isinstance(space.parts.starts, Partitions)
    cheap = small and space.degrees_of_freedom <= _COMPARED_PARAMETERS
    return [stages.compare_paths if free_hand and trading and cheap else stages.begin]


def search(job: Job) -> list[Stage]:
    """Those that look for a start, which are all that `initialize` needs."""
    if not job.searches:
        return []
    work = budget(job.space, job.source, job.components, thorough=job.init == "search")
    survey, race = job.source.survey, partial(stages.race, work=work)
    complete = survey.reserve.size <= work.rows and survey.reserve.cutoff == math.inf
    lacking = not complete and (survey.weight != survey.rows or survey.rows > _MISSED * work.rows)
    if lacking and work.starts > 1:
        rough = stages.anneal if work.anneals else partial(stages.race, work=work.for_one_start())
        return [rough, stages.find_rare_rows, race]
    if not work.anneals:
        return [race]
    return [stages.anneal, race] if work.starts else [stages.anneal]
