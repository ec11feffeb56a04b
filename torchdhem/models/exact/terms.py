"""The kinds of term that Q has in one parameter, each with its maximum within `Limits`."""

from collections.abc import Callable
from dataclasses import replace

import torch
from torch import Tensor

from torchdhem.constraints.eigenvalues import ULPS, truncated, with_eigenvalues
from torchdhem.constraints.limits import Limits
from torchdhem.constraints.ties import Ties
from torchdhem.models.exact.programs import box_quadratic, isotonic, water_fill
from torchdhem.parameters.completion import separates_blocks
from torchdhem.parameters.covariance import Form

_SCORINGS = 50  # the most, where a gap keeps pooled entries apart; without one, two are exact
_SETTLED = 1e-13


class Term:
    """This base class knows only that the term of one component does not involve the others."""

    def takes(self, limits: Limits) -> bool:
        """Whether `nearest` is exact within these limits."""
        rows = limits.fixed.reshape(len(limits.fixed), -1)
        whole = bool((rows == rows[:, :1]).all())
        return whole and not (
            limits.bounded.any() or limits.chains or limits.spectral or limits.ties
        )

    def clips(self, limits: Limits) -> bool:
        """Whether `nearest` clips entries or eigenvalues, and so suits any step of the family."""
        return False

    def rules_out(self, limits: Limits) -> bool:
        """Whether its domain has no value within these limits, although they do not cross."""
        return False

    def nearest(self, target: Tensor, limits: Limits) -> Tensor:
        """The maximum within the limits of a term of this kind whose free maximum is `target`."""
        return limits.low.where(limits.fixed, target)


class Entries(Term):
    """A sum over the entries, each with a single peak.

    Args:
        variance: each entry's inverse information at a value, if its slope there is the way to the
            target over that, as for the mean of an exponential family. An order needs it, and so
            does a tie.
    """

    def __init__(self, variance: Callable[[Tensor], Tensor] | None = None) -> None:
        self.variance = variance

    def takes(self, limits: Limits) -> bool:
        return not limits.spectral and not (
            (limits.chains or limits.ties) and self.variance is None
        )

    def clips(self, limits: Limits) -> bool:
        return bool(limits.bounded.any()) and not (limits.chains or limits.ties)

    def nearest(self, target: Tensor, limits: Limits) -> Tensor:
        if limits.ties is not None:  # at one value, the members' information is as their rows
            target = limits.ties.mean(target, self._information(limits.ties.mean(target)))
        low, high = limits.inner(target)
        value = target.clamp(low, high)
        for _ in range(_SCORINGS if limits.chains else 0):  # Fisher's scoring
            before, value = value, self._ordered(target, value, low, high, limits)
            if torch.allclose(value, before, rtol=_SETTLED, atol=0):
                break
        return value

    def _information(self, value: Tensor) -> Tensor:
        assert self.variance is not None, "only such a term takes an order or a tie"
        return self.variance(value).expand_as(value).abs().clamp(1e-150, 1e150).reciprocal()

    def _ordered(
        self, target: Tensor, value: Tensor, low: Tensor, high: Tensor, limits: Limits
    ) -> Tensor:
        weight = self._information(value)
        value = value.clone(memory_format=torch.contiguous_format)
        for places, gap in limits.chains:
            own, sizes = target.take(places), value.take(places).abs() + len(places) * gap
            # Pooled entries stand apart by more than rounding, in which the ramp takes part.
            rises = gap + ULPS * limits.eps * (sizes.amax(0) + own.abs().amax(0) + limits.eps**2)
            ramp = torch.arange(len(places), device=value.device)[:, None] * rises
            bounds = low.take(places) - ramp, high.take(places) - ramp
            value.put_(places, isotonic(own - ramp, weight.take(places), *bounds) + ramp)
        return value


class Pooled(Entries):
    """Entries whose maximum is `best(*sums)`, for sums over the rows that have their shape."""

    def __init__(self, best: Callable[..., Tensor], *sums: Tensor) -> None:
        super().__init__()
        self.best, self.sums = best, sums

    def takes(self, limits: Limits) -> bool:
        return super().takes(replace(limits, ties=None))

    def nearest(self, target: Tensor, limits: Limits) -> Tensor:
        if limits.ties is not None:
            target = self.best(*map(limits.ties.total, self.sums)).where(limits.ties.tied, target)
        return super().nearest(target, replace(limits, ties=None))


