"""One step of dual-homotopy EM, and its record."""

import math
from collections.abc import Callable
from dataclasses import dataclass
from typing import NamedTuple

from torchdhem.engine.estep import Expectation
from torchdhem.engine.path import Path
from torchdhem.engine.solver.feasible_set import least
from torchdhem.homotopy import COLLAPSE, LIKELIHOOD, Change
from torchdhem.parameters.theta import Theta

Maximise = Callable[[Expectation, float], Theta]


def step(here: Expectation, path: Path, maximise: Maximise, next_r: float) -> "Outcome":
    """From θ₀, or from each of a batch of them. It changes neither the model nor the path."""
    q = here.tempered(path.r)  # E-step: Q_r( · | θ₀)
    theta = maximise(q, path.xi)  # M-step: raises Q_r + ξB, strictly inside
    there, changes = q.moved_to(theta, path.xi, next_r)  # one pass: Δl, ΔD_KL(r), D_KL and ΔB
    verdicts = [path.judge(c) if math.isfinite(c.delta_l) else COLLAPSE for c in changes]
    return Outcome(there.undo_rejected(verdicts, q), path.r, path.xi, changes, verdicts)


def jump(here: Expectation, path: Path, theta: Theta) -> "Outcome":
    """To a feasible θ from anywhere. It is exempt from the two rules, and must raise l."""
    q = here.tempered(path.r)
    there, changes = q.moved_to(theta, path.xi, path.r)
    xi = 0.0 if path.adaptive else path.xi  # a fixed path climbs l + ξB, which must rise too
    gains = [min(c.delta_l, c.delta_l + xi * c.delta_barrier) for c in changes]
    verdicts = [
        None if 0 < g < math.inf else LIKELIHOOD if math.isfinite(g) else COLLAPSE for g in gains
    ]
    return Outcome(
        there.undo_rejected(verdicts, q), path.r, path.xi, changes, verdicts, jumped=True
    )


class Outcome(NamedTuple):
    """Where a step has led. The lists have an entry for each member of a batch."""

    here: Expectation
    r: float
    xi: float
    changes: list[Change]
    verdicts: list[str | None]  # why a candidate was rejected, or None
    jumped: bool = False

    def delta_bq(self, member: int) -> float:
        change = self.changes[member]
        return change.delta_l - change.delta_kl + self.xi * change.delta_barrier

    def record(self) -> "Step":
        """That of a single run."""
        (change,), (reason,), here = self.changes, self.verdicts, self.here
        return Step(
            r=self.r,
            xi=self.xi,
            accepted=reason is None,
            log_likelihood=here.log_likelihood,
            delta_kl=change.delta_kl,
            kl=change.kl,
            delta_barrier=change.delta_barrier,
            min_slack=least(here.space.feasible.slack(here.theta)),
            delta_bq=self.delta_bq(0),
            accelerated=self.jumped,
            reason=reason,
            rows=here.source.survey.rows,
        )


@dataclass(frozen=True)
class Step:
    """What happened to one candidate θ₁, made from θ₀.

    `DHEM.step` and `OnlineDHEM.step` return one, and `FitResult.history` lists them. Likelihoods
    and divergences are sums over the rows. The candidate changes the log-likelihood by

        Δl = ΔBQ + ΔD_KL(r) − ξ · ΔB,

    where B = Σ log slack is the barrier, and BQ = Q_r + ξB is what the M-step raises. For a model
    with a prior, Δl and Q_r include the prior, and `log_likelihood` does not.

    Attributes:
        r: the inverse temperature at which it was made.
        xi: ξ, the barrier's weight at which it was made.
        accepted: whether the model now holds it.
        log_likelihood: that of the parameters which the model holds after the step. It may fall
            under `ClusterSizes`, where Δl is less the change in the posterior's divergence.
        delta_kl: ΔD_KL(r), the left side of rule 1.
        kl: D_KL between the posteriors of θ₀ and θ₁ at r = 1; the rules' bound is δ = η · D_KL.
        delta_barrier: ΔB; rule 2 is δ ≥ ξ|ΔB|. It is 0 where inequalities are ignored.
        min_slack: the smallest slack of the parameters held; inf with no inequality.
        delta_bq: ΔBQ, which an M-step on the same rows never makes negative.
        accelerated: whether it was a jump. A jump is exempt from the two rules, and is kept if it
            is feasible and raises l; under a `FixedHomotopy` it must raise l + ξB too.
        reason: why it was rejected: "rule 1", "rule 2", "likelihood" if that would have fallen,
            "collapse" if it was not finite, or a scheduler's own text.
            None if it was accepted.
        rows: the number that it was judged on. On a sample they are fewer than the data have, and
            the sums are scaled to all rows.

    Examples:
        >>> import torchdhem as dh
        >>> model = dh.PoissonMixture(1).assign(rates=[1.0])
        >>> step = dh.DHEM(model, [2, 3, 7, 4], "em").step()
        >>> step.r, step.xi, step.accepted, step.rows
        (1.0, 0.0, True, 4)
        >>> round(step.log_likelihood, 2), round(step.delta_bq, 2)
        (-8.01, 10.18)
    """

    r: float
    xi: float
    accepted: bool
    log_likelihood: float
    delta_kl: float
    kl: float
    delta_barrier: float
    min_slack: float
    delta_bq: float
    accelerated: bool
    reason: str | None
    rows: int | None = None
