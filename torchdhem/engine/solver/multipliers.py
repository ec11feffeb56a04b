"""The dual of a barrier problem with linear slacks. It is small, so it is solved on the host."""

import numpy as np
import torch

_SMALL = 64  # past this size NumPy's BLAS starts threads of its own, which fight those of torch
_DIRECT, _INNER, _POLISHING = 8, 40, 20  # iterations
_GAP = 1e-18  # λ · t, as a share of its start, at which the inner path is lost in rounding
_IDLE = 1e-5  # λ / t, below which a slack is left out of Newton's equations
_RIDGE = 1e-13  # for dependent slacks


def times(matrix: np.ndarray, vector: np.ndarray) -> np.ndarray:
    return matrix @ vector if len(matrix) <= _SMALL else np.einsum("ij,j->i", matrix, vector)


def _solve(matrix: np.ndarray, vector: np.ndarray) -> np.ndarray:
    if len(vector) <= _SMALL:
        return np.linalg.solve(matrix, vector)
    return torch.linalg.solve_ex(torch.from_numpy(matrix), torch.from_numpy(vector)).result.numpy()


def multipliers(
    gram: np.ndarray, offset: np.ndarray, xi: float, guess: np.ndarray | None = None
) -> np.ndarray:
    """The λ > 0 for which the slacks t = offset + gram · λ are positive and λⱼ tⱼ = ξ.

    Writing λ = p(v) and t = p(−v), with p(v) = (v + √(v² + 4ξ)) / 2, makes the products right for
    any v and leaves one smooth equation (Chen and Harker, 1993). Newton's method nearly always
    solves it directly, above all from a `guess` at λ. If not, an inner path leads up to it.
    """
    diagonal = gram.diagonal()
    if not (diagonal > 0).all():  # a slack that nothing can move needs no multiplier
        movable, found = np.flatnonzero(diagonal > 0), np.zeros(len(offset))
        if len(movable):
            found[movable] = multipliers(gram[np.ix_(movable, movable)], offset[movable], xi)
        return found
    scale = diagonal**-0.5
    a, c = gram * scale * scale[:, None], offset * scale
    v, solved = _newton(a, c, -c if guess is None else _begun(a, c, guess / scale), xi, _DIRECT)
    if not solved:
        v, _ = _newton(a, c, _from_inside(a, c, xi), xi, _POLISHING)
    return smoothed(v, xi)[0] * scale


def _begun(a: np.ndarray, c: np.ndarray, lam: np.ndarray) -> np.ndarray:
    return lam - c - times(a, lam)


def _from_inside(a: np.ndarray, c: np.ndarray, xi: float) -> np.ndarray:
    """v, nearly, by Mehrotra's (1992) predictor and corrector, which takes dependent slacks too."""
    size = max(-c.min(), xi**0.5)
    lam, t = np.full(len(c), size), np.maximum(c, 0) + size
    for _ in range(_INNER):
        residual, mean = c + times(a, lam) - t, (lam * t).mean()
        if mean < 3 * max(xi, _GAP * size**2) and (np.abs(residual) < 0.1 * (lam + t)).all():
            break
        matrix = torch.from_numpy(a + np.diag(t / lam + _RIDGE))
        root, wanted = torch.linalg.cholesky_ex(matrix).L, 0 * lam
        for corrects in (False, True):
            right = torch.from_numpy(wanted / lam - t - residual)
            push = torch.cholesky_solve(right[:, None], root)[:, 0].numpy()
            rise = (wanted - t * push) / lam - t
            length = 1 / max(1, (-push / lam).max() / 0.995, (-rise / t).max() / 0.995)
            there = lam + length * push, t + length * rise
            if not corrects:
                wanted = max(mean * ((there[0] * there[1]).mean() / mean) ** 3, xi) - push * rise
        if not np.isfinite(there).all():
            break
        lam, t = there
    return lam - t


def smoothed(v: np.ndarray, xi: np.ndarray | float) -> tuple[np.ndarray, np.ndarray]:
    """p(v) and p(−v), without cancellation."""
    large = 0.5 * (np.abs(v) + np.hypot(v, 2 * xi**0.5))
    small, positive = xi / large, v > 0
    return np.where(positive, large, small), np.where(positive, small, large)


def _step(a: np.ndarray, slope: np.ndarray, residual: np.ndarray) -> np.ndarray:
    """Of many slacks few bind, and the others only follow."""
    if len(slope) <= _SMALL:
        return _solve(a * slope + np.diag(1 - slope + _RIDGE), residual)
    acts = np.flatnonzero(slope > _IDLE)
    columns = a[:, acts] * slope[acts]
    own = _solve(columns[acts] + np.diag(1 - slope[acts] + _RIDGE), residual[acts])
    step = residual - times(columns, own)
    step[acts] = own
    return step


def _newton(
    a: np.ndarray, c: np.ndarray, v: np.ndarray, xi: float, iterations: int
) -> tuple[np.ndarray, bool]:
    lam, t = smoothed(v, xi)
    residual = c + times(a, lam) - t
    for _ in range(iterations):
        if (np.abs(residual) <= 1e-6 * t + 1e-15 * (np.abs(c) + lam.sum())).all():
            return v, True
        slope = lam / (lam + t)
        step, size = _step(a, slope, residual), residual @ residual
        for _ in range(20):
            lam, t = smoothed(v - step, xi)
            residual = c + times(a, lam) - t
            if residual @ residual < size:
                break
            step *= 0.3
        else:
            break
        v = v - step
    return v, False
