"""All problems climb together. One that meets a constraint or a safeguard then goes on alone."""

import collections
import copy
import itertools
import math
import warnings
from collections.abc import Iterator
from typing import Any

import torch

from torchdhem.data.source import Source
from torchdhem.engine.climb import Pace
from torchdhem.engine.context import open_source, open_space, require_model, seeded, working
from torchdhem.engine.dhem import check_options
from torchdhem.engine.host import host_copy
from torchdhem.engine.solver.entry import make_startable
from torchdhem.engine.space import Space
from torchdhem.engine.status import Ending
from torchdhem.engine.stopping import DEFAULT_TOL, Creep
from torchdhem.errors import FitWarning, whole_number
from torchdhem.fitting.fit import MAX_STEPS
from torchdhem.fitting.many.climb import Ends, climb
from torchdhem.fitting.many.gaussian import clear_of_floor
from torchdhem.fitting.many.problems import Problems, check_problems, read_problems
from torchdhem.fitting.many.result import ManyResult
from torchdhem.fitting.many.stack import bare_space, needs_own_pass
from torchdhem.fitting.many.starts import stacked_start
from torchdhem.fitting.options import Options
from torchdhem.fitting.run import Outset, Run
from torchdhem.models.base import LatentModel, cautions_of
from torchdhem.models.closed_form import ClosedFormModel
from torchdhem.models.gaussian.frame import Floor
from torchdhem.models.offsets import has_sizes
from torchdhem.ownership import ours
from torchdhem.parameters.theta import Theta
from torchdhem.search.relabel import relabelled
from torchdhem.search.start import assigned_parameters, is_started, quick_start

_STACK_NUMBERS = 2**23  # about the most working numbers of the problems that climb together
_PLAIN_STEPS = 3  # before any jump: the fewest that can show a problem to have settled
_NAMED = 8  # problems in a warning


def fit_many(
    model: LatentModel,
    data: Any,
    mask: Any = None,
    *,
    tol: float | None = None,
    max_steps: int | None = None,
    seed: int = 0,
) -> ManyResult:
    """Fit B independent problems at once, each from one start and under the model's constraints.

    For each problem b it maximises

        Σᵢ wᵢ · log p(xᵢ | θ)   over the rows i of problem b,

    with parameters θ of its own, and with no search or annealing. The problems climb as one batch.
    One in which a constraint or a safeguard binds is fitted alone, as are all those of a model with
    a prior or with no closed form.

    Args:
        model: the template, which is not changed. Its assigned parameters start every problem.
        data: (B, N, ...), or a tuple or dict of such fields. A field "sample_weight" is (B, N).
        mask: (B, N), and False for padding, whatever that holds.
        tol: a problem stops when less than this is left to gain per row; by default 1e-10, or
            when it only creeps.
        max_steps: the most steps of a climb; by default 20,000.
        seed: decides the starts.

    Returns:
        The estimates and log-likelihoods of all problems. Indexing it gives one problem's model.

    Raises:
        ValueError: for bad options, data of the wrong shape, or a value that the model cannot take.
        TypeError: for a wrong kind of object.
        InfeasibleError: if nothing satisfies the constraints.

    Warns:
        FitWarning: naming the problems that did not converge, rest on a safeguard, or could not be
            fitted, as one with too few rows cannot.

    Examples:
        >>> import torchdhem as dh
        >>> counts = [[1, 2, 3], [10, 20, -1]]
        >>> mask = [[True, True, True], [True, True, False]]
        >>> dh.fit_many(dh.PoissonMixture(1), counts, mask).estimates()["rates"].round().tolist()
        [[2.0], [15.0]]
    """
    require_model(model)
    if has_sizes(model):
        raise ValueError("fit_many does not support ClusterSizes; call fit for each problem")
    check_options("auto", True, tol)
    creep = Creep.cheap(Space(host_copy(model))) if tol is None else None
    tol = DEFAULT_TOL if tol is None else float(tol)
    max_steps = MAX_STEPS if max_steps is None else whole_number("max_steps", max_steps, least=0)
    options = Options(auto=False, tol=tol, creep=creep, max_steps=max_steps, seed=seed)
    with torch.inference_mode(False):
        template = copy.deepcopy(model)
    with seeded(seed), working(template):
        problems = read_problems(template, data, mask)
        check_problems(template, problems)
        fits = _Fits(template, problems, options)
        fits.run()
    for trouble, found in fits.troubles.items():
        named = ", ".join(map(str, sorted(found)[:_NAMED])) + ", ..." * (len(found) > _NAMED)
        message = f"in {len(found)} of {len(fits.converged)} problems ({named}): {trouble}"
        warnings.warn(message, FitWarning, stacklevel=2)
    return ManyResult(template, fits.raw, fits.log_likelihood, fits.converged)


