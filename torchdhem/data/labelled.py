"""Known components, which travel as one more field while rows are read, hashed and sampled.

They are taken off again before a model sees the rows.
"""

import math

import torch
from torch import Tensor

from torchdhem.data.fields import Batch

UNKNOWN = -1
# Keys that no user's dict has: of the labels, of a lone field, and the prefix of a tuple's fields.
_LABEL, _LONE, _PLACE = "\0label", "\0", "\1"


def as_dict(batch: Batch) -> Batch:
    """A form that has room for more fields, and that `split_label` undoes."""
    if isinstance(batch, tuple):
        return {f"{_PLACE}{i}": field for i, field in enumerate(batch)}
    return batch if isinstance(batch, dict) else {_LONE: batch}


def with_label(batch: Batch, label: Tensor | None) -> Batch:
    return batch if label is None else as_dict(batch) | {_LABEL: label}


def split_label(rows: Batch) -> tuple[Batch, Tensor | None]:
    """What `with_label` was given."""
    if not isinstance(rows, dict):
        return rows, None
    batch = {name: field for name, field in rows.items() if name != _LABEL}
    if f"{_PLACE}0" in batch:
        return tuple(batch[f"{_PLACE}{i}"] for i in range(len(batch))), rows.get(_LABEL)
    return batch.get(_LONE, batch), rows.get(_LABEL)


def ruled_out(label: Tensor, k: int) -> Tensor:
    """(..., K, n) for (..., n) labels: the components to which a row cannot belong."""
    label, components = label.unsqueeze(-2), torch.arange(k, device=label.device).unsqueeze(1)
    return (label != components) & (label != UNKNOWN)


def given_label(log_joint: Tensor, label: Tensor | None) -> Tensor:
    """An (n, K) log-joint that is −inf where a row's label rules a component out."""
    if label is None:
        return log_joint
    return log_joint.masked_fill(ruled_out(label, log_joint.shape[1]).T, -math.inf)
