"""The paths of r and ξ, and the acceptance rules: numbers in, numbers out."""

import math
from collections.abc import Mapping
from typing import Any, Literal, NamedTuple

from torchdhem.errors import number_in, one_of, whole_number

RULE_1, RULE_2, LIKELIHOOD, COLLAPSE = "rule 1", "rule 2", "likelihood", "collapse"


class Change(NamedTuple):
    """What a candidate θ₁ changes, as sums over the rows."""

    delta_l: float
    delta_kl: float  # ΔD_KL(r) = Δl − ΔQ_r
    kl: float  # D_KL = Δl − ΔQ₁
    delta_barrier: float
    noise: float  # the rounding error of the first three


class Homotopy:
    """What the two schedulers share: geometric levels of r, and where ξ starts and ends."""

    adaptive = False

    def __init__(
        self,
        r_init: float = 0.1,
        r_end: float = 1.0,
        xi_init: float | Literal["auto"] = "auto",
        xi_end: float = 1e-8,
        levels: int = 100,
        steps_per_level: int | None = None,
        tau: float = 0.1,
    ) -> None:
        self.r_end = number_in("r_end", r_end, 0, 1, "(]")
        self.r_init = number_in("r_init", r_init, 0, self.r_end, "(]")
        if isinstance(xi_init, str):
            self.xi_init = one_of("xi_init, unless it is a number,", xi_init, ["auto"])
        else:
            self.xi_init = number_in("xi_init", xi_init, 0, math.inf, "[)")
        self.has_barrier = self.adaptive or self.xi_init != 0
        self.xi_end = number_in("xi_end", xi_end, 0, math.inf, "()" if self.has_barrier else "[)")
        self.levels = whole_number("levels", levels)
        self.steps_per_level = steps_per_level
        if steps_per_level is not None:
            whole_number("steps_per_level", steps_per_level)
        self.tau = number_in("tau", tau, 0, math.inf)
        self.level = 0
        self.calibrated = self.xi_init != "auto"
        self._xi = self.xi_init if self.calibrated else self.tau

    @property
    def r(self) -> float:
        """The inverse temperature of the E-step."""
        return self._between(self.r_init, self.r_end)

    @property
    def xi(self) -> float:
        """The weight of the barrier. With `xi_init="auto"` and no data yet, it starts at τ."""
        raise NotImplementedError

    @property
    def at_end(self) -> bool:
        """Whether this is the end of the path, where alone a fit can converge."""
        return self.r == self.r_end and self.xi <= self.xi_end

    def _between(self, first: float, last: float) -> float:
        if self.level >= self.levels - 1 or first == last:
            return last
        return first * (last / first) ** (self.level / (self.levels - 1))

    def calibrate(self, ratio: float) -> None:
        """Set the automatic ξ_init to τ · ratio, where the ratio is ‖∇Q_r‖ / Σ‖∇ log slack‖."""
        self._xi, self.calibrated = max(self.tau * ratio, self.xi_end), True

    def judge(self, change: Change) -> str | None:
        """Why a candidate is rejected, or None to accept it. Judging changes nothing."""
        return None

    def relax(self, change: Change) -> None:
        """Lower ξ, now that rule 2 has rejected a candidate."""

    def advance(self, levels: int = 1) -> None:
        """Move along the path, now that the iteration has settled."""
        self.level = min(self.level + levels, self.levels - 1)

    def finish(self) -> None:
        """Go straight to the end of the path."""
        self.level, self.calibrated = self.levels - 1, True
        self._xi = min(self._xi, self.xi_end)

    def settings(self) -> dict[str, Any]:
        names = ["r_init", "r_end", "xi_init", "xi_end", "levels", "steps_per_level", "tau", "eta"]
        return {name: getattr(self, name) for name in names if hasattr(self, name)}

    def state_dict(self) -> dict[str, Any]:
        """The position on the path, as plain numbers."""
        return {"level": self.level, "xi": self._xi, "calibrated": self.calibrated}

    def load_state_dict(self, state: Mapping[str, Any]) -> None:
        """Go to a position that `state_dict` gave."""
        self.level, self._xi, self.calibrated = state["level"], state["xi"], state["calibrated"]

    def __repr__(self) -> str:
        shown = ", ".join(f"{name}={value!r}" for name, value in self.settings().items())
        return f"{type(self).__name__}({shown})"