class _Fits:
    """The answers so far. Until it has one, a problem holds the template's feasible values."""

    def __init__(self, model: LatentModel, problems: Problems, options: Options) -> None:
        self.model, self.problems, self.options = model, problems, options
        space, count = Space(host_copy(model)), len(problems.weight)
        self.kept, origin = assigned_parameters(space), make_startable(space, space.read(), True)
        self.raw = {n: v.expand(count, *v.shape).clone() for n, v in space.raw(origin).items()}
        self.log_likelihood = torch.full((count,), math.nan, dtype=torch.float64, device="cpu")
        self.converged = torch.zeros(count, dtype=torch.bool, device="cpu")
        self.troubles: dict[str, list[int]] = collections.defaultdict(list)

    def run(self) -> None:
        starts: dict[int, Theta | None] = dict.fromkeys(range(len(self.converged)))
        for space, ends in self._together():
            clear = self._clear(space, ends)
            theta = ends.theta
            if space.feasible:
                named = [relabelled(space, member) for member in theta.members()]
                starts |= {i: t for i, t, c in zip(ends.problems, named, clear, strict=True) if c}
                theta = Theta.stack([space.stored(member) for member in named])
                pairs = zip(clear, theta.members(), strict=True)
                clear = [
                    c and not space.equalities and member in space.feasible for c, member in pairs
                ]
            self._keep(space, ends._replace(theta=theta), clear)
            for i in itertools.compress(ends.problems, clear):
                del starts[i]
        for i, start in starts.items():
            try:
                self._alone(i, start)
            except ValueError as error:
                self.troubles[f"no fit was possible: {error}"].append(i)

    def _open(self, i: int) -> tuple[Space, Source]:
        source = open_source(self.model, *self.problems.alone(i))
        return open_space(self.model, source), source

    def _together(self) -> Iterator[tuple[Space, Ends]]:
        """The maxima without constraints or safeguards, as far as a stack can find them."""
        rows, options = self.problems.weight.count_nonzero(1), self.options
        ids = (rows >= ours(self.model).layout().least_rows).nonzero()[:, 0].tolist()
        if not (ids and isinstance(self.model, ClosedFormModel)):
            return
        try:
            space, source = self._open(ids[0])
        except ValueError:  # the family refuses this problem, and may take the others
            return
        if space.parts.closed_form is None or space.parts.prior or not space.moving:
            return
        width = space.model.work_width(source.survey.sample.batch) + source.row_width**2 // 2
        size = max(_STACK_NUMBERS // (width * self.problems.weight.shape[1]), 1)
        bare = bare_space(space, source)
        pace = Pace(options.tol, accelerate=True, patience=_PLAIN_STEPS, creep=options.creep)
        for group in (ids[first : first + size] for first in range(0, len(ids), size)):
            problems = self.problems.select(group)
            try:
                if needs_own_pass(space) and not ours(self.model).layout().gaps:
                    theta = Theta.stack([Theta(self._start(*self._open(i), False)) for i in group])
                else:
                    theta = stacked_start(bare, source, problems, options.seed, self.kept)
                found = list(climb(bare, source, problems, theta, pace, options.max_steps))
            except (RuntimeError, ValueError):  # as where `torch.vmap` meets a branch on a value
                return
            for ends in found:
                yield space, ends._replace(problems=[group[i] for i in ends.problems])

    def _clear(self, space: Space, ends: Ends) -> list[bool]:
        """Which of these maxima are clear of their own problem's safeguard."""
        guard, theta = space.parts.safeguard, ends.theta
        clear = [True] * len(ends.problems)
        if isinstance(guard, Floor):
            clear = clear_of_floor(guard, theta, self.problems.select(ends.problems).batch)
        if guard is None or type(guard) is Floor:  # only another kind needs each problem's survey
            return clear
        owns = zip(clear, (self._open(i)[0] for i in ends.problems), theta.members(), strict=True)
        return [c and not (own.confined(t, False)[1] or own.safeguards(t)) for c, own, t in owns]

    def _start(self, space: Space, source: Source, constrained: bool) -> Theta:
        if is_started(space, self.kept):
            return space.read()
        return quick_start(space, source, self.options.seed, constrained, self.kept)

    def _alone(self, i: int, start: Theta | None) -> None:
        space, source = self._open(i)
        if start is None:
            outset = Outset(self._start(space, source, True), "direct")
        else:
            outset = Outset(start, "direct", at_end=True, searched=True)
        run = Run(space, source, self.options, outset)
        collections.deque(run.steps(), maxlen=0)
        converged = run.ending is Ending.SETTLED and run.reached_maximum()
        theta = Theta.stack([space.from_raw(space.raw(run.theta))])
        self._keep(space, Ends([i], theta, [run.climb.here.log_likelihood], converged), [True])
        for sentence in space.safeguards(run.theta):
            self.troubles[sentence].append(i)

    def _keep(self, space: Space, ends: Ends, kept: list[bool]) -> None:
        ids, mask = [*itertools.compress(ends.problems, kept)], torch.tensor(kept, device="cpu")
        for name, value in space.raw(ends.theta).items():
            self.raw[name][ids] = value[mask]
        self.log_likelihood[ids] = self.log_likelihood.new_tensor(ends.log_likelihood)[mask]
        self.converged[ids] = ends.converged
        free = space.coordinates(space.read())
        for i, theta in itertools.compress(
            zip(ends.problems, ends.theta.members(), strict=True), kept
        ):
            for sentence in cautions_of(space.model, theta, free):
                self.troubles[sentence].append(i)
        if ids and not ends.converged and self.options.tol > 0:
            self.troubles["the fit did not converge"] += ids
