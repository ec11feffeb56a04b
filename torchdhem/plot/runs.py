"""Plots of how fitting went: the path of one run, and the criterion of several."""

import math
from collections.abc import Iterable, Sequence
from typing import Any

import matplotlib.pyplot as plt
import numpy as np
from matplotlib.axes import Axes
from matplotlib.figure import Figure, FigureBase, SubFigure
from matplotlib.ticker import MaxNLocator

from torchdhem.engine.step import Step
from torchdhem.inference.selection import Selection, figure_of
from torchdhem.models.base import LatentModel
from torchdhem.models.joint import JointMixture
from torchdhem.plot.inputs import axes
from torchdhem.result import FitResult

_SIZES = ("n_components", "n_classes")


def homotopy(
    run: FitResult | Iterable[Step], *, figure: Figure | SubFigure | None = None
) -> Figure | SubFigure:
    """The path of a run, step by step, as a column of panels added to the figure.

    They show the log-likelihood, with rejected candidates and jumps marked, and the inverse
    temperature r. A run under inequalities also has the smallest slack, and its barrier's weight ξ.

    Args:
        run: a `FitResult`, or the steps that a `DHEM` or an `OnlineDHEM` returned.
        figure: the Figure or SubFigure to draw on; by default a new pyplot figure.

    Returns:
        The figure that was drawn on.

    Raises:
        TypeError: for another kind of run or figure.
        ValueError: if there are no steps.

    Examples:
        >>> import matplotlib.pyplot as plt, torchdhem as dh
        >>> from torchdhem import plot
        >>> model = dh.PoissonMixture(2, [dh.constraints.Ordered("rates")])
        >>> result = dh.fit(model, [0, 1, 2, 8, 10, 12], scheduler="adaptive", init="quick")
        >>> figure = plot.homotopy(result)
        >>> [ax.get_ylabel() for ax in figure.axes]
        ['log-likelihood', 'r', 'ξ', 'least slack']
        >>> plt.close(figure)
    """
    steps: Any = run.history if isinstance(run, FitResult) else run
    steps = list(steps) if isinstance(steps, Iterable) else [steps]
    if not all(isinstance(step, Step) for step in steps):
        raise TypeError(f"run must be a FitResult or a list of Steps; got {type(run).__name__}")
    if not steps:
        raise ValueError("expected a run of at least 1 step; got 0")
    if figure is not None and not isinstance(figure, FigureBase):
        raise TypeError(f"figure must be a matplotlib Figure; got {type(figure).__name__}")
    fields = {"log-likelihood": "log_likelihood", "r": "r", "ξ": "xi", "least slack": "min_slack"}
    curves = {name: np.array([getattr(s, field) for s in steps]) for name, field in fields.items()}
    if not np.isfinite(curves["least slack"]).any():
        del curves["ξ"], curves["least slack"]
    elif not curves["ξ"].any():
        del curves["ξ"]

    figure = plt.figure(layout="constrained") if figure is None else figure
    heights = [2] + [1] * (len(curves) - 1)
    panels = figure.subplots(len(curves), sharex=True, squeeze=False, height_ratios=heights)[:, 0]
    index = np.arange(1, len(steps) + 1)
    for ax, (name, values) in zip(panels, curves.items(), strict=True):
        ax.plot(index, values, marker="." if len(steps) < 30 else "")
        logarithmic = name in ("ξ", "least slack") and (values > 0).all()
        ax.set(ylabel=name, yscale="log" if logarithmic else "linear")
    events = {
        "rejected": ("xC3", [not step.accepted for step in steps]),
        "jump": ("^C2", [step.accepted and step.accelerated for step in steps]),
    }
    for label, (style, at) in events.items():
        if any(at):
            panels[0].plot(index[at], curves["log-likelihood"][at], style, ms=4, label=label)
            panels[0].legend(loc="lower right", fontsize="small")
    panels[0].ticklabel_format(axis="y", useOffset=False)
    panels[1].set_ylim(0, 1.08)
    panels[-1].set_xlabel("step")
    panels[-1].xaxis.set_major_locator(MaxNLocator(integer=True, min_n_ticks=1))
    figure.align_ylabels(panels)
    return figure


def selection(selection: Selection, *, ax: Axes | None = None) -> Axes:
    """The criterion of each candidate, with the winner and those that cannot win marked.

    It is drawn against the number of components, with a line for each family, covariance type and
    set of constraints, or against the candidates' positions if that does not tell them apart. One
    that raised leaves a gap.

    Args:
        selection: what `select` returned.
        ax: where to draw; by default on a new pyplot figure.

    Returns:
        The Axes that were drawn on.

    Raises:
        TypeError: for something other than a `Selection`, or an `ax` that is not one Axes.

    Examples:
        >>> import matplotlib.pyplot as plt, torchdhem as dh
        >>> from torchdhem import plot
        >>> counts = [0, 1, 2, 1, 48, 50, 52, 50]
        >>> chosen = dh.select([dh.PoissonMixture(k) for k in (1, 2)], counts, init="quick")
        >>> ax = plot.selection(chosen)
        >>> ax.get_xlabel(), ax.get_ylabel()
        ('components', 'BIC (lower is better)')
        >>> plt.close(ax.figure)
    """
    if not isinstance(selection, Selection):
        raise TypeError(f"expected the Selection that select gave; got {type(selection).__name__}")
    ax, results = axes(ax), selection.results
    y = np.array([figure_of(result, selection.criterion) for result in results])
    y[~np.isfinite(y)] = math.nan
    x, kinds, label = _positions([result.model for result in results])
    for kind in dict.fromkeys(kinds):
        own = [i for i in np.argsort(x) if kinds[i] == kind]
        ax.plot(x[own], y[own], ".-", label=kind or None)
    marked = np.array([bool(mark) for mark in selection.marks]) & np.isfinite(y)
    if marked.any():
        ax.plot(x[marked], y[marked], "xk", ms=9, label="cannot win")
    best = [result is selection.best for result in results]
    if any(best):
        ax.plot(x[best], y[best], "ok", ms=12, fillstyle="none", label="best")
    ax.set(xlabel=label, ylabel=f"{selection.criterion.upper()} (lower is better)")
    if selection.criterion == "validation":
        ax.set_ylabel("held-out log-likelihood (higher is better)")
    ax.xaxis.set_major_locator(MaxNLocator(integer=True, min_n_ticks=1))
    if ax.get_legend_handles_labels()[0]:
        ax.legend(fontsize="small")
    return ax


def _positions(models: Sequence[LatentModel]) -> tuple[np.ndarray, list[str], str]:
    """Each candidate's abscissa and the name of its line, and the name of the axis."""
    sizes = [next((getattr(m, name) for name in _SIZES if hasattr(m, name)), 0) for m in models]
    traits = [
        [type(m).__name__, _covariance(m), ", ".join(map(str, m.constraints))] for m in models
    ]
    differing = [j for j in range(3) if len({str(own[j]) for own in traits}) > 1]
    kinds = [", ".join(str(own[j]) for j in differing if own[j]) for own in traits]
    if differing:
        kinds = [kind or "unconstrained" for kind in kinds]
    if all(sizes) and len(set(zip(sizes, kinds, strict=True))) == len(models):
        return np.array(sizes), kinds, "components"
    return np.arange(len(models)), [""] * len(models), "candidate"


def _covariance(model: LatentModel) -> str:
    """Its type, or that of its blocks."""
    models = model.children() if isinstance(model, JointMixture) else [model]
    return " ".join(str(own.covariance) for own in models if hasattr(own, "covariance"))
