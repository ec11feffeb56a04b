"""torch's mixture distribution, with probabilities and quantiles for a single column."""

import math
from collections.abc import Callable
from typing import Any

import torch
from torch import Tensor
from torch import distributions as td

from torchdhem.models.laws.special import incomplete_beta
from torchdhem.numerics import placed, readable, wide
from torchdhem.parameters.module import as_tensor

_FARTHEST = 1e18  # stands for infinity in a component's formula, where its square must be finite
_BITS = {torch.float32: torch.int32, torch.float64: torch.int64}


class MixtureLaw(td.MixtureSameFamily):
    """What `distribution` and `conditional` return.

    `cdf` is shaped like `log_prob`, and `icdf` like `sample`. Both are differentiable.
    """

    def cdf(self, value: Any) -> Tensor:
        """P(x ≤ value). The event's axis of length 1 may be left out."""
        x = self._argument(value)
        if self.event_shape and x.ndim > len(self.batch_shape) and x.shape[-1] == 1:
            x = x.squeeze(-1)
        return self._below(x).to(self.mixture_distribution.logits.dtype)

    def icdf(self, value: Any) -> Tensor:
        """The least x whose `cdf` reaches each share. The shares broadcast against the batch."""
        p, support = self._argument(value), self._column().support
        if self.event_shape and p.shape[1:] and p.shape[-1] == 1:  # one for each row or draw
            p = p.squeeze(-1) if p.shape[:-1] == self.batch_shape or not self.batch_shape else p
        if readable(p) and not ((p >= 0) & (p <= 1)).all():
            raise ValueError(f"icdf takes shares from 0 to 1; got {value}")
        p = p.expand(torch.broadcast_shapes(p.shape, self.batch_shape))
        low, high = self._ends()
        with torch.no_grad():
            x = _least(lambda x: self._below(x) >= p, p).where(p > 0, low).where(p < 1, high)
        if torch.is_grad_enabled() and not support.is_discrete:
            x = self._with_gradient(x, p)
        x = x.to(self.mixture_distribution.logits.dtype)
        return x.reshape(x.shape + self.event_shape)

    def _argument(self, given: Any) -> Tensor:
        floating = isinstance(given, Tensor) and given.is_floating_point()
        device = self.mixture_distribution.logits.device
        return placed(given if floating else as_tensor(given), device, torch.float64)

    def _column(self) -> Any:
        """The components as laws of a number, with parameters that broadcast to (..., K)."""
        law: Any = self.component_distribution
        if self.event_shape.numel() != 1:
            raise NotImplementedError(
                f"cdf and icdf are for one column, and a row has the shape "
                f"{tuple(self.event_shape)}; take a marginal or a conditional first"
            )
        if isinstance(law, td.MultivariateNormal | td.LowRankMultivariateNormal):
            return td.Normal(law.loc[..., 0], law.stddev[..., 0], validate_args=False)
        return law.base_dist if isinstance(law, td.Independent) else law

    def _each(self, compute: Callable[[Any, Tensor], Tensor], x: Tensor) -> Tensor:
        """The weighted sum over the components of compute(law, x)."""
        law = self._column()
        axes = len(law.batch_shape) - len(self.batch_shape)  # K, and perhaps the one column
        each = compute(law, x.reshape(x.shape + (1,) * axes)).flatten(-axes)
        return (wide(self.mixture_distribution.logits).softmax(-1) * each).sum(-1)

    def _ends(self) -> tuple[Tensor, Tensor]:
        law, like = self._column(), wide(self.mixture_distribution.logits.detach())
        support = td.constraints.unit_interval if isinstance(law, td.Bernoulli) else law.support

        def end(name: str, default: float) -> Tensor:
            bound = like.new_zeros(law.batch_shape) + getattr(support, name, default)
            return bound.flatten(len(self.batch_shape))

        return end("lower_bound", -math.inf).amin(-1), end("upper_bound", math.inf).amax(-1)

    def _below(self, x: Tensor) -> Tensor:
        (low, high), discrete = self._ends(), self._column().support.is_discrete
        none, everything = x < low if discrete else x <= low, x >= high
        inside = x.where(~(none | everything), (low + 0.5).nan_to_num(neginf=0))
        below = self._each(_cdf, inside.floor() if discrete else inside).clamp_max(1)
        return below.masked_fill(none, 0).masked_fill(everything, 1)

    def _with_gradient(self, x: Tensor, p: Tensor) -> Tensor:
        """A Newton step of length 0 gives the root its gradient."""
        inside = (p > 0) & (p < 1)
        at = x.where(inside, (self._ends()[0] + 0.5).nan_to_num(neginf=0))
        excess = self._below(at) - p
        density = self._each(lambda law, x: law.log_prob(x).exp(), at).detach()
        step = (excess - excess.detach()) / density.clamp_min(torch.finfo(x.dtype).tiny)
        return (at - step).where(inside, x)


def _least(holds: Callable[[Tensor], Tensor], like: Tensor) -> Tensor:
    """The least float for which a rising test holds, by bisecting its bits, with no bracket."""
    negative = holds(torch.zeros_like(like))
    sign, bits = 1 - 2 * negative.to(like.dtype), _BITS[like.dtype]
    # The bits of positive floats, read as integers, are in the order of the floats.
    near = torch.zeros_like(like).view(bits)
    far = torch.full_like(like, math.inf).view(bits)
    for _ in range(8 * like.element_size() - 1):
        middle = near + (far - near) // 2
        outward = holds(sign * middle.view(like.dtype)) == negative
        near, far = middle.where(outward, near), far.where(outward, middle)
    return sign * near.where(negative, far).view(like.dtype) + 0  # which makes −0 a plain 0


def _cdf(law: Any, x: Tensor) -> Tensor:
    """That of the components, at a value inside the support. torch has only some of them."""
    match law:
        case td.Normal():  # torch's own rounds the lower tail to 0
            return torch.special.erfc((law.loc - x) / law.scale / math.sqrt(2)) / 2
        case td.StudentT():
            t, df = ((x - law.loc) / law.scale).clamp(-_FARTHEST, _FARTHEST), wide(law.df)
            size = t.where(t < 0, -t).neg() + 1 / _FARTHEST  # |t|, which keeps its slope at 0
            tail = incomplete_beta(df / 2, df.new_full((), 0.5), df.log() - 2 * size.log()) / 2
            return tail.where(t < 0, 1 - tail)
        case td.Poisson():
            return torch.special.gammaincc(x.clamp_max(_FARTHEST) + 1, wide(law.rate))
        case td.NegativeBinomial():
            r, logits = wide(law.total_count), wide(law.logits)
            return incomplete_beta(r, x.clamp_max(_FARTHEST) + 1, -logits)
        case td.Binomial():
            left = law.total_count - x
            return incomplete_beta(left.clamp_min(1), x + 1, -wide(law.logits)).where(left > 0, 1)
        case td.Bernoulli():
            return 1 - law.probs * (x < 1)
        case td.Beta():
            return incomplete_beta(wide(law.concentration1), wide(law.concentration0), x.logit())
        case td.Categorical():
            levels = torch.arange(law.probs.shape[-1], device=x.device)
            return (law.probs * (levels <= x.unsqueeze(-1))).sum(-1)
    try:
        return law.cdf(x)
    except NotImplementedError:
        raise NotImplementedError(f"torch has no cdf for {type(law).__name__}") from None
