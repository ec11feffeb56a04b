"""The slacks made linear at a point, as an operator that holds no slacks × parameters array."""

import math
from collections.abc import Callable
from typing import Any, Protocol

import numpy as np
import torch
from torch import Tensor

from torchdhem.engine.solver.multipliers import multipliers

_ALWAYS, _MOST, _CELLS = 8, 600, 2**19  # slacks that are few; the most that can be; their numbers
_LISTED_CELLS = 2**23  # the same for those that bind among many
_PROBES = 3  # of random signs; one is exact where the slacks touch separate entries
_ITERATIONS, _ACCURACY = 30, 0.01  # of conjugate gradients
_RIDGE = 1e-8  # for slacks that depend on one another
_ULPS = 32  # how far a slack stays above its own rounding error


class Chart(Protocol):
    """Flat float64 coordinates with a metric H. A point is whatever has their `slack`."""

    resolution: float  # the relative rounding error of a stored coordinate
    probe: float  # a length in that metric, over which a slack is about linear

    def jacobian(self, point: Any, rows: Tensor) -> Tensor:
        """The gradients of `rows @ slack`, (B, P)."""

    def solve(self, point: Any, vectors: Tensor) -> Tensor:
        """H⁻¹ times (B, P) vectors."""

    def moved(self, point: Any, step: Tensor, confined: bool = True) -> Any:
        """Another point. If `confined`, it is then put within what has a projection."""

    def magnitudes(self, point: Any) -> Tensor:
        """Those to which the rounding errors of the coordinates are proportional."""


def are_few(slacks: int, size: int) -> bool:
    """Whether so many can each have a gradient of `size` numbers, and a dense dual."""
    return slacks <= _ALWAYS or slacks <= _MOST and slacks * size <= _CELLS


