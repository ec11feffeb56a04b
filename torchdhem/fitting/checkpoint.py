"""A file from which a fit can go on: a saved model, with the state and history of its job."""

import copy
import dataclasses
import os
import time
from typing import Any

import numpy as np
import torch
from torch import Tensor

from torchdhem.engine.context import working
from torchdhem.engine.step import Step
from torchdhem.fitting.job import Job
from torchdhem.fitting.legacy import upgraded
from torchdhem.fitting.loop import Monitor
from torchdhem.ownership import ours
from torchdhem.search.steps import Lead
from torchdhem.storage import container
from torchdhem.storage.files import content_of, require_match

_FIELDS = [field.name for field in dataclasses.fields(Step)]
_IDLE = 20  # a write is followed by this many times its own duration without one


class Checkpoint(Monitor):
    """Writes as often as 5% of the time allows, and whenever the fit ends."""

    def __init__(self, path: container.PathLike, job: Job, default_tol: bool) -> None:
        """Put the job where the file left it, if there is one, and write the file.

        Raises:
            ValueError: for a file from another model, data or method. Nothing is then changed.
        """
        self._path, self._job, self._default_tol = os.fspath(path), job, default_tol
        self.before_write = lambda: None
        saved = job.source.from_first(self._read)
        self.resumed = saved is not None
        if saved is not None:
            self._resume(saved)
        self._remember()
        job.source.group.from_first(self._write)

    def _read(self) -> dict[str, Any] | None:
        if not os.path.exists(self._path):
            return None
        saved, space = container.read(self._path), self._job.space
        require_match(saved, space.model, self._path)
        if len(saved["model"]["constraints"]) != len(space.model.all_constraints()):
            raise ValueError(f"{self._path} is of another model: it has fewer constraints")
        if "run" not in saved:
            raise ValueError(f"{self._path} is a saved model, not a checkpoint; open it with load")
        self._require_same_constraints(saved)
        if saved["run"]["data"] != self._job.source.survey.fingerprint:
            raise ValueError(f"{self._path} is a checkpoint of a fit to other data or weights")
        method = self._job.options.method()
        for name, value in saved["run"]["options"].items():
            if value != method[name]:
                raise ValueError(
                    f"{self._path} is a checkpoint with {name}={value}, not {method[name]}"
                )
        return saved

    def _require_same_constraints(self, saved: dict[str, Any]) -> None:
        space, run = self._job.space, saved["run"]
        for name, (mask, held) in space.fixed.items():
            saved_held = run["engine"]["pins"].get(name, held).to(held)
            mine, theirs = (
                space.slots[name].domain.natural(value)[mask] for value in (held, saved_held)
            )
            if space.slots[name].raw.requires_grad and not torch.allclose(mine, theirs, atol=0):
                raise ValueError(f"{self._path} is of another model: it fixes {name} elsewhere")
        stored = (saved["state"][name].to(raw) for name, raw in space.model.named_parameters())
        now, then = space.feasible.slack(ours(space.model).from_raw(stored)), run["slack"].numpy()
        # Version 0.1 left out the last ones, which belong to a family inside the model.
        now = now if "origin" in run else now[: len(then)]
        close = 1e-9 + 100 * space.resolution
        if now.shape != then.shape or not np.allclose(now, then, atol=close, equal_nan=True):
            raise ValueError(f"{self._path} is of another model: its inequalities differ")

    def _resume(self, saved: dict[str, Any]) -> None:
        job = self._job
        job.space.owner.load_state_dict(saved["state"])
        run = upgraded(saved["run"], job, self._default_tol)
        if run["tol"] != job.options.tol:
            run["engine"]["status"] = None
        job.load_state_dict(run, _steps(run["history"], run["reasons"], job.source.survey.rows))
        job.source.odometer.passes = run["passes"]

    def see(self, event: Lead | Step) -> None:
        if self._job.source.group.rank == 0:
            self._remember()
            if time.monotonic() >= self._due:
                self._write()

    def _remember(self) -> None:
        """An interrupt can come in the middle of a step, so the state between steps is kept."""
        job, state = self._job, self._job.state_dict()
        if job.run is not None:  # an optimizer or a scheduler may change its own in place
            state["engine"] |= {
                n: copy.deepcopy(state["engine"][n]) for n in ("m_step", "scheduler")
            }
        state |= {"passes": job.source.odometer.passes, "tol": job.options.tol}
        self._latest = state, job.run and job.run.theta, list(job.run.history if job.run else [])

    def _write(self) -> None:
        began, job, (state, theta, history) = time.monotonic(), self._job, self._latest
        self.before_write()
        space, shown = job.space, theta or job.best() or job.origin
        shown = space.from_raw(space.raw(shown)) if theta is None else shown
        reasons = list(dict.fromkeys(step.reason for step in history))
        content = content_of(space.model)
        with space.model.at(ours(space.model).from_raw(space.raw(shown).values())):
            content["state"] = dict(space.model.state_dict())
        content["run"] = state | {
            "data": job.source.survey.fingerprint,
            "options": job.options.method(),
            "slack": space.feasible.slack(shown),
            "history": _table(history, reasons),
            "reasons": reasons,
        }
        container.write(self._path, content)
        self._due = time.monotonic() + _IDLE * (time.monotonic() - began)

    def close(self) -> None:
        if self._job.source.group.rank == 0:
            with working(self._job.space.model):
                self._write()


def _table(history: list[Step], reasons: list[str | None]) -> Tensor:
    rows = [[*(vars(s) | {"reason": reasons.index(s.reason)}).values()] for s in history]
    return torch.tensor(rows, dtype=torch.float64, device="cpu")


def _steps(table: Tensor, reasons: list[str | None], rows: int) -> list[Step]:
    steps = []
    for row in table.tolist():
        fields: dict[str, Any] = dict(zip(_FIELDS, row, strict=False))
        fields.update({name: bool(fields[name]) for name in ("accepted", "accelerated")})
        fields["reason"] = reasons[int(fields["reason"])]
        fields["rows"] = int(fields.get("rows", rows))  # version 0.1 stored none
        steps.append(Step(**fields))
    return steps
