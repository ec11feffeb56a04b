"""The paths of r and ξ, and the acceptance rules: numbers in, numbers out."""

import math
from collections.abc import Mapping
from typing import Any, Literal, NamedTuple, Protocol, runtime_checkable

from torchdhem.errors import number_in, one_of, whole_number

RULE_1, RULE_2, LIKELIHOOD, COLLAPSE = "rule 1", "rule 2", "likelihood", "collapse"

_LAST_XI_DECAY = 0.01  # at the last r only the barrier is left to remove, which can be quick


class Change(NamedTuple):
    """What a candidate θ₁ changes, as sums over the rows.

    A `Scheduler` judges it. With a prior, Δl and Q include the prior.

    Attributes:
        delta_l: Δl, the change in log-likelihood.
        delta_kl: ΔD_KL(r) = Δl − ΔQ_r.
        kl: D_KL = Δl − ΔQ₁, between the posteriors before and after.
        delta_barrier: ΔB, the change in Σ log slack.
        noise: the rounding error of the first three.

    Examples:
        >>> import torchdhem as dh
        >>> fall = dh.Change(delta_l=-2.0, delta_kl=1.0, kl=1.0, delta_barrier=0.0, noise=1e-9)
        >>> dh.AdaptiveHomotopy().judge(fall)
        'likelihood'
    """

    delta_l: float
    delta_kl: float
    kl: float
    delta_barrier: float
    noise: float


@runtime_checkable
class Scheduler(Protocol):
    """What `fit` and `DHEM` need of a path in r and ξ. Any object with these members will do.

    It may also have `calibrate(ratio)`, as `FixedHomotopy` has, which is called before the first
    step. If ξ starts at 0, inequality constraints are ignored. Else they are kept to the end, and
    a ξ of 0 counts as 1e-10.

    Examples:
        >>> import torchdhem as dh
        >>> isinstance(dh.AdaptiveHomotopy(), dh.Scheduler)
        True
    """

    @property
    def r(self) -> float:
        """The inverse temperature of the next E-step, in (0, 1]."""

    @property
    def xi(self) -> float:
        """The weight of the barrier in the next M-step."""

    @property
    def at_end(self) -> bool:
        """Whether the path is over, so that the fit may converge."""

    def judge(self, change: Change) -> str | None:
        """None to accept a candidate, or any text as the reason not to.

        Args:
            change: what the candidate would change.
        """

    def update(self, change: Change, verdict: str | None, settled: bool) -> None:
        """Move along the path. It is called after every step, jumps included.

        Args:
            change: what the step's candidate changed, or would have.
            verdict: None if it was accepted, and else the reason.
            settled: whether the iteration has stopped gaining at this r and ξ.
        """

    def state_dict(self) -> dict[str, Any]:
        """The position on the path, as numbers, text, tensors, and lists and dicts of those."""

    def load_state_dict(self, state: dict[str, Any]) -> None:
        """Go to a position on the path.

        Args:
            state: what `state_dict` returned.
        """


