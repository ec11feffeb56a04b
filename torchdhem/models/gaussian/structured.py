"""The floor, the Newton steps and the constraints of covariances that must keep a structure."""

import torch
from torch import Tensor

from torchdhem.constraints import Constraint
from torchdhem.models.gaussian.density import components_at
from torchdhem.models.gaussian.frame import CONDITION, Floor, Frame
from torchdhem.models.gaussian.information import GaussianInformation
from torchdhem.models.gaussian.pooling import pooled
from torchdhem.models.parts import Statistics
from torchdhem.parameters.covariance import FORMS
from torchdhem.parameters.module import ParameterModule
from torchdhem.parameters.structures import Structure, along
from torchdhem.parameters.theta import Theta, Values

_FULL = FORMS["full"]
_NO_GAIN = 1e-6  # in Q a row: about the rounding error of covariances that rest on the floor
_ON_THE_FLOOR = 1 - 1e-9  # a variance that the M-step put there may be rounded to this share of it


class StructuredFloor(Floor):
    """Where rescaling one column would break the structure, all columns have the same floor."""

    def __init__(self, floor: float, frame: Frame, structure: Structure) -> None:
        super().__init__(floor, frame, _FULL)
        self.structure = structure

    @property
    def by_column(self) -> Tensor:
        if self.structure.shape == "I":
            return self.least.max().expand_as(self.least)
        return self.least.min().expand_as(self.least) if self.structure.rotates else self.least

    def _least(self, covariances: Tensor) -> Tensor:
        least = self.by_column
        trace = (_FULL.variances(covariances) / least).sum(-1, keepdim=True)
        return least * (CONDITION * trace).clamp_min(1)

    def clip(self, covariances: Tensor) -> Tensor:
        least = self._least(covariances) * (_ON_THE_FLOOR if self.clips else 2)
        below = torch.linalg.cholesky_ex(covariances - least.diag_embed()).info.any(-1)
        if not below.any():
            return covariances
        clipped, low = covariances.clone(), covariances[below]
        alike = low.new_ones(low.shape[:-2])
        raised = pooled(self.structure, low, alike, low, self.by_column)
        clipped[below] = raised if self.clips else torch.nan
        return clipped


class StructuredInformation(GaussianInformation):
    """That of full covariances, on the directions in which the structure can move.

    Args:
        bounded: whether a constraint bounds the eigenvalues.
    """

    floor: StructuredFloor

    def __init__(self, floor: StructuredFloor, bounded: bool) -> None:
        super().__init__(_FULL, floor)
        self.structure = structure = floor.structure
        self.by_eigenvalues = structure.rotates or bounded and structure.orientation != "I"

    def _target(self, theta: Theta, scatter: Tensor, counts: Tensor) -> Tensor:
        covariances = theta["covariances"]
        if not self.floor.resting(covariances).any():
            return scatter
        best = pooled(self.structure, scatter, counts, covariances, self.floor.by_column)
        # Axes along which a component has no rows are arbitrary, so a far one may be no better.
        both = _FULL.whiten(torch.stack([covariances, best]))
        now, then = (both.half_log_det + _FULL.inner(both.precision, scatter) / 2) @ counts
        return best if now - then > _NO_GAIN * counts.sum() else covariances

    def solve(self, theta: Theta, statistics: Statistics, vectors: Values, free: Values) -> Values:
        """Whitened, a component's information is its size times the identity, so that pooling
        what the components share is a weighted least-squares fit."""
        steps, structure = super().solve(theta, statistics, vectors, free), self.structure
        root, inverse, turn, stiffness = self._axes(theta, statistics["scatter"])
        white = _FULL.sandwich(inverse, steps["covariances"])
        sizes = statistics["counts"].clamp_min(1e-12)[:, None, None]

        def fitted(letter: str, part: Tensor, basis: Tensor, curvature: Tensor) -> Tensor:
            if letter == "E":
                total = (sizes * basis * part).sum(-3, keepdim=True)
                return basis * total / (sizes * curvature).sum(0).clamp_min(1e-300)
            return part * (basis * basis / curvature).nan_to_num(1) * (letter == "V")

        diagonal, one = _FULL.variances(white).unsqueeze(-2), torch.ones_like(sizes)
        volume = diagonal.mean(-1, keepdim=True)
        diagonal = fitted(structure.shape, diagonal - volume, one, one)
        diagonal = diagonal + fitted(structure.volume, volume, one, one)
        white = fitted(structure.orientation, white, turn, stiffness)
        white = white.diagonal_scatter(diagonal.squeeze(-2), 0, -2, -1)
        return steps | {"covariances": _FULL.sandwich(root, white)}

    def _axes(self, theta: Theta, scatter: Tensor) -> tuple[Tensor, Tensor, Tensor, Tensor]:
        """A root of Σ and its inverse; how far turning two of its axes moves the whitened entry
        between them; and the curvature of Q in that angle."""
        if not self.by_eigenvalues:
            root, inverse, *_ = components_at(_FULL, theta).whitening
            return root, inverse, torch.ones_like(root), torch.ones_like(root)
        axes, variances = self.structure.eigen(theta["covariances"])
        scales, seen = variances.sqrt().unsqueeze(-2), along(axes, scatter).unsqueeze(-2)
        turn = scales / scales.mT - scales.mT / scales
        # Where a bound holds eigenvalues together, Q bends far more than its information says.
        observed = (seen - seen.mT) / (scales * scales.mT)
        return (
            axes * scales,
            (axes / scales).mT,
            turn,
            turn.square().maximum((turn * observed).abs()),
        )

    def move(self, theta: Theta, step: Values) -> Values:
        moved, structure = super().move(theta, step), self.structure
        kept = (step["covariances"] == 0).flatten(1).all(1)[:, None, None]  # as fixed ones are
        nearest = structure.natural(structure.raw(moved["covariances"]))
        return moved | {"covariances": torch.where(kept, theta["covariances"], nearest)}


class Unprojected(Constraint):
    """A constraint that is left to the barrier, since its projection would break a structure."""

    def __init__(self, constraint: Constraint) -> None:
        self.constraint = constraint

    def slack(self, model: ParameterModule) -> Tensor:
        return self.constraint.slack(model)

    def log_barrier(self, model: ParameterModule) -> Tensor:
        return self.constraint.log_barrier(model)

    def pull_back(self, model: ParameterModule, rows: Tensor) -> Values | None:
        return self.constraint.pull_back(model, rows)

    def __repr__(self) -> str:
        return repr(self.constraint)
