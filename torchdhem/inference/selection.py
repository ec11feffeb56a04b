"""Choosing between models by an information criterion, or by held-out rows."""

import copy
import math
import os
import warnings
from collections.abc import Iterable, Iterator
from dataclasses import dataclass
from pathlib import Path
from typing import Any, NamedTuple

from torchdhem.data.group import Group
from torchdhem.engine.context import require_model
from torchdhem.engine.ranks import collective, require_same_options
from torchdhem.engine.space import Space
from torchdhem.errors import FitWarning, one_of
from torchdhem.fitting.fit import fit
from torchdhem.homotopy import FixedHomotopy
from torchdhem.models.base import LatentModel
from torchdhem.models.joint import JointMixture
from torchdhem.ownership import ours
from torchdhem.report import import_pandas, table
from torchdhem.result import FitResult, warn_of_light_weights
from torchdhem.search.ranking import CLEAR_GAIN
from torchdhem.search.start import assigned_parameters

_CONTENDERS = 8  # get a full fit at least, which also shows how much a search can gain on the data
_REACH = 2.0  # times the largest such gain: what an unlucky start may yet have to gain
_MANY = 2 * _CONTENDERS  # with no more candidates than this, rough fits would save little
# One start, climbed inside the constraints and only far enough to rank it.
_ROUGH = {
    "init": "quick",
    "scheduler": FixedHomotopy(1.0, xi_init=1e-8),
    "accelerate": True,
    "tol": 5e-3,
}
# Any other option says how each fit is to go, or watches it.
_ABOUT_THE_DATA = {"sample_weight", "labels", "transform", "chunk_size", "process_group", "seed"}


@dataclass(frozen=True, repr=False)
class Selection:
    """The outcome of `select`, which makes it. It prints as a table.

    Attributes:
        best: the result that won, or None if every candidate is marked.
        results: one for each candidate, in order. One that raised has the status "failed".
        marks: for each candidate, why it cannot win, or "".
        criterion: "bic", "icl", "aic" or "validation".
        rough: the places in `results` of those that were left far behind after a rough fit from
            one start, and got no full one.

    Examples:
        >>> import torchdhem as dh
        >>> counts = [0, 1, 2, 1, 48, 50, 52, 50]
        >>> selection = dh.select([dh.PoissonMixture(k) for k in (1, 2)], counts, init="quick")
        >>> selection.best is selection.results[1], selection.marks
        (True, ['', ''])
        >>> print(selection)
        model              parameters  log-likelihood    BIC
        PoissonMixture(1)           1        -137.993  278.1
        PoissonMixture(2)           3         -21.824   49.9  best
    """

    best: FitResult | None
    results: list[FitResult]
    marks: list[str]
    criterion: str
    rough: tuple[int, ...] = ()

    def to_frame(self) -> Any:
        """A pandas frame with a row for each candidate, in order.

        Its columns are `model`, `n_parameters`, `log_likelihood`, `aic`, `bic`, `icl`, `status`,
        `mark`, `rough` and `best`, and `validation_log_likelihood` if rows were held out.
        """
        held_out = any(result.validation_log_likelihood is not None for result in self.results)
        figures = ["n_parameters", "log_likelihood", "aic", "bic", "icl"]
        figures += ["validation_log_likelihood"] * held_out
        rows = [
            {"model": _label(result.model)}
            | {name: getattr(result, name) for name in (*figures, "status")}
            | {"mark": mark, "rough": i in self.rough, "best": result is self.best}
            for i, (result, mark) in enumerate(zip(self.results, self.marks, strict=True))
        ]
        return import_pandas().DataFrame(rows)

    def __repr__(self) -> str:
        title = "held out" if self.criterion == "validation" else self.criterion.upper()
        rows = [["model", "parameters", "log-likelihood", title, ""]]
        for i, (result, mark) in enumerate(zip(self.results, self.marks, strict=True)):
            note = mark or ("" if result.converged else result.status)
            note = "one start" if i in self.rough else note
            note = f"best {note}" if result is self.best else note
            figures = f"{result.log_likelihood:.3f}", f"{figure_of(result, self.criterion):.1f}"
            rows.append([_label(result.model), str(result.n_parameters), *figures, note])
        return "\n".join(table(rows, text_columns=(0, 4)))


