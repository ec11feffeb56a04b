"""The one call: start, iterate, watch, and report."""

import collections
import contextlib
import functools
import math
import os
import warnings
from collections.abc import Callable, Iterable
from typing import Any, Literal, TypeVar

from torchdhem.board.writer import check_log_dir
from torchdhem.data.group import Group
from torchdhem.data.source import Source
from torchdhem.engine.context import open_source, open_space, require_model, seeded, working
from torchdhem.engine.dhem import ConvergedWhen, check_options, warn_of_ignored
from torchdhem.engine.estep import expect
from torchdhem.engine.path import path_of
from torchdhem.engine.ranks import (
    agreed_test,
    collective,
    first_rank_path,
    require_same_options,
    shard_of,
)
from torchdhem.engine.renaming import Renaming
from torchdhem.engine.solver.entry import make_startable
from torchdhem.engine.solver.mstep import MakeOptimizer
from torchdhem.engine.stopping import Creep, default_tol
from torchdhem.errors import FitWarning, number_in, one_of, whole_number
from torchdhem.fitting.checkpoint import Checkpoint
from torchdhem.fitting.inputs import Inputs
from torchdhem.fitting.job import Job
from torchdhem.fitting.loop import Callback, Deadline, Monitor, follow
from torchdhem.fitting.options import Options
from torchdhem.fitting.plan import search
from torchdhem.fitting.progress import Progress
from torchdhem.fitting.tensorboard import Logger
from torchdhem.fitting.validation import Validation
from torchdhem.homotopy import Scheduler, as_scheduler
from torchdhem.models.base import LatentModel
from torchdhem.result import FitResult
from torchdhem.search.start import INITS

Model = TypeVar("Model", bound=LatentModel)
MAX_STEPS = 20_000


@collective
def initialize(
    model: Model,
    data: Any,
    init: str = "quick",
    seed: int = 0,
    *,
    sample_weight: Any = None,
    process_group: Any = None,
    labels: Any = None,
    transform: Callable[[Any], Any] | None = None,
) -> Model:
    """Give a model a strictly feasible start, in place, and return it.

    `fit` makes its own start. This one is for `DHEM`, or for a training loop of your own.

    Args:
        model: any `LatentModel`.
        data: N rows, in any form that `fit` takes.
        init: "quick" for one start from the data, "search" for the best of many, "current" to only
            move the model's own parameters inside, or "auto" to choose as `fit` does.
        seed: decides the start. The global random state is left alone.
        sample_weight: (N,) frequency weights.
        process_group: a `torch.distributed` group, each of whose ranks passes its own shard.
        labels: (N,) known components, and −1 where unknown; or the name of a field that has them.
        transform: a function from each batch to the model's data, as in `fit`.

    Returns:
        The model that was passed.

    Raises:
        ValueError: for bad data or options. The model is then unchanged.
        TypeError: for a wrong kind of object.
        InfeasibleError: if nothing satisfies the constraints.

    Examples:
        >>> import torchdhem as dh
        >>> x = [0.0, 0.2, 0.4, 0.6, 9.0, 9.2, 9.4, 9.6]
        >>> model = dh.initialize(dh.GaussianMixture(2, 1), x)
        >>> sorted(round(mean, 1) for mean in model.means.flatten().tolist())
        [0.3, 9.3]
    """
    require_model(model)
    one_of("init", init, INITS)
    require_same_options(process_group, init=init)
    seed = Group(process_group).from_first(lambda: seed)
    with seeded(seed), working(model), Renaming(model):
        source = _open(model, data, sample_weight, None, process_group, labels, transform)
        space = open_space(model, source)
        job = Job(space, source, Options(init=init, seed=seed))
        collections.deque(job.steps(search(job)), maxlen=0)
        theta = make_startable(space, job.start(), True)
        if space.sizes is not None:
            expect(space, source, theta)  # which finds the offsets
        space.write(theta)
    return model


