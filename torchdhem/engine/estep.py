"""The E-step at θ₀, which stands for the function Q_r(θ | θ₀) without holding the posterior."""

import copy
import math
import time
from collections.abc import Sequence
from typing import Any, NoReturn, Self, TypeAlias

import numpy as np
import torch
from torch import Tensor

from torchdhem.data.labelled import given_label
from torchdhem.data.source import Chunk, Source
from torchdhem.engine.gradients import gradients_of
from torchdhem.engine.passes.dense import DensePass, Pass, kernel_at, log_joints
from torchdhem.engine.passes.sizes import LogJoints, balanced
from torchdhem.engine.space import Space
from torchdhem.homotopy import Change
from torchdhem.models.evaluation import log_joint_of, refuse_nan
from torchdhem.models.parts import Statistics
from torchdhem.numerics import EPS, expected_log_joint, placed, wide, widest
from torchdhem.parameters.theta import Balance, Theta, choose

Numbers: TypeAlias = Any  # a float for a single θ, and a NumPy vector for a batch
# Allowances for rounding, which decide what counts as a fall and what as no gain.
_STORAGE_ULPS = 4  # lost as θ goes to the raw parameters and back
_STATISTIC_ERROR = 0.1  # that of a mean over many rows, as a share of one row's
_FLOAT32_GAIN = 1e-10  # per row: the least that statistics in float32 can show
_MOST_CANCELLED = 1e5  # in Q, which is read from centred statistics
_SUM_ULPS, _LEAST_AVERAGED = 4, 0.01  # of each term of a sum; the share that never averages out


def on_host(value: Tensor) -> Numbers:
    return value.item() if value.ndim == 0 else value.numpy(force=True)


def each(numbers: Numbers) -> list[float]:
    """One float for each member."""
    return numbers.tolist() if isinstance(numbers, np.ndarray) else [numbers]


def rounding_error(eps: float, size: Numbers, rows: int) -> Numbers:
    """That of a sum of terms of total `size`. Accumulated in float64, float32 errors average."""
    return _SUM_ULPS * eps * size * (1 if eps <= EPS else rows**-0.5 + _LEAST_AVERAGED)


class Expectation:
    """The interface of the two kinds of E-step. Where there is a prior, l and Q include it."""

    log_likelihood: Numbers  # without the prior
    entropy: Numbers  # of the posterior at r = 1
    noise: Numbers  # the rounding error of the log-likelihood
    resolution: Numbers  # the smallest change in Q that means anything
    # Under `ClusterSizes`: the offsets at r = 1, and what the objective lacks of the likelihood.
    balance: Balance | None = None
    divergence: Numbers = 0.0

    def __init__(self, space: Space, source: Source, theta: Theta, r: float) -> None:
        self.space, self.source, self.theta, self.r = space, source, theta, r
        self.n = source.survey.weight
        self.log_prior = self._log_prior(theta)

    def _log_prior(self, theta: Theta) -> Numbers:
        prior = self.space.parts.prior
        return 0.0 if prior is None else theta.derived(prior, lambda: on_host(prior(theta)))

    @property
    def objective(self) -> Numbers:
        return self.log_likelihood - self.divergence + self.log_prior

    def out_of_time(self) -> bool:
        """On all ranks alike."""
        due = self.space.due
        return due < math.inf and self.source.group.from_first(lambda: time.monotonic() >= due)

    def tempered(self, r: float) -> Self:
        """The E-step at the same θ₀ and another temperature."""
        raise NotImplementedError

    def value(self, theta: Theta) -> tuple[float, Statistics]:
        """Q_r(θ), and the sums from which a family's `Information` takes its derivatives there."""
        raise NotImplementedError

    def gradient(self, theta: Theta) -> tuple[float, Tensor]:
        """Q_r(θ), and its gradient in `space.flat(θ)`."""
        raise NotImplementedError

    def _measure(self, theta: Theta, r: float) -> tuple[Self, Numbers, Numbers]:
        """The E-step at θ, and what θ does to Q_r and Q₁."""
        raise NotImplementedError

    def moved_to(self, theta: Theta, xi: float, r: float) -> tuple[Self, list[Change]]:
        """One pass that is the E-step at a candidate and r, and shows what each member changes."""
        if self.space.sizes is not None:
            theta.guesses = theta.guesses or self.theta.guesses
            theta.held_offsets = self.theta.held_offsets
        there, delta_q, delta_q1 = self._measure(theta, r)
        delta_l, barrier = there.objective - self.objective, self.space.feasible.barrier
        delta_b = [0.0] * (theta.batch or 1)
        if xi > 0 and self.space.inequalities:
            pairs = zip(theta.members(), self.theta.members(), strict=True)
            delta_b = [barrier(new) - barrier(old) for new, old in pairs]
        columns = each(delta_l), each(delta_l - delta_q), each(delta_l - delta_q1)
        return there, list(map(Change, *columns, delta_b, each(self.noise)))

    def undo_rejected(self, verdicts: Sequence[str | None], before: Self) -> Self:
        """This E-step, but for the members that were rejected, which stay as `before`."""
        return self if verdicts[0] is None else before

    def _with_prior(self, theta: Theta, q: float, gradient: Tensor) -> tuple[float, Tensor]:
        if self.space.parts.prior is None:
            return q, gradient
        with torch.enable_grad():
            tracked, leaves = self.space.tracked(theta)
            pull = gradients_of(self.space.parts.prior(tracked), leaves)
        return q + self._log_prior(theta), gradient + self.space.flat_gradient(theta, pull)


