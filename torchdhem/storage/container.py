"""The file: safetensors, with a tree of plain values as JSON in its metadata. Nothing is pickled.

The metadata has "format", "version", "content" and "crc32". In the content, a value that JSON
lacks is an object of one key that names its kind; a tensor is the name under which it is stored.
"""

import json
import os
import uuid
import zlib
from pathlib import Path
from typing import Any

import numpy as np
import safetensors
import safetensors.torch
import torch
from torch import Tensor

FORMAT, VERSION = "torchdhem", 1
PathLike = str | os.PathLike[str]


def write(path: PathLike, content: dict[str, Any]) -> None:
    """Replace the file in one move, so that it is never half-written."""
    tensors: dict[str, Tensor] = {}
    text = json.dumps(_encode(content, tensors, ""))
    metadata = {"format": FORMAT, "version": str(VERSION), "content": text}
    data = safetensors.torch.save(tensors, metadata | {"crc32": _checksum(text, tensors)})
    target = Path(path).resolve()
    if target.exists() and not target.is_file():
        raise ValueError(f"{path} is not a regular file, so it cannot be replaced")
    target.parent.mkdir(parents=True, exist_ok=True)
    draft = target.with_name(f".{uuid.uuid4().hex}.part")
    try:
        with open(draft, "xb") as file:
            if target.exists():
                draft.chmod(target.stat().st_mode)
            file.write(data)
            file.flush()
            os.fsync(file.fileno())
        os.replace(draft, target)
    finally:
        draft.unlink(missing_ok=True)


def read(path: PathLike) -> dict[str, Any]:
    """What `write` was given. The ValueError for any other file says what is wrong with it."""
    with open(path, "rb") as file:
        data = file.read()
    metadata = _metadata(path, data)
    try:
        tensors = safetensors.torch.load(data)
    except safetensors.SafetensorError as error:
        raise ValueError(f"{path} is truncated or damaged: {error}") from None
    if metadata.get("crc32") != _checksum(metadata.get("content", ""), tensors):
        raise ValueError(f"{path} is damaged: its checksum does not match its content")
    return _decode(json.loads(metadata["content"]), tensors)


def _metadata(path: PathLike, data: bytes) -> dict[str, str]:
    length, foreign = int.from_bytes(data[:8], "little"), f"{path} is not a torchdhem file"
    if length > 10**8 or data[8:9] not in (b"{", b""):
        raise ValueError(f"{foreign}: it is in a foreign format, not safetensors")
    if len(data) < 8 + max(length, 1):
        raise ValueError(f"{path} is truncated: it ends after {len(data)} bytes, in its header")
    try:
        metadata = json.loads(data[8 : 8 + length]).get("__metadata__") or {}
        version = int(metadata["version"]) if metadata.get("format") == FORMAT else None
    except (ValueError, KeyError, AttributeError, TypeError):
        raise ValueError(f"{path} is damaged or foreign: its header cannot be read") from None
    if version is None:
        raise ValueError(f"{foreign}: it is a foreign safetensors file")
    if version > VERSION:
        raise ValueError(
            f"{path} is of a later format, version {version}; this release reads up to version "
            f"{VERSION}, so upgrade to a newer torchdhem"
        )
    return metadata


def _checksum(text: str, tensors: dict[str, Tensor]) -> str:
    crc = zlib.crc32(text.encode())
    for name, tensor in sorted(tensors.items()):
        crc = zlib.crc32(f"{name}{tuple(tensor.shape)}".encode(), crc)
        if tensor.numel():
            crc = zlib.crc32(tensor.reshape(-1).view(torch.uint8).numpy().data, crc)
    return f"{crc:08x}"


def _encode(value: Any, tensors: dict[str, Tensor], name: str) -> Any:
    if isinstance(value, np.generic):
        value = value.item()
    if getattr(getattr(value, "dtype", None), "kind", None) in ("O", "U"):  # names of columns
        value = list(value)
    if value is None or isinstance(value, bool | int | float | str):
        return value
    if isinstance(value, Tensor | np.ndarray):
        tensor = torch.as_tensor(value.copy() if isinstance(value, np.ndarray) else value)
        tensors[name] = tensor.detach().cpu().clone(memory_format=torch.contiguous_format)
        return {"tensor": name}
    if isinstance(value, dict):
        items = value.items()
        return {"dict": [[k, _encode(v, tensors, f"{name}/{k}".lstrip("/"))] for k, v in items]}
    if isinstance(value, list | tuple | range):
        parts = [_encode(item, tensors, f"{name}/{i}") for i, item in enumerate(value)]
        return {"tuple": parts} if isinstance(value, tuple) else parts
    if isinstance(value, slice):
        return {"slice": _encode([value.start, value.stop, value.step], tensors, name)}
    if value is Ellipsis:
        return {"ellipsis": None}
    raise TypeError(f"cannot save {name}, a {type(value).__name__}, without pickling it")


def _decode(node: Any, tensors: dict[str, Tensor]) -> Any:
    if isinstance(node, list):
        return [_decode(item, tensors) for item in node]
    if not isinstance(node, dict):
        return node
    ((kind, body),) = node.items()
    if kind == "tensor":
        return tensors[body]
    if kind == "dict":
        return {key: _decode(item, tensors) for key, item in body}
    if kind == "ellipsis":
        return Ellipsis
    return tuple(_decode(body, tensors)) if kind == "tuple" else slice(*_decode(body, tensors))