class FixedHomotopy(Homotopy):
    """Moves r and ξ together along geometric levels, and accepts every candidate.

    Args:
        r_init, r_end: the first and last inverse temperature, with 0 < r_init ≤ r_end ≤ 1.
        xi_init: the first weight of the barrier. "auto" is τ‖∇Q_r‖ / Σ‖∇ log slack‖ at the start.
            0 is no barrier at all: inequality constraints are then ignored.
        xi_end: the last weight of the barrier.
        levels: the number of levels, the first and last included.
        steps_per_level: a cap on every level. By default only the last must converge tightly.
        tau: the barrier's share of the first gradient.

    Raises:
        ValueError: for an argument out of range.

    >>> schedule = FixedHomotopy(r_init=0.25, xi_init=1.0, xi_end=0.01, levels=3)
    >>> schedule.step()
    >>> schedule.r, schedule.xi
    (0.5, 0.1)
    """

    @property
    def xi(self) -> float:
        return self._between(self._xi, min(self._xi, self.xi_end))

    def step(self) -> None:
        """Move to the next level, or stay on the last."""
        self.advance()


class AdaptiveHomotopy(Homotopy):
    """Accepts a candidate only if the paper's two rules hold, so the likelihood never falls.

    With δ = η · D_KL, rule 1 is ΔD_KL(r) ≥ δ, and its failure raises r. Rule 2 is δ ≥ ξ|ΔB|, and
    its failure lowers ξ. The other arguments are those of `FixedHomotopy`.

    Args:
        eta: η, in [0, 1).

    Raises:
        ValueError: for an argument out of range.
    """

    adaptive = True

    def __init__(
        self,
        r_init: float = 0.1,
        r_end: float = 1.0,
        xi_init: float | Literal["auto"] = "auto",
        xi_end: float = 1e-8,
        levels: int = 100,
        steps_per_level: int | None = None,
        tau: float = 0.1,
        eta: float = 0.1,
    ) -> None:
        super().__init__(r_init, r_end, xi_init, xi_end, levels, steps_per_level, tau)
        self.eta = number_in("eta", eta, 0, 1, "[)")

    @property
    def xi(self) -> float:
        return max(self._xi, self.xi_end)

    def judge(self, change: Change) -> str | None:
        """The acceptance rules. A failure of rule 2 calls for `relax`, and others for `advance`."""
        delta_l, delta_kl, kl, delta_b, noise = change
        delta = self.eta * max(kl, 0)
        if self.r < 1 and delta_kl < delta - noise:
            return RULE_1
        if self.xi > self.xi_end and delta < self.xi * abs(delta_b) - noise:
            return RULE_2
        if delta_l < -noise:  # at ξ_end this guard takes the place of rule 2
            return LIKELIHOOD
        return None

    def relax(self, change: Change) -> None:
        """To half of δ/|ΔB|: all of it would be rejected again and again."""
        if change.delta_barrier:
            self._xi = 0.5 * self.eta * max(change.kl, 0) / abs(change.delta_barrier)

    def advance(self, levels: int = 1) -> None:
        """Raise r; once that is at its end, lower ξ."""
        if self.r == self.r_end:
            self._xi *= 0.01
        super().advance(levels)


_PRESETS: dict[str, dict[str, Any]] = {
    "em": {"r_init": 1.0, "xi_init": 0.0},
    "daem": {"xi_init": 0.0},
    "barrier": {"r_init": 1.0},
    "dhem": {},
}


def as_scheduler(scheduler: Homotopy | str) -> Homotopy:
    """The scheduler itself, or a new one for the name of one of the five methods."""
    if isinstance(scheduler, Homotopy):
        return scheduler
    if not isinstance(scheduler, str):
        raise TypeError(
            f"scheduler must be a name, a FixedHomotopy or an AdaptiveHomotopy; got {scheduler!r}"
        )
    one_of("scheduler", scheduler, [*_PRESETS, "adaptive", "auto"])
    return FixedHomotopy(**_PRESETS[scheduler]) if scheduler in _PRESETS else AdaptiveHomotopy()
