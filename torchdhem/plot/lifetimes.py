"""The hazard and the survival of a Weibull mixture."""

from typing import Any

import numpy as np
from matplotlib.axes import Axes

from torchdhem.models.weibull import WeibullMixture
from torchdhem.numerics import array
from torchdhem.parameters.module import as_tensor
from torchdhem.plot.inputs import axes, model_of, read_rows
from torchdhem.plot.nonparametric import kaplan_meier, turnbull
from torchdhem.result import FitResult

_POINTS = 400
_MOST_TICKS = 200  # more marks of censoring than this would hide the curve


def hazard(model: WeibullMixture | FitResult, times: Any = None, *, ax: Axes | None = None) -> Axes:
    """The hazard of a Weibull mixture, and the part of it that each component contributes.

    With the components' weights πₖ and densities fₖ, and the mixture's survival S, the hazard is

        h(t) = Σₖ πₖ fₖ(t) / S(t),

    and the parts are the terms of that sum. The hazard's axis is logarithmic.

    Args:
        model: a `WeibullMixture`, or the `FitResult` of one.
        times: (T,) positive times; by default up to when 99% have failed, or to three times the
            largest scale if that comes first.
        ax: where to draw; by default on a new pyplot figure.

    Returns:
        The Axes that were drawn on.

    Raises:
        TypeError: for another family, or an `ax` that is not one Axes.
        ValueError: for times that are not a vector of positive, finite numbers.

    Examples:
        >>> import matplotlib.pyplot as plt, torchdhem as dh
        >>> from torchdhem import plot
        >>> ax = plot.hazard(dh.WeibullMixture(2).assign(shapes=[0.7, 4.0], scales=[5.0, 50.0]))
        >>> [line.get_label() for line in ax.lines]
        ['hazard', '0: shape 0.7', '1: shape 4']
        >>> plt.close(ax.figure)
    """
    mixture = model_of(model, WeibullMixture)
    shares, shapes, scales = map(array, (mixture.weights, mixture.shapes, mixture.scales))
    if times is None:
        end = min(mixture.quantile(0.99).item(), 3 * scales.max())
        t = np.linspace(0, end, _POINTS + 1)[1:]
    else:
        t = array(as_tensor(times))
    if t.ndim != 1 or len(t) == 0 or not ((t > 0) & np.isfinite(t)).all():
        raise ValueError(f"times must be a vector of positive, finite numbers; got {t}")
    t = np.sort(t)
    log_spent = (shapes * np.log(t[:, None] / scales)).clip(max=600)
    log_alive = np.log(shares.clip(min=1e-300)) - np.exp(log_spent)
    log_alive -= np.logaddexp.reduce(log_alive, axis=1, keepdims=True)
    parts = shapes / t[:, None] * np.exp(log_alive + log_spent)

    ax, total = axes(ax), array(mixture.hazard(t))
    ax.plot(t, total, "k", linewidth=2, label="hazard")
    if len(shapes) > 1:
        for k, shape in enumerate(shapes):
            ax.plot(t, parts[:, k], "--", color=f"C{k}", label=f"{k}: shape {shape:.3g}")
        ax.legend(fontsize="small")
    ax.set(xlabel="time", ylabel="hazard", yscale="log")
    if total.max() > 0:
        ax.set_ylim(max(total.min() / 10, total.max() * 1e-5), 2 * total.max())
    return ax


def survival(
    model: WeibullMixture | FitResult,
    data: Any,
    *,
    sample_weight: Any = None,
    ax: Axes | None = None,
) -> Axes:
    """The fitted survival of a Weibull mixture against the Kaplan–Meier estimate.

    With dⱼ failures among the nⱼ units at risk at time tⱼ, that estimate is

        Ŝ(t) = Πⱼ (1 − dⱼ / nⱼ)   over tⱼ ≤ t.

    Left- or interval-censored rows call for Turnbull's estimate, which is then drawn instead. With
    entries, both curves are conditional on survival to the earliest. Right-censored times are
    ticked if there are at most 200 distinct ones.

    Args:
        model: a `WeibullMixture`, or the `FitResult` of one.
        data: N lifetimes, in any form that `fit` takes. They are read into memory.
        sample_weight: (N,) frequency weights.
        ax: where to draw; by default on a new pyplot figure.

    Returns:
        The Axes that were drawn on.

    Raises:
        TypeError: for another family, or an `ax` that is not one Axes.
        ValueError: for bad data, or entries beside intervals.

    Examples:
        >>> import matplotlib.pyplot as plt, torchdhem as dh
        >>> from torchdhem import plot
        >>> model = dh.WeibullMixture(1).assign(shapes=[1.5], scales=[6.0])
        >>> ax = plot.survival(model, {"time": [1.0, 3.0, 4.0, 8.0], "event": [1, 1, 0, 1]})
        >>> [line.get_label() for line in ax.lines]
        ['Kaplan–Meier', 'censored', 'fitted']
        >>> plt.close(ax.figure)
    """
    mixture = model_of(model, WeibullMixture)
    batch, weight = read_rows(mixture, data, sample_weight)
    time = upper = array(batch["time"])
    if "upper" in batch:
        upper = array(batch["upper"])
    elif "event" in batch:
        upper = np.where(array(batch["event"]) == 1, time, np.inf)
    running, entry = np.isinf(upper), array(batch["entry"]) if "entry" in batch else None
    first = 0.0 if entry is None else entry.min()
    if (running | (upper == time)).all():
        name, (steps, levels) = "Kaplan–Meier", kaplan_meier(time, ~running, weight, entry)
    elif entry is not None and entry.any():
        raise ValueError("this plot has no estimate for interval-censored rows with entries")
    else:
        name, (steps, levels) = "Turnbull", turnbull(time, upper, weight)
    end = np.where(running, time, upper).max()
    steps, levels = np.r_[first, steps, end], np.r_[1, levels]
    levels = np.r_[levels, levels[-1]]

    ax = axes(ax)
    ax.step(steps, levels, where="post", color="0.35", label=name)
    censored = np.unique(time[running])
    if 0 < len(censored) <= _MOST_TICKS:
        heights = levels[np.searchsorted(steps, censored, side="right") - 1]
        ax.plot(censored, heights, "|", color="0.35", label="censored")
    t = (
        first + (end - first) * np.linspace(0, 1, _POINTS) ** 2
    )  # finer where early failures bend the curve
    ax.plot(t, array(mixture.survival(t) / mixture.survival(first)), color="C1", label="fitted")
    ax.set(xlabel="time", ylabel="survival", ylim=(0, 1.03))
    ax.legend(fontsize="small")
    return ax
