"""The steps of a run in TensorBoard, whether `fit`, `DHEM` or `OnlineDHEM` takes them."""

import math
import time
from collections.abc import Collection
from typing import Any

from torchdhem.board import picture, summaries
from torchdhem.board.charts import BARRIER, BOUND, KL, TAGS, layout, slack_tag
from torchdhem.board.summaries import Scalars, Scored
from torchdhem.board.writer import Writer
from torchdhem.data.group import Group
from torchdhem.engine.estep import Expectation
from torchdhem.engine.space import Space
from torchdhem.engine.step import Step
from torchdhem.homotopy import RULE_1, RULE_2, Scheduler
from torchdhem.models.base import LatentModel
from torchdhem.ownership import ours

SEARCH, VALIDATION = "search/best_per_row", "likelihood/validation_per_row"
RULES = (KL, BARRIER, "rejected/rule_1", "rejected/rule_2", "rejected/other")
_SEARCH_GAP, _LONGEST_GAP = 8, 50  # steps between two looks at the parameters


class StepLog:
    """Only the first rank writes, and its `log_dir` alone counts.

    Args:
        unused: tags that will not be written, and so get no chart.
        purge_step: as in `Writer`.
        picture_after: the seconds before a picture is worth its cost, unless the run has ended.

    Attributes:
        offset: the steps of a search that come before step 0 on the axis.
    """

    offset = 0

    def __init__(
        self,
        log_dir: Any,
        model: LatentModel,
        group: Group,
        unused: Collection[str] = (SEARCH, VALIDATION),
        purge_step: int | None = None,
        picture_after: float = 0.0,
    ) -> None:
        self.writer = group.on_first(
            lambda: None if log_dir is None else Writer(log_dir, purge_step)
        )
        self._began, self._due, self._detailed = time.monotonic(), 0, -1
        if self.writer is not None:
            self.writer.events.add_custom_scalars(layout(TAGS - {*unused}, model.inequalities()))
            self._slack_tags = [slack_tag(constraint) for constraint in model.inequalities()]
            self._pictures = picture.Pictures(self.writer, picture_after)

    def write(
        self, index: int, step: Step, here: Expectation, path: Scheduler, gain: float
    ) -> bool:
        """Log a step that led to `here`. Returns whether the details were due as well."""
        if self.writer is not None:
            scalars = (
                _of_step(step, path)
                | _of_state(here, here.space, self._slack_tags)
                | {"likelihood/gain": gain}
            )
            self.writer.scalars(
                scalars | {"time/seconds": time.monotonic() - self._began}, self.offset + index
            )
        if due := index >= self._due:  # ever more rarely, since they cost the most
            self._due = index + 1 + min(index // 4, _LONGEST_GAP)
            self.write_details(index, here)
        return due

    def write_ahead(self, here: Expectation, space: Space, xi: float) -> None:
        """Log a step that the search took on a sample. The slacks are those of `space`."""
        if self.writer is not None:
            scalars = summaries.of_path(here.r, xi) | _of_state(here, space, self._slack_tags)
            self.writer.scalars(
                scalars | {"time/seconds": time.monotonic() - self._began}, self.offset
            )
            if self.offset % _SEARCH_GAP == 0:
                self.write_details(0, here, draw=self.offset <= _SEARCH_GAP)
            self.offset += 1

    def write_details(self, index: int, here: Expectation, draw: bool = False) -> None:
        """The parameters, and what only a sample of the rows can show. `draw` forces a picture."""
        if self.writer is None:
            return
        index += self.offset
        space, model, new = here.space, here.space.model, index != self._detailed
        self._detailed = index
        if new:
            summaries.log_parameters(self.writer, model, here.theta, index)
        lacks_shares = new and summaries.mixing_weights(model, here.theta) is None
        if lacks_shares or draw or self._pictures.due:
            sample, stored = here.source.survey.reserve.sample(picture.ROWS), space.raw(here.theta)
            with model.at(ours(model).from_raw(raw.to(model.device) for raw in stored.values())):
                rows = Scored.of(model, sample.batch, sample.weight)
                if lacks_shares:
                    self.writer.scalars(summaries.of_shares(rows.shares), index)
                if draw or self._pictures.due:
                    self._pictures.add(model, rows, index)

    def flush(self) -> None:
        if self.writer is not None:
            self.writer.flush()


def _of_step(step: Step, path: Scheduler) -> Scalars:
    scalars = summaries.of_path(step.r, step.xi) | {
        "rules/accepted": float(step.accepted),
        "rejected/rule_1": float(step.reason == RULE_1),
        "rejected/rule_2": float(step.reason == RULE_2),
        "rejected/other": float(step.reason not in (None, RULE_1, RULE_2)),
    }
    rules = {
        KL: step.delta_kl,
        BOUND: getattr(path, "eta", 0.1) * max(step.kl, 0),
        BARRIER: step.xi * abs(step.delta_barrier),
    }
    # A shaded chart needs all three at the same steps.
    return scalars | rules if all(map(math.isfinite, rules.values())) else scalars


def _of_state(here: Expectation, space: Space, slack_tags: list[str]) -> Scalars:
    theta = here.theta
    slacks = (slack for _, slack in space.feasible.by_constraint(space.feasible.slack(theta)))
    return {
        "likelihood/per_row": here.log_likelihood / here.n,
        "components/posterior_entropy": max(here.entropy, 0) / here.n,
        "data/rows": here.source.survey.rows,
        **summaries.of_shares(summaries.mixing_weights(space.model, theta)),
        **summaries.of_slacks(slack_tags, slacks),
    }
