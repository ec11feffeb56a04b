"""TensorBoard for a training loop of the user's own."""

import time
from typing import Any, Self

from torchdhem.board import summaries
from torchdhem.board.charts import layout, slack_tag
from torchdhem.board.picture import Pictures
from torchdhem.board.summaries import Scored
from torchdhem.board.writer import Writer, check_log_dir
from torchdhem.data.fields import each_field, to_work
from torchdhem.data.layout import flat
from torchdhem.data.reader import loader_item, whole_batch
from torchdhem.engine.context import require_model, working
from torchdhem.homotopy import Scheduler
from torchdhem.models.base import LatentModel
from torchdhem.numerics import array
from torchdhem.ownership import ours


class TensorBoardLogger:
    """Logs a model to TensorBoard from a training loop of your own.

    It writes the tags of `fit`, as far as they apply. The end of a `with` block on it closes it.

    Args:
        log_dir: a directory, or a `SummaryWriter`, which is flushed and left open.
        model: the model to watch. Logging changes nothing in it.

    Attributes:
        model: the model that was passed.

    Raises:
        TypeError: for another kind of `log_dir` or model.

    Examples:
        >>> import tempfile, torchdhem as dh
        >>> from tensorboard.backend.event_processing.event_accumulator import EventAccumulator
        >>> model, schedule = dh.PoissonMixture(2), dh.FixedHomotopy(r_init=0.25, levels=3)
        >>> with tempfile.TemporaryDirectory() as folder:
        ...     with dh.TensorBoardLogger(folder, model) as logger:
        ...         for global_step in range(3):
        ...             logger.log(global_step, scheduler=schedule)
        ...             schedule.step()
        ...     events = EventAccumulator(folder).Reload()
        >>> [event.value for event in events.Scalars("homotopy/r")]
        [0.25, 0.5, 1.0]
    """

    def __init__(self, log_dir: Any, model: LatentModel) -> None:
        require_model(model)
        check_log_dir(log_dir, optional=False)
        self.model, self._writer = model, Writer(log_dir)
        self._pictures, self._began, self._charted = Pictures(self._writer), time.monotonic(), False
        self._undrawn: tuple[Scored, int] | None = None

    def log(self, global_step: int, batch: Any = None, scheduler: Scheduler | None = None) -> None:
        """Write the parameters, the components' shares and the slacks. It waits for the device.

        Args:
            global_step: the step at which TensorBoard shows them.
            batch: rows as `loss` takes them, for the likelihood, the posterior and the picture.
                What is not finite, as after an overflow, is left out.
            scheduler: any `Scheduler`, for r and ξ.

        Raises:
            ValueError: for a batch of the wrong form.
        """
        model, writer = self.model, self._writer
        scalars = {"time/seconds": time.monotonic() - self._began}
        if scheduler is not None:
            scalars |= summaries.of_path(scheduler.r, scheduler.xi)
        with working(model):
            theta, inequalities = ours(model).estimates(), model.inequalities()
            shares = summaries.mixing_weights(model, theta)
            if batch is not None:
                rows = self._score(batch)
                shares = rows.shares if shares is None else shares
                scalars["likelihood/per_row"] = rows.per_row
                scalars["components/posterior_entropy"] = rows.entropy
                scalars["data/rows"] = len(rows.weight)
                self._undrawn = rows, global_step
                if self._pictures.due:
                    self._draw()
            slacks = [array(constraint.slack(model)) for constraint in inequalities]
        scalars |= summaries.of_shares(shares)
        scalars |= summaries.of_slacks(map(slack_tag, inequalities), slacks)
        if not self._charted:
            writer.events.add_custom_scalars(layout(scalars, inequalities))
            self._charted = True
        writer.scalars(scalars, global_step)
        summaries.log_parameters(writer, model, theta, global_step)
        writer.flush()

    def _score(self, data: Any) -> Scored:
        model, form = self.model, ours(self.model).layout()
        batch, weight = whole_batch(loader_item(data), model)
        batch, _ = form.without_label(batch)
        leading = form.leading_shape(batch)
        batch = each_field(
            lambda f: to_work(f, model.device).detach(), form.flattened(batch, leading)
        )
        weight = None if weight is None else to_work(flat(weight, leading, (), "sample_weight"))
        return Scored.of(model, model.read_batch(batch), weight)

    def _draw(self) -> None:
        undrawn, self._undrawn = self._undrawn, None
        if undrawn is not None:
            self._pictures.add(self.model, *undrawn)

    def close(self) -> None:
        """Draw the last batch, if no picture was due for it, and finish the event file."""
        with working(self.model):
            self._draw()
        self._writer.close()

    def __enter__(self) -> Self:
        return self

    def __exit__(self, *_: object) -> None:
        self.close()
