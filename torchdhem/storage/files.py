"""Saving and loading models."""

from typing import Any

import torch
from torch import Tensor

from torchdhem.engine.context import require_model
from torchdhem.models.base import LatentModel
from torchdhem.storage import container
from torchdhem.storage.container import PathLike
from torchdhem.storage.description import build, custom_parts, describe, mismatch


def save(model: LatentModel, path: PathLike) -> None:
    """Write a model's parameters, settings and constraints as safetensors, atomically.

    Raises:
        TypeError: if its `state_dict` holds something that only pickle could store.
        OSError: if the file cannot be written. A file that was there is then untouched.
    """
    require_model(model)
    container.write(path, content_of(model))


def load(path: PathLike, model: LatentModel | None = None) -> LatentModel:
    """Read what `save` or a checkpoint wrote. No code from the file is ever run.

    Args:
        model: one to fill in place, which a custom model, a custom family or an `Inequality`
            needs. Without it, a built-in model is made on the CPU, with its constraints.

    Raises:
        ValueError: for a file that is truncated, damaged, foreign or of a later format; one that
            needs a `model`; or a `model` that lacks something in it, and is then unchanged.
    """
    content = container.read(path)
    if model is None:
        model = _made_from(content, path)
    require_model(model)
    require_match(content, model, path)
    model.load_state_dict(content["state"])
    for name, raw in model.named_parameters():
        raw.requires_grad_(raw.requires_grad and name not in content["frozen"])
    return model


def content_of(model: LatentModel) -> dict[str, Any]:
    frozen = [name for name, raw in model.named_parameters() if not raw.requires_grad]
    return {"model": describe(model), "state": dict(model.state_dict()), "frozen": frozen}


def require_match(content: dict[str, Any], model: LatentModel, path: PathLike) -> None:
    """Refuse a model that cannot take all of a file's content."""
    problem = mismatch(content["model"], model)
    saved, own = _shapes(content["state"]), _shapes(model.state_dict())
    if problem is None and saved != own:
        name = min(name for name in saved | own if saved.get(name) != own.get(name))
        problem = f"{name} is {saved.get(name, 'absent')} in it and {own.get(name, 'absent')} here"
    if problem is not None:
        raise ValueError(f"{path} is of another model: {problem}")


def _shapes(state: dict[str, Any]) -> dict[str, str]:
    return {
        k: f"of shape {tuple(v.shape)}" if isinstance(v, Tensor) else "" for k, v in state.items()
    }


def _made_from(content: dict[str, Any], path: PathLike) -> LatentModel:
    custom = custom_parts(content["model"])
    if custom:
        raise ValueError(
            f"{path} needs your own code for {', '.join(custom)}; "
            "build the model and pass it, as load(path, model)"
        )
    with torch.device("cpu"), torch.random.fork_rng(devices=[]):  # some start at random
        model = build(content["model"])
    return model.to(content["state"][next(model.named_parameters())[0]].dtype)
