"""The one call: start, iterate, watch, and report."""

import contextlib
import copy
import os
import warnings
from collections.abc import Callable, Iterable
from typing import Any, Literal, TypeVar

from torchdhem.engine.context import open_source, require_model, seeded, undone_on_error, working
from torchdhem.engine.dhem import DHEM, check_options, warn_of_ignored
from torchdhem.engine.mstep import MakeOptimizer
from torchdhem.engine.space import Space
from torchdhem.engine.step import Step
from torchdhem.errors import FitWarning, one_of, whole_number
from torchdhem.homotopy import Homotopy, as_scheduler
from torchdhem.models.base import LatentModel
from torchdhem.monitor.checkpoint import Checkpoint
from torchdhem.monitor.progress import Progress
from torchdhem.monitor.tensorboard import Logger, check_log_dir
from torchdhem.result import STATUSES, FitResult
from torchdhem.search.plateau import way_off_plateau
from torchdhem.search.start import INITS, start

Model = TypeVar("Model", bound=LatentModel)
Callback = Callable[[LatentModel, Step], Any]
MAX_STEPS = 20_000
_PLATEAU_STEPS = 200  # how often a long accelerated run is checked for a plateau


def initialize(
    model: Model,
    data: Any,
    init: str = "quick",
    seed: int = 0,
    *,
    sample_weight: Any = None,
    process_group: Any = None,
) -> Model:
    """Give a model a strictly feasible start, in place, and return it.

    Args:
        init: "quick" for one start from the data, "search" for the best of many, or "current" to
            only move the model's own parameters inside. The other arguments are those of `fit`.

    Raises:
        ValueError: for bad data or options. The model is then unchanged.
        InfeasibleError: if nothing satisfies the constraints.
    """
    require_model(model)
    one_of("init", init, INITS)
    with seeded(seed), working(model), undone_on_error(model):
        source = open_source(model, data, sample_weight, None, process_group)
        start(Space(model), source, init, seed, walls=True)
    return model


