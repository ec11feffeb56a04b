"""The training loss of one batch. It reads no value, so it compiles and never waits."""

import math
from typing import TYPE_CHECKING, Any

import torch
from torch import Tensor

from torchdhem.data.fields import Batch, as_field, each_field, to_work
from torchdhem.data.layout import Layout, flat
from torchdhem.data.reader import loader_item, whole_batch
from torchdhem.models.evaluation import evaluate
from torchdhem.models.offsets import for_training, has_sizes
from torchdhem.numerics import option, placed
from torchdhem.ownership import ours

if TYPE_CHECKING:
    from torchdhem.models.base import LatentModel


def loss_of(model: "LatentModel", data: Any, r: Any, xi: Any, n_total: Any, mask: Any) -> Tensor:
    """`LatentModel.loss`, which documents the arguments."""
    device, layout = model.device, ours(model).layout()
    r, xi = option("r", r, device, 1, "(]"), option("xi", xi, device, math.inf, "[)")
    batch, weight, label = read_rows(model, layout, data, mask)
    log_joint = evaluate(model, batch).T  # the softmax is faster with few components first
    logits = log_joint.detach()
    if label is not None:
        components = torch.arange(len(logits), device=device).unsqueeze(1)
        logits = logits.masked_fill((label != components) & (label != -1), -math.inf)
    if has_sizes(model):
        logits = for_training(model, logits, weight, r)
    z = (r * logits).softmax(0)
    rows: Any = z.shape[1]
    if weight is not None:
        z, rows = z * weight.to(z.dtype), weight.to(z.dtype).sum()
    # A family's clamps and comparisons could hide an overflow from the loss and its gradient.
    divisor = -rows if layout.rows is None else _zero_if_finite(layout, batch) - rows
    loss = (z * log_joint.masked_fill(z == 0, 0)).sum() / divisor
    whole = ours(model)._log_prior()  # the terms that count once for all rows
    if isinstance(xi, Tensor) or xi > 0:
        barrier = ours(model).barrier()
        if isinstance(xi, Tensor):  # at 0 the barrier counts for nothing, even if it is −inf
            barrier = torch.where(xi > 0, barrier, 0)
        whole = whole + xi * barrier
    if isinstance(whole, Tensor):
        loss = loss - per_row(whole, n_total, rows).to(loss.dtype)
    return loss


def per_row(whole: Tensor, n_total: Any, rows: float | Tensor) -> Tensor:
    """A term that counts once for all rows, over `n_total`, or else over the batch's own rows."""
    if n_total is None:
        return whole / rows
    return whole / option("n_total", n_total, whole.device, math.inf, "()")


def read_rows(
    model: "LatentModel", layout: Layout, data: Any, mask: Any
) -> tuple[Batch, Tensor | None, Tensor | None]:
    """Flat rows on the model's device, with their weights and labels. Padding has weight 0."""
    batch, weight = whole_batch(loader_item(data), model)
    batch, label = layout.without_label(batch)
    mask = None if mask is None else as_field(mask, "mask")
    leading = layout.leading_shape(batch)
    if mask is not None and layout.rows is None:  # only the mask says what a custom row is
        leading = tuple(mask.shape) if mask.ndim > 1 else leading
    device = model.device
    batch = model.read_batch(
        each_field(lambda field: to_work(field, device), layout.flattened(batch, leading))
    )
    if math.prod(leading) == 0:
        raise ValueError("expected at least 1 row; got 0 rows")

    def column(field: Any, name: str) -> Tensor:
        field = flat(field, leading, (), name)
        return placed(field, device) if isinstance(field, Tensor) else to_work(field, device)

    weight = None if weight is None else column(weight, "sample_weight")
    label = None if label is None else column(label, "label")
    if mask is None:
        return batch, weight, label
    kept = column(mask, "mask").bool()
    first = kept.byte().argmax(0, keepdim=True)

    def unpadded(field: Tensor) -> Tensor:
        """A real row stands in, since a weight of 0 would let NaN into the gradient."""
        spare = field.detach().index_select(0, first)
        return torch.where(kept.view(-1, *[1] * (field.ndim - 1)), field, spare)

    weight = kept if weight is None else weight.masked_fill(~kept, 0)
    return each_field(unpadded, batch), weight, None if label is None else unpadded(label)


def _zero_if_finite(layout: Layout, batch: Batch) -> Tensor:
    """0, or NaN if the batch has a NaN or inf to which the family gives no meaning."""
    sums = []
    for name, field in batch.items() if isinstance(batch, dict) else [("", batch)]:
        field = field.detach().clamp_max(0) if name == layout.unbounded else field.detach()
        if layout.gap_columns:
            allowed = [j in layout.gap_columns for j in range(field.shape[1])]
            gaps = field.isnan() & placed(torch.tensor(allowed, device="cpu"), field.device)
            field = field.masked_fill(gaps, 0)
        sums.append(field.nan_to_num(0, math.inf, math.inf).sum() if layout.gaps else field.sum())
    total = sum(sums[1:], sums[0])
    return total - total
