"""The log-likelihood and the slacks as functions of the free raw coordinates, to second order."""

import functools
from collections.abc import Callable
from typing import Any

import torch
from torch import Tensor

from torchdhem.data.source import Chunk, Source
from torchdhem.engine.space import Space, gradients_of, pull_back
from torchdhem.models.evaluation import log_joint_of
from torchdhem.parameters.module import Values, call_with


class Coordinates:
    """θ: one float64 number for each degree of freedom of a model."""

    def __init__(self, space: Space) -> None:
        self.space, self.masks = space, space.coordinates()
        self.model: Any = space.model
        self.theta = self.gather({name: slot.raw.detach() for name, slot in space.slots.items()})

    def gather(self, entries: Values) -> Tensor:
        """From tensors shaped like the raw parameters, the entries that are coordinates."""
        return torch.cat([entries[name][mask] for name, mask in self.masks.items()])

    def raw(self, theta: Tensor) -> list[Tensor]:
        parts, raws = theta.split([int(mask.sum()) for mask in self.masks.values()]), []
        for (name, (stored, domain)), part in zip(self.space.slots.items(), parts, strict=True):
            raw = stored.detach().masked_scatter(self.masks[name], part)
            raws.append(
                domain.hold(raw, *self.space.pins[name]) if name in self.space.pins else raw
            )
        return raws

    def natural(self, theta: Tensor) -> Tensor:
        """All natural entries, as one vector."""
        pairs = zip(self.space.slots.values(), self.raw(theta), strict=True)
        return torch.cat([slot.domain.natural(raw).flatten() for slot, raw in pairs])

    def slack(self, theta: Tensor) -> Tensor:
        return call_with(self.model, self.raw(theta), lambda: torch.cat(self.space.slacks()))

    def jacobian(self, fn: Callable[[Tensor], Tensor]) -> Tensor:
        with torch.enable_grad():
            theta = self.theta.clone().requires_grad_()
            values = fn(theta)
            rows = torch.eye(len(values), dtype=theta.dtype, device=theta.device)
            return pull_back(values, [theta], rows)[0]

    def derivatives(self, fn: Callable[[Tensor], Tensor]) -> list[Tensor]:
        """The gradient and the Hessian of a scalar function of θ."""
        with torch.enable_grad():
            theta = self.theta.clone().requires_grad_()
            (gradient,) = torch.autograd.grad(fn(theta), theta, create_graph=True)
            rows = [gradients_of(entry, [theta], again=True)[0] for entry in gradient]
        return [gradient.detach(), torch.stack(rows)]

    def likelihood_derivatives(self, source: Source) -> list[Tensor]:
        """The score and the Hessian of the log-likelihood, in one pass."""

        def visit(chunk: Chunk) -> list[Tensor]:
            work = functools.partial(log_joint_of, self.model, chunk.batch)

            def log_likelihood(theta: Tensor) -> Tensor:
                return chunk.total(call_with(self.model, self.raw(theta), work).logsumexp(-1))

            return self.derivatives(log_likelihood)

        return source.total(visit, self.model.work_width(source.survey.sample.batch))