class Weights(Term):
    """Σ counts · log p, on a simplex along the last axis. Several differ in their `totals`."""

    def __init__(self, totals: Tensor | None = None) -> None:
        self.totals = None if totals is None else totals.clamp_min(1e-300)

    def takes(self, limits: Limits) -> bool:
        simplexes = (chain.places // limits.low.shape[-1] for chain in limits.chains)
        return not limits.spectral and all((own == own[:1]).all() for own in simplexes)

    def rules_out(self, limits: Limits) -> bool:
        least, most = limits.low.clamp_min(0).sum(-1), limits.high.sum(-1)
        return bool((limits.bounded.any(-1) & ((least >= 1) | (most <= 1))).any())

    def nearest(self, target: Tensor, limits: Limits) -> Tensor:
        if limits.ties is not None:
            target, limits = limits.ties.mean(target, self.totals), replace(limits, ties=None)
        shares, (low, high) = target.clamp_min(1e-100), limits.inner(torch.ones_like(target))
        value = water_fill(shares, low.clamp_min(0), high.clamp_max(1))
        if not limits.chains:
            return value
        # With a multiplier for the sum, the entries are rates, whose sum rises with their scale t.
        rates, t = Entries(lambda rate: rate), torch.ones_like(shares[..., :1])
        limits = replace(limits, low=limits.low.clamp_min(0))
        under, over = torch.zeros_like(t), torch.full_like(t, torch.inf)
        for _ in range(2 * _SCORINGS):
            value = rates.nearest(t * shares, limits)
            excess = value.sum(-1, keepdim=True) - 1
            if not (excess.abs() > 8 * torch.finfo(t.dtype).eps).any():
                break
            slope = rates.nearest(1.001 * t * shares, limits).sum(-1, keepdim=True) - 1 - excess
            under, over = t.where(excess <= 0, under), t.where(excess >= 0, over)
            newton, halved = t * (1 - excess * 0.001 / slope), ((under + over) / 2).minimum(1e3 * t)
            t = newton.where((under < newton) & (newton < over), halved)
        return value


class Centres(Term):
    """−Σₖ massₖ/2 · (μₖ − targetₖ)ᵀ Σₖ⁻¹ (μₖ − targetₖ), for (K, D) means that are now `at`."""

    def __init__(self, form: Form, covariances: Tensor, mass: Tensor, at: Tensor) -> None:
        self.form, self.covariances, self.at = form, form.expand(covariances, at.shape[-1]), at
        self.mass = mass.clamp_min(1e-12)
        variance = form.variances(self.covariances) / self.mass[:, None]
        self.entries = Entries(lambda _: variance)

    def takes(self, limits: Limits) -> bool:
        """Under correlations, an order may involve one entry of each mean, which has no other.

        A tie is then of whole means, with no other limit.
        """
        if self.form.matrices and limits.ties is not None and limits.low.shape[-1] > 1:
            rows = limits.ties.leaders
            whole = rows.diff(dim=1).eq(1).all() and not (rows[:, 0] % rows.shape[1]).any()
            return bool(whole) and Term.takes(self, replace(limits, ties=None))
        separate = not (self.form.matrices and limits.chains) or _limited(limits).sum(1).max() <= 1
        return self.entries.takes(limits) and bool(separate)

    def clips(self, limits: Limits) -> bool:
        return not self.form.matrices and self.entries.clips(limits)

    def nearest(self, target: Tensor, limits: Limits) -> Tensor:
        if self.form.matrices and limits.ties is not None and target.shape[-1] > 1:
            return super().nearest(self._shared(target, limits.ties), limits)
        if self.form.matrices and not (limits.chains or limits.ties):
            return box_quadratic(target, self.covariances, *limits.inner(target), self.at)
        value = self.entries.nearest(target, limits)
        if not self.form.matrices:
            return value
        push = (value - target) / self.form.variances(self.covariances)
        return value.where(_limited(limits), target + self.form.times(self.covariances, push))

    def _shared(self, target: Tensor, ties: Ties) -> Tensor:
        """The mean of each group's targets, weighted by their precisions."""
        by_component, first = Ties(ties.leaders[:, 0] // target.shape[1]), ties.first(target)
        precision = self.form.whiten(self.covariances).precision * self.mass[:, None, None]
        pooled = by_component.total(precision.movedim(0, -1)).movedim(-1, 0)
        pull = ties.total((precision @ (target - first).unsqueeze(-1))[..., 0])
        return ties.first(first + torch.linalg.solve_ex(pooled, pull).result)


def _limited(limits: Limits) -> Tensor:
    marked = (limits.bounded | limits.fixed | (limits.ties is not None)).contiguous()
    for chain in limits.chains:
        marked.view(-1)[chain.places] = True
    return marked


class Spreads(Term):
    """−Σₖ countsₖ/2 · (log det Σₖ + tr Σₖ⁻¹ targetₖ), for covariances of any form."""

    def __init__(self, form: Form, counts: Tensor) -> None:
        self.form, self.counts = form, counts.sum() if form.shared else counts.clamp_min(1e-12)

    def takes(self, limits: Limits) -> bool:
        if self.form.matrices and limits.low.shape[-1] > 1:
            exact = limits.fixed.flatten(-2).all(-1) | separates_blocks(limits.fixed, limits.low)
            return bool(exact.all()) and not (limits.bounded.any() or limits.chains)
        return not (limits.chains and limits.ratio)

    def clips(self, limits: Limits) -> bool:
        return limits.spectral or Entries().clips(limits)

    def nearest(self, target: Tensor, limits: Limits) -> Tensor:
        def weights(like: Tensor) -> Tensor:
            return self.counts.view(-1, *[1] * (like.ndim - 1)).expand_as(like)

        if limits.ties is not None:
            target, limits = limits.ties.mean(target, weights(target)), replace(limits, ties=None)
        if self.form.matrices and target.shape[-1] > 1:
            target, held = limits.low.where(limits.fixed, target), limits.fixed.all(-1)
            if not limits.spectral:
                return target

            def clip(values: Tensor) -> Tensor:
                low, high = values.where(held, limits.least or 0), values.where(held, torch.inf)
                return truncated(values, weights(values), low, high, limits.ratio, limits.eps)

            return limits.low.where(limits.fixed, with_eigenvalues(target, clip))
        low = limits.low.clamp_min(limits.least or 0).where(~limits.fixed, limits.low)
        limits = replace(limits, low=low)
        if limits.ratio is None:
            return Entries(lambda value: value.square() / weights(value)).nearest(target, limits)
        alone, (low, high) = target.unsqueeze(-1), (t.unsqueeze(-1) for t in limits.inner(target))
        return truncated(alone, weights(alone), low, high, limits.ratio, limits.eps).squeeze(-1)
