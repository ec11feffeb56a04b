"""Filling in the missing cells of data of any size."""

from collections.abc import Callable
from typing import TYPE_CHECKING, Any, NamedTuple

import torch
from torch import Tensor

from torchdhem.data.checks import deferred_checks, one_field
from torchdhem.data.fields import to_work
from torchdhem.data.filling import filled_table
from torchdhem.data.reader import Reader, chunk_rows
from torchdhem.data.tables import is_tabular
from torchdhem.numerics import full_precision, placed, tempered_posterior, wide
from torchdhem.ownership import ours

if TYPE_CHECKING:
    from torchdhem.models.base import LatentModel


class Completion(NamedTuple):
    """What a family makes of (N, D) rows with gaps."""

    log_joint: Tensor  # (N, K), of the observed cells
    fill: Callable[[Tensor], Tensor]  # (N, D) guesses, from an (N, K) posterior


def averaged(log_joint: Tensor, means: Tensor) -> Completion:
    """From a (K, N) log-joint, and the (K, D, N) rows that each component expects."""
    return Completion(log_joint.T, lambda posterior: torch.einsum("nk,kdn->nd", posterior, means))


def impute(model: "LatentModel", data: Any, fillable: list[bool]) -> Any:
    layout, names, filled, gaps, seen = ours(model).layout(), ours(model)._table_names, [], [], 0
    try:
        with deferred_checks(), full_precision(model.device):
            for batch, _ in Reader(data, model).batches():
                given = to_work(one_field(layout.without_label(batch)[0]))
                x = model.read_batch(layout.flattened(given, layout.leading_shape(given)))
                filled.append(_filled(model, x, fillable, seen).reshape(given.shape))
                gaps, seen = [given.isnan()], seen + len(x)
    except ValueError as error:
        names.explain(error)
        raise
    if not filled:
        raise ValueError("expected at least 1 batch; got none")
    if is_tabular(data):
        return filled_table(data, filled[0].cpu().numpy(), gaps[0].cpu().numpy(), names, layout)
    return torch.cat(filled)


def _filled(model: "LatentModel", x: Tensor, fillable: list[bool], first_row: int) -> Tensor:
    device, result = model.device, placed(x, model.device).clone()
    allowed = placed(torch.tensor(fillable, device="cpu"), x.device)
    size = chunk_rows(ours(model)._completion_width(), device)
    for start in range(0, len(x), size):
        rows = x[start : start + size]
        model.check_rows(rows.masked_fill(rows.isnan() & allowed, 0), first_row + start)
        room = result[start : start + size]
        # On the host, only the rows that need it. Finding them would wait for a device.
        chosen = room.isnan().any(1) if room.is_cpu else slice(None)
        if len(part := room[chosen]):
            log_joint, fill = ours(model)._completed(wide(part))
            room[chosen] = fill(tempered_posterior(log_joint)).to(x.dtype).where(part.isnan(), part)
    return result
