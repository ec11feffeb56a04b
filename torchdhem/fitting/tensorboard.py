"""Logging all of a fit to TensorBoard: its search, its steps, the held-out rows and the result."""

import math
import textwrap
import time
from typing import Any

from torchdhem.engine.log import SEARCH, VALIDATION, StepLog
from torchdhem.engine.step import Step
from torchdhem.fitting.job import Job
from torchdhem.fitting.loop import Monitor
from torchdhem.fitting.plan import plan
from torchdhem.fitting.stages import begin
from torchdhem.fitting.validation import Validation
from torchdhem.result import FitResult
from torchdhem.search.race import XI
from torchdhem.search.steps import Lead

_FLUSH_SECONDS = 1.0
_PICTURE_SECONDS = 5.0  # a shorter fit is over before anyone looks, and draws only its end


class Logger(Monitor):
    """Logs a large search's steps and then the history on one axis, and all of a search on its own.

    Every rank has one, since all score the held-out rows, but only the first writes.
    """

    def __init__(self, log_dir: Any, job: Job, held_out: Validation | None, resumed: bool) -> None:
        self._job, self._held_out, run = job, held_out, job.run
        self._index, self._leads, self._validated = len(run.history) if run else 0, 0, -1
        self._before = run.climb.here.log_likelihood if run else math.nan
        self._flush_due = 0.0
        unused = [SEARCH] * (plan(job) == [begin]) + [VALIDATION] * (held_out is None)
        # A killed run has logged past its last checkpoint.
        purge = job.shown + self._index if resumed else None
        self._log = StepLog(
            log_dir, job.space.model, job.source.group, unused, purge, _PICTURE_SECONDS
        )
        self._log.offset = job.shown

    def see(self, event: Lead | Step) -> None:
        run = self._job.run
        if isinstance(event, Step) and run is not None:
            before = self._before if self._index else run.first_log_likelihood
            gain, climb = event.log_likelihood - before, run.climb
            if (
                self._log.write(self._index, event, climb.here, climb.path.scheduler, gain)
                and self._held_out
            ):
                self._validate(self._held_out.log_likelihood(run.theta), self._index)
            self._index, self._before = self._index + 1, event.log_likelihood
        elif isinstance(event, Lead) and run is None and self._log.writer is not None:
            tried = max(self._job.standing.tried, 1)
            scalars = {SEARCH: self._job.lead.per_row, "search/candidates": tried}
            self._log.writer.scalars(scalars, self._leads)
            self._leads += 1
            if event.here is not None:
                self._log.write_ahead(event.here, self._job.space, XI * self._job.constrained)
        if time.monotonic() >= self._flush_due:
            self.flush()

    def _validate(self, total: float | None, index: int) -> None:
        if total is not None and self._held_out and self._log.writer and index != self._validated:
            self._log.writer.scalars(
                {VALIDATION: total / self._held_out.weight}, self._log.offset + index
            )
        self._validated = index

    def finish(self, result: FitResult) -> None:
        last, run, writer = max(self._index - 1, 0), self._job.run, self._log.writer
        if run is not None and writer is not None:
            self._log.write_details(last, run.climb.here, draw=True)
            self._validate(result.validation_log_likelihood, last)
            writer.events.add_text(
                "summary", textwrap.indent(result.summary(), "    "), self._log.offset + last
            )

    def flush(self) -> None:
        self._flush_due = time.monotonic() + _FLUSH_SECONDS
        self._log.flush()

    def close(self) -> None:
        if self._log.writer is not None:
            self._log.writer.close()
