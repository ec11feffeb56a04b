"""The Weibull mixture."""

import math
from collections.abc import Iterable
from dataclasses import replace
from typing import Any, Self

import torch
from torch import Tensor
from torch.distributions import MixtureSameFamily, Weibull
from torch.distributions.constraints import positive, simplex

from torchdhem.constraints import Constraint, Fixed, GreaterThan, Interval
from torchdhem.data.fields import Batch
from torchdhem.data.layout import Layout
from torchdhem.data.survey import Survey
from torchdhem.errors import number_in, whole_number
from torchdhem.models.base import LatentModel
from torchdhem.models.blocks import mixture_of
from torchdhem.models.limits import Ceiling, Ceilings, SpikeRanking
from torchdhem.models.parts import Partitions, Parts
from torchdhem.models.weibull.lifetimes import (
    Terms,
    check_lifetimes,
    failures,
    read_lifetimes,
    typical_log_time,
)
from torchdhem.models.weibull.newton import WeibullNewton
from torchdhem.models.weibull.truncation import log_entered
from torchdhem.numerics import largest_exponent, placed, readable, wide
from torchdhem.ownership import ours
from torchdhem.parameters.module import as_tensor
from torchdhem.parameters.theta import Values

_SPIKE = (
    "the {name} of components {entries} rest on max_shape={limit:g}: "
    "each is a spike on tied or too few times"
)


def _huge(like: Tensor) -> float:
    return math.exp(2 * largest_exponent(like.dtype))


