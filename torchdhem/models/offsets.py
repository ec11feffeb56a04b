"""The offsets that a model under `ClusterSizes` adds to its log-joint, and keeps as a buffer."""

from typing import TYPE_CHECKING, Any

import torch
from torch import Tensor, nn

from torchdhem.constraints.sizes import ClusterSizes, SizeBounds
from torchdhem.numerics import placed
from torchdhem.ownership import RESERVED

if TYPE_CHECKING:
    from torchdhem.models.base import LatentModel

OFFSETS = RESERVED + "size_offsets"  # which is empty until the number of components is known


def has_sizes(model: "LatentModel") -> bool:
    return any(isinstance(constraint, ClusterSizes) for constraint in model.constraints)


def kept_offsets(model: nn.Module) -> Tensor | None:
    found = model._buffers.get(OFFSETS)
    return found if found is not None and len(found) else None


def keep_offsets(model: "LatentModel", offsets: Tensor) -> None:
    held = kept_offsets(model)
    if held is None or held.shape != offsets.shape:
        with torch.inference_mode(False):
            held = next(model.parameters()).detach().new_zeros(offsets.shape)
        model._buffers[OFFSETS] = held
    held.copy_(placed(offsets, held.device, held.dtype))


def make_room(model: "LatentModel", state: dict[str, Any], prefix: str, *_: Any) -> None:
    """Before a state is loaded, which may know the number of components, or not yet."""
    given, held = state.get(prefix + OFFSETS), kept_offsets(model)
    if given is not None and (held is None or not len(given)):
        keep_offsets(model, torch.zeros_like(given))


def with_offsets(model: "LatentModel", log_joint: Tensor) -> Tensor:
    """(N, K) logits of the posterior."""
    held = kept_offsets(model)
    return log_joint if held is None else log_joint + held.to(log_joint.dtype)


def for_training(model: "LatentModel", logits: Tensor, weight: Tensor | None, r: Any) -> Tensor:
    """A batch's detached (K, N) logits with the offsets, which move on in training mode."""
    held = kept_offsets(model)
    work = logits.to(torch.promote_types(logits.dtype, torch.float32))
    offsets = work.new_zeros(len(work)) if held is None else held.to(work.dtype)
    if model.training:
        bounds = SizeBounds.of(model.constraints, len(work))
        bounds = bounds if torch.compiler.is_compiling() else bounds.checked()
        share = torch.ones_like(work[0]) if weight is None else weight.detach().to(work.dtype)
        share, work = share / share.sum(), work - work.amax(0)

        def shares(trial: Tensor) -> Tensor:
            return ((r * (work + trial[:, None])).softmax(0) * share).sum(1)

        offsets, kept = bounds.carried(offsets, shares, 1 / share.square().sum(), r)
        keep_offsets(model, kept.detach())
    return logits + offsets[:, None].to(logits.dtype)
