"""Where the data lie and how finely they are spread, and the covariance floor built on that."""

import copy
from typing import NamedTuple

import numpy as np
import torch
from torch import Tensor

from torchdhem.data.survey import Survey
from torchdhem.models.limits import RESTING
from torchdhem.parameters.covariance import Form
from torchdhem.parameters.theta import Theta, Values

CONDITION = 1e-12  # a float64 matrix cannot hold a direction much thinner than this share
_TIED = 20  # a column is tied if one in this many rows have the same value there
_SEARCH_FLOOR = 1.0  # the floor of such a column in a search on batches


class Frame(NamedTuple):
    """(D,) each. (x − centre) · unit is of order 1, and exact for float32 data."""

    centre: Tensor
    unit: Tensor
    spread: Tensor
    tied: Tensor = torch.tensor(False)  # whether many rows share a value; pickles of 0.1 lack it

    def to(self, device: torch.device) -> "Frame":
        return self if self.centre.device == device else Frame(*(t.to(device) for t in self))


def measure(survey: Survey) -> Frame:
    """Measure each column on the sample, which depends on neither order nor sharding.

    The local spread is the shortest window that holds a tenth of the distinct values. The total
    variance would not do: far-apart clusters or one outlier inflate it.
    """
    columns = np.sort(survey.sample.batch.numpy().T.astype(np.float64, order="C"))
    (centre, extent, spread), tied = np.zeros((3, len(columns))), np.zeros(len(columns), bool)
    for j, column in enumerate(columns):
        column = column[: np.searchsorted(column, np.inf)]  # missing cells sort last
        if len(column) == 0:
            continue
        centre[j] = column[len(column) // 10 : len(column) - len(column) // 10].mean()
        centre[j] = min(max(centre[j], column[0]), column[-1])
        gap = max(len(column) // _TIED, 1)
        tied[j] = (column[gap:] == column[:-gap]).any()
        extent[j] = column[-1] - column[0]
        distinct = column[np.concatenate([[True], column[1:] > column[:-1]])]
        window = max(len(distinct) // 10, 2) - 1
        if len(distinct) > 1:
            spread[j] = (distinct[window:] - distinct[:-window]).min()
    varying = spread > 0
    spread[~varying] = spread[varying].min() if varying.any() else 1.0
    spread = np.maximum(spread, 1e-11 * np.abs(centre))
    if survey.dtype == torch.float32:
        centre = centre.astype(np.float32).astype(np.float64)
    unit = np.exp2(-np.ceil(np.log2(np.maximum(extent, spread))))
    return Frame(*map(torch.from_numpy, (centre, unit, spread, tied)))


class Floor:
    """The least eigenvalue of a covariance, in units of each column's local spread.

    Clipping eigenvalues is the exact constrained M-step; adding a ridge would bias every fit.
    With a floor of 0 nothing is clipped, and a singular covariance becomes NaN.
    """

    def __init__(self, floor: float, frame: Frame, form: Form) -> None:
        self.floor, self.clips, self.form = floor, floor > 0, form
        self.least = (floor or 1e-20) * frame.spread.square()

    def for_search(self, frame: Frame) -> "Floor":
        """One that keeps a component from shrinking onto the ties of a few rows."""
        other = copy.copy(self)
        other.least = self.least.maximum(_SEARCH_FLOOR * frame.tied * frame.spread.square())
        other.clips = True
        return other

    def _least(self, covariances: Tensor) -> Tensor:
        least = self.least.to(covariances.device)
        if self.form.matrices:
            return least.maximum(CONDITION * self.form.variances(covariances))
        return least if self.form.by_column else least.max()

    def _standardised(self, covariances: Tensor) -> tuple[Tensor, Tensor]:
        units = self.form.outer(self._least(covariances).sqrt())
        return (covariances / units).nan_to_num(0, 0, 0), units

    def clip(self, covariances: Tensor) -> Tensor:
        """The nearest natural value that is not below the floor: the same object if it is not."""
        least = self._least(covariances)
        if self.form.matrices:
            below = torch.linalg.cholesky_ex(covariances - torch.diag_embed(least)).info
        else:
            below = covariances < least
        if not below.any():
            return covariances
        if not self.form.matrices:
            return torch.where(below, least if self.clips else torch.nan, covariances)
        below = below.bool()
        clipped = covariances.clone()
        clipped[below] = self._clip_matrices(covariances[below]) if self.clips else torch.nan
        return clipped

    def leaves(self, scatter: Tensor) -> bool:
        """Whether each component would take its own of these matrices as it is."""
        return self.form.matrices and not self.form.shared and self.clip(scatter) is scatter

    def _clip_matrices(self, covariances: Tensor) -> Tensor:
        standardised, units = self._standardised(covariances)
        values, vectors = torch.linalg.eigh(standardised)
        return (vectors * values.clamp_min(1).unsqueeze(-2)) @ vectors.mT * units

    def resting(self, covariances: Tensor) -> Tensor:
        """For each expanded covariance, the number of directions that rest on the floor."""
        standardised, _ = self._standardised(covariances)
        if self.form.matrices:  # most matrices are clear of it, which is far cheaper to see
            margin = torch.diag_embed(torch.full_like(self.form.variances(standardised), RESTING))
            below = torch.linalg.cholesky_ex(standardised - margin).info
            if not below.any():
                return below.long()
        return (self.form.eigenvalues(standardised) < RESTING).sum(-1)

    def confine(self, theta: Theta) -> Values:
        covariances = theta["covariances"].double()
        clipped = self.clip(covariances)
        return {} if clipped is covariances else {"covariances": clipped}

    def report(self, theta: Theta) -> list[str]:
        k, d = theta["means"].shape
        resting = self.resting(self.form.expand(theta["covariances"].double(), d))
        components = resting.expand(k).nonzero()[:, 0].tolist()
        message = (
            f"the covariances of components {components} rest on the floor ({self.floor:g}), and "
            "so does the likelihood: look for constant or repeated columns, or few distinct rows"
        )
        return [message] if components else []