def figure_of(result: FitResult, criterion: str) -> float:
    """The criterion's value, which for held-out rows is their log-likelihood."""
    if criterion != "validation":
        return getattr(result, criterion)
    held_out = result.validation_log_likelihood
    return -math.inf if held_out is None or math.isnan(held_out) else held_out


@collective
def select(
    models: Iterable[LatentModel], data: Any, criterion: str = "bic", **fit_options: Any
) -> Selection:
    """Fit each model in place, and pick the one whose criterion is best.

    For a log-likelihood l, p free parameters, n rows, and the posterior's entropy H over all rows,

        AIC = 2p − 2l
        BIC = p log n − 2l
        ICL = BIC + 2H

    of which the lowest wins. With "validation", the highest log-likelihood of held-out rows wins,
    or the smallest model within 0.05 of it.

    A candidate is marked, and does not win, if it collapses, stalls, violates a constraint, rests
    on a safeguard, or raises `ValueError` or `RuntimeError`. One whose starts are far behind an
    earlier candidate is searched no further. Of more than 16, each that has no assigned parameters
    first gets a rough fit from one start, and a full one only if it is within reach of the best.

    Args:
        models: the candidates, which may be of different families.
        data: N rows, in any form that `fit` takes.
        criterion: "bic", "icl", "aic", or "validation", which needs `validation=rows`.
        **fit_options: as for `fit`. Candidate i logs to the subdirectory i of a `log_dir`, and adds
            `-i` to the stem of a `checkpoint`. Any option but `sample_weight`, `labels`,
            `transform`, `chunk_size`, `process_group` and `seed` gives every candidate a full fit.

    Returns:
        The result of every candidate, with the winner's as `best`.

    Raises:
        ValueError: for no models, an unknown criterion, or no rows for "validation". If all fits
            raise, so does this, with the first one's error.
        TypeError: for a candidate that is not a `LatentModel`.

    Warns:
        FitWarning: if every candidate is marked, one that could win did not converge, the winner
            rests on a limit, or `sample_weight` sums to too few observations for the criterion.

    Examples:
        >>> import torchdhem as dh
        >>> counts = [0, 1, 2, 1, 48, 50, 52, 50]
        >>> selection = dh.select([dh.PoissonMixture(k) for k in (1, 2, 3)], counts, init="quick")
        >>> selection.best.model.n_components
        2
    """
    one_of("criterion", criterion, ("bic", "icl", "aic", "validation"))
    if criterion == "validation" and fit_options.get("validation") is None:
        raise ValueError('criterion="validation" needs held-out rows, as validation=rows')
    candidates = list(models)
    if not candidates:
        raise ValueError("expected at least 1 model; got 0")
    for model in candidates:
        require_model(model)
    group = fit_options.get("process_group")
    require_same_options(group, models=len(candidates), criterion=criterion)
    if isinstance(fit_options.get("callbacks"), Iterator):  # which the first fit would use up
        fit_options["callbacks"] = list(fit_options["callbacks"])
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", FitWarning)  # the marks say it
        entries = _contest(candidates, data, criterion, fit_options)
        best = _best(entries, criterion)
    errors = [entry.error for entry in entries if entry.error is not None]
    if len(errors) == len(candidates):
        raise errors[0]
    rough = tuple(i for i, e in enumerate(entries) if e.rough)
    results, marks = [entry.result for entry in entries], [entry.mark for entry in entries]
    selection = Selection(best, results, marks, criterion, rough)
    if best is None or not all(e.result.converged for e in entries if not (e.mark or e.rough)):
        problem = "no candidate can win" if best is None else "some candidates did not converge"
        warnings.warn(f"{problem}:\n{selection}", FitWarning, stacklevel=3)
    if best is not None and criterion != "validation":
        warn_of_light_weights(best.n_rows, best._rows, best.n_parameters)
    for sentence in best._cautions if best else ():
        warnings.warn(f"in the best candidate, {sentence}", FitWarning, stacklevel=3)
    return selection


