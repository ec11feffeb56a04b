"""Exact and censored lifetimes, and their Weibull log-likelihood with its derivatives.

Everything is in log space and the widest dtype: a fitted scale^(−shape) can be as small as 1e-150.
The log cumulative hazard is u = shape · y, with y = log(time / scale). Shapes are (K, N).
"""

import math

import torch
from torch import Tensor

from torchdhem.data.checks import named_fields, refuse, require_finite, vector
from torchdhem.data.fields import Batch
from torchdhem.numerics import largest_exponent, wide
from torchdhem.parameters.theta import Values


def read_lifetimes(batch: Batch) -> Values:
    """A dict of "time", at most one of "event" and "upper", and perhaps "entry"."""
    if isinstance(batch, Tensor):
        batch = {"time": batch}
    fields = named_fields(batch, required=("time",), optional=("event", "upper", "entry"))
    if "event" in fields and "upper" in fields:
        raise ValueError(f'expected "event" or "upper" beside "time"; got {list(fields)}')
    return {name: vector(field, name) for name, field in fields.items()}


def check_lifetimes(batch: Values, first_row: int) -> None:
    time = batch["time"]
    require_finite(time, first_row, "time")
    if "entry" in batch:
        _check_entries(batch, first_row)
    if "upper" in batch:
        upper = batch["upper"]
        refuse(time < 0, time, first_row, "the start of an interval must be at least 0", "time")
        refuse(~(upper >= time), upper, first_row, "upper must be at least time", "upper")
        refuse(upper == 0, upper, first_row, "a failure time must be positive", "upper")
        return
    failed = batch.get("event", torch.ones_like(time))
    refuse((failed != 0) & (failed != 1), failed, first_row, "event must be 0 or 1", "event")
    bad = (time < 0) | (time == 0) & (failed == 1)
    refuse(bad, time, first_row, "a failure time must be positive", "time")


def _check_entries(batch: Values, first_row: int) -> None:
    entry = batch["entry"]
    time, upper = (batch.get(name, batch["time"]).to(entry.device) for name in ("time", "upper"))
    require_finite(entry, first_row, "entry")
    refuse(entry < 0, entry, first_row, "an entry must be at least 0", "entry")
    late = (entry > time) | (entry >= torch.where(upper.isfinite(), upper, time))
    rule = "an entry must come before the exit, and no later than the start of its interval"
    refuse(late, entry, first_row, rule, "entry")


def failures(batch: Values) -> Tensor:
    """Which units are known to have failed."""
    if "upper" in batch:
        return batch["upper"].isfinite()
    return batch["event"] == 1 if "event" in batch else torch.ones_like(batch["time"]).bool()


def typical_log_time(batch: Values) -> Tensor:
    """One finite log time for each row, for starts."""
    time = wide(batch["time"])
    if "upper" in batch:
        time = torch.where(failures(batch), (time + batch["upper"]) / 2, time)
    return torch.where(time > 0, time, time.max()).log()


class Terms:
    """The log-likelihood of each row under each component."""

    def __init__(self, batch: Values, shapes: Tensor, scales: Tensor) -> None:
        time = wide(batch["time"])
        self.shapes, log_scales = wide(shapes)[:, None], wide(scales).log()[:, None]
        started, largest = time > 0, largest_exponent(time.dtype)
        log_time = torch.where(started, time, 1).log()
        self.y = log_time - log_scales
        u = self.shapes * self.y
        self.hazard = u.clamp(-2 * largest, largest).exp() * started
        self.exact = time == batch["upper"] if "upper" in batch else failures(batch)
        self.value = torch.where(self.exact, u + (self.shapes.log() - log_time), 0) - self.hazard
        self.bracketed = failures(batch) & ~self.exact if "upper" in batch else None
        if self.bracketed is None:
            return
        # Failing in (time, upper] adds log(1 − exp(−Δ)), where Δ is the hazard spent in between.
        upper = torch.where(self.bracketed, wide(batch["upper"]), 2 * time + 1)
        self.y_upper = upper.log() - log_scales
        width = self.shapes * ((upper - time) / torch.where(started, time, 1)).log1p()
        self.width = torch.where(started, width, 2 * largest).clamp_max(2 * largest)
        log_spent = self.shapes * self.y_upper + (-(-self.width).expm1()).log()
        self.spent = log_spent.clamp(-30, math.log(largest)).exp()
        fails = torch.where(log_spent < -30, log_spent, (-(-self.spent).expm1()).log())
        self.value = self.value + fails * self.bracketed

    def derivatives(self, z: Tensor) -> tuple[Tensor, Tensor]:
        """Q's (K, 2) gradient and (K, 2, 2) information in (shape, b), where u = shape · y − b.

        Q is concave in these coordinates under any censoring, so Newton's method is safe.
        """
        exact = z * self.exact
        slope, curvature = exact - z * self.hazard, z * self.hazard
        if self.bracketed is None:
            gradient, information = _chain(self.y, slope), _chain(self.y, curvature, self.y)
        else:
            z = z * self.bracketed
            ratio = self.spent / self.spent.expm1()
            lower, bend = 1 / self.width.expm1(), z * ratio * (self.spent + ratio)
            leaving, arriving = z * lower * ratio, z * (1 + lower) * ratio
            gradient = _chain(self.y, slope - leaving) + _chain(self.y_upper, arriving)
            middle = self.y_upper + lower * (self.y_upper - self.y)
            information = (
                _chain(self.y, curvature + leaving, self.y)
                - _chain(self.y_upper, arriving, self.y_upper)
                + _chain(middle, bend, middle)
            )
        events = exact.sum(1) / self.shapes[:, 0]
        gradient[:, 0] += events
        information[:, 0, 0] += events / self.shapes[:, 0]
        return gradient, information


def _chain(y: Tensor, weight: Tensor, again: Tensor | None = None) -> Tensor:
    """Σ weight · ∂u, or Σ weight · ∂u ∂uᵀ if `again` is given, where ∂u = (y, −1)."""
    weighted = weight * y
    first, total = weighted.sum(1), weight.sum(1)
    if again is None:
        return torch.stack([first, -total], dim=1)
    return torch.stack([(weighted * again).sum(1), -first, -first, total], dim=1).view(-1, 2, 2)
