"""The rows on which starts are tried: a bounded sample, whole on one rank."""

import functools

import torch
from torch import Tensor

from torchdhem.data.fields import Batch, each_field, take
from torchdhem.data.sampling import Sample
from torchdhem.data.source import Source
from torchdhem.models.base import LatentModel
from torchdhem.models.evaluation import evaluate


class Pool:
    """A sample on the model's device, with the coordinates in which its rows are clustered."""

    def __init__(self, model: LatentModel, source: Source, sample: Sample) -> None:
        self.model, self.source, self.complete = model, source.over(sample), sample.complete
        self.batch: Batch = each_field(lambda field: field.to(model.device), sample.batch)
        self.weight = sample.weight.to(model.device)
        # A likelihood times `scale` is evidence from as many rows as are really here.
        per_weight = len(self.weight) / source.survey.weight
        self.scale = max(per_weight, 1.0) if self.complete else per_weight

    @functools.cached_property
    def components(self) -> int:
        return evaluate(self.model, take(self.batch, slice(2))).shape[1]

    def log_joint(self) -> Tensor:
        """(K, n) in float64, at the model's parameters."""
        chunks = self.source.chunks(self.model.work_width(self.batch))
        return torch.cat([evaluate(self.model, chunk.batch).T for chunk in chunks], dim=1).double()

    def evidence(self, weight: Tensor) -> Tensor:
        """What rows of these weights count for toward the size of a component."""
        return (weight * self.scale).clamp_min(0 if self.complete else 1)

    @functools.cached_property
    def raw(self) -> Tensor:
        """(n, columns): the model's own coordinates, centred."""
        points = self.model.embed(self.batch)
        points = points - points[0]  # which leaves a constant column exactly 0
        return points - self.weight @ points / self.weight.sum()

    @functools.cached_property
    def standardised(self) -> Tensor:
        spread = (self.weight @ self.raw.square() / self.weight.sum()).sqrt()
        return self.raw / torch.where(spread > 0, spread, 1)

    @functools.cached_property
    def whitened(self) -> Tensor:
        points = self.standardised
        if points.shape[1] > min(len(points) // 2, 512):  # too few rows to say what white is
            return points
        values, vectors = torch.linalg.eigh((points.T * self.weight) @ points / self.weight.sum())
        return points @ (vectors * torch.where(values > 1e-9, values.rsqrt(), 0))
