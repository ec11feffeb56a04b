"""Choosing between models by an information criterion."""

import math
import os
import warnings
from collections.abc import Iterable
from dataclasses import dataclass
from pathlib import Path
from typing import Any

from torchdhem.engine.context import require_model
from torchdhem.engine.space import Space
from torchdhem.errors import FitWarning, one_of
from torchdhem.fitting.fit import fit
from torchdhem.models.base import LatentModel
from torchdhem.report import table
from torchdhem.result import FitResult


@dataclass(frozen=True, repr=False)
class Selection:
    """The outcome of `select`, which prints as a table.

    Attributes:
        best: the result that won, or None if every candidate is marked.
        results: one for each candidate, in order. One that raised has the status "failed".
        marks: for each candidate, why it cannot win, or "".
        criterion: "bic", "icl" or "aic".
    """

    best: FitResult | None
    results: list[FitResult]
    marks: list[str]
    criterion: str

    def __repr__(self) -> str:
        rows = [["model", "parameters", "log-likelihood", self.criterion.upper(), ""]]
        for result, mark in zip(self.results, self.marks, strict=True):
            note = mark or ("" if result.converged else result.status)
            note = f"best {note}" if result is self.best else note
            figures = f"{result.log_likelihood:.3f}", f"{getattr(result, self.criterion):.1f}"
            rows.append([_label(result.model), str(result.n_parameters), *figures, note])
        return "\n".join(table(rows, text_columns=(0, 4)))


def select(
    models: Iterable[LatentModel], data: Any, criterion: str = "bic", **fit_options: Any
) -> Selection:
    """Fit each model in place, and pick the one whose criterion is lowest.

    A candidate that fails, collapses, violates a constraint or rests on a safeguard is marked and
    does not win. One whose best starts are far behind an earlier candidate is searched no further.

    Args:
        criterion: "bic", "icl" or "aic". Each counts free parameters only.
        **fit_options: as for `fit`. Each candidate gets its own `log_dir` and `checkpoint`.

    Raises:
        ValueError: for no models or an unknown criterion, or the first error if all fits raise.

    Warns:
        FitWarning: if every candidate is marked, or one that could win did not converge.
    """
    one_of("criterion", criterion, ("bic", "icl", "aic"))
    candidates = list(models)
    if not candidates:
        raise ValueError("expected at least 1 model; got 0")
    for model in candidates:
        require_model(model)
    results, marks, errors = [], [], []
    for i, model in enumerate(candidates):
        try:
            with warnings.catch_warnings():
                warnings.simplefilter("ignore", FitWarning)  # the marks say it
                bar = _to_beat(model, _best(results, marks, criterion), criterion)
                results.append(fit(model, data, **{"to_beat": bar} | _own_paths(fit_options, i)))
            marks.append(_mark(results[-1]))
        except (ValueError, RuntimeError) as error:
            results.append(_failed(model))
            marks.append(f"failed: {error}")
            errors.append(error)
    if len(errors) == len(candidates):
        raise errors[0]
    eligible = [result for result, mark in zip(results, marks, strict=True) if not mark]
    best = _best(results, marks, criterion)
    selection = Selection(best, results, marks, criterion)
    if best is None or not all(result.converged for result in eligible):
        problem = "no candidate can win" if best is None else "some candidates did not converge"
        warnings.warn(f"{problem}:\n{selection}", FitWarning, stacklevel=2)
    return selection


def _best(results: list[FitResult], marks: list[str], criterion: str) -> FitResult | None:
    eligible = (result for result, mark in zip(results, marks, strict=True) if not mark)
    return min(eligible, key=lambda result: getattr(result, criterion), default=None)


def _to_beat(model: LatentModel, best: FitResult | None, criterion: str) -> float | None:
    """The least log-likelihood with which the model could win."""
    if best is None:
        return None
    cost = 2.0 if criterion == "aic" else math.log(best.n_rows)
    return (cost * Space(model).degrees_of_freedom - getattr(best, criterion)) / 2


def _own_paths(options: dict[str, Any], i: int) -> dict[str, Any]:
    own = dict(options)
    if isinstance(own.get("log_dir"), str | os.PathLike):
        own["log_dir"] = Path(own["log_dir"], str(i))
    if own.get("checkpoint") is not None:
        path = Path(own["checkpoint"])
        own["checkpoint"] = path.with_stem(f"{path.stem}-{i}")
    return own


def _mark(result: FitResult) -> str:
    if result.status == "collapsed":
        return "failed: a component collapsed"
    if result.status == "stalled":
        return "failed: it stalled short of a maximum"
    if result.safeguards:
        return f"safeguard: {result.safeguards[0].partition(':')[0]}"
    return "" if result.feasible else "violates a constraint"


def _failed(model: LatentModel) -> FitResult:
    return FitResult(
        model, -math.inf, "failed", [], 0.0, False, [], math.nan, [], 0, n_rows=1.0, icl=math.inf
    )


def _label(model: LatentModel) -> str:
    settings = model.settings()
    shown = [repr(value) for value in settings.values() if type(value) in (int, str)]
    if "family" in settings:
        shown = [settings["family"].__name__, str(model.n_components)]
    return f"{type(model).__name__}({', '.join(shown)})"
