"""The E-step at θ₀, which stands for the function Q_r(θ | θ₀) without holding the posterior."""

import copy
from typing import Any, NamedTuple, NoReturn

import torch
from torch import Tensor

from torchdhem.data.source import Chunk, Source
from torchdhem.engine.space import Position, Space, gradients_of
from torchdhem.engine.sweep import sweep, tempered_statistics
from torchdhem.models.evaluation import log_joint_of, refuse_nan
from torchdhem.models.fast import ClosedFormModel, Statistics
from torchdhem.numerics import EPS, expected_log_joint
from torchdhem.parameters.module import Point, call_with


def rounding_error(eps: float, size: float, rows: int) -> float:
    """That of a sum of terms of total `size`. Accumulated in float64, float32 errors average."""
    return 4 * eps * size * (1 if eps < 1e-10 else rows**-0.5 + 0.01)


class Advance(NamedTuple):
    """The E-step at a candidate, and what the candidate did to Q_r and Q₁."""

    expectation: "Expectation"
    delta_q: float
    delta_q1: float


class Expectation:
    """The interface of the two kinds of E-step. Methods read θ from the model."""

    log_likelihood: float
    entropy: float  # of the posterior at r = 1
    noise: float  # the rounding error of the log-likelihood
    resolution: float  # the smallest change in Q that means anything

    def __init__(self, space: Space, source: Source, position: Position, r: float) -> None:
        self.space, self.source, self.position, self.r = space, source, position, r
        self.model: Any = space.model
        self.n = source.survey.weight

    def at(self, r: float) -> "Expectation":
        """The E-step at the same parameters and another temperature."""
        raise NotImplementedError

    def statistics(self) -> Statistics:
        """Those of a model with a fast path."""
        raise NotImplementedError

    def q_of(self, statistics: Statistics) -> float:
        """Q from statistics, at the point that the model is `at`."""
        known = self.model.derived("q", dict)  # the statistics are kept, so their id stays theirs
        if id(statistics) not in known:
            known[id(statistics)] = self.model.expected(statistics).item(), statistics
        return known[id(statistics)][0]

    def gradient(self) -> tuple[float, list[Tensor]]:
        """Q_r and its gradient in the raw parameters that can move."""
        raise NotImplementedError

    def advance(self, candidate: Position, doubtful: bool) -> Advance:
        """One pass that judges the candidate, which the model holds, and is its E-step.

        For one that is `doubtful`, the part that only an E-step at r < 1 needs may be put off.
        """
        raise NotImplementedError


class Summarised(Expectation):
    """With sufficient statistics, Q costs nothing in N."""

    def __init__(self, space: Space, source: Source, position: Position, r: float) -> None:
        super().__init__(space, source, position, r)
        with self.model.at(position.point):
            log_likelihood, self.tempered, self.plain, kernel = sweep(self.model, source, r)
            self.q, self.q1 = self._expected()
        self.log_likelihood = log_likelihood.item()
        self.entropy = self.log_likelihood - self.q1
        size, eps = abs(self.log_likelihood) + self.n, torch.finfo(kernel.dtype).eps
        stored = 4 * (EPS * (size + self.n * kernel.conditioning) + space.resolution * self.n)
        rows, magnitude = source.survey.rows, kernel.magnitude
        self.noise = stored + rounding_error(eps, size + self.n * magnitude, rows)
        # Q is read from the statistics in float64, and their errors reach a gain only as squares.
        squared = (0.1 * eps * magnitude) ** 2 + (0 if eps == EPS else 1e-10)
        exact = rounding_error(EPS, size + self.n * min(magnitude, 1e5), rows)
        self.resolution = stored + exact + self.n * squared

    def _expected(self) -> tuple[float, float]:
        return self.q_of(self.tempered), self.q_of(self.plain)

    def at(self, r: float) -> Expectation:
        if r == self.r:
            return self
        other = copy.copy(self)
        with self.model.at(self.position.point):
            tempered = self.plain if r == 1 else tempered_statistics(self.model, self.source, r)
            other.r, other.tempered, other.q = r, tempered, self.q_of(tempered)
        return other

    def standing_for(self, statistics: Statistics, n: float) -> "Summarised":
        """The E-step at the same parameters, with other statistics, of n rows."""
        other = copy.copy(self)
        other.tempered = other.plain = statistics
        other.n, other.resolution = n, self.resolution * n / self.n
        with self.model.at(self.position.point):
            other.q, other.q1 = other._expected()
        return other

    def statistics(self) -> Statistics:
        return self.tempered

    def gradient(self) -> tuple[float, list[Tensor]]:
        with torch.enable_grad():
            slots = self.space.slots.items()
            with self.model.at(Point((n, s.domain.natural(s.raw).double()) for n, s in slots)):
                q = self.model.expected(self.tempered)
            return q.item(), gradients_of(q, self.space.parameters)

    def advance(self, candidate: Position, doubtful: bool) -> Advance:
        with self.model.at(candidate.point):
            q, q1 = self._expected()
        there = Summarised(self.space, self.source, candidate, 1.0 if doubtful else self.r)
        return Advance(there, q - self.q, q1 - self.q1)