class _Entry(NamedTuple):
    result: FitResult
    mark: str
    error: Exception | None = None
    rough: bool = False


def _contest(
    models: list[LatentModel], data: Any, criterion: str, options: dict[str, Any]
) -> list[_Entry]:
    """Among many, each gets a rough fit. Then the best get a full one, and so does each that could
    still win, going by what full fits have gained on rough ones."""

    def attempt(i: int, own: dict[str, Any], best: FitResult | None = None) -> _Entry:
        try:
            bar: dict[str, Any] = {"to_beat": _to_beat(models[i], best, criterion)}
            result = fit(models[i], data, **bar | own)
        except (ValueError, RuntimeError) as error:
            return _Entry(_failed(models[i]), f"failed: {error}", error)
        return _Entry(result, _mark(result))

    group = Group(options.get("process_group"))
    screens = len(models) > _MANY and not group.any(not options.keys() <= _ABOUT_THE_DATA)
    new = group.from_first(lambda: [i for i, m in enumerate(models) if screens and _new(m)])
    states = {i: copy.deepcopy(models[i].state_dict()) for i in new}
    rough = {i: attempt(i, options | _ROUGH)._replace(rough=True) for i in states}
    scores = {i: getattr(e.result, criterion) for i, e in rough.items() if e.error is None}
    full: dict[int, _Entry] = {}
    gains: list[float] = []
    for i in sorted(range(len(models)), key=lambda i: scores.get(i, math.inf)):
        best = _best(full.values(), criterion)
        behind = scores[i] - getattr(best, criterion) if best and i in scores else -math.inf
        if len(gains) >= _CONTENDERS and behind > _REACH * max(0, *gains):
            continue
        if i in states:
            models[i].load_state_dict(states[i])
        full[i] = attempt(i, _own_paths(options, i), best)
        if i in scores and not (rough[i].mark or full[i].mark):
            gains.append(scores[i] - getattr(full[i].result, criterion))
    return [full.get(i) or rough[i] for i in range(len(models))]


def _new(model: LatentModel) -> bool:
    """Whether its start is left to the fit, so that a rough one overwrites nothing."""
    try:
        return not assigned_parameters(Space(model))
    except ValueError:  # which its fit will report
        return False


def _best(entries: Iterable[_Entry], criterion: str) -> FitResult | None:
    eligible = [entry.result for entry in entries if not entry.mark]
    if criterion != "validation" or not eligible:
        return min(eligible, key=lambda result: figure_of(result, criterion), default=None)
    # Spare components that coincide give the same density, but for rounding.
    least = max(figure_of(result, criterion) for result in eligible) - CLEAR_GAIN
    level = (result for result in eligible if figure_of(result, criterion) >= least)
    return min(level, key=lambda result: (result.n_parameters, -figure_of(result, criterion)))


def _to_beat(model: LatentModel, best: FitResult | None, criterion: str) -> float | None:
    """The least log-likelihood with which the model could win."""
    if criterion == "validation":  # which that of the fitted rows does not bound
        return None
    if ours(model)._awaits_names:  # its free parameters cannot yet be counted
        return None
    if (
        best is None
        or ours(model)._with_priors()
        or getattr(ours(model), "prior", None) is not None
    ):
        return None  # a search under a prior measures something else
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
    settings = ours(model).settings()
    shown = [repr(value) for value in settings.values() if type(value) in (int, str)]
    if isinstance(settings.get("family"), type):
        shown = [settings["family"].__name__, str(model.n_components)]
    elif isinstance(model, JointMixture):
        shown = [_label(block) for block, _ in settings["blocks"].values()]
    return f"{type(model).__name__}({', '.join(shown)})"
