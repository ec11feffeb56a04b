"""A histogram of counts with a fixed number of bins, over which smooth functions sum as over rows.

A negative binomial has no shorter sufficient statistic. The bins are the integers of at most six
significant bits, so each count up to 64 has its own. Any other is shared among its eight nearest
bins by the weights of Lagrange's interpolation, which is exact for its first seven powers, and
gives a log-probability to about 1e-12 of the count.
"""

import torch
from torch import Tensor

from torchdhem.numerics import placed, readable, wide

MOST = 2.0**53  # past which a float skips integers
_OCTAVE, _NEAREST = 32, 8  # bins from one power of 2 to the next; those that share a count
_FIRST = torch.arange(2 * _OCTAVE, dtype=torch.float64, device="cpu")
_BINS = torch.cat([_FIRST, *(_FIRST[_OCTAVE:] * 2.0**power for power in range(1, 49))])


def shared_out(y: Tensor) -> tuple[Tensor, Tensor]:
    """For (N,) counts, the (8, N) places of their bins and their shares there."""
    y, bins = wide(y).contiguous(), placed(_BINS, y.device)
    first = (torch.searchsorted(bins, y) - _NEAREST // 2).clamp(0, len(bins) - _NEAREST)
    places = first + torch.arange(_NEAREST, device=y.device)[:, None]
    near = bins.index_select(0, places.flatten()).view(places.shape)
    shares = torch.ones_like(near)
    for shift in range(1, _NEAREST):
        other = near.roll(shift, 0)
        shares = shares * ((y - other) / (near - other))
    return places, shares


def histogram(places: Tensor, shares: Tensor, z: Tensor) -> Tensor:
    """(..., K, bins), from (..., K, N) responsibilities."""
    table = shares.new_zeros(*z.shape[:-1], len(_BINS))
    for place, share in zip(places, shares, strict=True):
        table = table.index_add(-1, place, z * share)
    return table


def occupied(table: Tensor) -> tuple[Tensor, Tensor]:
    """The counts of the bins in use, and the (..., K, those) histogram."""
    bins = placed(_BINS, table.device)
    if not (table.is_cpu and readable(table)):  # finding them would wait
        return bins, table
    used = table.flatten(0, -2).any(0).nonzero()[:, 0]
    return bins[used], table[..., used]
