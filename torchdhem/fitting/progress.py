"""The progress bar."""

import sys
import time
from typing import Any, Literal

from torchdhem.engine.step import Step
from torchdhem.fitting.job import Job
from torchdhem.fitting.loop import Monitor
from torchdhem.search.steps import Lead

_LONG = 1.0  # seconds after which a fit counts as long


class Progress(Monitor):
    """Counts steps. With "auto", only on a terminal or in a notebook, and once the fit is long."""

    def __init__(self, job: Job, show: bool | Literal["auto"]) -> None:
        watched = getattr(sys.stderr, "isatty", bool)() or "ipykernel" in sys.modules
        self._wanted = watched if show == "auto" else show
        self._due = time.monotonic() + (_LONG if show == "auto" else 0)
        self._job, self._steps, self._phase = job, 0, "search"
        self._bar: Any = None

    def see(self, event: Lead | Step) -> None:
        if isinstance(event, Step) and self._phase == "search":
            self.close()
            self._steps, self._phase = 0, "fit"
        elif isinstance(event, Lead) and self._phase == "fit":
            return
        self._steps += 1
        if not self._wanted or time.monotonic() < self._due:
            return
        if isinstance(event, Step):
            path = f"r {event.r:.3f}, xi {event.xi:.1e}"
            text = f"log-likelihood {event.log_likelihood:.3f}, {path}, {event.rows:,} rows"
        else:
            best, tried = self._job.lead.per_row, self._job.standing.tried
            text = f"best {best:.4f} a row" + f", of {tried} candidates" * (tried > 0)
        if self._bar is None:
            from tqdm import tqdm

            self._bar = tqdm(desc=self._phase, unit=" steps", initial=self._steps - 1, postfix=text)
        self._bar.set_postfix_str(text, refresh=False)
        self._bar.update()

    def close(self) -> None:
        if self._bar is not None:
            self._bar.close()
            self._bar = None