class Recomputed(Expectation):
    """Without them, each pass finds the posterior at θ₀ again; small data remembers it."""

    def __init__(self, space: Space, source: Source, position: Position, r: float) -> None:
        super().__init__(space, source, position, r)
        self.width = self.model.work_width(source.survey.sample.batch)
        self._log_joints: dict[Chunk, Tensor] = {}

    def _log_joint(self, chunk: Chunk) -> Tensor:
        return log_joint_of(self.model, chunk.batch)

    def anchor(self, chunk: Chunk) -> Tensor:
        """The log-joint at θ₀, whatever the model holds."""
        if chunk in self._log_joints:
            return self._log_joints[chunk]
        with torch.no_grad(), self.model.at(self.position.point):
            if self.position.point:
                return self._log_joint(chunk)
            return call_with(self.model, self.position.raw, lambda: self._log_joint(chunk))

    def posterior(self, chunk: Chunk) -> Tensor:
        return chunk.weighted(_softmax(self.anchor(chunk), self.r))

    def measure(self, before: "Recomputed | None" = None) -> list[float]:
        """One pass at θ₀, which the model holds. Returns ΔQ_r and ΔQ₁ of the E-step `before`."""

        def visit(chunk: Chunk) -> list[Tensor]:
            raw = self._log_joint(chunk)
            eps = max(torch.finfo(raw.dtype).eps, self.space.resolution)
            log_joint = raw.double()
            if chunk.memo is not None:
                self._log_joints[chunk] = log_joint
            rows = log_joint.T.logsumexp(0)
            q1 = expected_log_joint(chunk.weighted(_softmax(log_joint, 1)), log_joint)
            size = chunk.total(rows.abs() + 1)
            sums = [chunk.total(rows), q1, rounding_error(eps, 1, self.source.survey.rows) * size]
            if before is not None:
                old = before.anchor(chunk).double()
                for r in dict.fromkeys((self.r, 1)):
                    z = chunk.weighted(_softmax(old, r))
                    sums.append(expected_log_joint(z, log_joint - old))
            return [torch.stack(sums)]

        with self.model.at(self.position.point):
            sums = self.source.total(visit, self.width)[0].tolist()
        self.log_likelihood, q1, self.noise = sums[:3]
        self.entropy, self.resolution = self.log_likelihood - q1, self.noise
        return sums[3:]

    def at(self, r: float) -> Expectation:
        other = copy.copy(self)
        other.r = r
        return other

    def statistics(self) -> Statistics:
        names: list[str] = []

        def visit(chunk: Chunk) -> list[Tensor]:
            statistics = self.model.statistics(chunk.batch, self.posterior(chunk))
            names[:] = statistics
            return list(statistics.values())

        sums = self.source.total(visit, self.width)
        return dict(zip(names, sums, strict=True))

    def gradient(self) -> tuple[float, list[Tensor]]:
        def visit(chunk: Chunk) -> list[Tensor]:
            z = self.posterior(chunk)
            with torch.enable_grad():
                q = expected_log_joint(z, self._log_joint(chunk))
                return [q.detach(), *gradients_of(q, self.space.parameters)]

        q, *gradients = self.source.total(visit, self.width)
        return q.item(), gradients

    def advance(self, candidate: Position, doubtful: bool) -> Advance:
        there = Recomputed(self.space, self.source, candidate, self.r)
        changes = there.measure(self)
        return Advance(there, changes[0], changes[-1])


def _softmax(log_joint: Tensor, r: float) -> Tensor:
    """Over the components, in the layout that is fast when they are few."""
    return (log_joint.T if r == 1 else r * log_joint.T).softmax(0, dtype=torch.float64).T


def expect(space: Space, source: Source, r: float) -> Expectation:
    """The E-step at the parameters that the model holds; its likelihood may not be finite."""
    if space.fast and isinstance(space.model, ClosedFormModel):
        return Summarised(space, source, space.position(), r)
    expectation = Recomputed(space, source, space.position(), r)
    expectation.measure()
    return expectation


def refuse_impossible(expectation: Expectation) -> NoReturn:
    """Raise, on every rank, for the first row whose likelihood is not finite."""
    model, source = expectation.model, expectation.source
    lost = [name for name, value in model.estimates().items() if value.isnan().any()]
    if lost:
        raise ValueError(
            f"a component has collapsed: {', '.join(lost)} became NaN, and no safeguard of "
            f"{type(model).__name__} is on; look for constant columns or few distinct rows"
        )

    def look() -> None:
        for chunk in source.chunks(model.work_width(source.survey.sample.batch)):
            log_joint = log_joint_of(model, chunk.batch)
            refuse_nan(model, log_joint.isnan().any(-1), chunk.first_row)
            rows = log_joint.logsumexp(-1)
            for row in (~rows.isfinite()).nonzero()[:1, 0].tolist():
                raise ValueError(
                    f"{type(model).__name__}.log_joint gives row {chunk.first_row + row} "
                    f"a log-likelihood of {rows[row].item()}"
                )

    source.group.each(look)
    raise ValueError(f"the log-likelihood is {expectation.log_likelihood} at these parameters")
