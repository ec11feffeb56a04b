"""Arithmetic that every layer shares."""

import math
from collections.abc import Iterator
from contextlib import AbstractContextManager, ExitStack, contextmanager, nullcontext, suppress
from contextvars import ContextVar
from typing import Any, TypeVar

import numpy as np
import torch
from torch import Tensor

from torchdhem.errors import number_in

T = TypeVar("T")
EPS = torch.finfo(torch.float64).eps
# Logits are clamped here before exp. What lies below cannot change a sum, and would pass through
# subnormal numbers, which are slow.
LEAST_LOGIT = {torch.float32: -60.0, torch.float64: -600.0}
_WORTH_PINNING = 2**16  # elements; the driver stages a smaller copy without waiting
_WORTH_COMPILING = 2**23  # multiply-adds; oneDNN takes a millisecond for each new shape
_LOOSE = ("tf32", "bf16")
_backends: Any = torch.backends
_PRODUCTS: tuple[Any, ...] = (
    (_backends.cuda.matmul, _backends.mkldnn.matmul) if hasattr(_backends, "fp32_precision") else ()
)


def tempered_posterior(log_joint: Tensor, r: float | Tensor = 1.0) -> Tensor:
    """The annealed posterior, softmax(r · log p(x, z)) over the last axis.

    An r below 1 flattens it toward equal probabilities:

        Zᵢₖ = p(xᵢ, z = k)ʳ / Σⱼ p(xᵢ, z = j)ʳ

    Args:
        log_joint: (..., K) values of log p(xᵢ, z = k); −inf gives probability 0.
        r: the inverse temperature in (0, 1], as a number or a 0-dim tensor. At 1 this is the
            ordinary posterior.

    Returns:
        (..., K) probabilities that sum to 1 over the last axis.

    Raises:
        ValueError: if r is outside (0, 1]. That is not checked under `torch.compile`, nor for a
            tensor that is not on the CPU.

    Examples:
        >>> import torch, torchdhem as dh
        >>> dh.tempered_posterior(torch.tensor([[0.1, 0.9]]).log(), r=0.5)
        tensor([[0.2500, 0.7500]])
    """
    return torch.softmax(option("r", r, log_joint.device, 1, "(]") * log_joint, dim=-1)


def option(name: str, value: Any, device: torch.device, high: float, ends: str) -> Any:
    """A number or 0-dim tensor from 0 to `high`, checked if that takes no wait or recompilation."""
    if not isinstance(value, Tensor):
        return value if torch.compiler.is_compiling() else number_in(name, value, 0, high, ends)
    if value.is_cpu and readable(value):
        number_in(name, value.item(), 0, high, ends)
    return placed(value.reshape(()), device)


def expected_log_joint(z: Tensor, log_joint: Tensor) -> Tensor:
    """Σ z · log_joint in the widest dtype, where 0 · (−inf) is 0 and has a finite gradient."""
    return (z * log_joint.masked_fill(z == 0, 0)).sum(dtype=widest(z.device))


def widest(device: torch.device) -> torch.dtype:
    """float64 if the device has it, and else float32."""
    if device.type == "cpu":
        return torch.float64
    if torch.compiler.is_compiling():  # a traced tensor can have any dtype
        return torch.float32 if device.type == "mps" else torch.float64
    try:
        return torch.empty(1, dtype=torch.float64, device=device).dtype
    except TypeError:
        return torch.float32


def wide(tensor: Tensor) -> Tensor:
    """In the widest dtype that its device has."""
    return tensor.double() if tensor.is_cpu else tensor.to(widest(tensor.device))


def largest_exponent(dtype: torch.dtype) -> float:
    """A u for which exp(−u) is negligible, and exp(2u) still finite."""
    return 300.0 if dtype == torch.float64 else 40.0


def placed(tensor: Tensor, device: torch.device, dtype: torch.dtype | None = None) -> Tensor:
    """On a device, as float32 where that has no float64. A copy from the host does not wait."""
    dtype = dtype or tensor.dtype
    if tensor.dtype == dtype and tensor.device == device:
        return tensor
    dtype = widest(device) if dtype == torch.float64 else dtype
    if tensor.device == device or not tensor.is_cpu:
        return tensor.to(device).to(dtype)  # in two steps, since only one side may have float64
    tensor = tensor.to(dtype)
    if device.type in ("cpu", "meta", "mps"):  # MPS may read the host's memory after it is freed
        return tensor.to(device)
    if readable(tensor) and tensor.is_pinned():  # its owner may refill it before the copy is made
        tensor = tensor.clone()
    pins = readable(tensor) and tensor.numel() >= _WORTH_PINNING and not tensor.requires_grad
    return (tensor.contiguous().pin_memory() if pins else tensor).to(device, non_blocking=True)


def readable(tensor: Tensor) -> bool:
    """Whether Python may look at the values: not while tracing, nor on meta or fake tensors."""
    if torch.compiler.is_compiling():
        return False
    try:
        return tensor.untyped_storage().device.type != "meta"
    except RuntimeError:  # the tensors inside `torch.func`'s transforms have no storage
        return False


