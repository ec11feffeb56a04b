"""A model's state as scalars. TensorBoard stores float32: hence logarithms."""

import math
from collections.abc import Iterable
from typing import NamedTuple

import numpy as np
import torch
from torch import Tensor

from torchdhem.board.writer import Writer
from torchdhem.data.fields import Batch, count_rows, take
from torchdhem.data.reader import chunk_rows
from torchdhem.models.base import LatentModel
from torchdhem.models.evaluation import evaluate
from torchdhem.models.naming import axes_of, entry_names
from torchdhem.numerics import array
from torchdhem.ownership import ours
from torchdhem.parameters.domains import Simplex
from torchdhem.parameters.theta import Values

Scalars = dict[str, float]
_FEW = 16  # entries of a parameter that get a curve each; more make a histogram


class Scored(NamedTuple):
    """Some rows under a model."""

    batch: Batch
    weight: np.ndarray  # (N,), which sums to 1
    posterior: np.ndarray  # (N, K)
    per_row: float  # the mean log-likelihood

    @classmethod
    def of(cls, model: LatentModel, batch: Batch, weight: Tensor | None) -> "Scored":
        rows, size = count_rows(batch), chunk_rows(model.work_width(batch), model.device)
        chunks = (take(batch, slice(first, first + size)) for first in range(0, rows or 1, size))
        log_joint = torch.cat([evaluate(model, chunk) for chunk in chunks]).cpu().double()
        weight = log_joint.new_ones(rows) if weight is None else weight.cpu().double()
        share = weight / weight.sum()
        per_row = (share @ log_joint.logsumexp(-1)).item()
        return cls(batch, array(share), array(log_joint.softmax(-1)), per_row)

    @property
    def shares(self) -> np.ndarray:
        return (self.weight[:, None] * self.posterior).sum(0)

    @property
    def entropy(self) -> float:
        return float((self.weight * _entropy(self.posterior)).sum())


def _entropy(p: np.ndarray) -> np.ndarray:
    return torch.special.entr(torch.from_numpy(p)).sum(-1).numpy()


def mixing_weights(model: LatentModel, theta: Values) -> np.ndarray | None:
    """None where the components' shares are no parameter, so that rows must show them."""
    declared = isinstance(model._domains.get("weights"), Simplex) and theta["weights"].ndim == 1
    return array(theta["weights"]) if declared else None


def of_shares(shares: np.ndarray | None) -> Scalars:
    if shares is None:
        return {}
    return {
        "components/least_share": float(shares.min()),
        "components/effective": math.exp(_entropy(shares)),
    }


def of_path(r: float, xi: float) -> Scalars:
    return {"homotopy/r": r, "homotopy/log10_xi": _log10(xi)}


def of_slacks(tags: Iterable[str], slacks: Iterable[np.ndarray]) -> Scalars:
    least: Scalars = {}
    for tag, slack in zip(tags, slacks, strict=False):
        least[tag] = float(slack.min(initial=least.get(tag, math.inf)))
    logs = {tag: _log10(value) for tag, value in least.items()}
    return logs | {"constraints/min_slack": min(least.values(), default=math.inf)}


def log_parameters(writer: Writer, model: LatentModel, theta: Values, step: int) -> None:
    scalars = {}
    for name, value in theta.items():
        values = array(value)
        if values.size > _FEW:
            writer.histogram(f"parameters/{name}/all", values, step)
            continue
        axes = axes_of(model, name, values.shape, ours(model)._table_names)
        for position in np.ndindex(values.shape):
            entry = "_".join(entry_names(axes, position, ours(model)._table_names)) or "value"
            scalars[f"parameters/{name}/{entry}"] = float(values[position])
    writer.scalars(scalars, step)


def _log10(value: float) -> float:
    return math.log10(value) if value > 0 else -math.inf
