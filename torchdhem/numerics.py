"""Arithmetic that every layer shares."""

from collections.abc import Iterator
from contextlib import contextmanager
from typing import Any, TypeVar

import torch
from torch import Tensor
from torch._subclasses.fake_tensor import is_fake

from torchdhem.errors import number_in

T = TypeVar("T")
EPS = torch.finfo(torch.float64).eps
_PRODUCTS = (torch.backends.cuda.matmul, torch.backends.mkldnn.matmul)  # type: ignore[attr-defined]


def tempered_posterior(log_joint: Tensor, r: float = 1.0) -> Tensor:
    """The annealed posterior, softmax(r · log p(x, z)) over the last axis.

    Args:
        log_joint: (N, K) values of log p(xᵢ, z = k); −inf gives probability 0.
        r: the inverse temperature. At 1 this is the ordinary posterior.

    Returns:
        (N, K) probabilities whose rows sum to 1.

    Raises:
        ValueError: if r is outside (0, 1].

    >>> tempered_posterior(torch.tensor([[0.1, 0.9]]).log(), r=0.5)
    tensor([[0.2500, 0.7500]])
    """
    number_in("r", r, 0, 1, "(]")
    return torch.softmax(r * log_joint, dim=-1)


def expected_log_joint(z: Tensor, log_joint: Tensor) -> Tensor:
    """Σ z · log_joint in float64, where 0 · (−inf) is 0 and has a finite gradient."""
    return (z * log_joint.masked_fill(z == 0, 0)).sum(dtype=torch.float64)


def readable(tensor: Tensor) -> bool:
    """Whether Python may look at the values: not while compiling, nor on meta or fake tensors."""
    if torch.compiler.is_compiling() or tensor.is_meta:
        return False
    if torch._C._functorch.is_batchedtensor(tensor):
        return False
    return type(tensor) is Tensor or not is_fake(tensor)


@contextmanager
def full_precision(device: torch.device) -> Iterator[None]:
    """Suspend autocast, and TF32 or bfloat16 matrix products, which would swamp the rules."""
    loose = []
    if not torch.compiler.is_compiling():
        loose = [(b, b.fp32_precision) for b in _PRODUCTS if b.fp32_precision in ("tf32", "bf16")]
    for backend, _ in loose:
        backend.fp32_precision = "ieee"
    try:
        if device.type != "meta" and torch.is_autocast_enabled(device.type):
            with torch.autocast(device.type, enabled=False):
                yield
        else:
            yield
    finally:
        for backend, precision in loose:
            backend.fp32_precision = precision


def on_device(tree: T, device: torch.device | str) -> T:
    """Nested dicts, lists and tuples, with every tensor in them on a device."""
    moved: Any = tree
    if isinstance(tree, Tensor):
        moved = tree.to(device)
    elif isinstance(tree, dict):
        moved = {key: on_device(value, device) for key, value in tree.items()}
    elif isinstance(tree, list | tuple):
        moved = type(tree)(on_device(value, device) for value in tree)
    return moved


def cholesky(matrices: Tensor) -> Tensor:
    """Lower Cholesky factors, NaN where there is none. Unlike torch's, it never waits for a GPU."""
    factor, info = torch.linalg.cholesky_ex(matrices)
    if info.is_cpu and readable(info) and not info.any():
        return factor
    return factor.masked_fill(info.bool()[..., None, None], torch.nan)


def inverse_on(information: Tensor, free: Tensor | None = None) -> Tensor:
    """Invert (..., P, P) positive semi-definite matrices on their `free` (..., P) entries.

    The other rows and columns come back 0. Scaling to a unit diagonal first makes the result
    independent of units, and lets a tiny ridge deal with collinear entries.
    """
    diagonal = information.diagonal(dim1=-2, dim2=-1)
    usable = diagonal > 1e-290 if free is None else (diagonal > 1e-290) & free
    scale = torch.where(usable, diagonal.rsqrt(), 0)
    outer = scale[..., :, None] * scale[..., None, :]
    unit = information * outer
    unit.diagonal(dim1=-2, dim2=-1).fill_(1 + 1e-12)
    return torch.linalg.inv_ex(unit).inverse * outer
