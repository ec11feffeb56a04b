"""The page of charts in TensorBoard's Custom Scalars tab, whose titles say how to read them."""

import re
from collections.abc import Collection, Sequence
from typing import Any

from torchdhem.constraints import Constraint

_MOST_CONSTRAINTS = 8  # that get a chart each; more share one
_SLACKS = "log10 of each slack: a constraint binds if this falls by several units as ξ falls"
# Curves on one chart share a colour and get their markers in no fixed order. So a rule has only its
# term as a curve, with shading from there to the bound: three tags are (curve, lower, upper).
KL, BARRIER, BOUND = "rules/delta_kl", "rules/barrier_term", "rules/kl_bound"
_HEALTH = {
    "Log-likelihood per row: should level off": ["likelihood/per_row"],
    "On held-out rows: a fall is overfitting": ["likelihood/validation_per_row"],
    "Components in use: K if shares are equal": ["components/effective"],
    "Least share: near 0, a component is dying": ["components/least_share"],
    "Posterior entropy: 0 if rows are certain": ["components/posterior_entropy"],
    "Search: the best log-likelihood per row": ["search/best_per_row"],
    "Rows in a step": ["data/rows"],
    "Seconds so far": ["time/seconds"],
}
_PATH = {
    "Inverse temperature r: should end at 1": ["homotopy/r"],
    "Barrier weight, log10 ξ": ["homotopy/log10_xi"],
    "1 = rejected by rule 1, which raises r": ["rejected/rule_1"],
    "1 = rejected by rule 2, which lowers ξ": ["rejected/rule_2"],
    "Rule 1 holds if ΔD_KL is above the shade": [KL, BOUND, KL],
    "Rule 2 holds if ξ|ΔB| is below the shade": [BARRIER, BARRIER, BOUND],
    "1 = rejected: a jump, or a fall in likelihood": ["rejected/other"],
}
TAGS = frozenset(tags[0] for tags in (_HEALTH | _PATH).values())


def slack_tag(constraint: Constraint) -> str:
    return "log10_slack/" + re.sub(r"[^\w.]+", "_", str(constraint)).strip("_")


def layout(tags: Collection[str], inequalities: Sequence[Constraint]) -> dict[str, Any]:
    """The charts of these tags, and of the slacks, for `add_custom_scalars`."""
    health, path = ({n: t for n, t in group.items() if t[0] in tags} for group in (_HEALTH, _PATH))
    slacks = {str(constraint): [slack_tag(constraint)] for constraint in inequalities}
    if len(slacks) > _MOST_CONSTRAINTS:
        slacks = {"All constraints": ["log10_slack/.*"]}
    groups = {"Is the fit healthy?": health, "Dual-homotopy EM": path, _SLACKS: slacks}
    return {
        group: {name: _chart(tags) for name, tags in charts.items()}
        for group, charts in groups.items()
        if charts
    }


def _chart(tags: list[str]) -> list[Any]:
    return ["Margin", tags] if len(tags) == 3 else ["Multiline", [f"^{tag}$" for tag in tags]]
