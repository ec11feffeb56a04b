"""The pictures."""

import numpy as np
import torch
from matplotlib.figure import Figure

from . import aarset, barrier_path, zero_inflated
from .methods import METHODS
from .runner import Record

BLUE, ORANGE, GREY = "#0072b2", "#d55e00", "#666666"


def zero_inflated_boxes(records: list[Record]) -> Figure:
    figure = Figure((10, 6), layout="constrained")
    axes = figure.subplots(2, 2, sharex=True, sharey="row")
    titles = {
        "capped": f"At most {zero_inflated.STEPS_PER_LEVEL} steps a level",
        "converged": "Continued without the cap",
    }
    for column, (stage, title) in enumerate(titles.items()):
        errors = np.array([[record[m][stage]["errors"] for m in METHODS] for record in records])
        for row, truth in enumerate(zero_inflated.TRUTH.values()):
            ax = axes[row, column]
            ax.boxplot(errors[..., row] + truth, medianprops={"color": ORANGE}, sym=".")
            ax.axhline(truth, color=BLUE, linestyle="--", linewidth=1, label="true value")
            ax.set_xticks(range(1, len(METHODS) + 1), METHODS)
        axes[0, column].set_title(title)
    axes[0, 0].set_ylabel("estimate of π")
    axes[1, 0].set_ylabel("estimate of λ")
    axes[0, 0].legend(loc="lower left")
    figure.suptitle(f"Zero-inflated Poisson, {len(records)} samples")
    return figure


def shape_traces(runs: dict[str, aarset.Run]) -> Figure:
    figure = Figure((12, 5.5), layout="constrained")
    axes = figure.subplots(2, 4, sharex="col", sharey="row")
    for (top, bottom), name in zip(
        axes.T, ("DAEM", "Barrier", "DHEM", "Adaptive DHEM"), strict=True
    ):
        for k, label, style in (
            (0, "β₁", {"color": BLUE}),
            (2, "β₃", {"color": ORANGE, "ls": "--"}),
        ):
            top.plot(runs[name].shapes[:, k], label=label, **style)
            bottom.plot(runs[name].gradients[:, k], **style)
        top.axhline(1, color=GREY, linewidth=0.6, label="bound", zorder=0)
        top.set(title=name, yscale="log")
        bottom.axhline(0, color=GREY, linewidth=0.6, zorder=0)
        bottom.set_yscale("symlog", linthresh=0.1)
        bottom.set_xlabel("accepted steps")
    axes[0, 0].set_ylabel("shape")
    axes[1, 0].set_ylabel("gradient of $Q_r$ in the shape")
    axes[0, 0].legend()
    return figure


@torch.no_grad()
def bathtub_hazard(runs: dict[str, aarset.Run], times: np.ndarray) -> Figure:
    figure = Figure((10, 3.8), layout="constrained")
    hazard, survival = figure.subplots(1, 2)
    t = np.linspace(times.min(), times.max(), 600)
    left = np.linspace(1, 0, len(times) + 1)
    survival.step([0, *np.sort(times)], left, where="post", color="black", lw=0.8, label="data")
    for name, style in (
        ("Adaptive DHEM", {"color": BLUE}),
        (aarset.TEMPERED, {"color": ORANGE, "ls": "--"}),
    ):
        model = runs[name].result.model
        hazard.plot(t, model.hazard(t).numpy(), **style)
        survival.plot(t, model.survival(t).numpy(), label=name.replace("`", ""), **style)
    hazard.set(xlabel="time", ylabel="hazard", yscale="log")
    survival.set(xlabel="time", ylabel="share surviving")
    survival.legend()
    return figure


def barrier_paths(em: barrier_path.Path, barrier: barrier_path.Path) -> Figure:
    figure = Figure((10, 4.2), layout="constrained")
    axes = figure.subplots(1, 2, sharex=True, sharey=True)
    pi, rate = np.meshgrid(np.linspace(0.2, 0.85, 400), np.linspace(1.5, 3.0, 200))
    plain = barrier_path.log_likelihood(pi, rate)
    bent = plain + barrier_path.XI_INIT * np.ma.log(pi - barrier_path.BOUND)
    titles = ("EM, on the log-likelihood $l$", f"Barrier, on $l + ξB$ at ξ = {barrier.xi[0]:g}")
    for ax, surface, path, title in zip(axes, (plain, bent), (em, barrier), titles, strict=True):
        levels = surface.max() - np.array([32, 16, 8, 4, 2, 1, 0.25])
        ax.contour(pi, rate, surface, levels, colors=GREY, linewidths=0.6, linestyles="solid")
        ax.axvspan(pi.min(), barrier_path.BOUND, color=ORANGE, alpha=0.1, label="infeasible")
        ax.plot(*path.points.T, ".-", color=BLUE, label="steps")
        ax.plot(*path.points[0], "s", color="black", label="start")
        ax.plot(*path.points[-1], "*", color=ORANGE, markersize=13, label="end")
        ax.set(title=title, xlabel="π")
    axes[0].set_ylabel("λ")
    axes[1].legend(loc="upper left")
    return figure
