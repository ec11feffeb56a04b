"""A file from which a fit can go on: a saved model, with the state and history of its run."""

import dataclasses
import os
import time
from typing import Any, Self

import numpy as np
import torch
from torch import Tensor

from torchdhem.constraints.fixed import Fixed, resolve_pins
from torchdhem.data.source import Source
from torchdhem.engine.dhem import DHEM
from torchdhem.engine.step import Step
from torchdhem.models.base import LatentModel
from torchdhem.storage import container
from torchdhem.storage.files import content_of, require_match

_REASONS = (None, "rule 1", "rule 2", "likelihood", "collapse")  # stored by position
_FIELDS = [field.name for field in dataclasses.fields(Step)]
_IDLE = 20  # a write is followed by this many times its own duration without one


class Checkpoint:
    """A callback that writes as often as 5% of the time allows, and whenever the fit ends."""

    def __init__(
        self, path: container.PathLike, model: LatentModel, source: Source, options: dict[str, Any]
    ) -> None:
        """Read the file if it exists, and refuse one from another model, data or method."""
        self._path, self._source, self._options = os.fspath(path), source, options
        self._latest: dict[str, Any] | None = None
        self._saved = source.group.from_first(lambda: self._read(model))
        self.resumes = self._saved is not None
        if self._saved is not None:
            model.load_state_dict(self._saved["state"])
        self.before_write = lambda: None

    def _read(self, model: LatentModel) -> dict[str, Any] | None:
        if not os.path.exists(self._path):
            return None
        saved = container.read(self._path)
        require_match(saved, model, self._path)
        if len(saved["model"]["constraints"]) != len(model.all_constraints()):
            raise ValueError(f"{self._path} is of another model: it has fewer constraints")
        if "run" not in saved:
            raise ValueError(f"{self._path} is a saved model, not a checkpoint; open it with load")
        slots = model.slots()
        fixed = [c for c in model.all_constraints() if isinstance(c, Fixed)]
        for name, (entries, held) in resolve_pins(fixed, slots).items():
            values = held, saved["run"]["engine"]["pins"][name].to(held)
            now, then = (slots[name].domain.natural(value)[entries] for value in values)
            if not torch.allclose(now, then, atol=0):
                raise ValueError(f"{self._path} is of another model: it fixes {name} elsewhere")
        if saved["run"]["data"] != self._source.survey.fingerprint:
            raise ValueError(f"{self._path} is a checkpoint of a fit to other data or weights")
        for name, value in saved["run"]["options"].items():
            if value != self._options[name]:
                raise ValueError(
                    f"{self._path} is a checkpoint with {name}={value}, not {self._options[name]}"
                )
        return saved

    def attach(self, em: DHEM) -> list[Step]:
        """Put the run where the file left it, or else write its start. Returns its history."""
        self._em, self._history = em, []
        if self._saved is not None:
            run = self._saved["run"]
            status = run["engine"]["status"] if run["tol"] == em.tol else None
            em.load_state_dict(run["engine"] | {"model": self._saved["state"], "status": status})
            now, then = em.expectation.position.slack, run["slack"].numpy()
            if now.shape != then.shape or not np.allclose(now, then, atol=1e-9, equal_nan=True):
                raise ValueError(f"{self._path} is of another model: its inequalities differ")
            em.source.odometer.passes, self._history = run["passes"], _steps(run["history"])
        self._remember()
        self._source.group.from_first(self._write)
        return self._history

    def __call__(self, model: LatentModel, step: Step) -> None:
        if self._source.group.rank == 0:
            self._remember()
            if time.monotonic() >= self._due:
                self._write()

    def _remember(self) -> None:
        """An interrupt can come in the middle of a step, so the state between steps is kept."""
        passes = self._source.odometer.passes
        self._latest = {
            "engine": self._em.state_dict(),
            "steps": len(self._history),
            "passes": passes,
            "slack": self._em.expectation.position.slack,
        }

    def _write(self) -> None:
        assert self._latest is not None, "attach comes first"
        began = time.monotonic()
        self.before_write()
        engine = dict(self._latest["engine"])
        content = content_of(self._em.model) | {"state": engine.pop("model")}
        content["run"] = {
            "data": self._source.survey.fingerprint,
            "options": self._options,
            "tol": self._em.tol,
            "engine": engine,
            "passes": self._latest["passes"],
            "slack": self._latest["slack"],
            "history": _table(self._history[: self._latest["steps"]]),
        }
        container.write(self._path, content)
        self._due = time.monotonic() + _IDLE * (time.monotonic() - began)

    def __enter__(self) -> Self:
        return self

    def __exit__(self, *_: object) -> None:
        if self._latest is not None and self._source.group.rank == 0:
            self._write()


def _table(history: list[Step]) -> Tensor:
    rows = [
        [*(getattr(s, name) for name in _FIELDS[:-1]), _REASONS.index(s.reason)] for s in history
    ]
    return torch.tensor(rows, dtype=torch.float64, device="cpu")


def _steps(table: Tensor) -> list[Step]:
    steps = []
    for row in table.tolist():
        fields = dict(zip(_FIELDS, row, strict=True))
        fields.update({name: bool(fields[name]) for name in ("accepted", "accelerated")})
        fields["reason"] = _REASONS[int(fields["reason"])]
        steps.append(Step(**fields))
    return steps
