"""The one loop, which shows, logs, checkpoints, times and interrupts every step of a fit."""

import math
import time
from collections.abc import Callable, Sequence
from typing import Any

from torchdhem.engine.context import share_model, working
from torchdhem.engine.status import Ending
from torchdhem.engine.step import Step
from torchdhem.fitting.job import Job
from torchdhem.fitting.plan import plan
from torchdhem.fitting.run import Run
from torchdhem.models.base import LatentModel
from torchdhem.result import FitResult
from torchdhem.search.steps import Lead

Callback = Callable[[LatentModel, Step], Any]


class Monitor:
    """Something that watches a fit."""

    def see(self, event: Lead | Step) -> None:
        """After each step, of the search or of the returned run."""

    def finish(self, result: FitResult) -> None:
        """After the last one, unless the fit has raised."""

    def close(self) -> None:
        """However the fit ends."""


class Deadline:
    """Says when to stop, so that the passes which a result needs are over in time."""

    def __init__(self, seconds: float) -> None:
        self.due = time.monotonic() + seconds
        self._since: tuple[float, float] | None = None  # the time and the passes at the first step

    def reached(self, job: Job) -> bool:
        if self.due == math.inf:
            return False
        now, passes = time.monotonic(), job.source.odometer.passes
        self._since = began, before = self._since or (now, passes)
        # Small samples take longer for their share, so this errs toward stopping early.
        per_pass = (now - began) / (passes - before) if passes > before else 0.0
        left = 0.0 if job.run else min(per_pass, (self.due - began) / 2)
        return job.source.group.from_first(lambda: now + left >= self.due)


def follow(
    job: Job, monitors: Sequence[Monitor], callbacks: Sequence[Callback], deadline: Deadline
) -> tuple[Run, Ending]:
    """Take a job's steps to their end. The model is written only where someone can see it."""
    model, group = job.space.owner, job.source.group
    with working(model):
        events = job.steps(plan(job))
    shared = group.distributed and any(group.gather(lambda: bool(callbacks)))
    try:
        while True:
            with working(model):
                for event in events:
                    for monitor in monitors:
                        monitor.see(event)
                    if isinstance(event, Step) and (callbacks or shared) or deadline.reached(job):
                        break
                else:
                    break
            if isinstance(event, Step) and job.run is not None and (callbacks or shared):
                _call_back(job.run, callbacks, event)
            if deadline.reached(job):
                break
        with working(model):
            run = job.conclude()
    except BaseException as error:
        if job.run is not None or isinstance(error, KeyboardInterrupt):
            with working(model):
                if (best := job.best()) is not None:
                    job.space.write(best)
        raise
    run.space.write(run.theta)
    return run, run.ending or Ending.OUT_OF_TIME


def _call_back(run: Run, callbacks: Sequence[Callback], step: Step) -> None:
    """An error in one rank's callback ends every rank."""
    run.space.write(run.theta)
    run.source.group.each(lambda: [callback(run.space.owner, step) for callback in callbacks])
    with working(run.space.owner):
        group = run.source.group
        if group.distributed and group.any(not run.space.holds(run.theta)):
            share_model(run.space.owner, group)  # so that all ranks notice rank 0's edits, or none
        run.notice_edits()
