"""The five methods that every study compares, and how a study runs one."""

import warnings
from collections.abc import Callable
from typing import Any

import torchdhem as dh

METHODS = ("Adaptive DHEM", "Barrier", "DAEM", "DHEM", "EM")
UNCONSTRAINED = ("DAEM", "EM")
R_INIT = 0.1
LEVELS = 100
MAX_STEPS = 100_000  # in one fit, over all its levels

Scheduler = dh.FixedHomotopy | dh.AdaptiveHomotopy
Stop = Callable[[Any, dh.Step], bool]


def scheduler_for(method: str, xi_init: float, **settings: Any) -> Scheduler:
    """The method's scheduler. The three methods with a barrier share one `xi_init`."""
    r_init = 1.0 if method in ("EM", "Barrier") else R_INIT
    xi = 0.0 if method in UNCONSTRAINED else xi_init
    kind = dh.AdaptiveHomotopy if method == "Adaptive DHEM" else dh.FixedHomotopy
    return kind(r_init=r_init, xi_init=xi, levels=LEVELS, **settings)


def quiet_fit(model: dh.LatentModel, data: Any, **options: Any) -> dh.FitResult:
    """`fit` without its warnings: the studies count the statuses instead."""
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", dh.FitWarning)
        return dh.fit(model, data, progress=False, **options)


def textbook_fit(
    model: dh.LatentModel, data: Any, scheduler: Scheduler | str, **options: Any
) -> dh.FitResult:
    """A fit as in the paper: from the model's own start, with no jumps."""
    return quiet_fit(
        model,
        data,
        scheduler=scheduler,
        init="current",
        accelerate=False,
        max_steps=MAX_STEPS,
        **options,
    )


def parameters_settle(model: dh.LatentModel, tolerance: float) -> Stop:
    """A stopping rule: no parameter has moved by `tolerance` since the last accepted step."""

    def flat() -> list[float]:
        return [x for value in model.estimates().values() for x in value.reshape(-1).tolist()]

    before = flat()

    def settled(_model: dh.LatentModel, _step: dh.Step) -> bool:
        nonlocal before
        old, before = before, flat()
        return max(abs(a - b) for a, b in zip(old, before, strict=True)) < tolerance

    return settled
