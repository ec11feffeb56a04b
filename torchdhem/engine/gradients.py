"""Autograd, with zeros for inputs that are not used, and in bounded memory."""

from collections.abc import Sequence

import torch
from torch import Tensor


def gradients_of(value: Tensor, inputs: Sequence[Tensor], again: bool = False) -> list[Tensor]:
    """Those of a scalar, with zeros for inputs that it does not use; `again` keeps its graph."""
    if not value.requires_grad or not inputs:
        return [torch.zeros_like(x) for x in inputs]
    found = torch.autograd.grad(value, inputs, retain_graph=again, materialize_grads=True)
    return [gradient.to_dense() for gradient in found]  # an embedding's may be sparse


def pull_back(output: Tensor, inputs: Sequence[Tensor], rows: Tensor) -> list[Tensor]:
    """The gradients of each of `rows @ output`, with a leading axis for the rows."""
    # Batched, each row may need as much memory as a whole Jacobian.
    batch = max(2**24 // max(len(output) * sum(x.numel() for x in inputs), 1), 1)
    if len(rows) > batch:
        each = [pull_back(output, inputs, part) for part in rows.split(batch)]
        return [torch.cat(gradients) for gradients in zip(*each, strict=True)]
    if 0 < len(rows) <= 6:  # too few for batching to pay
        each = [gradients_of(row @ output, inputs, again=True) for row in rows]
        return [torch.stack(gradients) for gradients in zip(*each, strict=True)]
    found: Sequence[Tensor | None] = [None] * len(inputs)
    if output.requires_grad:
        found = torch.autograd.grad(
            output, inputs, rows, retain_graph=True, allow_unused=True, is_grads_batched=True
        )
    pairs = zip(found, inputs, strict=True)
    return [x.new_zeros(len(rows), *x.shape) if g is None else g for g, x in pairs]
