"""Covariates: reading them for a prediction, and their linear predictors."""

from collections.abc import Callable, Mapping
from typing import Any

import torch
from torch import Tensor

from torchdhem.data.checks import deferred_checks
from torchdhem.data.datasets import rows_of
from torchdhem.data.fields import as_batch, each_field, to_work, work_dtype
from torchdhem.data.layout import Shape
from torchdhem.data.reader import is_stream, loader_item, whole_batch
from torchdhem.models.base import LatentModel
from torchdhem.numerics import full_precision, placed, readable, wide
from torchdhem.ownership import ours
from torchdhem.parameters.theta import Values

SATURATED = 30.0  # a logit or a log rate past which a row has lost its curvature


def predictors(coefficients: Tensor, x: Tensor) -> Tensor:
    """(K, N), for (K, 1 + features) coefficients."""
    coefficients = wide(coefficients)
    return torch.addmm(coefficients[:, :1], coefficients[:, 1:], wide(x).T)


def read_covariates(model: LatentModel, data: Any) -> tuple[Values, Shape]:
    """One batch that needs no "y", as checked flat rows on the model's device, and its axes."""
    layout = ours(model).layout()
    fields = dict(data) if isinstance(data, Mapping) else {"x": data}
    fields = {n: f for n, f in fields.items() if n not in ("y", "label", "sample_weight")}
    if "x" not in fields:
        raise ValueError(f'expected the covariates, or a dict with the field "x"; got {list(data)}')
    fields = whole_batch(fields, model)[0]
    x = fields["x"] = to_work(fields["x"])
    leading = tuple(x.shape[: max(x.ndim - 1, 1)])
    batch = each_field(to_work, as_batch(fields | {"y": x.new_zeros(leading)}))
    batch = model.read_batch(layout.flattened(batch, leading))
    if readable(x):
        with deferred_checks():
            model.check_rows(each_field(Tensor.detach, batch), 0)
    return each_field(lambda field: placed(field, model.device), batch), leading


def predicted(model: LatentModel, data: Any, mean: Callable[[Values], Tensor]) -> Tensor:
    """`predict_mean` of a regression, for one batch or a loader of them."""
    found, data = [], rows_of(data)
    for item in data if is_stream(data, model) else [data]:
        batch, leading = read_covariates(model, loader_item(item))
        with full_precision(model.device):
            found.append(mean(batch).to(work_dtype(batch)).unflatten(0, leading))
    return torch.cat(found)
