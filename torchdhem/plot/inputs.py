"""What every plot is given: a model, its data, and somewhere to draw."""

from typing import Any

import matplotlib.pyplot as plt
import numpy as np
import torch
from matplotlib.axes import Axes

from torchdhem.data.checks import require_weights
from torchdhem.data.fields import Batch, concatenate, count_rows, each_field, take
from torchdhem.data.reader import Reader
from torchdhem.models.base import LatentModel
from torchdhem.result import FitResult

DATA_COLOUR = "0.78"


def axes(ax: Axes | None) -> Axes:
    """The given Axes, or those of a new figure."""
    if ax is None:
        return plt.subplots(layout="constrained")[1]
    if not isinstance(ax, Axes):
        raise TypeError(f"ax must be one matplotlib Axes; got {type(ax).__name__}")
    return ax


def model_of(given: Any, *families: type) -> Any:
    """The model itself or that of a result, if it is of one of the families."""
    model = given.model if isinstance(given, FitResult) else given
    if not isinstance(model, families):
        names = " or ".join(family.__name__ for family in families)
        raise TypeError(f"this plot needs a {names}; got {type(model).__name__}")
    return model


def read_rows(model: LatentModel, data: Any, sample_weight: Any) -> tuple[Batch, np.ndarray]:
    """The checked rows of positive weight, in float64 on the CPU, and their (N,) weights."""
    batches, weights, seen = [], [], 0
    for batch, weight in Reader(data, model, sample_weight).pieces(None):
        batch = each_field(lambda field: field.detach().cpu().double(), batch)
        weight = torch.ones(count_rows(batch)).double() if weight is None else weight.cpu()
        model.check_rows(batch, seen)
        require_weights(weight, seen)
        seen += len(weight)
        batches.append(take(batch, weight > 0))
        weights.append(weight[weight > 0])
    if not any(map(len, weights)):
        raise ValueError(f"expected at least 1 row of positive sample_weight; got 0 of {seen} rows")
    return concatenate(batches), torch.cat(weights).numpy()
