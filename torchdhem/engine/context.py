"""The conditions under which the engine works, whatever the caller's are."""

from collections.abc import Callable, Iterator
from contextlib import contextmanager
from typing import Any

import torch
from torch import nn

from torchdhem.data.group import Group
from torchdhem.data.names import Matcher
from torchdhem.data.reader import Reader
from torchdhem.data.source import Odometer, Source
from torchdhem.data.survey import survey
from torchdhem.engine.host import host_copy
from torchdhem.engine.ranks import require_same_model
from torchdhem.engine.renaming import Renaming
from torchdhem.engine.space import Space
from torchdhem.errors import whole_number
from torchdhem.models.base import LatentModel, parts_of
from torchdhem.numerics import autocast_noted, full_precision
from torchdhem.ownership import ours


def require_model(model: object) -> None:
    """Refuse anything else, and thaw parameters that were made under `inference_mode`."""
    if not isinstance(model, LatentModel):
        raise TypeError(f"model must be a LatentModel; got {type(model).__name__}")
    if any(vars(module).get("_is_fsdp_managed_module") for module in model.modules()):
        raise ValueError(
            f"{type(model).__name__} is sharded by FSDP, and must hold its parameters whole; "
            "leave it out of the sharding, with ignored_params or ignored_states"
        )
    with torch.inference_mode(False):
        for module in model.modules():
            for name, raw in list(module.named_parameters(recurse=False)):
                if raw.is_inference():
                    module.register_parameter(name, nn.Parameter(raw.clone(), raw.requires_grad))
            for name, buffer in list(module.named_buffers(recurse=False)):
                if buffer.is_inference():
                    setattr(module, name, buffer.clone())


@contextmanager
def working(model: LatentModel) -> Iterator[None]:
    """Full precision, autograd on request, and no dropout or batch-norm updates."""
    training = [module for module in model.modules() if module.training]
    for module in training:
        module.__dict__["training"] = False
    try:
        with (
            torch.inference_mode(False),
            torch.set_grad_enabled(False),
            autocast_noted(model.device),
            full_precision(model.device),
        ):
            yield
    finally:
        for module in training:
            module.__dict__["training"] = True


@contextmanager
def seeded(seed: int) -> Iterator[None]:
    """Seed what draws on the global generator, such as a shuffling loader, and put it back."""
    state = torch.get_rng_state()
    torch.default_generator.manual_seed(whole_number("seed", seed, least=0))
    try:
        yield
    finally:
        torch.set_rng_state(state)


def open_source(
    model: LatentModel,
    data: Any,
    sample_weight: Any = None,
    chunk_size: int | None = None,
    process_group: Any = None,
    read: Callable[..., Reader] = Reader,
) -> Source:
    """Survey the data for a fit. All ranks then take rank 0's model."""
    layout = ours(model).layout()
    source = survey_source(
        model, data, layout.least_rows, sample_weight, chunk_size, process_group, read
    )
    share_model(model, source.group)
    return source.collapsed() if layout.discrete else source


def open_space(model: LatentModel, source: Source) -> Space:
    """The space of a run on this source, which then follows the model to its device."""
    on_host = host_copy(model)
    space = Space(on_host, parts_of(on_host, source.survey), owner=model)
    space.attach(source)
    return space


def survey_source(
    model: LatentModel,
    data: Any,
    least_rows: int,
    sample_weight: Any = None,
    chunk_size: int | None = None,
    process_group: Any = None,
    read: Callable[..., Reader] = Reader,
) -> Source:
    """Check every row, in one pass."""
    if chunk_size is not None:
        whole_number("chunk_size", chunk_size)
    group = Group(process_group)
    renaming = Renaming.pending(model)
    matcher = Matcher(ours(model)._table_names) if renaming is None else renaming.matcher
    reader = group.each(lambda: read(data, model, sample_weight, group.distributed, matcher))
    try:
        found, rows = survey(reader, group, least_rows, chunk_size)
    except ValueError as error:
        matcher.names.explain(error)
        raise
    if renaming is not None:
        renaming.adopt(group)
    return Source(reader, found, rows, model.device, group, chunk_size, Odometer(passes=1))


def share_model(model: LatentModel, group: Group) -> None:
    """Give every rank the parameters and buffers of rank 0."""
    if group.distributed:
        require_same_model(model, group)
        state = group.from_first(lambda: {k: v.cpu() for k, v in model.state_dict().items()})
        group.each(lambda: model.load_state_dict(state))
