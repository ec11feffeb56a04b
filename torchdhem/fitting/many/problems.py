"""The rows of B problems, padded to one length."""

from typing import Any, NamedTuple

import numpy as np
import torch
from torch import Tensor

from torchdhem.data.checks import deferred_checks, require_weights
from torchdhem.data.fields import Batch, as_field, each_field, fields_of, take, to_work
from torchdhem.data.layout import flat
from torchdhem.data.reader import whole_batch
from torchdhem.data.source import HOST
from torchdhem.data.sparse import SparseRows
from torchdhem.models.base import LatentModel
from torchdhem.numerics import placed
from torchdhem.ownership import ours


class Problems(NamedTuple):
    batch: Batch  # each field is (B, N, ...)
    weight: Tensor  # (B, N), and 0 for padding

    def select(self, members: Any) -> "Problems":
        return Problems(take(self.batch, members), self.weight[members])

    def alone(self, i: int) -> tuple[Batch, Tensor]:
        """One problem's own rows, and their weights."""
        kept = self.weight[i] > 0
        return take(take(self.batch, i), kept), self.weight[i][kept]

    def to(self, device: torch.device) -> "Problems":
        """In the widest dtype there."""
        batch = each_field(lambda field: placed(field, device, torch.float64), self.batch)
        return Problems(batch, placed(self.weight, device))


def _dense(field: Any) -> Any:
    return np.asarray(field) if isinstance(field, SparseRows) else field


def read_problems(model: LatentModel, data: Any, mask: Any) -> Problems:
    """On the host, with padding replaced by something that the model can take. No value is read."""
    (batch, weight), layout = whole_batch(data, model), ours(model).layout()
    batch, weight = each_field(_dense, batch), _dense(weight)
    shapes = [tuple(field.shape) for field in fields_of(batch)]
    leading = shapes[0][:2]
    if len(leading) < 2 or 0 in leading or any(shape[:2] != leading for shape in shapes):
        got = ", ".join(map(str, shapes))
        raise ValueError(f"expected data of shape (B, N, ...), for B problems of N rows; got {got}")

    def on_host(field: Any) -> Tensor:
        return to_work(field, HOST).detach()

    def table(field: Any, name: str) -> Tensor:
        return (
            on_host(flat(_dense(as_field(field, name)), leading, (), name)).double().view(leading)
        )

    weight = table(torch.ones(leading, device=HOST) if weight is None else weight, "sample_weight")
    weight = weight if mask is None else weight.masked_fill(table(mask, "mask") == 0, 0)
    kept, first = weight != 0, (weight != 0).byte().argmax(1)

    def unpadded(field: Tensor) -> Tensor:
        field = field.unflatten(0, leading)
        own = field[torch.arange(len(first), device=HOST), first].unsqueeze(1)
        spare = torch.nan if layout.gaps else own
        return torch.where(kept.view(*leading, *[1] * (field.ndim - 2)), field, spare)

    rows = model.read_batch(each_field(on_host, layout.flattened(batch, leading)))
    return Problems(each_field(unpadded, rows), weight)


def check_problems(model: LatentModel, problems: Problems) -> None:
    """Refuse a value that the model cannot take, and say in which problem it is."""

    def check(members: Any) -> None:
        batch, weight = problems.select(members)
        with deferred_checks():
            require_weights(weight.flatten(), 0)
            model.check_rows(each_field(lambda field: field.flatten(0, 1), batch), 0)

    present = (problems.weight != 0).any(1).nonzero()[:, 0].tolist()
    try:
        check(present)
    except ValueError:
        for i in present:
            try:
                check([i])
            except ValueError as error:
                raise ValueError(f"in problem {i}: {error}") from None
        raise