@collective
def fit(
    model: LatentModel,
    data: Any,
    *,
    scheduler: Scheduler | str = "auto",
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
    converged_when: ConvergedWhen | None = None,
    max_seconds: float | None = None,
    validation: Any = None,
    labels: Any = None,
    transform: Callable[[Any], Any] | None = None,
    to_beat: float | None = None,
) -> FitResult:
    """Fit a model in place, by maximum likelihood under its constraints.

    It chooses a start, and from there takes steps of dual-homotopy EM to maximise

        l(θ) = Σᵢ wᵢ · log p(xᵢ | θ)   while every slack stays positive,

    where wᵢ is the weight of row i. A model with a prior adds the prior's logarithm to l.

    Args:
        model: any `LatentModel`.
        data: N rows, as a tensor, array, memmap, sparse matrix, list, DataFrame, Series or
            `Dataset`; a tuple or dict of fields; or a `DataLoader` or other re-iterable of batches.
        scheduler: "auto" is the adaptive rules, from whichever start and first r do best; on a
            large problem it anneals on mini-batches first. Else "em", "daem", "barrier", "dhem",
            "adaptive", or any `Scheduler`, which is copied.
        m_step: "auto" (the model's own, else L-BFGS), "lbfgs", or a function from parameters to
            a torch optimizer.
        init: "current", "quick" (one start from the data) or "search" (many, at any size). "auto"
            searches, in proportion to the problem, if a built-in model still has its constructor's
            values. Else it keeps the assigned parameters and, under `scheduler="auto"`, starts the
            rest from the data. A `FixedHomotopy` that anneals, or a `Scheduler` of your own, gets
            "quick" in place of that search.
        accelerate: whether to try jumps at the last r. "auto" is on under the adaptive rules.
        sample_weight: (N,) frequency weights. A loader gives them as a field "sample_weight".
        tol: stop when less than this is left to gain in log-likelihood per row; 0 runs all of
            `max_steps`. By default 1e-10 on small data. On large it is at most p / (10 n) for p
            free parameters and n rows, kept between 1e-10 and 0.05. The default also ends a fit
            that only creeps.
        max_steps: the most steps of the returned run, rejected ones included; by default 20,000.
            It does not limit the search.
        chunk_size: rows worked on at once; by default what suits the device.
        seed: decides the starts. The global random state is left alone.
        callbacks: each is called with `(model, step)` after every step of the history.
        log_dir: a directory for TensorBoard, or a `SummaryWriter`.
        progress: whether to show a bar. "auto" shows one in a terminal or notebook, after a second.
        checkpoint: a file that is written as the fit goes, and resumed from if it exists.
        process_group: a `torch.distributed` group, each of whose ranks passes its own shard.
        converged_when: a test of `(model, step)` that ends each level in place of `tol`.
        max_seconds: stop by then, with the best parameters so far. A seed need then not repeat.
            The first pass over the data and the last are not cut short.
        validation: held-out rows, in any form that `data` can take. They steer nothing.
        labels: (N,) known components, and −1 where unknown; or the name of a field that has them.
            A labelled row contributes log p(x, z = label). A built-in family takes a field "label".
        transform: a function from each batch to the model's data. It runs without gradients or
            dropout, once for each pass over all rows. A single pass does if its outputs are at most
            65,536 rows and 2²⁴ numbers.
        to_beat: a log-likelihood below which the result is of little interest, as in `select`.
            On small data, a search whose best starts end far below it is cut short.

    Returns:
        The log-likelihood, status and history of the fit, with the model as its `model`.

    Raises:
        ValueError: for bad data or options. The model is then unchanged. After any later error it
            holds its last accepted parameters, and after Ctrl-C in a search the best feasible
            candidate so far.
        TypeError: for a wrong kind of object. The model is then unchanged.
        InfeasibleError: if nothing satisfies the constraints.

    Warns:
        FitWarning: if the fit did not converge (with `tol=0`, only if it ran out of time), its
            result rests on a safeguard, or the scheduler ignores the model's inequalities.

    Examples:
        >>> import torchdhem as dh
        >>> counts = [0, 1, 2, 1, 48, 50, 52, 50]
        >>> result = dh.fit(dh.PoissonMixture(2), counts)
        >>> result.status, sorted(round(rate, 3) for rate in result.model.rates.tolist())
        ('converged', [1.0, 50.0])

        Under a constraint that binds, the maximum is on its boundary:

        >>> model = dh.PoissonMixture(2, [dh.constraints.GreaterThan("rates", 2.0)])
        >>> result = dh.fit(model, counts, init="quick")
        >>> sorted(round(rate, 3) for rate in model.rates.tolist())
        [2.0, 50.0]
    """
    group, seconds = Group(process_group), math.inf if max_seconds is None else max_seconds
    seconds = number_in("max_seconds", seconds, 0, math.inf, "(]")
    deadline = Deadline(min(group.gather(lambda: seconds)))
    require_model(model)
    path = as_scheduler(scheduler)
    check_options(m_step, accelerate, tol)
    one_of("init", init, INITS)
    one_of("progress", progress, ("auto", True, False))
    max_steps = MAX_STEPS if max_steps is None else whole_number("max_steps", max_steps, least=0)
    callbacks = [callbacks] if callable(callbacks) else list(callbacks)
    if not all(map(callable, callbacks)):
        raise TypeError(f"callbacks must be functions of (model, step); got {callbacks!r}")
    check_log_dir(log_dir)
    bar = -math.inf if to_beat is None else number_in("to_beat", to_beat, -math.inf, math.inf)
    method = {"scheduler": scheduler, "m_step": m_step, "init": init, "accelerate": accelerate}
    require_same_options(process_group, **method, tol=tol, max_steps=max_steps, to_beat=to_beat)
    seed, validation = group.from_first(lambda: seed), shard_of(process_group, validation)
    checkpoint = first_rank_path(process_group, "checkpoint", checkpoint)
    converged_when = agreed_test(process_group, converged_when)

    with seeded(seed), Renaming(model), contextlib.ExitStack() as stack:
        with working(model):
            source = _open(model, data, sample_weight, chunk_size, process_group, labels, transform)
            space = open_space(model, source)
            space.due, held_out = deadline.due, None
            if validation is not None:
                field = labels if isinstance(labels, str) else None
                inputs = {"labels": field, "transform": transform, "batch_size": chunk_size}
                held_out = Validation(model, validation, process_group, **inputs)
            watched = bool(callbacks) or log_dir is not None or checkpoint is not None
            options = Options(
                path,
                auto=scheduler == "auto",
                m_step=m_step,
                init=init,
                accelerate=path_of(path).adaptive if accelerate == "auto" else accelerate,
                tol=default_tol(space, source) if tol is None else float(tol),
                creep=Creep.of(space, source) if tol is None else None,
                max_steps=max_steps,
                seed=seed,
                converged_when=converged_when,
                to_beat=bar,
                watched=group.any(watched),
            )
            job = Job(space, source, options)
            monitors = _monitors(job, source, progress, log_dir, checkpoint, held_out, tol is None)
        for monitor in monitors:
            stack.callback(monitor.close)
        warn_of_ignored(model, path)
        run, ending = follow(job, monitors, callbacks, deadline)
        with working(model):
            score = held_out.log_likelihood(run.theta) if held_out else None
            result = FitResult._of(run.climb, ending, run.history, score)
            for monitor in monitors:
                monitor.finish(result)
    if not result.converged and (tol != 0 or result.status == "max_seconds"):
        warnings.warn(f"the fit did not converge: {result._why}", FitWarning, stacklevel=3)
    for sentence in (*result.safeguards, *result._cautions):
        warnings.warn(sentence, FitWarning, stacklevel=3)
    return result


def _open(
    model: LatentModel,
    data: Any,
    sample_weight: Any,
    chunk_size: int | None,
    process_group: Any,
    labels: Any,
    transform: Any,
) -> Source:
    read = functools.partial(Inputs, labels=labels, transform=transform, batch_size=chunk_size)
    source = open_source(model, data, sample_weight, chunk_size, process_group, read)
    return source.in_reserve() if source.group.any(transform is not None) else source


def _monitors(
    job: Job,
    source: Source,
    progress: bool | Literal["auto"],
    log_dir: Any,
    checkpoint: str | os.PathLike[str] | None,
    held_out: Validation | None,
    default_tol: bool,
) -> list[Monitor]:
    """They take up a checkpoint, if there is one, and only the first rank's write anything."""
    keeper = None if checkpoint is None else Checkpoint(checkpoint, job, default_tol)
    monitors: list[Monitor] = [Progress(job, progress if source.group.rank == 0 else False)]
    if source.group.from_first(lambda: log_dir is not None):
        logger = Logger(log_dir, job, held_out, resumed=keeper is not None and keeper.resumed)
        monitors.append(logger)
        if keeper is not None:
            keeper.before_write = logger.flush
    return monitors if keeper is None else [*monitors, keeper]
