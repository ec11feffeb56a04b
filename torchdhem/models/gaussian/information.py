"""The gradient and the curvature of a Gaussian mixture's Q, for steps under constraints."""

import torch
from torch import Tensor

from torchdhem.constraints.eigenvalues import with_eigenvalues
from torchdhem.models.blocks import Shares, step_inside
from torchdhem.models.gaussian.density import components_at
from torchdhem.models.gaussian.frame import Floor
from torchdhem.models.parts import Statistics
from torchdhem.numerics import inverse_on
from torchdhem.parameters.covariance import Form
from torchdhem.parameters.theta import Theta, Values

_LEAST_SHARE = 0.1  # of a covariance, which one step leaves in every direction
_LEAST_ROWS = 1e-4  # as a share of the average component's
_MANY = 2**16  # numbers in gradients, from which it pays to skip those that are 0
_ITERATIONS, _ACCURACY = 100, 1e-14  # of conjugate gradients; the latter is of a squared length


class GaussianInformation:
    def __init__(self, form: Form, floor: Floor) -> None:
        self.form, self.floor = form, floor

    def score(self, theta: Theta, statistics: Statistics) -> Values:
        """The gradient, less the part that only presses on the floor."""
        form, counts, gaps = self.form, statistics["counts"], statistics["means"] - theta["means"]
        precision = components_at(form, theta).whitening.precision
        target = self._target(theta, form.spread(statistics["scatter"], gaps, counts), counts)
        excess = form.expand(target - theta["covariances"], gaps.shape[-1])
        sizes = counts.sum(0, keepdim=True) if form.shared else counts
        return {
            "weights": Shares(counts).score(theta["weights"]),
            "means": counts[:, None] * form.times(precision, gaps),
            "covariances": form.gather(form.scaled(form.sandwich(precision, excess), sizes / 2)),
        }

    def _target(self, theta: Theta, scatter: Tensor, counts: Tensor) -> Tensor:
        """The covariances toward which the gradient points."""
        target = self.form.pool(scatter, counts)
        return self.floor.clip(target) if self.floor.clips else target

    def solve(self, theta: Theta, statistics: Statistics, vectors: Values, free: Values) -> Values:
        form, counts, covariances = self.form, statistics["counts"], theta["covariances"]
        spread = form.expand(covariances, theta["means"].shape[-1])
        if "means" in free and form.matrices:  # the free entries' covariance given the fixed ones
            spread = inverse_on(components_at(form, theta).whitening.precision, free["means"])
        elif "means" in free:
            spread = spread * free["means"]
        means = form.apply(spread, vectors["means"].permute(1, 2, 0)).permute(2, 0, 1)
        pushed = self._pushed(covariances, vectors["covariances"], self._cells(theta, counts))
        if form.matrices and not _is_whole(free.get("covariances")):
            precision = components_at(form, theta).whitening.precision.view_as(covariances)
            pushed = _on_free(pushed, covariances, precision, free["covariances"])
        weights = Shares(counts).solve(theta["weights"], vectors["weights"], free.get("weights"))
        return {
            "weights": weights,
            "means": means / _informed(counts)[:, None],
            "covariances": pushed * free["covariances"] if "covariances" in free else pushed,
        }

    def _pushed(self, covariances: Tensor, vectors: Tensor, cells: Tensor) -> Tensor:
        def of(covariances: Tensor, vectors: Tensor, cells: Tensor) -> Tensor:
            pushed = self.form.sandwich(covariances, vectors)
            return (pushed + pushed.mT if self.form.matrices else 2 * pushed) / cells

        if vectors.ndim < 4 or vectors.numel() < _MANY:
            return of(covariances, vectors, cells)
        row, own = vectors.flatten(2).any(2).nonzero().T  # a slack seldom involves many matrices
        pushed = of(covariances[own], vectors[row, own], cells[own])
        return torch.zeros_like(vectors).index_put_((row, own), pushed)

    def move(self, theta: Theta, step: Values) -> Values:
        moved = {name: theta[name] + change for name, change in step.items()}
        moved["covariances"] = self._shrunk_gently(theta["covariances"], moved["covariances"])
        return moved | {"weights": step_inside(theta["weights"], step["weights"])}

    def _shrunk_gently(self, old: Tensor, new: Tensor) -> Tensor:
        """`new`, but in no direction under a share of `old`, past which Q is far from quadratic."""
        if not self.form.matrices:
            return new.maximum(_LEAST_SHARE * old)
        thin = torch.linalg.cholesky_ex(new - _LEAST_SHARE * old).info > 0
        if thin.any():
            form, new, (root, inverse, *_) = self.form, new.clone(), self.form.whiten(old[thin])
            white = form.sandwich(inverse, new[thin])
            new[thin] = form.sandwich(
                root, with_eigenvalues(white, lambda v: v.clamp_min(_LEAST_SHARE))
            )
        return new

    def _cells(self, theta: Theta, counts: Tensor) -> Tensor:
        """The number of cells behind each natural covariance, shaped to divide it."""
        if self.form.shared:
            return counts.sum()
        counts = counts if self.form.by_column else counts * theta["means"].shape[-1]
        return _informed(counts).view(-1, *[1] * (theta["covariances"].ndim - 1))


def _is_whole(free: Tensor | None) -> bool:
    return free is None or bool((free == free[..., :1, :1]).all())


def _on_free(steps: Tensor, covariances: Tensor, precision: Tensor, free: Tensor) -> Tensor:
    """The nearest steps X that move `free` entries alone, in the metric tr(X Σ⁻¹ X Σ⁻¹).

    By conjugate gradients, for each matrix by itself.
    """

    def through(outer: Tensor, inner: Tensor) -> Tensor:
        return outer @ inner @ outer * free

    def dot(a: Tensor, b: Tensor) -> Tensor:
        return (a * b).sum((-2, -1), keepdim=True)

    residual, found = through(precision, steps), torch.zeros_like(steps)
    direction = through(covariances, residual)
    size = first = dot(residual, direction)
    for _ in range(_ITERATIONS):
        if not (size > _ACCURACY * first).any():
            break
        response = through(precision, direction)
        length = (size / dot(direction, response)).where(size > _ACCURACY * first, 0)
        found, residual = found + length * direction, residual - length * response
        plain, before = through(covariances, residual), size
        size = dot(residual, plain)
        direction = plain + (size / before).nan_to_num(0, 0, 0) * direction
    return found


def _informed(counts: Tensor) -> Tensor:
    """An empty component is taken to have a few rows, or any push would send it to infinity."""
    return counts.clamp_min(_LEAST_ROWS * counts.mean())
