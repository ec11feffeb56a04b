"""Sparse matrices, which are made dense only a chunk at a time."""

from dataclasses import dataclass, replace
from typing import Any

import numpy as np
import torch
from torch import Tensor

_SMALL = 2**22  # cells, which may as well be dense, and then stay on their device


@dataclass(frozen=True)
class SparseRows:
    """Compressed rows. A slice shares their memory, and `np.asarray` makes them dense."""

    starts: np.ndarray  # (N + 1,): where each row begins in the two below
    columns: np.ndarray
    values: np.ndarray
    width: int
    ndim = 2

    @property
    def shape(self) -> tuple[int, int]:
        return len(self), self.width

    @property
    def dtype(self) -> np.dtype:
        return self.values.dtype

    def __len__(self) -> int:
        return len(self.starts) - 1

    def __getitem__(self, rows: Any) -> Any:
        if isinstance(rows, slice) and rows.step in (None, 1):
            first, last, _ = rows.indices(len(self))
            return replace(self, starts=self.starts[first : max(first, last) + 1])
        begins, ends = self.starts[:-1][rows], self.starts[1:][rows]
        starts = np.concatenate([[0], (ends - begins).cumsum()])
        cells = np.arange(starts[-1]) + np.repeat(begins - starts[:-1], ends - begins)
        return SparseRows(starts, self.columns[cells], self.values[cells], self.width)

    def __array__(self, dtype: Any = None, copy: bool | None = None) -> np.ndarray:
        cells = slice(self.starts[0], self.starts[-1])
        dense = np.zeros(len(self) * self.width, dtype or self.dtype)
        places = np.repeat(np.arange(len(self)) * self.width, np.diff(self.starts))
        np.add.at(dense, places + self.columns[cells], self.values[cells].astype(dense.dtype))
        return dense.reshape(self.shape)


def from_scipy(matrix: Any) -> SparseRows | np.ndarray:
    if matrix.ndim != 2:
        return matrix.toarray()
    rows = matrix.tocsr()
    return SparseRows(rows.indptr, rows.indices, rows.data, rows.shape[1])


def from_torch(matrix: Tensor) -> SparseRows | Tensor:
    tracked = matrix.requires_grad and torch.is_grad_enabled()
    if matrix.ndim != 2 or matrix.dense_dim() or matrix.numel() <= _SMALL or tracked:
        return matrix.to_dense()
    matrix = matrix.detach().cpu()
    if matrix.layout == torch.sparse_csr:
        starts, columns = matrix.crow_indices(), matrix.col_indices()
    else:
        matrix = matrix.to_sparse_coo().coalesce()
        rows, columns = matrix.indices()
        starts = torch.searchsorted(rows, torch.arange(len(matrix) + 1, device="cpu"))
    values = matrix.values().float() if matrix.dtype == torch.bfloat16 else matrix.values()
    return SparseRows(starts.numpy(), columns.numpy(), values.numpy(), matrix.shape[1])