def is_at(value: float, end: float) -> bool:
    """Whether a path has come to the end of its r, to within rounding."""
    return math.isclose(value, end, rel_tol=1e-12)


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
        """The present inverse temperature of the E-step."""
        return self._between(self.r_init, self.r_end)

    @property
    def xi(self) -> float:
        """The weight of the barrier. With `xi_init="auto"` and no data yet, it starts at τ."""
        raise NotImplementedError

    @property
    def at_end(self) -> bool:
        """Whether this is the end of the path, where alone a fit can converge."""
        return is_at(self.r, self.r_end) and self.xi <= self.xi_end

    def _between(self, first: float, last: float) -> float:
        if self.level >= self.levels - 1 or first == last:
            return last
        return first * (last / first) ** (self.level / (self.levels - 1))

    def calibrate(self, ratio: float) -> None:
        """Set ξ to τ · ratio, or to `xi_end` if that is larger, as `xi_init="auto"` asks.

        Args:
            ratio: ‖∇Q_r‖ / Σⱼ‖∇ log slackⱼ‖ at the start, in the unconstrained parameters.
        """
        self._xi, self.calibrated = max(self.tau * ratio, self.xi_end), True

    def judge(self, change: Change) -> str | None:
        """Why a candidate is rejected, or None to accept it. Judging changes nothing.

        Args:
            change: the candidate's Δl, ΔD_KL(r), D_KL and ΔB, and their rounding error.
        """
        return None

    def relax(self, change: Change) -> None:
        """Lower ξ, now that rule 2 has rejected a candidate. A fixed path does nothing.

        Args:
            change: what `judge` was given for that candidate.
        """

    def advance(self, levels: int = 1) -> None:
        """Move along the path, now that the iteration has settled.

        Args:
            levels: how many to go up, stopping at the last.
        """
        self.level = min(self.level + levels, self.levels - 1)

    def update(self, change: Change, verdict: str | None, settled: bool) -> None:
        """`relax` or `advance`, for a `Scheduler` of your own that wraps this one.

        Args:
            change: what the step's candidate changed, or would have.
            verdict: what `judge` said of it.
            settled: whether the iteration has stopped gaining at this r and ξ.
        """
        if verdict == RULE_2:
            self.relax(change)
        elif settled and not self.at_end:
            self.advance()

    def finish(self) -> None:
        """Go straight to the end of the path."""
        self.level, self.calibrated = self.levels - 1, True
        self._xi = min(self._xi, self.xi_end)

    def settings(self) -> dict[str, Any]:
        """The constructor's arguments, by name."""
        names = ["r_init", "r_end", "xi_init", "xi_end", "levels", "steps_per_level", "tau", "eta"]
        return {name: getattr(self, name) for name in names if hasattr(self, name)}

    def state_dict(self) -> dict[str, Any]:
        """The position on the path, as plain numbers."""
        return {"level": self.level, "xi": self._xi, "calibrated": self.calibrated}

    def load_state_dict(self, state: Mapping[str, Any]) -> None:
        """Go to a position on the path.

        Args:
            state: the `state_dict` of a scheduler with the same settings.
        """
        self.level, self._xi, self.calibrated = state["level"], state["xi"], state["calibrated"]

    def __repr__(self) -> str:
        shown = ", ".join(f"{name}={value!r}" for name, value in self.settings().items())
        return f"{type(self).__name__}({shown})"


class FixedHomotopy(Homotopy):
    """Moves r and ξ together along geometric levels, and accepts every finite candidate.

    At level j of L, counting from 0, and with t = j / (L − 1),

        r = r_init · (r_end / r_init)ᵗ
        ξ = ξ_init · (ξ_end / ξ_init)ᵗ

    A ξ that starts below `xi_end` stays where it is. `fit` and `DHEM` move up a level when the
    iteration settles; in a training loop, call `step`. The names "dhem", "daem" (`xi_init=0`),
    "barrier" (`r_init=1`) and "em" (both) stand for this scheduler.

    Args:
        r_init: the first inverse temperature, in (0, `r_end`].
        r_end: the last inverse temperature, in (0, 1].
        xi_init: the first weight of the barrier. "auto" is τ‖∇Q_r‖ / Σ‖∇ log slack‖ at the start,
            and τ in a training loop. 0 is no barrier: inequality constraints are then ignored.
        xi_end: the last weight of the barrier. It must be positive unless `xi_init` is 0.
        levels: L, the first and last included. A single level is the end of the path.
        steps_per_level: the most steps on each level, the last included. By default the last has
            no cap, and the others one of 100 unless `converged_when` is given.
        tau: τ > 0, the barrier's share of the first gradient under `xi_init="auto"`.

    Attributes:
        level: j, the present level.

    Raises:
        ValueError: for an argument out of range.

    Examples:
        >>> import torchdhem as dh
        >>> schedule = dh.FixedHomotopy(r_init=0.25, xi_init=1.0, xi_end=0.01, levels=3)
        >>> for _ in range(schedule.levels):
        ...     print(round(schedule.r, 6), round(schedule.xi, 6), schedule.at_end)
        ...     schedule.step()
        0.25 1.0 False
        0.5 0.1 False
        1.0 0.01 True
    """

    @property
    def xi(self) -> float:
        """The present weight of the barrier. With `xi_init="auto"` and no data, it starts at τ."""
        return self._between(self._xi, min(self._xi, self.xi_end))

    def step(self) -> None:
        """Move to the next level, or stay on the last."""
        self.advance()


