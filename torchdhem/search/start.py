"""Giving a model its start, from data of any size on any number of ranks."""

from collections.abc import Callable
from typing import TypeVar

import torch
from torch import Tensor
from torch.utils._pytree import tree_map_only

from torchdhem.data.fields import Batch
from torchdhem.data.sampling import Sample
from torchdhem.data.source import Source
from torchdhem.data.survey import SAMPLE_CELLS
from torchdhem.engine.interior import make_startable
from torchdhem.engine.space import Space
from torchdhem.models.evaluation import evaluate
from torchdhem.parameters.module import Values
from torchdhem.search.pool import Pool
from torchdhem.search.portfolio import Search

T = TypeVar("T")
INITS = ("auto", "current", "quick", "search")


def is_untouched(space: Space) -> bool:
    """Whether every free parameter of a built-in family still has its constructor's value."""
    placeholders = space.model._placeholders
    if placeholders is None or placeholders.keys() != space.slots.keys():
        return False
    for name in space.moving:
        raw, domain = space.slots[name]
        first, now = domain.raw(placeholders[name].to(raw.device)).to(raw.dtype), raw.detach()
        if name in space.pins:
            first, now = (domain.hold(value, *space.pins[name]) for value in (first, now))
        if not torch.allclose(domain.natural(now), domain.natural(first), rtol=1e-6, atol=1e-30):
            return False
    return True


def start(space: Space, source: Source, init: str, seed: int, walls: bool) -> bool:
    """Give the model a start that is feasible, with `walls`. Returns whether it was a search."""
    if init == "auto":
        init = "search" if is_untouched(space) else "current"
    if init != "current" and space.parameters:
        generator = torch.Generator().manual_seed(seed)

        def on(sample: Sample) -> Search:
            return Search(space, Pool(space.model, source, sample), walls, generator)

        if init == "quick":
            space.write(on_first_rank(source, lambda: on(source.survey.sample).quick()))
        else:
            _search(space, source, on)
    make_startable(space, walls)
    return init == "search"


def on_first_rank(source: Source, work: Callable[[], T]) -> T:
    """Work on a sample is done once, so that no rounding can make the ranks disagree."""
    if not source.group.distributed:
        return work()
    result, source.odometer.passes = source.group.from_first(
        lambda: (tree_map_only(Tensor, Tensor.cpu, work()), source.odometer.passes)
    )
    return tree_map_only(Tensor, lambda value: value.to(source.device), result)


def _search(space: Space, source: Source, on: Callable[[Sample], Search]) -> None:
    sample, pilot = source.survey.sample, list[Values]()
    if not sample.complete:
        sample, pilot = _resample(space, source, on(sample))
    search = on(sample)
    found = on_first_rank(source, lambda: search.run(pilot))
    if not found:  # every start collapsed, and the fit will say so
        space.write(on_first_rank(source, search.quick))
        return
    best = found[0]
    close = [c for c in found[:3] if c.flaws == best.flaws and c.score > best.score - 50]
    if sample.complete or len(close) == 1:
        space.write(best.values)
        return
    # A sample cannot tell close maxima apart, so all rows decide.
    finals = [(search.trials.climb(c.values, source, 8), space.snapshot()) for c in close]
    space.restore(max(finals, key=lambda final: final[0])[1])


def _resample(space: Space, source: Source, first: Search) -> tuple[Sample, list[Values]]:
    """A sample that does not miss small clusters, and the rough fit, if any, that chose it."""
    sample, k = source.survey.sample, first.pool.components
    pilot = on_first_rank(source, lambda: first.scouts.run([first.quick()], 15))
    if not pilot:
        return sample, []
    space.write(pilot[0].values)
    rows = min(len(sample.weight), max(SAMPLE_CELLS // k, 32 * k))  # moves hold K × rows numbers
    width = space.model.work_width(sample.batch)
    return source.resample(_importance(first.pool, source), rows, width), [pilot[0].values]


def _importance(pool: Pool, source: Source) -> Callable[[Batch], Tensor]:
    """Favours rows that the model's rough fit explains badly, or puts in a small component."""
    log_joint, share = pool.log_joint(), pool.weight / pool.weight.sum()
    rarity = 1 / (len(log_joint) * (log_joint.softmax(0) @ share).clamp_min(1e-9))
    rows = log_joint.logsumexp(0)
    typical = rows.median()
    spread = (rows.clamp_min(rows.quantile(0.01)) - typical).square().mean().sqrt().clamp_min(1e-6)
    certain = 4 * source.survey.rows / len(share)

    def importance(batch: Batch) -> Tensor:
        log_joint = evaluate(pool.model, batch).T
        peak = log_joint.amax(0)
        z = (log_joint - peak).clamp_min_(-60).exp_()
        total = z.sum(0)
        surprise = ((typical - peak - total.log()) / spread).clamp_min(0).square()
        score = 2 + 0.5 * surprise + rarity.to(z.dtype) @ z / total
        return score.double().nan_to_num(certain).clamp_max(max(certain, 4))

    return importance