def most_listed(size: int) -> int:
    """How many of those that bind can have one, where the others need none."""
    return min(_MOST, _LISTED_CELLS // size)


def picking(entries: np.ndarray, count: int, like: Tensor) -> Tensor:
    """Rows that each pick one of `count` slacks."""
    rows = np.zeros((len(entries), count))
    rows[np.arange(len(entries)), entries] = 1
    return torch.from_numpy(rows).to(like.device)


def rounding(chart: Chart, point: Any, gradients: Tensor) -> np.ndarray:
    """A margin that storing the point cannot take from slacks with these (B, P) gradients."""
    magnitudes = chart.magnitudes(point)
    sizes = in_parts(lambda rows: rows.abs() @ magnitudes, gradients, len(magnitudes))
    return _ULPS * chart.resolution * sizes.numpy(force=True)


def in_parts(compute: Callable[[Tensor], Tensor], rows: Tensor, size: int) -> Tensor:
    """For a few rows at a time, of `size` numbers each: fresh memory costs more than the work."""
    count = max(_CELLS // size, _ALWAYS)
    if len(rows) <= count:
        return compute(rows)
    first, *rest = rows.split(count)
    found = compute(first)
    whole = found.new_empty(len(rows), *found.shape[1:])
    whole[:count] = found
    for into, part in zip(whole[count:].split(count), rest, strict=True):
        into.copy_(compute(part))
    return whole


def linearise(chart: Chart, point: Any, marked: np.ndarray) -> "Jacobian":
    size = max(len(chart.magnitudes(point)), len(marked))
    return (_Dense if are_few(marked.sum(), size) else Jacobian)(chart, point, marked)


class Jacobian:
    """J for the `marked` slacks, and G = J H⁻¹ Jᵀ. Its vectors have an entry for each of those.

    Args:
        errors: an earlier estimate of them, which one probe then renews.

    Attributes:
        errors: about how far a step of unit length moves each: the root of G's diagonal.
    """

    def __init__(
        self, chart: Chart, point: Any, marked: np.ndarray, errors: np.ndarray | None = None
    ) -> None:
        self.chart, self.point, self.marked = chart, point, marked
        self._magnitudes, self._random = (
            chart.magnitudes(point),
            np.random.default_rng(marked.sum()),
        )
        self.errors = self._errors(errors)

    def _errors(self, known: np.ndarray | None) -> np.ndarray:
        """Those that give G rows of unit length (Bradley and Murray, 2011)."""
        errors = np.ones(self.marked.sum()) if known is None else known
        for turn in range(_PROBES) if known is None else [1]:
            signs = self._random.choice([-1.0, 1.0], len(errors))
            found = np.sqrt(np.abs(self._gram_times(signs / errors)) * errors)
            # Where the terms of a sum cancel by chance, the estimate so far is the better one.
            found = np.maximum(found, 0.7 * errors) if turn else found
            errors = np.where(found > 0, found, errors)
        return errors

    def _push(self, weights: np.ndarray) -> tuple[Tensor, float]:
        """H⁻¹ Jᵀ weights, and its length."""
        rows = np.zeros((1, len(self.marked)))
        rows[0, self.marked] = weights
        gradient = self.chart.jacobian(self.point, self._magnitudes.new_tensor(rows))
        step = self.chart.solve(self.point, gradient.nan_to_num_(0, 0, 0))[0]
        return step, math.sqrt(abs((gradient[0] @ step).item()))

    def _times(self, step: Tensor, share: float) -> np.ndarray:
        """J · step from a difference over a share of it: not every slack has a forward mode."""
        for _ in range(8):
            change = self.chart.moved(self.point, share * step, False).slack - self.point.slack
            if np.isfinite(change[self.marked]).all():
                break
            share /= 30
        return np.nan_to_num(change[self.marked] / share, posinf=0, neginf=0)

    def _gram_times(self, weights: np.ndarray) -> np.ndarray:
        step, length = self._push(weights)
        if not 0 < length < math.inf:
            return 0 * weights
        return self._times(step, self.chart.probe * math.sqrt(np.count_nonzero(weights)) / length)

    def margins(self) -> np.ndarray:
        """What storing the point cannot take from each slack."""
        sizes = self._magnitudes.new_tensor(self._random.uniform(1, 2, len(self._magnitudes)))
        signs = sizes.new_tensor(self._random.choice([-1.0, 1.0], len(sizes)))
        change = self._times(self._magnitudes * sizes * signs, self.chart.resolution**0.5)
        return _ULPS * self.chart.resolution * np.abs(change)

    def shortest(self, shortfall: np.ndarray) -> tuple[Tensor, np.ndarray]:
        """The shortest step that raises each slack by its shortfall or more, and the multipliers.

        By conjugate gradients on the dual, which begin afresh when a multiplier reaches 0.
        """
        wanted = shortfall / self.errors
        push, direction, residual, before = 0 * wanted, 0 * wanted, wanted, math.inf
        for _ in range(_ITERATIONS):
            slope = np.where((push > 0) | (residual > 0), residual, 0)
            if np.abs(slope).max() <= _ACCURACY * wanted.max():
                break
            size = np.square(slope).sum()
            direction, before = slope + size / before * direction * (push > 0), size
            response = self._gram_times(direction / self.errors) / self.errors
            bend = (direction * response).sum()
            if not bend > _RIDGE * np.square(direction).sum():  # these slacks oppose each other
                break
            length = (slope * direction).sum() / bend
            push, residual = push + length * direction, residual - length * response
            if push.min() < 0:
                push, before = push.clip(0), math.inf
                residual = wanted - self._gram_times(push / self.errors) / self.errors
        return self._push(push / self.errors)[0], push


class _Dense(Jacobian):
    """With a gradient for each of a few slacks, all of that is exact."""

    def _errors(self, known: np.ndarray | None) -> np.ndarray:
        rows = picking(np.flatnonzero(self.marked), len(self.marked), self._magnitudes)
        self._gradients = self.chart.jacobian(self.point, rows).nan_to_num(0, 0, 0)
        sizes = self._gradients.abs().amax(1, keepdim=True).clamp_min(1e-300)  # or G could vanish
        self._steps = self.chart.solve(self.point, self._gradients / sizes)
        self._gram = (self._gradients / sizes @ self._steps.T).numpy(force=True)
        self._lengths = np.sqrt(self._gram.diagonal().clip(1e-300))
        return (self._lengths * sizes[:, 0].numpy(force=True)).clip(1e-300)

    def margins(self) -> np.ndarray:
        return rounding(self.chart, self.point, self._gradients)

    def shortest(self, shortfall: np.ndarray) -> tuple[Tensor, np.ndarray]:
        gram = self._gram / self._lengths / self._lengths[:, None] + _RIDGE * np.eye(len(shortfall))
        wanted = (shortfall / self.errors).clip(-1e100, 1e100)
        unit = max(wanted.max(), 1e-300)
        push = unit * multipliers(gram, -(wanted / unit).clip(-1e100), 1e-30)
        return self._steps.new_tensor(push / self._lengths) @ self._steps, push
