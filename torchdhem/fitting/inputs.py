"""Reading the data of a fit, with its labels and through its transform."""

import math
from collections.abc import Iterator, Mapping
from typing import Any

import numpy as np
import torch
from torch import Tensor

from torchdhem.data.checks import refuse, vector
from torchdhem.data.datasets import rows_of
from torchdhem.data.fields import Batch, as_batch, as_field, count_rows, each_field, row_width, take
from torchdhem.data.labelled import UNKNOWN, as_dict, split_label, with_label
from torchdhem.data.loaders import padding_from
from torchdhem.data.names import Matcher, paired_rows
from torchdhem.data.reader import Reader, is_stream, loader_item, whole_batch
from torchdhem.data.transform import Transform
from torchdhem.models.base import LatentModel
from torchdhem.models.evaluation import chunks_of, evaluate
from torchdhem.ownership import ours

_BATCH_CELLS, _BATCH_ROWS = 2**20, (32, 4096)  # for a transform, whose activations are far larger
_ENCODER_ROUNDING = 0.02  # a few times that of bfloat16, and far below the noise of dropout


class Inputs(Reader):
    """A `Reader` whose pieces carry their labels, if there are any.

    Args:
        labels: (N,) values, the name of a field, or None for a built-in family's field "label".
        batch_size: the rows that `transform` gets at once from data in memory.
        optional: whether the field that `labels` names may be absent.
    """

    def __init__(
        self,
        data: Any,
        model: LatentModel,
        sample_weight: Any,
        shard: bool,
        matcher: Matcher | None = None,
        labels: Any = None,
        transform: Any = None,
        batch_size: int | None = None,
        optional: bool = False,
    ) -> None:
        field = labels if isinstance(labels, str) else None
        data, values = rows_of(data), labels if field is None else None
        if values is not None or transform is not None:
            beside = {"labels": values, "sample_weight": sample_weight}
            data, (values, sample_weight) = paired_rows(data, ours(model).layout(), **beside)
            values = None if values is None else as_field(values, "labels")
        if values is not None and is_stream(data, model):
            raise ValueError(
                'labels cannot be an array with a loader; give them as a field "label" of each '
                'batch, and pass labels="label"'
            )
        name = "label" if field is None and ours(model).layout().rows is not None else field
        schema: Any = _Labelled(model, name, required=field is not None and not optional)
        if transform is not None:
            columns = {"labels": values, "sample_weight": sample_weight}
            outputs = _Outputs(data, schema, Transform(transform), field, columns, batch_size)
            outputs.matcher = matcher
            super().__init__(outputs, schema)
            self.loader, outputs.reader = data, self
            self._padding, self.rounding = padding_from(data) if shard else None, _ENCODER_ROUNDING
            return
        super().__init__(data, schema, sample_weight, shard, matcher)
        if values is not None:
            self._data = _attached(self._data[0], values), self._data[1]

    def require_repeatable(self) -> None:
        if isinstance(self._data, _Outputs) and isinstance(self._data.data, Iterator):
            Reader(self._data.data, self.schema).require_repeatable()
        super().require_repeatable()


def _attached(batch: Batch, labels: Any) -> Batch:
    if len(labels) != count_rows(batch):
        raise ValueError(f"expected {count_rows(batch)} labels; got {len(labels)}")
    return with_label(batch, labels)


class _Labelled:
    """A model's `Schema`, for rows that may come with labels."""

    def __init__(self, model: LatentModel, name: str | None, required: bool) -> None:
        self._model, self._name, self._required, self._components = model, name, required, 0

    def __getattr__(self, name: str) -> Any:
        return getattr(self._model, name)

    def read_batch(self, rows: Batch) -> Batch:
        (batch, label), name = split_label(rows), self._name
        if label is None and isinstance(batch, dict) and name in batch and len(batch) > 1:
            own = {key: field for key, field in batch.items() if key != name}
            batch, label = own["x"] if list(own) == ["x"] else own, batch[name]
        if label is None and self._required:
            raise ValueError(f"labels={name!r} needs a dict with that field beside the model's own")
        # As float32, they leave the dtype of the work to the data.
        label = None if label is None else vector(label, "labels").float()
        return with_label(self._model.read_batch(batch), label)

    def check_rows(self, rows: Batch, first_row: int) -> None:
        model, (batch, label) = self._model, split_label(rows)
        model.check_rows(batch, first_row)
        if label is None:
            return
        k = self._components = self._components or evaluate(model, take(batch, slice(2))).shape[1]
        valid = (label >= UNKNOWN) & (label < k) & (label == label.floor())
        rule = f"labels must be components from 0 to {k - 1}, or -1 where unknown"
        refuse(~valid, label, first_row, rule)
        if ours(model).layout().discrete:  # its pass has a finite stand-in for −inf
            for part in chunks_of(model, batch):
                log_joint, known = evaluate(model, take(batch, part)), label[part]
                own = known.to(log_joint.device)[:, None] == torch.arange(k, device=model.device)
                impossible = (own & (log_joint == -math.inf)).any(1).to(label.device)
                rule = "labels must be possible for their rows"
                refuse(impossible, known, first_row + part.start, rule)


class _Outputs:
    """The transform of each batch, made anew on every pass, with the rows' weights and labels."""

    matcher: Matcher | None = None
    reader: Reader  # which says how far batches must shrink

    def __init__(
        self,
        data: Any,
        schema: Any,
        transform: Transform,
        field: str | None,
        columns: dict[str, Any],
        size: int | None,
    ) -> None:
        self._schema, self._transform, self._size = schema, transform, size
        self._field, self._streamed = field, is_stream(data, schema)
        self.data = data if self._streamed else as_batch(data)
        self.batch_sampler = getattr(data, "batch_sampler", None)
        self._columns = {n: as_field(v, n) for n, v in columns.items() if v is not None}
        if self._columns and self._streamed:
            Reader(data, schema, columns["sample_weight"])  # which refuses it, and says why
        for name, column in self._columns.items():
            if len(column) != count_rows(self.data):
                raise ValueError(f"expected {count_rows(self.data)} {name}; got {len(column)}")

    def _items(self) -> Iterator[tuple[Any, dict[str, Any]]]:
        if self._streamed:
            yield from ((item, {}) for item in self.data)
            return
        least, most = _BATCH_ROWS
        size = self._size or min(max(_BATCH_CELLS // max(row_width(self.data), 1), least), most)
        size = max(min(size, count_rows(self.data)) >> self.reader.halvings, 1)
        for rows in (slice(i, i + size) for i in range(0, count_rows(self.data), size)):
            yield each_field(_as_tensor, take(self.data, rows)), take(self._columns, rows)

    def __iter__(self) -> Iterator[Batch]:
        for item, columns in self._items():
            output = self._transform(item)
            if isinstance(item, Mapping):
                names = {"labels": self._field, "sample_weight": "sample_weight"}
                columns = {key: item[name] for key, name in names.items() if name in item} | columns
            batch, weight = whole_batch(loader_item(output), self._schema, self.matcher)
            own = isinstance(batch, dict) and self._field in batch
            if "labels" in columns and not own:
                batch = _attached(batch, as_field(columns["labels"], "labels"))
            weight = columns.get("sample_weight") if weight is None else weight
            yield batch if weight is None else as_dict(batch) | {"sample_weight": weight}


def _as_tensor(field: Any) -> Tensor:
    """In the dtype that it has, since an encoder may want bytes or token numbers."""
    return field if isinstance(field, Tensor) else torch.from_numpy(np.array(field))
