"""What a `plan` is made of. Each stage leaves a better `job.theta`, or else sets `job.run`."""

import math
from collections.abc import Iterator

import torch

from torchdhem.engine.climb import Climb, Pace
from torchdhem.engine.estep import expect
from torchdhem.engine.status import Ending
from torchdhem.engine.stopping import Creep, default_tol
from torchdhem.fitting.job import Job
from torchdhem.fitting.run import Outset, Run
from torchdhem.homotopy import AdaptiveHomotopy
from torchdhem.parameters.theta import Theta
from torchdhem.search.anneal import Annealing
from torchdhem.search.budget import LEAST_ROWS, Budget
from torchdhem.search.portfolio import Portfolio, Standing
from torchdhem.search.race import Race
from torchdhem.search.ranking import Candidate, Start, candidates
from torchdhem.search.relabel import relabelled
from torchdhem.search.steps import Lead, Steps, on_first_rank

_CLOSE = 50.0  # in log-likelihood on the subset, which cannot tell such maxima apart
_FINALISTS, _FINAL_SIZE, _FINAL_STEPS = 3, 4, 6  # so many close ones race on so many subsets' rows
_SAMPLE_STEPS = 200  # the most on a sample
_RETRACE_STEPS = 400  # in which the winner's climb must come back to where it stood in the race
_SAMPLING_ERRORS = 6  # by which the subset's mean log-likelihood may differ from that of all rows


def anneal(job: Job) -> Iterator[Lead]:
    """From k-means, on mini-batches, with moves."""

    def annealed() -> Steps[Theta | None]:
        generator = torch.Generator().manual_seed(job.options.seed)
        theta = yield from Annealing(job.search_space, job.source, generator).run(job.origin)
        return theta if job.space.is_sound(theta) else None

    job.theta = yield from on_first_rank(job.source, annealed())


def find_rare_rows(job: Job) -> None:
    """One pass, for a sample that misses no small cluster."""
    job.standing = Standing.first(job.options.seed)
    if job.theta is not None:
        job.favour_rare_rows(job.theta)


def race(job: Job, work: Budget) -> Iterator[Lead]:
    """Varied starts and moves, beside the θ so far. A winner on all rows stays the leader."""
    subset, given = job.subset(work.rows, work.starts), job.theta
    if job.init == "auto" and subset.complete and not job.space.parts.prior:
        work = work.with_bar(job.options.to_beat * subset.scale, subset.counts.sum().item())

    def raced() -> Steps[Candidate | None]:
        found = yield from Portfolio(subset, work, job.origin, job.standing).run(given)
        alike = [c for c in found[:_FINALISTS] if c.flawed == found[0].flawed]
        close = [c.theta for c in alike if c.score > found[0].score - _CLOSE]
        # The race has fitted the subset's own noise, which the given θ had averaged out.
        close += [relabelled(subset.space, given)] if given and close else []
        if len(close) > 1 and job.reserve.size >= 2 * work.rows:
            final = Race(subset.space, job.subset(_FINAL_SIZE * work.rows))
            found = (yield from final.run([*map(Start, close)], [_FINAL_STEPS])) or found
        return found[0] if found else None

    winner = yield from on_first_rank(job.source, raced(), Candidate)
    job.theta = winner.theta if winner else given
    job.standing.leaders = [winner] if winner and subset.complete and work.is_worth(winner) else []


def climb_on_sample(job: Job, rows: int) -> Iterator[Lead]:
    """Until what is left to gain is small beside the sample's own noise."""
    start = job.start()
    tol = max(default_tol(job.space, job.source), 0.05 * job.space.degrees_of_freedom / rows)

    def climbed() -> Steps[Theta]:
        source, path = job.source.over(job.reserve.sample(rows)), AdaptiveHomotopy(1.0)
        path.finish()
        pace = Pace(tol, True, creep=Creep.dear(tol, source), momentum=True)
        climb = Climb.start(job.space, source, start, path, "auto", pace)
        yield from (Lead.at(outcome.here) for outcome in climb.steps(_SAMPLE_STEPS))
        return climb.here.theta

    job.theta = yield from on_first_rank(job.source, climbed())


def retrace(job: Job) -> Iterator[Lead]:
    """The run is the winner's whole climb, under the rules, if that leads to the same maximum."""
    if not job.standing.leaders:
        return
    winner = job.standing.leaders[0]
    theta, annealed = winner.start
    run = job.new_run(Outset(theta, "brief" if annealed else "direct", searched=True))
    yield from _unseen(run, _RETRACE_STEPS)

    def arrived() -> bool:
        subset = job.subset(job.reserve.size)
        here = expect(job.space, subset.source, run.theta)
        return any(not winner.beats(c) for c in candidates(subset, here, [Start(run.theta)]))

    if run.ending is not Ending.OUT_OF_STEPS and job.source.from_first(arrived):
        _adopt(job, run)


def compare_paths(job: Job) -> Iterator[Lead]:
    """Annealing, a heavy barrier and jumps can each save a poor start, and spoil a good one."""
    best = last = job.new_run(Outset(job.start()))
    yield from _unseen(last)
    for kind in ("direct", "plain"):
        taken = [step for step in last.history if step.accepted]
        differs = (step.r < 1 if kind == "direct" else step.accelerated for step in taken)
        if job.space.inequalities or any(differs):
            yield from _unseen(last := job.new_run(Outset(job.start(), kind)))
            best = last if last.beats(best) else best
    _adopt(job, best)


def begin(job: Job) -> None:
    """The run follows a whole path."""
    job.run = job.new_run(Outset(job.start(), "direct" if job.options.auto else "given"))


def finish(job: Job) -> None:
    """The run takes the last steps, on all rows."""
    if job.theta is None:  # every start has collapsed
        begin(job)
    else:
        job.run = job.new_run(Outset(job.theta, at_end=True, searched=job.searches))


def finish_unless_rows_were_missed(job: Job, rows: int) -> None:
    """As they were if all rows together are much less likely than a sample. Far outliers would
    then tear a component away from its cluster."""
    run = job.new_run(Outset(job.start(), at_end=True, searched=True))

    def expected() -> float:
        subset = job.subset(rows)
        spread = job.subset(LEAST_ROWS).log_joint(run.theta).logsumexp(0).std().item()
        optimism = 2 * job.space.degrees_of_freedom / rows  # twice what Akaike expects of a fit
        chance = optimism + _SAMPLING_ERRORS * spread / math.sqrt(rows)
        return expect(job.space, subset.source, run.theta).objective - chance * run.climb.here.n

    if not run.climb.here.objective < job.source.from_first(expected):
        job.run = run


def _unseen(run: Run, limit: float = math.inf) -> Iterator[Lead]:
    """Let a run go on to its end, or for so many steps."""
    for _ in run.steps():
        yield Lead(run.climb.here.objective / run.climb.here.n, run.theta)
        if len(run.history) >= limit:
            break


def _adopt(job: Job, run: Run) -> None:
    job.trial, job.run = run, job.new_run(run.outset) if job.options.watched else run
