"""A key for each row, which is the same on every device and in every dtype."""

import functools

import torch
from torch import Tensor

from torchdhem.data.fields import Batch, count_rows, fields_of, row_width, take
from torchdhem.numerics import placed

_HASHED_CELLS = 2**16  # at once, which a core's cache holds


@functools.lru_cache(maxsize=8)
def _multipliers(columns: int) -> Tensor:
    generator = torch.Generator().manual_seed(0)
    return torch.randint(-(2**62), 2**62, (columns,), generator=generator, device="cpu") * 2 + 1


def hash_rows(batch: Batch) -> Tensor:
    """An int64 for each row."""
    count, size = count_rows(batch), max(_HASHED_CELLS // row_width(batch), 1)
    if count > size and fields_of(batch)[0].is_cpu:
        pieces = (take(batch, slice(first, first + size)) for first in range(0, count, size))
        return torch.cat([hash_rows(piece) for piece in pieces])
    columns = [_float64_bits(field.unsqueeze(-1).flatten(1)) for field in fields_of(batch)]
    bits = columns[0] if len(columns) == 1 else torch.cat(columns, dim=1)
    mixed = (bits >> 32).bitwise_xor_(bits).mul_(placed(_multipliers(bits.shape[1]), bits.device))
    key = mixed.sum(1).add_(0x2545F4914F6CDD1D)
    return key.bitwise_xor_(key >> 29).mul_(0x5851F42D4C957F2D)


def _float64_bits(cells: Tensor) -> Tensor:
    """Adding 0 turns −0 into 0. A GPU, whose float64 is slow or absent, widens the bits instead."""
    if cells.is_cpu or cells.dtype == torch.float64:
        return (cells.double() + 0.0).view(torch.int64)
    bits = (cells + 0.0).view(torch.int32).long()
    size = bits & 0x7FFFFFFF
    bias = (size > 0).long() + (size >= 0x7F800000)  # none for 0, and twice for inf and NaN
    return (bits >> 31 << 63) | ((size << 29) + bias * ((1023 - 127) << 52))
