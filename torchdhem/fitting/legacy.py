"""The checkpoints of earlier releases, in today's form."""

import dataclasses
from typing import Any

from torchdhem.fitting.job import Job
from torchdhem.homotopy import COLLAPSE, LIKELIHOOD, RULE_1, RULE_2


def upgraded(state: dict[str, Any], job: Job, default_tol: bool) -> dict[str, Any]:
    """For a new job, whose model holds the checkpoint's θ."""
    if "shown" in state:
        return state
    state = dict(
        state, shown=0, reasons=state.get("reasons", [None, RULE_1, RULE_2, LIKELIHOOD, COLLAPSE])
    )
    if "origin" not in state:  # 0.1 kept to the given scheduler, and had one tolerance
        origin, tol = job.space.read().state_dict(), min(job.options.tol, state["tol"])
        if default_tol:
            job.options = dataclasses.replace(job.options, tol=tol, creep=None)
        return state | {"init": "current", "kept": [], "origin": origin, "plan": {"theta": origin}}
    if "plan" in state:  # 0.2 may have been on a sample, and goes on with all rows
        return state | {"plan": {k: v for k, v in state["plan"].items() if k != "rows"}}
    old, search = state["search"], job.state_dict()["search"]
    raced = old and not (old.get("pilot") or old.get("theta"))  # a large search starts again
    return state | {"search": search | ({"standing": old["standing"]} if raced else {})}
