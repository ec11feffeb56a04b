"""A family's closed form over a stack of problems, each of which has rows of its own."""

import copy
import warnings
from collections.abc import Callable
from dataclasses import replace
from typing import Any, cast

import torch
from torch import Tensor

from torchdhem.data.fields import Batch
from torchdhem.data.source import Source
from torchdhem.data.sums import DeviceSums, Sums
from torchdhem.engine.passes.dense import Sweep
from torchdhem.engine.space import Space
from torchdhem.fitting.many.gaussian import GaussianStack
from torchdhem.fitting.many.problems import Problems
from torchdhem.models.base import LatentModel
from torchdhem.models.closed_form import ClosedFormModel
from torchdhem.models.evaluation import log_joint_of
from torchdhem.models.gaussian.choice import Kernels
from torchdhem.models.linear import LinearModel
from torchdhem.models.parts import ClosedForm, Kernel, Parts, Statistics
from torchdhem.numerics import expected_log_joint
from torchdhem.parameters.theta import Theta, Values


def mapped(fn: Callable[..., Any], theta: Theta, *rest: Any) -> Any:
    """fn(θ, ...) for each member, along the leading axis of all arguments."""

    def one(values: Values, *own: Any) -> Any:
        return fn(Theta(values), *own)

    with warnings.catch_warnings():
        warnings.filterwarnings("ignore", "There is a performance drop")  # of a single operation
        return torch.vmap(one)(dict(theta), *rest)


def own_form(model: LatentModel, source: Source) -> ClosedForm:
    """The model's own methods, which know nothing that a run has learnt about its data."""
    assert isinstance(model, ClosedFormModel), "other models are fitted one problem at a time"
    return cast(ClosedForm, ClosedFormModel.parts(model, source.survey).closed_form)


def needs_own_pass(space: Space) -> bool:
    """Whether the family's `statistics` are for starts only, as where more than z is latent."""
    fast_pass = space.parts.fast_pass
    return not (
        fast_pass is None or isinstance(fast_pass, Kernels) or isinstance(space.model, LinearModel)
    )


def bare_space(space: Space, source: Source) -> Space:
    """Without constraints or a safeguard, so that all problems can share it."""
    bare, form = copy.copy(space.without_constraints()), own_form(space.model, source)
    fast_pass = space.parts.fast_pass  # a family that has one takes a batch of θ as it is
    bare.parts = Parts(form if fast_pass else _Mapped(form), fast_pass, starts=space.parts.starts)
    return bare


class _Mapped:
    """A closed form that was written for a single θ."""

    def __init__(self, form: ClosedForm) -> None:
        self.form, self.statistics, self.blend = form, form.statistics, form.blend

    def expected(self, theta: Theta, statistics: Statistics) -> Tensor:
        return mapped(self.form.expected, theta, statistics)

    def maximize(self, theta: Theta, statistics: Statistics) -> Values:
        return mapped(self.form.maximize, theta, statistics)


class StackPass:
    """A `Pass` in which each member of θ sees the rows of its own problem.

    Attributes:
        source: like the one given, but its survey counts each problem's rows.
        q: each member's Σ z · log_joint in the latest pass, if the statistics need that check.
    """

    q: Tensor | None = None

    def __init__(self, space: Space, source: Source, problems: Problems) -> None:
        self.space, self.source, self._plain = space, copy.copy(source), copy.copy(source)
        self._plain.survey = replace(source.survey, dtype=torch.float64)
        weight: Any = problems.weight.sum(1).numpy()
        rows: Any = problems.weight.count_nonzero(1).double().numpy()
        self.source.survey = replace(source.survey, weight=weight, rows=rows)
        self._model, self._rows = space.working_on(source), problems.to(source.device)
        self._form, self._kernel, self._gaussian = own_form(self._model, source), Kernel(), None
        self._kernel.dtype, kernels = self._rows.weight.dtype, space.parts.fast_pass
        if isinstance(kernels, Kernels) and self._kernel.dtype == torch.float64:
            centre = problems.batch[:, :1].to(source.home, torch.float64)
            self._gaussian = GaussianStack(kernels.form, self._rows.batch, centre)

    def __call__(self, theta: Theta, temperatures: list[float]) -> Sweep:
        if self._gaussian is not None:
            z, log_likelihood = _posterior(self._gaussian.log_joint(theta), self._rows.weight)
            statistics = self._gaussian.statistics(z)
            return Sweep(log_likelihood.to(theta.device), [statistics], self._kernel)
        *totals, statistics = mapped(self._sums, theta.to(self.source.device), *self._rows)
        sums = Sums() if self.source.device.type == "cpu" else DeviceSums()
        sums.add([*totals, *statistics.values()])
        log_likelihood, self.q, *values = sums.read(sums.parts, theta.device)
        return Sweep(log_likelihood, [dict(zip(statistics, values, strict=True))], self._kernel)

    def _sums(
        self, theta: Theta, batch: Batch, weight: Tensor
    ) -> tuple[Tensor, Tensor, Statistics]:
        """For one problem."""
        fast_pass = self.space.parts.fast_pass
        if fast_pass and needs_own_pass(self.space):
            kernel = fast_pass(theta, self._plain)
            log_joint = kernel.log_joint(coded := kernel.encode(batch))
            z, log_likelihood = _posterior(log_joint, weight)
            statistics = kernel.finish(kernel.collect(coded, z))
        else:
            with self._model.at(theta):
                log_joint = log_joint_of(self._model, batch).T
            z, log_likelihood = _posterior(log_joint, weight)
            statistics = self._form.statistics(theta, batch, z.T)
        return log_likelihood, expected_log_joint(z, log_joint), statistics


def _posterior(log_joint: Tensor, weight: Tensor) -> tuple[Tensor, Tensor]:
    """Weighted (..., K, N) responsibilities, and the log-likelihood."""
    peak = log_joint.amax(-2)
    z = (log_joint - peak.unsqueeze(-2)).exp_()
    total = z.sum(-2)
    return z.mul_((weight / total).unsqueeze(-2)), total.log().add_(peak).mul_(weight).sum(-1)
