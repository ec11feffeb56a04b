"""The record of one step."""

from dataclasses import dataclass


@dataclass(frozen=True)
class Step:
    """What happened to one candidate. All likelihoods and divergences are sums over the rows.

    Attributes:
        r, xi: the inverse temperature and the barrier's weight at which it was made.
        accepted: whether the model now holds it.
        log_likelihood: that of the parameters which the model holds after the step.
        delta_kl: ΔD_KL(r), the left side of rule 1.
        kl: D_KL between the posteriors at r = 1; the rules' bound is δ = η · kl.
        delta_barrier: ΔB; rule 2 is δ ≥ ξ|ΔB|. It is 0 where inequalities are ignored.
        min_slack: the smallest slack of the parameters held; inf with no inequality.
        delta_bq: the change in Q_r + ξB, which an M-step never makes negative.
        accelerated: whether it was a jump. A jump is exempt from the two rules, and is kept if it
            is feasible and raises the likelihood.
        reason: why it was rejected: "rule 1", "rule 2", "likelihood" if that would have fallen,
            or "collapse" if it was not finite. None if it was accepted.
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