class Summarised(Expectation):
    """With sufficient statistics, Q costs nothing in N. θ₀ may be a batch."""

    _NUMBERS = (
        "log_likelihood",
        "divergence",
        "log_prior",
        "entropy",
        "noise",
        "resolution",
        "q",
        "q1",
    )

    def __init__(self, space: Space, rows: Pass, theta: Theta, r: float) -> None:
        super().__init__(space, rows.source, theta, r)
        log_likelihood, statistics, kernel = rows(theta, [1.0] if r == 1 else [r, 1.0])
        self.rows, self.statistics, self.plain = rows, statistics[0], statistics[-1]
        self.log_likelihood = on_host(log_likelihood)
        self.balance = theta.latest if space.sizes else None
        if self.balance is not None and self.balance.divergence is not None:
            self.divergence = on_host(self.balance.divergence)
            self.log_likelihood = self.log_likelihood + self.divergence
        self.q, self.q1 = self._q(theta, self.statistics), self._q(theta, self.plain)
        self.entropy = self.objective - self.q1
        size, eps = abs(self.log_likelihood) + self.n, torch.finfo(kernel.dtype).eps
        stored = _STORAGE_ULPS * (
            EPS * (size + self.n * kernel.conditioning) + space.resolution * self.n
        )
        count, magnitude = self.source.survey.rows, kernel.magnitude
        self.noise = stored + rounding_error(eps, size + self.n * magnitude, count)
        if self.balance is not None:
            self.noise = self.noise + on_host(self.balance.error)
        # Q is read from the statistics in float64, and their errors reach a gain only as squares.
        squared = (_STATISTIC_ERROR * eps * magnitude) ** 2 + (0 if eps == EPS else _FLOAT32_GAIN)
        exact = rounding_error(EPS, size + self.n * min(magnitude, _MOST_CANCELLED), count)
        self.resolution = stored + exact + self.n * squared

    def _q(self, theta: Theta, statistics: Statistics) -> Numbers:
        def compute() -> tuple[Numbers, Statistics]:  # the statistics are kept, and so is their id
            q = on_host(self.space.closed_form.expected(theta, statistics))
            return q + self._log_prior(theta), statistics

        return theta.derived(id(statistics), compute)[0]

    def tempered(self, r: float) -> Self:
        if r == self.r:
            return self
        statistics = self.plain if r == 1 else self.rows(self.theta, [r]).statistics[0]
        return self._but(r=r, statistics=statistics, q=self._q(self.theta, statistics))

    def with_statistics(self, statistics: Statistics, n: float) -> Self:
        """The E-step at the same θ₀, with other statistics, of n rows."""
        q, resolution = self._q(self.theta, statistics), self.resolution * n / self.n
        return self._but(
            statistics=statistics, plain=statistics, q=q, q1=q, n=n, resolution=resolution
        )

    def _but(self, **attributes: Any) -> Self:
        other = copy.copy(self)
        vars(other).update(attributes)
        return other

    def value(self, theta: Theta) -> tuple[float, Statistics]:
        return self._q(theta, self.statistics), self.statistics

    def gradient(self, theta: Theta) -> tuple[float, Tensor]:
        with torch.enable_grad():
            tracked, leaves = self.space.tracked(theta)
            q = self.space.closed_form.expected(tracked, self.statistics)
            gradient = self.space.flat_gradient(theta, gradients_of(q, leaves))
        return self._with_prior(theta, q.item(), gradient)

    def _measure(self, theta: Theta, r: float) -> tuple[Self, Numbers, Numbers]:
        q, q1 = self._q(theta, self.statistics), self._q(theta, self.plain)
        return type(self)(self.space, self.rows, theta, r), q - self.q, q1 - self.q1

    def undo_rejected(self, verdicts: Sequence[str | None], before: Self) -> Self:
        kept = [verdict is None for verdict in verdicts]
        if all(kept) or not any(kept):
            return super().undo_rejected(verdicts, before)
        before, mask = before.tempered(self.r), torch.tensor(kept, device=self.theta.device)

        def chosen(new: Statistics, old: Statistics) -> Statistics:
            return {name: choose(mask, value, old[name]) for name, value in new.items()}

        plain = chosen(self.plain, before.plain)
        return self._but(
            theta=self.theta.where(kept, before.theta),
            plain=plain,
            statistics=plain if self.r == 1 else chosen(self.statistics, before.statistics),
            **{n: np.where(kept, getattr(self, n), getattr(before, n)) for n in self._NUMBERS},
        )

    def members(self) -> list[Self]:
        """The E-steps of a batch, each by itself."""
        size = self.theta.batch or 1
        numbers = {n: np.broadcast_to(getattr(self, n), size).tolist() for n in self._NUMBERS}
        return [
            self._but(
                theta=theta,
                statistics={name: value[i] for name, value in self.statistics.items()},
                **{name: values[i] for name, values in numbers.items()},
            )
            for i, theta in enumerate(self.theta.members())
        ]