def fit(
    model: LatentModel,
    data: Any,
    *,
    scheduler: Homotopy | str = "adaptive",
    m_step: str | MakeOptimizer = "auto",
    init: str = "auto",
    accelerate: bool | Literal["auto"] = "auto",
    sample_weight: Any = None,
    tol: float | None = None,
    max_steps: int | None = None,
    chunk_size: int | None = None,
    seed: int = 0,
    callbacks: Iterable[Callback] = (),
    log_dir: Any = None,
    progress: bool | Literal["auto"] = "auto",
    checkpoint: str | os.PathLike[str] | None = None,
    process_group: Any = None,
    converged_when: Callable[[LatentModel, Step], bool] | None = None,
) -> FitResult:
    """Maximise Σᵢ weightᵢ · log p(xᵢ) under the model's constraints, changing it in place.

    Args:
        model: any `LatentModel`.
        data: a tensor, array, memmap, list of rows, DataFrame or Series; a tuple or dict of such
            fields; or a `DataLoader` or other re-iterable of batches.
        scheduler: "em", "daem", "barrier", "dhem", "adaptive", or a scheduler, which is copied.
        m_step: "auto" (the model's own, else L-BFGS), "lbfgs", or a function from parameters to
            a torch optimizer.
        init: "current", "quick" (one start from the data) or "search" (many). "auto" searches if
            a built-in model still has its constructor's values, and else keeps them.
        accelerate: whether to try jumps at the end of the path. "auto" is on for "adaptive".
        sample_weight: (N,) frequency weights. A loader gives them as a field "sample_weight".
        tol: stop when less than this is left to gain in log-likelihood per row; by default
            1e-10. 0 runs all of `max_steps`.
        max_steps: the most steps, rejected ones included; by default 20,000.
        chunk_size: rows worked on at once; by default what suits the device.
        seed: decides the starts. The global random state is left alone.
        callbacks: each is called with (model, step) after every step.
        log_dir: a directory for TensorBoard, or a `SummaryWriter`.
        progress: whether to show a bar. "auto" shows one on a terminal once a fit is long.
        checkpoint: a file that is written as the fit goes, and resumed from if it exists.
        process_group: a `torch.distributed` group, each of whose ranks passes its own shard.
        converged_when: a test of (model, step) that ends each level in place of `tol`.

    Raises:
        ValueError: for bad data or options; TypeError for a wrong kind of object. The model is
            then unchanged. After any later error it holds its last accepted parameters.
        InfeasibleError: if nothing satisfies the constraints.

    Warns:
        FitWarning: if the fit did not converge, or its result rests on a safeguard.

    >>> from torchdhem import PoissonMixture
    >>> result = fit(PoissonMixture(2), [0, 1, 2, 1, 48, 50, 52, 50])
    >>> [round(rate, 3) for rate in sorted(result.model.rates.tolist())]
    [1.0, 50.0]
    """
    require_model(model)
    scheduler = copy.deepcopy(as_scheduler(scheduler))
    check_options(m_step, accelerate, tol)
    one_of("init", init, INITS)
    one_of("progress", progress, ("auto", True, False))
    max_steps = MAX_STEPS if max_steps is None else whole_number("max_steps", max_steps, least=0)
    callbacks = [callbacks] if callable(callbacks) else list(callbacks)
    if not all(map(callable, callbacks)):
        raise TypeError(f"callbacks must be functions of (model, step); got {callbacks!r}")

    check_log_dir(log_dir)

    with seeded(seed), contextlib.ExitStack() as stack:
        with working(model), undone_on_error(model):
            source = open_source(model, data, sample_weight, chunk_size, process_group)
            keeper, logger = None, None
            if checkpoint is not None:
                keeper = Checkpoint(
                    checkpoint, model, source, _method(scheduler, m_step, accelerate)
                )
            resumed = keeper is not None and keeper.resumes
            if not resumed and start(Space(model), source, init, seed, scheduler.has_barrier):
                scheduler.finish()
            options: dict[str, Any] = {"tol": tol, "converged_when": converged_when}
            em = DHEM(model, source, scheduler, m_step, accelerate=accelerate, **options)
            history = [] if keeper is None else keeper.attach(em)
            if log_dir is not None:
                logger = source.group.on_first(lambda: Logger(log_dir, em, len(history), resumed))
        if keeper is not None and logger is not None:
            keeper.before_write = logger.flush
        bar = Progress(progress if source.group.rank == 0 else False)
        monitors: list[Any] = [stack.enter_context(m) for m in (bar, logger, keeper) if m]
        warn_of_ignored(model, scheduler)
        status = _run(em, history, max_steps, seed, [*monitors, *callbacks])
        with working(model):
            result = FitResult._of(em, status, history)
        if logger is not None:
            logger.finish(result.summary())
    if not result.converged and tol != 0:
        why = STATUSES[result.status]
        warnings.warn(f"the fit did not converge: {why}", FitWarning, stacklevel=2)
    for sentence in result.safeguards:
        warnings.warn(sentence, FitWarning, stacklevel=2)
    return result


def _method(scheduler: Homotopy, m_step: Any, accelerate: Any) -> dict[str, Any]:
    """The options that a checkpoint's state belongs to."""
    return {
        "scheduler": {"adaptive": scheduler.adaptive, **scheduler.settings()},
        "m_step": m_step if isinstance(m_step, str) else "an optimizer",
        "accelerate": scheduler.adaptive if accelerate == "auto" else accelerate,
    }


def _run(em: DHEM, history: list[Step], max_steps: int, seed: int, watchers: list[Callback]) -> str:
    """Step until the run ends, adding to `history`, and return its status."""
    while True:
        better = None
        if _may_be_on_plateau(em, len(history)):
            with working(em.model):
                better = way_off_plateau(em, seed)
        if better is not None and not em.accelerate:
            return "plateau"
        if len(history) >= max_steps:
            return em.status if em.done and em.status and better is None else "max_steps"
        step = None if better is None else em.jump_to(better)
        if step is None or not step.accepted:
            if em.done:
                return em.status or "converged"
            step = em.step()
        history.append(step)
        for watcher in watchers:
            watcher(em.model, step)


def _may_be_on_plateau(em: DHEM, steps: int) -> bool:
    if em.tol == 0 or em.converged_when is not None or em.scheduler.r < 1:
        return False
    if em.status is None:
        return em.accelerate and steps > 0 and steps % _PLATEAU_STEPS == 0
    return em.status == "converged" and em.done
