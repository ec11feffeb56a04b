"""Estimates of survival that assume no family, as the (M,) times and levels of their steps."""

import numpy as np


def kaplan_meier(
    time: np.ndarray, failed: np.ndarray, weight: np.ndarray, entry: np.ndarray | None = None
) -> tuple[np.ndarray, np.ndarray]:
    """The product-limit estimate. A unit censored at a failure time is at risk at that time."""
    times, position = np.unique(time, return_inverse=True)
    at_risk = np.bincount(position, weight)[::-1].cumsum()[::-1]
    if entry is not None:  # a unit is at risk only after it has entered
        passed = np.bincount(np.searchsorted(times, entry, side="right"), weight, len(times) + 1)
        at_risk = at_risk - passed[::-1].cumsum()[::-1][1:]
    return times, np.cumprod(1 - np.bincount(position, weight * failed) / at_risk)


def turnbull(
    time: np.ndarray, upper: np.ndarray, weight: np.ndarray
) -> tuple[np.ndarray, np.ndarray]:
    """Turnbull's self-consistent estimate for failures in (time, upper], or at equal ends.

    The data do not say where in an interval its mass lies; the step is put at the right end.
    """
    rows, position = np.unique(np.stack([time, upper], axis=1), axis=0, return_inverse=True)
    weight = np.bincount(position.ravel(), weight) / weight.sum()
    lower, upper = rows.T
    lower = np.where(lower == upper, np.nextafter(lower, 0), lower)
    # Only a right end that follows a left end, with no other end between them, can have mass.
    ends = np.unique(upper)
    ends = ends[np.unique(np.searchsorted(ends, lower, side="right"))]
    first, past = (np.searchsorted(ends, side, side="right") for side in (lower, upper))
    mass = np.full(len(ends), 1 / len(ends))
    for _ in range(10_000):
        cumulative = np.concatenate([[0], mass.cumsum()])
        pull = weight / (cumulative[past] - cumulative[first]).clip(min=1e-15)
        opening, closing = (np.bincount(side, pull, len(ends) + 1) for side in (first, past))
        mass, before = mass * (opening - closing).cumsum()[:-1], mass
        if np.abs((mass - before).cumsum()).max() < 1e-7:
            break
    finite = np.isfinite(ends)
    return ends[finite], (1 - mass.cumsum()).clip(0, 1)[finite]
