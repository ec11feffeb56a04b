"""The log-likelihood and the slacks as functions of the free raw coordinates, to second order."""

from collections.abc import Callable

import torch
from torch import Tensor

from torchdhem.data.source import Chunk, Source
from torchdhem.engine.gradients import gradients_of, pull_back
from torchdhem.engine.space import Space
from torchdhem.models.evaluation import log_joint_of
from torchdhem.parameters.theta import Theta, Values


class FreeCoordinates:
    """θ: one float64 number for each degree of freedom of a model, its surface aside.

    Those of an intercept and slopes are steps from the present ones, in their covariates' basis.
    """

    def __init__(self, space: Space) -> None:
        self.residuals, space = space.feasible.residuals, space.without_surface()
        self.space, self.model, here = space, space.model, space.read()
        self.masks = space.coordinates(here)
        self.directions = {n: b.directions(self.masks[n]) for n, b in space.parts.bases.items()}
        raw = space.raw(here)
        self.theta = self.gather(raw | {n: torch.zeros_like(raw[n]) for n in self.directions})

    def gather(self, entries: Values) -> Tensor:
        """From tensors shaped like the raw parameters, the entries that are coordinates."""
        return torch.cat([entries[name][mask] for name, mask in self.masks.items()])

    def at(self, theta: Tensor) -> Theta:
        parts, raw = theta.split([int(mask.sum()) for mask in self.masks.values()]), {}
        for (name, mask), part in zip(self.masks.items(), parts, strict=True):
            now = self.space.slots[name].raw.detach()
            if name in self.directions:
                step = torch.zeros_like(now).masked_scatter(mask, part)
                raw[name] = now + (self.directions[name] * step.unsqueeze(-2)).sum(-1)
            else:
                raw[name] = now.masked_scatter(mask, part)
            if name in self.space.equalities.ties:
                raw[name] = self.space.equalities.ties[name].first(raw[name])
        return self.space.from_raw(raw)

    def natural(self, theta: Tensor) -> Tensor:
        """All natural entries, as one vector."""
        return torch.cat([value.flatten() for value in self.at(theta).values()])

    def slack(self, theta: Tensor) -> Tensor:
        return torch.cat(self.space.feasible.slacks(self.at(theta)))

    def residual(self, theta: Tensor) -> Tensor:
        return torch.cat(self.residuals.slacks(self.at(theta)))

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
        """The score and the Hessian of the log-likelihood, with any prior, in one pass."""

        def visit(chunk: Chunk) -> list[Tensor]:
            def log_likelihood(theta: Tensor) -> Tensor:
                with self.model.at(self.at(theta)):
                    return chunk.total(log_joint_of(self.model, chunk.batch).logsumexp(-1))

            return self.derivatives(log_likelihood)

        sums = source.total(visit, self.model.work_width(source.survey.sample.batch))
        if (prior := self.space.parts.prior) is None:
            return sums
        own = self.derivatives(lambda theta: prior(self.at(theta)))
        return [a + b for a, b in zip(sums, own, strict=True)]
