"""Held-out rows, which are scored and steer nothing."""

import functools
from typing import Any

import torch
from torch import Tensor

from torchdhem.data.labelled import given_label
from torchdhem.data.source import Chunk
from torchdhem.engine.context import survey_source
from torchdhem.fitting.inputs import Inputs
from torchdhem.models.base import LatentModel
from torchdhem.models.evaluation import log_joint_of
from torchdhem.parameters.theta import Theta


class Validation:
    def __init__(self, model: LatentModel, data: Any, process_group: Any, **inputs: Any) -> None:
        """Check the rows now, so that a fault in them costs no fit."""
        read = functools.partial(Inputs, optional=True, **inputs)
        size = inputs.get("batch_size")
        try:
            with torch.random.fork_rng(devices=[]):  # a shuffling loader must not disturb the fit's
                self._source = survey_source(model, data, 1, None, size, process_group, read)
            if self._source.group.any(inputs.get("transform") is not None):
                self._source = self._source.in_reserve()
        except ValueError as error:
            raise ValueError(f"in validation: {error}") from None
        self._model, self.weight = model, self._source.survey.weight

    def log_likelihood(self, theta: Theta) -> float:
        def visit(chunk: Chunk) -> list[Tensor]:
            log_joint = given_label(log_joint_of(self._model, chunk.batch), chunk.label)
            return [chunk.total(log_joint.logsumexp(-1))]

        with self._model.at(theta.to(self._model.device)), torch.random.fork_rng(devices=[]):
            width = self._model.work_width(self._source.survey.sample.batch)
            return self._source.total(visit, width)[0].item()
