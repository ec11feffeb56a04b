"""What makes a stack of Gaussian problems fast: a pass of two products, and a quick floor."""

import math

import torch
from torch import Tensor

from torchdhem.models.gaussian.density import components_at
from torchdhem.models.gaussian.frame import Floor, Frame
from torchdhem.models.gaussian.kernels import Features
from torchdhem.models.parts import Statistics
from torchdhem.numerics import placed
from torchdhem.parameters.covariance import Form
from torchdhem.parameters.theta import Theta

_THINNEST = 1e-8  # of a column's squared range: the stack's moments round a variance below this


class GaussianStack:
    """The quadratic features of (B, N, D) float64 rows, about each problem's (B, 1, D) centre."""

    def __init__(self, form: Form, x: Tensor, centre: Tensor) -> None:
        ones = centre.new_ones(x.shape[2])
        self.features, self.centre = Features(Frame(0 * ones, ones, ones, ones < 0), form), centre
        self.coded = self.features(x - placed(centre, x.device), x.dtype)

    def log_joint(self, theta: Theta) -> Tensor:
        components = components_at(self.features.form, theta)
        centred = components._replace(means=components.means - self.centre)
        return placed(self.features.coefficients(centred), self.coded.device) @ self.coded

    def statistics(self, z: Tensor) -> Statistics:
        statistics = self.features.statistics((z @ self.coded.mT).to(self.centre.device))
        return statistics | {"means": statistics["means"] + self.centre}


def clear_of_floor(floor: Floor, theta: Theta, x: Tensor) -> list[bool]:
    """It takes a column's range for its local spread, which is less and would need a survey."""
    x = x.to(theta.device)
    low, high = x.nan_to_num(math.inf).amin(1), x.nan_to_num(-math.inf).amax(1)
    extent = (high - low).double().maximum(1e-11 * high.abs())  # as in `measure`
    form, level = floor.form, 2 * max(floor.floor, _THINNEST)
    least = level * (extent if form.by_column else extent.amax(1, keepdim=True)).square()
    covariances, least = form.expand(theta["covariances"], x.shape[2]), least.unsqueeze(1)
    if form.matrices:
        above = torch.linalg.cholesky_ex(covariances - torch.diag_embed(least)).info == 0
    else:
        above = (covariances > least).all(2)
    return (above.all(1) & (high > low).all(1)).tolist()
