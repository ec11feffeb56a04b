"""The units of the raw parameters, without which quasi-Newton steps would depend on the data's."""

import torch
from torch import Tensor

from torchdhem.data.fields import as_matrix, each_field, take
from torchdhem.data.source import Source
from torchdhem.engine.gradients import gradients_of
from torchdhem.engine.solver.centring import Centring
from torchdhem.engine.space import Space
from torchdhem.models.evaluation import evaluate
from torchdhem.parameters.domains import Domain
from torchdhem.parameters.theta import Theta

_ROWS, _PROBES = 512, 6  # few, since the units need only be right within `_HARMLESS`
_HARMLESS = 30.0  # information within this factor of 1 is left for the iteration to learn


def stiffness(space: Space, source: Source, theta: Theta) -> Tensor | None:
    """Roughly the information per row about each entry of `space.flat(θ)`, where it is far from 1.

    Logarithms and logits have no units, so a model with nothing else gets None. For the rest it is
    the mean squared score of a row, from gradients of the rows' sum under random signs.
    """
    real = [type(space.slots[name].domain) is Domain for name in space.moving]
    if not any(real):
        return None
    batch = take(source.survey.sample.batch, slice(_ROWS))  # the same on every rank
    batch = each_field(lambda field: field.to(dtype=source.dtype, copy=True), batch)
    generator = torch.Generator().manual_seed(0)
    with torch.enable_grad():
        tracked, leaves = space.tracked(theta)
        with space.model.at(tracked):
            rows = evaluate(space.model, batch).logsumexp(-1)
        signs = torch.randn(_PROBES, len(rows), generator=generator, device="cpu").sign().to(rows)
        centring, total = Centring(space), torch.zeros_like(space.flat(theta))
        for sign in signs:
            gradients = gradients_of(sign @ rows, leaves, again=True)
            total += centring.gradient(torch.cat([g.flatten() for g in gradients]).double()) ** 2
    squares = space.unflatten(total).values()
    reach, parts = _reach(as_matrix(batch)), []
    for raw, square, has_units in zip(leaves, squares, real, strict=True):
        # A dead unit has no information either, and must not be sent off to infinity.
        least = raw.detach().double().abs().max().clamp_min(reach) ** -2 / _HARMLESS
        found = (square / signs.numel()).nan_to_num(1, 1).maximum(least).flatten()
        parts.append(found / found.clamp(1 / _HARMLESS, _HARMLESS) if has_units else found**0)
    return torch.cat(parts)


def _reach(cells: Tensor) -> float:
    """How large a parameter the data's units can explain: a location, or a slope."""
    sizes = cells.nan_to_num(0, 0, 0).abs().amax(0)
    sizes = torch.cat([sizes[sizes > 0], sizes.new_ones(1)])
    return (sizes.max() / sizes.min()).item()