def full_precision(device: torch.device) -> AbstractContextManager[Any]:
    """Suspend autocast, and TF32 or bfloat16 matrix products, which would swamp the rules."""
    casts = device.type != "meta" and torch.is_autocast_enabled(device.type)
    uncast = torch.autocast(device.type, enabled=False) if casts else nullcontext()
    return uncast if torch.compiler.is_compiling() or not _loose() else _exact_products(uncast)


def _loose() -> bool:
    if not _PRODUCTS:
        return torch.get_float32_matmul_precision() != "highest"
    return _PRODUCTS[0].fp32_precision in _LOOSE or _PRODUCTS[1].fp32_precision in _LOOSE


@contextmanager
def _exact_products(inner: AbstractContextManager[Any]) -> Iterator[None]:
    with ExitStack() as undo, inner:
        older = _older_setting()
        # A level shows what it inherits. From the top down, one that is still loose set itself.
        for level in (_backends, _backends.cudnn, *_PRODUCTS) if _PRODUCTS else ():
            if level.fp32_precision in _LOOSE:
                undo.callback(setattr, level, "fp32_precision", level.fp32_precision)
                level.fp32_precision = "ieee"
        if older != "highest":  # torch raises on reading `allow_tf32` while the two disagree
            for level in _PRODUCTS:  # which the older setting overwrites
                undo.callback(setattr, level, "fp32_precision", level.fp32_precision)
            undo.callback(torch.set_float32_matmul_precision, older)
            torch.set_float32_matmul_precision("highest")
        yield


def _older_setting() -> str:
    """The one that torch had before 2.9, which it refuses to tell where the newer ones differ."""
    with suppress(RuntimeError):
        return torch.get_float32_matmul_precision()
    with suppress(RuntimeError):
        return "high" if _backends.cuda.matmul.allow_tf32 else "highest"
    return "highest"


_callers: ContextVar[tuple[str, torch.dtype | None] | None] = ContextVar(
    "the caller's autocast", default=None
)


@contextmanager
def autocast_noted(device: torch.device) -> Iterator[None]:
    """Note what `full_precision` is about to suspend, unless that has been noted already."""
    kind = device.type
    casts = kind != "meta" and torch.is_autocast_enabled(kind)
    now = kind, torch.get_autocast_dtype(kind) if casts else None
    token = _callers.set(_callers.get() or now)
    try:
        yield
    finally:
        _callers.reset(token)


@contextmanager
def noted_autocast() -> Iterator[None]:
    """The autocast that was noted, for the user's own encoder."""
    kind, dtype = _callers.get() or ("cpu", None)
    with nullcontext() if dtype is None else torch.autocast(kind, dtype):
        yield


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


def eigh(matrices: Tensor) -> tuple[Tensor, Tensor]:
    """Eigenvalues and eigenvectors, by way of the host where the device has none, like MPS."""
    try:
        return torch.linalg.eigh(matrices)
    except NotImplementedError:
        values, vectors = torch.linalg.eigh(matrices.cpu())
        return values.to(matrices.device), vectors.to(matrices.device)


def eigvalsh(matrices: Tensor) -> Tensor:
    """The eigenvalues of `eigh`."""
    try:
        return torch.linalg.eigvalsh(matrices)
    except NotImplementedError:
        return torch.linalg.eigvalsh(matrices.cpu()).to(matrices.device)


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


def linear(x: Tensor, weight: Tensor, bias: Tensor | None = None) -> Tensor:
    """`torch.nn.functional.linear` of matrices, without gradients.

    A large one on the host goes to oneDNN, which on AMD's processors is twice as fast as MKL.
    """
    large = x.numel() * len(weight) >= _WORTH_COMPILING and x.is_cpu and x.dtype == torch.float32
    if large and _backends.mkldnn.enabled and hasattr(torch.ops.mkldnn, "_linear_pointwise"):
        weight = weight if weight.T.is_contiguous() else weight.contiguous()  # gaps make it crawl
        return torch.ops.mkldnn._linear_pointwise(x, weight, bias, "none", [], "")
    return torch.nn.functional.linear(x, weight, bias)


def exp_in_place(logits: Tensor) -> Tensor:
    """Of logits from which each row's best has been taken."""
    logits = logits.clamp_min_(LEAST_LOGIT[logits.dtype])
    # On some processors torch's exp is three times as slow as its exp2.
    return logits.mul_(math.log2(math.e)).exp2_() if logits.is_cpu else logits.exp_()


def posterior_in_place(logits: Tensor, weight: Tensor | float = 1.0) -> Tensor:
    """Of (..., K, n) log-joints, times the rows' weights. It has no subnormals, which are slow."""
    z = exp_in_place(logits.sub_(logits.amax(-2, keepdim=True)))
    return z.mul_(weight / z.sum(-2, keepdim=True))


def array(values: Tensor) -> np.ndarray:
    """On the host, in float64."""
    return values.detach().cpu().double().numpy()
