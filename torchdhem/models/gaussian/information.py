"""The gradient and the curvature of a Gaussian mixture's Q, for steps under constraints."""

from torch import Tensor

from torchdhem.models.blocks import Shares, step_inside
from torchdhem.models.gaussian.density import components_at
from torchdhem.models.gaussian.frame import Floor
from torchdhem.models.parts import Statistics
from torchdhem.numerics import inverse_on
from torchdhem.parameters.covariance import Form
from torchdhem.parameters.theta import Theta, Values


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
        pushed = form.sandwich(covariances, vectors["covariances"])
        pushed = (pushed + pushed.mT if form.matrices else 2 * pushed) / self._cells(theta, counts)
        weights = Shares(counts).solve(theta["weights"], vectors["weights"], free.get("weights"))
        return {
            "weights": weights,
            "means": means / counts.clamp_min(1e-12)[:, None],
            "covariances": pushed * free["covariances"] if "covariances" in free else pushed,
        }

    def move(self, theta: Theta, step: Values) -> Values:
        moved = {name: theta[name] + change for name, change in step.items()}
        return moved | {"weights": step_inside(theta["weights"], step["weights"])}

    def _cells(self, theta: Theta, counts: Tensor) -> Tensor:
        """The number of cells behind each natural covariance, shaped to divide it."""
        if self.form.shared:
            return counts.sum()
        counts = counts if self.form.by_column else counts * theta["means"].shape[-1]
        return counts.clamp_min(1e-12).view(-1, *[1] * (theta["covariances"].ndim - 1))