class WeibullMixture(LatentModel):
    """A mixture of K Weibull lifetimes, with censoring and left truncation.

    The survival function is

        S(t) = Σₖ πₖ exp(−(t / λₖ)^βₖ)

    The data are (N,) failure times, or a dict or table of (N,) fields:

    | Fields | A row is | Its likelihood |
    |---|---|---|
    | `"time"` | a failure | −S′(time) |
    | `"time"`, `"event"` | a failure if the event is 1, and still running if 0 | if 0, S(time) |
    | `"time"`, `"upper"` | a failure in (time, upper] | S(time) − S(upper) |
    | also `"entry"` | under observation from that age | divided by S(entry) |

    An interval may start at 0 and end at inf, and one with equal ends is an exact failure.

    Args:
        n_components: K.
        max_shape: the most that fitting gives a shape, since on tied times the likelihood grows
            without bound. A result that rests on it warns.
        constraints: objects from `torchdhem.constraints`.

    Attributes:
        weights (Tensor): π, (K,), the shares at age 0, which sum to 1.
        shapes (Tensor): β, (K,), positive.
        scales (Tensor): λ, (K,), positive, in the units of time.

    Raises:
        ValueError: for an option out of range; on use, for a failure time ≤ 0, upper < time, an
            event other than 0 and 1, both `"event"` and `"upper"`, or an entry that is at or after
            the exit, or after the start of its interval; on fitting, if no unit failed.

    Examples:
        >>> import torchdhem as dh
        >>> fans = {"time": [450, 1150, 1600, 2070, 3100, 4000], "event": [1, 1, 1, 1, 1, 0]}
        >>> life = dh.fit(dh.WeibullMixture(1), fans, init="quick").model
        >>> round(life.shapes.item(), 2), round(life.survival(1000).item(), 2)
        (1.48, 0.77)
    """

    pure = True
    component_parameters = ("weights", "shapes", "scales")

    def __init__(
        self, n_components: int, max_shape: float = 1000.0, constraints: Iterable[Constraint] = ()
    ) -> None:
        super().__init__(constraints)
        self.n_components = k = whole_number("n_components", n_components)
        self.max_shape = number_in("max_shape", max_shape, 0, math.inf, "(]")
        self.register_constrained("weights", [1 / k] * k, simplex)
        self.register_constrained("shapes", [1.0] * k, positive)
        self.register_constrained("scales", range(1, k + 1), positive)
        self.finish_construction()

    @classmethod
    def bathtub(cls, max_shape: float = 1000.0, constraints: Iterable[Constraint] = ()) -> Self:
        """Three components, for early, random and wear-out failures.

        Args:
            max_shape: as for the constructor.
            constraints: any more, beside those on the shapes.

        Returns:
            A model whose shapes are in (0, 1), fixed at 1, and above 1, in that order.
        """
        regimes = [
            Interval("shapes", 0, 1, index=0),
            Fixed("shapes", 1, index=1),
            GreaterThan("shapes", 1, index=2),
        ]
        model = cls(3, max_shape, [*regimes, *constraints]).assign(shapes=[0.5, 1.0, 2.0])
        model.finish_construction()
        return model

    def log_joint(self, batch: Batch) -> Tensor:
        batch, theta = self.read_batch(batch), ours(self).natural()
        terms = Terms(batch, theta["shapes"], theta["scales"])
        log_joint = terms.value.T + wide(theta["weights"]).log()
        return log_joint - log_entered(theta, batch)[:, None] if "entry" in batch else log_joint

    def survival(self, t: Any) -> Tensor:
        """The share that is still running at a time, differentiably.

        Args:
            t: a time, or times of any shape.

        Returns:
            S(t), shaped like `t`.

        Raises:
            ValueError: for a negative or NaN time.
        """
        t, dtype = self._argument("t", t, math.inf)
        return self._log_surviving(t).exp().sum(-1).to(dtype)

    def hazard(self, t: Any) -> Tensor:
        """The rate of failure among the units that are still running, differentiably.

        Args:
            t: a time, or times of any shape.

        Returns:
            −S′(t) / S(t), shaped like `t`.

        Raises:
            ValueError: for a negative or NaN time.
        """
        t, dtype = self._argument("t", t, math.inf)
        log_hazards = torch.xlogy(self.shapes - 1, t / self.scales).clamp_max(_huge(t))
        # A component whose cumulative hazard overflows has no survivors, unless it is the least.
        t = t.clamp_max(torch.finfo(t.dtype).max)
        log_cumulative = (self.shapes * (t.log() - self.scales.log())).detach()
        least = log_cumulative.amin(-1, keepdim=True)
        gone = (log_cumulative > least) & (log_cumulative > math.log(_huge(t)))
        log_shares = self._log_surviving(t).masked_fill(gone, -math.inf).log_softmax(-1)
        return (self.shapes / self.scales * (log_shares + log_hazards).exp()).sum(-1).to(dtype)

    def quantile(self, p: Any) -> Tensor:
        """The time by which a share of the units has failed, differentiably.

        Args:
            p: a share, or shares of any shape.

        Returns:
            The t with S(t) = 1 − p, shaped like `p`. It is 0 at p = 0, and inf at p = 1.

        Raises:
            ValueError: unless 0 ≤ p ≤ 1.
        """
        p, dtype = self._argument("p", p, 1)
        inside = (p > 0) & (p < 1)
        share = p.where(inside, 0.5)
        with torch.no_grad():
            each = self.scales.log() + (-(-share).log1p()).log() / self.shapes
            low, high = each.amin(-1, keepdim=True), each.amax(-1, keepdim=True)
            for _ in range(64):
                middle = (low + high) / 2
                early = self._failed(middle)[0] < share
                low, high = torch.where(early, middle, low), torch.where(early, high, middle)
        failed, slope = self._failed(high)
        excess = failed - share  # a Newton step of length 0 gives the root its gradient
        log_time = high - (excess - excess.detach()) / slope.detach().clamp_min(1 / _huge(p))
        return log_time.exp().where(inside, (p / (1 - p)).detach()).squeeze(-1).to(dtype)

    def _failed(self, log_time: Tensor) -> tuple[Tensor, Tensor]:
        """1 − S and its slope in the log time, each (..., 1)."""
        u = self.shapes * (log_time - self.scales.log())
        hazards = u.clamp_max(largest_exponent(u.dtype)).exp()
        terms = -(-hazards).expm1(), self.shapes * hazards * (-hazards).exp()
        failed, slope = ((self.weights * term).sum(-1, keepdim=True) for term in terms)
        return failed, slope

    def distribution(self) -> MixtureSameFamily:
        return mixture_of(self.weights, Weibull(self.scales, self.shapes, validate_args=False))

    def _draw(self, theta: Values, z: Tensor, generator: torch.Generator | None) -> Tensor:
        hazards = theta["scales"].new_empty(len(z)).exponential_(generator=generator)
        return theta["scales"][z] * hazards ** (1 / theta["shapes"][z])

    def _argument(self, name: str, given: Any, largest: float) -> tuple[Tensor, torch.dtype]:
        floating = isinstance(given, Tensor) and given.is_floating_point()
        value = given if floating else as_tensor(given)
        if readable(value) and not ((value >= 0) & (value <= largest)).all():
            raise ValueError(f"{name} must be in [0, {largest:g}]; got {given}")
        work = placed(value, self.device, torch.float64).unsqueeze(-1)
        return work, work.dtype if value.dtype == torch.float64 else torch.float32

    def _log_surviving(self, t: Tensor) -> Tensor:
        return self.weights.log() - ((t / self.scales) ** self.shapes).clamp_max(_huge(t))

    def layout(self) -> Layout:
        return Layout(
            self.n_components,
            scalar_rows=True,
            tally=failures,
            rows={"time": (), "event": (), "upper": (), "entry": ()},
            unbounded="upper",
        )

    def read_batch(self, batch: Batch) -> Values:
        return read_lifetimes(batch)

    def check_rows(self, batch: Values, first_row: int) -> None:
        check_lifetimes(batch, first_row)

    def work_width(self, batch: Values) -> int:
        return self.n_components * ((12 if "upper" in batch else 4) + 12 * ("entry" in batch))

    def ceilings(self) -> dict[str, Ceiling]:
        return {"shapes": Ceiling(self.max_shape, _SPIKE)}

    def parts(self, survey: Survey) -> Parts:
        if survey.tally == 0:
            raise ValueError("no unit failed, so the scale cannot be estimated")
        ceilings = Ceilings(ours(self).ceilings())
        newton = WeibullNewton(ceilings["shapes"])
        return replace(
            super().parts(survey),
            derivatives=newton.derivatives,
            information=newton,
            starts=Partitions(softness=0.0, location="scales", guess=newton.guess),
            ranking=SpikeRanking(thin=4, ceilings=ceilings),
        )

    def embed(self, batch: Values) -> Tensor:
        """Early failures stand out in log time, and wear-out in rank."""
        y = typical_log_time(batch)
        ranks = torch.searchsorted(y.sort().values, y) / len(y)
        return torch.stack([y / y.std(correction=0).clamp_min(1e-9), 8 * ranks], dim=1)