class Recomputed(Expectation):
    """Without statistics, each pass finds the posterior at θ₀ again; small data remembers it."""

    def __init__(self, space: Space, source: Source, theta: Theta, r: float) -> None:
        super().__init__(space, source, theta, r)
        self.width = space.model.work_width(source.survey.sample.batch)
        self.model = space.working_on(source)
        self._log_joints: dict[Chunk, Tensor] = {}
        self._offsets: dict[float, Tensor] = {}  # by temperature, under `ClusterSizes`

    def log_joint(self, chunk: Chunk, theta: Theta) -> Tensor:
        if theta is self.theta and chunk in self._log_joints:
            return self._log_joints[chunk]
        with self.model.at(theta.to(self.source.device)):
            return given_label(log_joint_of(self.model, chunk.batch), chunk.label)

    def posterior(self, chunk: Chunk) -> Tensor:
        return chunk.weighted(self._softmax(self.log_joint(chunk, self.theta), self.r))

    def _softmax(self, log_joint: Tensor, r: float) -> Tensor:
        return _softmax(log_joint + self._offsets[r] if self._offsets else log_joint, r)

    def _find_offsets(self, *temperatures: float) -> None:
        wanted = [r for r in dict.fromkeys(temperatures) if r not in self._offsets]
        if self.space.sizes is None or not wanted:
            return
        rows = log_joints_at(self.space, self.source, self.theta)
        for r in wanted:
            found, device = balanced(self.space.sizes, rows, self.theta, r), self.source.device
            self._offsets[r] = placed(found.offsets, device, widest(device))
            self.balance = found if r == 1 else self.balance

    def sweep(self, before: "Recomputed | None" = None) -> list[float]:
        """One pass at θ₀. Returns ΔQ_r and ΔQ₁ of the E-step `before`, without the prior."""
        self._find_offsets(1, self.r)

        def visit(chunk: Chunk) -> list[Tensor]:
            raw = self.log_joint(chunk, self.theta)
            eps = max(torch.finfo(raw.dtype).eps, self.space.resolution)
            log_joint = wide(raw)
            if chunk.memo is not None:
                self._log_joints[chunk] = log_joint
            rows = log_joint.T.logsumexp(0)
            q1 = expected_log_joint(chunk.weighted(self._softmax(log_joint, 1)), log_joint)
            size = chunk.total(rows.abs() + 1)
            sums = [chunk.total(rows), q1, rounding_error(eps, 1, self.source.survey.rows) * size]
            if self._offsets:
                sums.append(chunk.total(rows - (log_joint + self._offsets[1]).T.logsumexp(0)))
            if before is not None:
                old = wide(before.log_joint(chunk, before.theta))
                for r in dict.fromkeys((before.r, 1)):
                    z = chunk.weighted(before._softmax(old, r))
                    sums.append(expected_log_joint(z, log_joint - old))
            return [torch.stack(sums)]

        sums = self.source.total(visit, self.width)[0].tolist()
        self.log_likelihood, q1, self.noise = sums[:3]
        self.resolution = self.noise
        if self.balance is not None:
            self.divergence = sums.pop(3) + self.balance.penalty.item()
            self.noise += self.balance.error.item()
        self.entropy = self.log_likelihood - self.divergence - q1
        return sums[3:]

    def tempered(self, r: float) -> Self:
        self._find_offsets(r)
        other = copy.copy(self)
        other.r = r
        return other

    def value(self, theta: Theta) -> tuple[float, Statistics]:
        derivatives, names = self.space.parts_on(self.source).derivatives, list[str]()
        assert derivatives is not None, "only a family with derivatives takes Newton steps"

        def visit(chunk: Chunk) -> list[Tensor]:
            sums = derivatives(theta.to(self.source.device), chunk.batch, self.posterior(chunk))
            names[:] = sums
            return list(sums.values())

        totals = self.source.total(visit, self.width)
        statistics = dict(zip(names, totals, strict=True))
        return statistics["q"].item() + self._log_prior(theta), statistics

    def gradient(self, theta: Theta) -> tuple[float, Tensor]:
        def visit(chunk: Chunk) -> list[Tensor]:
            z = self.posterior(chunk)
            with torch.enable_grad():
                tracked, leaves = self.space.tracked(theta, self.source.device)
                q = expected_log_joint(z, self.log_joint(chunk, tracked))
                return [q.detach(), *gradients_of(q, leaves)]

        q, *gradients = self.source.total(visit, self.width)
        return self._with_prior(theta, q.item(), self.space.flat_gradient(theta, gradients))

    def _measure(self, theta: Theta, r: float) -> tuple[Self, Numbers, Numbers]:
        there = type(self)(self.space, self.source, theta, r)
        changes, prior = there.sweep(self), there.log_prior - self.log_prior
        return there, changes[0] + prior, changes[-1] + prior


