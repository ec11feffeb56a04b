"""The dual of a barrier problem with linear slacks. It is small, so it is solved on the host."""

import numpy as np
import torch

_SMALL = 64  # past this size NumPy's BLAS starts threads of its own, which fight those of torch


def times(matrix: np.ndarray, vector: np.ndarray) -> np.ndarray:
    return matrix @ vector if len(matrix) <= _SMALL else np.einsum("ij,j->i", matrix, vector)


def _solve(matrix: np.ndarray, vector: np.ndarray) -> np.ndarray:
    if len(vector) <= _SMALL:
        return np.linalg.solve(matrix, vector)
    return torch.linalg.solve_ex(torch.from_numpy(matrix), torch.from_numpy(vector)).result.numpy()


def multipliers(gram: np.ndarray, offset: np.ndarray, xi: float) -> np.ndarray:
    """The λ > 0 for which the slacks t = offset + gram · λ are positive and λⱼ tⱼ = ξ.

    Writing λ = p(v) and t = p(−v), with p(v) = (v + √(v² + 4ξ)) / 2, makes the products right for
    any v and leaves one smooth equation (Chen and Harker, 1993). Newton's method nearly always
    solves it directly. If not, it is solved along an inner path from a large ξ down.
    """
    diagonal = gram.diagonal()
    if not (diagonal > 0).all():  # a slack that nothing can move needs no multiplier
        movable, found = np.flatnonzero(diagonal > 0), np.zeros(len(offset))
        if len(movable):
            found[movable] = multipliers(gram[np.ix_(movable, movable)], offset[movable], xi)
        return found
    scale = diagonal**-0.5
    a, c = gram * scale * scale[:, None], offset * scale
    guess = -c if len(c) <= _SMALL else _from_nearest(a, c, xi)
    return smoothed(_root(a, c, guess, xi), xi)[0] * scale


def _from_nearest(a: np.ndarray, c: np.ndarray, xi: float) -> np.ndarray:
    """Of many slacks few bind. Solve for the nearest alone, and add more until the rest are far."""
    v, taken = -c, np.zeros(len(c), dtype=bool)
    while len(near := np.flatnonzero(~taken & (v > -30 * xi**0.5))):
        taken[near[np.argsort(-v[near])[: max(taken.sum(), _SMALL // 2)]]] = True
        part = _root(a[np.ix_(taken, taken)], c[taken], -c[taken], xi)
        v = -c - times(a[:, taken], smoothed(part, xi)[0])
        v[taken] = part
    return v


def _root(a: np.ndarray, c: np.ndarray, guess: np.ndarray, xi: float) -> np.ndarray:
    v, solved = _newton(a, c, guess, xi, iterations=8)
    if solved:
        return v
    v, inner = -c, max(float(np.square(c.clip(-1e150, 0)).max()), xi)
    while inner > xi:
        v, inner = _newton(a, c, v, inner, iterations=6)[0], inner / 20
    return _newton(a, c, v, xi, iterations=20)[0]


def smoothed(v: np.ndarray, xi: np.ndarray | float) -> tuple[np.ndarray, np.ndarray]:
    """p(v) and p(−v), without cancellation."""
    large = 0.5 * (np.abs(v) + np.hypot(v, 2 * xi**0.5))
    small, positive = xi / large, v > 0
    return np.where(positive, large, small), np.where(positive, small, large)


def _newton(
    a: np.ndarray, c: np.ndarray, v: np.ndarray, xi: float, iterations: int
) -> tuple[np.ndarray, bool]:
    lam, t = smoothed(v, xi)
    residual = c + times(a, lam) - t
    for _ in range(iterations):
        if (np.abs(residual) <= 1e-6 * t + 1e-15 * (np.abs(c) + lam.sum())).all():
            return v, True
        slope = lam / (lam + t)
        jacobian = a * slope
        jacobian.flat[:: len(c) + 1] += 1 - slope + 1e-13  # the ridge is for dependent slacks
        step, size = _solve(jacobian, residual), residual @ residual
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