class AdaptiveHomotopy(Homotopy):
    """Accepts a candidate only if two rules hold, so the likelihood never falls.

    A candidate changes the log-likelihood by Δl = ΔBQ + ΔD_KL(r) − ξ · ΔB, and the M-step keeps
    ΔBQ ≥ 0. With δ = η · D_KL, the rules of Choi and Oh bound the other two terms:

        rule 1:  ΔD_KL(r) ≥ δ
        rule 2:  δ ≥ ξ · |ΔB|

    A failure of rule 1 raises r along the levels of `FixedHomotopy`, and one of rule 2 lowers ξ to
    δ / (2|ΔB|). When the iteration settles, r goes up or, once it is at `r_end`, ξ is divided by
    100. At `xi_end`, rule 2 gives way to a test that Δl ≥ 0. All three allow for rounding error.

    Args:
        r_init: the first inverse temperature, in (0, `r_end`].
        r_end: the last inverse temperature, in (0, 1]. Below 1, a fit can end as "rule_1".
        xi_init: the first weight of the barrier. "auto" is τ‖∇Q_r‖ / Σ‖∇ log slack‖ at the start.
            ξ is never below `xi_end`, so inequality constraints are kept even at 0.
        xi_end: the last weight of the barrier, above 0.
        levels: the number of levels of r, the first and last included.
        steps_per_level: the most steps on each level, the last included. By default the last has
            no cap, and the others one of 100 unless `converged_when` is given.
        tau: τ > 0, the barrier's share of the first gradient under `xi_init="auto"`.
        eta: η, in [0, 1).

    Attributes:
        level: the present level of r, counting from 0.

    Raises:
        ValueError: for an argument out of range.

    Examples:
        >>> import torchdhem as dh
        >>> model = dh.PoissonMixture(2).assign(rates=[1.0, 9.0])
        >>> scheduler = dh.AdaptiveHomotopy(r_init=0.25, levels=3)
        >>> result = dh.fit(model, [0, 1, 2, 1, 8, 10, 12, 9], scheduler=scheduler)
        >>> [(step.r, step.reason) for step in result.history[:2]]
        [(0.25, 'rule 1'), (0.5, None)]
        >>> result.status, result.history[-1].r
        ('converged', 1.0)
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
        """The present weight of the barrier, which is at least `xi_end`."""
        return max(self._xi, self.xi_end)

    def judge(self, change: Change) -> str | None:
        """Apply the rules. A failure of rule 2 calls for `relax`, and others for `advance`.

        Args:
            change: the candidate's Δl, ΔD_KL(r), D_KL and ΔB, and their rounding error.

        Returns:
            "rule 1", "rule 2" or "likelihood" for a rejected candidate, and None to accept it.
        """
        delta_l, delta_kl, kl, delta_b, noise = change
        delta = self.eta * max(kl, 0)
        if not is_at(self.r, 1) and delta_kl < delta - noise:
            return RULE_1
        if self.xi > self.xi_end and delta < self.xi * abs(delta_b) - noise:
            return RULE_2
        if delta_l < -noise:  # at ξ_end this guard takes the place of rule 2
            return LIKELIHOOD
        return None

    def relax(self, change: Change) -> None:
        """Lower ξ to half of δ/|ΔB|: all of it would be rejected again and again.

        Args:
            change: that of the candidate which rule 2 rejected.
        """
        if change.delta_barrier:
            self._xi = 0.5 * self.eta * max(change.kl, 0) / abs(change.delta_barrier)

    def advance(self, levels: int = 1) -> None:
        """Raise r; once that is at its end, divide ξ by 100.

        Args:
            levels: how many levels of r to go up, stopping at the last.
        """
        if is_at(self.r, self.r_end):
            self._xi *= _LAST_XI_DECAY
        super().advance(levels)


_PRESETS: dict[str, dict[str, Any]] = {
    "em": {"r_init": 1.0, "xi_init": 0.0},
    "daem": {"xi_init": 0.0},
    "barrier": {"r_init": 1.0},
    "dhem": {},
}


_MEMBERS = ("r", "xi", "at_end", "judge", "update", "state_dict", "load_state_dict")


def as_scheduler(scheduler: Scheduler | str) -> Scheduler:
    """The scheduler itself, or a new one for the name of one of the five methods."""
    if not isinstance(scheduler, str):
        lacks = [name for name in _MEMBERS if not hasattr(scheduler, name)]
        if lacks or isinstance(scheduler, type):
            raise TypeError(
                "scheduler must be a name, a FixedHomotopy, an AdaptiveHomotopy or another "
                f"Scheduler; got {scheduler!r}, "
                + (f"without {', '.join(lacks)}" if lacks else "a class")
            )
        return scheduler
    one_of("scheduler", scheduler, [*_PRESETS, "adaptive", "auto"])
    return FixedHomotopy(**_PRESETS[scheduler]) if scheduler in _PRESETS else AdaptiveHomotopy()


def settings_of(scheduler: Scheduler) -> dict[str, Any]:
    """What tells one scheduler's path from another's, as far as that can be known."""
    if isinstance(scheduler, Homotopy):
        return {"adaptive": scheduler.adaptive, **scheduler.settings()}
    return {"class": type(scheduler).__name__}
