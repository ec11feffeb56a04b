"""Saving and loading models."""

from dataclasses import asdict
from typing import Any

import torch
from torch import Tensor

from torchdhem.data.names import Names
from torchdhem.engine.context import require_model
from torchdhem.models.base import LatentModel
from torchdhem.models.offsets import OFFSETS
from torchdhem.models.size import size_of
from torchdhem.ownership import ours
from torchdhem.storage import container
from torchdhem.storage.container import PathLike
from torchdhem.storage.description import build, custom_parts, describe, mismatch, models_in

_SLACK = 4  # by which the estimate of a size may exceed the numbers that are stored


def save(model: LatentModel, path: PathLike) -> None:
    """Write a model's parameters, settings, constraints and names as safetensors, atomically.

    The file holds no code, so `load` needs a model to fill if this one has code of your own.

    Args:
        model: any `LatentModel`.
        path: the file, which is replaced if it exists.

    Raises:
        TypeError: for something other than a `LatentModel`, or if its `state_dict` holds something
            that only pickle could store.
        OSError: if the file cannot be written. A file that was there is then untouched.

    Examples:
        >>> import pathlib, tempfile, torchdhem as dh
        >>> model = dh.PoissonMixture(2).assign(rates=[1.0, 9.0])
        >>> with tempfile.TemporaryDirectory() as folder:
        ...     path = pathlib.Path(folder, "counts.safetensors")
        ...     dh.save(model, path)
        ...     dh.load(path).rates.equal(model.rates)
        True
    """
    require_model(model)
    container.write(path, content_of(model))


def load(path: PathLike, model: LatentModel | None = None) -> LatentModel:
    """Read what `save` or a checkpoint wrote. No code from the file is ever run.

    Args:
        path: the file.
        model: one to fill in place, which a custom model, a custom family or an `Inequality` needs.

    Returns:
        The model that was passed. Without one, a new built-in model on the CPU, with the saved
            settings, dtype, constraints and names.

    Raises:
        ValueError: for a file that is truncated, damaged, foreign or of a later format; one that
            needs a `model`; or a `model` that lacks something in it, and is then unchanged.
        OSError: if the file cannot be opened.

    Examples:
        A function is not stored, so the model is built again and filled:

        >>> import pathlib, tempfile, torchdhem as dh
        >>> def build():
        ...     cap = dh.constraints.Inequality(lambda model: 10 - model.rates, name="cap")
        ...     return dh.PoissonMixture(2, [cap])
        >>> with tempfile.TemporaryDirectory() as folder:
        ...     path = pathlib.Path(folder, "capped.safetensors")
        ...     dh.save(build().assign(rates=[1.0, 9.0]), path)
        ...     model = dh.load(path, build())
        >>> model.rates.round().tolist()
        [1.0, 9.0]
    """
    content = container.read(path)
    if model is None:
        model = _made_from(content, path)
    require_model(model)
    require_match(content, model, path)
    names = _names_in(content, path)
    model.load_state_dict(content["state"])
    ours(model)._table_names = names or (
        ours(model)._table_names if ours(model)._table_names.assigned else Names()
    )
    for name, raw in model.named_parameters():
        raw.requires_grad_(raw.requires_grad and name not in content["frozen"])
    return model


def content_of(model: LatentModel) -> dict[str, Any]:
    frozen = [name for name, raw in model.named_parameters() if not raw.requires_grad]
    content = {"model": describe(model), "state": dict(model.state_dict()), "frozen": frozen}
    return (
        content
        if ours(model)._table_names == Names()
        else content | {"names": asdict(ours(model)._table_names)}
    )


def _names_in(content: dict[str, Any], path: PathLike) -> Names | None:
    if "names" not in content:
        return None
    try:
        columns, levels = (content["names"][key].items() for key in ("columns", "levels"))
        return Names(
            {key: [str(label) for label in labels] for key, labels in columns},
            {int(item): list(answers) for item, answers in levels},
            bool(content["names"]["assigned"]),
        )
    except (AttributeError, KeyError, TypeError, ValueError):
        raise ValueError(f"{path} is damaged: its names cannot be read") from None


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
    """A custom model's offsets have none until it has seen rows."""
    return {
        k: f"of shape {tuple(v.shape)}" if isinstance(v, Tensor) and k != OFFSETS else ""
        for k, v in state.items()
    }


def _made_from(content: dict[str, Any], path: PathLike) -> LatentModel:
    custom = custom_parts(content["model"])
    if custom:
        raise ValueError(
            f"{path} needs your own code for {', '.join(custom)}; "
            "build the model and pass it, as load(path, model)"
        )
    _require_stored(content, path)
    try:
        with torch.device("cpu"), torch.random.fork_rng(devices=[]):  # some start at random
            model = build(content["model"])
        return model.to(content["state"][next(model.named_parameters())[0]].dtype)
    except (AttributeError, KeyError, TypeError, ValueError) as error:
        raise ValueError(f"{path} describes a model that cannot be made: {error!r}") from None


def _require_stored(content: dict[str, Any], path: PathLike) -> None:
    """Refuse settings that would build far more than the file holds."""
    every = [model["settings"] for model in models_in(content["model"])]
    tensors = {name: v for name, v in content["state"].items() if isinstance(v, Tensor)}
    stored = sum(tensor.numel() for tensor in set(tensors.values()))
    claimed, settings = sum(map(_claimed, every)), max(every, key=_claimed)
    if claimed > _SLACK * stored:
        sizes = {name: value for name, value in settings.items() if type(value) is int}
        shapes = {name: tuple(tensor.shape) for name, tensor in tensors.items()}
        raise ValueError(
            f"{path} is damaged: its settings {sizes} claim {claimed:,} numbers, "
            f"which does not match its tensors' shapes {shapes}"
        )


def _claimed(settings: dict[str, Any]) -> int:
    lengths = [max(v.shape, default=1) for v in settings.values() if isinstance(v, Tensor)]
    skills = min(torch.as_tensor(settings.get("q_matrix", [[]])[0]).numel(), 64)
    return max(size_of(settings).stored, 2**skills, *lengths)