def _softmax(log_joint: Tensor, r: float) -> Tensor:
    """Over the components, in the layout that is fast when they are few."""
    return (log_joint.T if r == 1 else r * log_joint.T).softmax(0, dtype=widest(log_joint.device)).T


def log_joints_at(space: Space, source: Source, theta: Theta) -> LogJoints:
    """For a space that has sizes."""
    assert space.sizes is not None
    k = len(space.sizes.low)
    if space.parts.closed_form is not None:
        return log_joints(kernel_at(space, source, theta), source, theta, k)
    rows = Recomputed(space, source, theta, 1.0)

    def compute(chunk: Chunk) -> Tensor:
        log_joint = rows.log_joint(chunk, theta).T
        return log_joint.to(torch.promote_types(log_joint.dtype, torch.float32), copy=True)

    return LogJoints(source, theta, k, compute, rows.width)


def expect(space: Space, source: Source, theta: Theta, r: float = 1.0) -> Expectation:
    """The E-step at θ, on every row of the source. Its likelihood may not be finite."""
    if space.parts.closed_form is not None:
        return Summarised(space, DensePass(space, source), theta, r)
    expectation = Recomputed(space, source, theta, r)
    expectation.sweep()
    return expectation


def expect_finite(space: Space, source: Source, theta: Theta, r: float = 1.0) -> Expectation:
    """The same, for a single θ under which every row must be possible."""
    expectation = expect(space, source, theta, r)
    if not math.isfinite(expectation.log_likelihood):
        refuse_impossible(space, source, theta)
    return expectation


def refuse_impossible(space: Space, source: Source, theta: Theta) -> NoReturn:
    """Raise, on every rank, for the first row whose likelihood is not finite."""
    model, width = space.working_on(source), space.model.work_width(source.survey.sample.batch)
    lost = [name for name, value in theta.items() if value.isnan().any()]
    if lost:
        raise ValueError(
            f"a component has collapsed: {', '.join(lost)} became NaN, and no safeguard of "
            f"{type(model).__name__} is on; look for constant columns or few distinct rows"
        )

    def look() -> None:
        for chunk in source.chunks(width):
            with model.at(theta.to(source.device)):
                log_joint = log_joint_of(model, chunk.batch)
            refuse_nan(model, log_joint.isnan().any(-1), chunk.first_row)
            rows = given_label(log_joint, chunk.label).logsumexp(-1)
            for row in (~rows.isfinite()).nonzero()[:1, 0].tolist():
                raise ValueError(
                    f"{type(model).__name__}.log_joint gives row {chunk.first_row + row} "
                    f"a log-likelihood of {rows[row].item()}"
                    + " under its label"
                    * bool(log_joint[row].isfinite().any())
                )

    source.group.each(look)
    raise ValueError("the log-likelihood is not finite at these parameters")
