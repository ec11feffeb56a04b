"""A model and its constraints as plain values, from which built-in ones can be made again."""

from typing import Any

import numpy as np
import torch
from torch import Tensor

from torchdhem import constraints
from torchdhem.constraints import Constraint
from torchdhem.constraints.base import OfFunction, Within
from torchdhem.models import FAMILIES, JointMixture
from torchdhem.models.base import LatentModel
from torchdhem.ownership import ours

_MODELS = {family.__name__: family for family in FAMILIES}
_CONSTRAINTS = {name: getattr(constraints, name) for name in constraints.__all__}
Description = dict[str, Any]


def describe(model: LatentModel) -> Description:
    """The "settings" of a model or constraint are None where it takes the user's own code."""
    name, settings = type(model).__name__, None
    if _MODELS.get(name) is type(model) and ours(model).slots().keys() == model._domains.keys():
        settings = ours(model).settings()
        if isinstance(family := settings.get("family"), type):
            known = getattr(torch.distributions, family.__name__, None) is family
            settings = settings | {"family": family.__name__} if known else None
        elif isinstance(model, JointMixture):
            blocks = settings["blocks"].items()
            settings = {"blocks": {name: [describe(m), columns] for name, (m, columns) in blocks}}
    described = [_describe(constraint) for constraint in model.all_constraints()]
    return {"class": name, "settings": settings, "constraints": described}


def _describe(constraint: Constraint) -> Description:
    if isinstance(constraint, Within):
        inner = _describe(constraint.constraint)
        return inner | {"class": f"{constraint.path}.{inner['class']}"}
    name = type(constraint).__name__
    if isinstance(constraint, OfFunction):
        return {"class": str(constraint), "settings": None}
    built_in = _CONSTRAINTS.get(name) is type(constraint)
    return {"class": name, "settings": constraint.settings() if built_in else None}


def blocks_in(description: Description) -> dict[str, tuple[Description, Any]]:
    """Those of a joint mixture, each with its columns. Their constraints end its own list."""
    return (description["settings"] or {}).get("blocks", {})


def models_in(description: Description) -> list[Description]:
    """The model, and all its blocks."""
    inner = (models_in(block) for block, _ in blocks_in(description).values())
    return [description, *(model for models in inner for model in models)]


def custom_parts(description: Description) -> list[str]:
    """The names of what cannot be made without the user's code."""
    parts = [*models_in(description), *description["constraints"]]
    return [part["class"] for part in parts if part["settings"] is None]


def build(description: Description) -> LatentModel:
    settings, given = dict(description["settings"]), description["constraints"]
    if blocks := blocks_in(description):
        settings["blocks"] = {name: (build(b), columns) for name, (b, columns) in blocks.items()}
        given = given[: len(given) - sum(len(b["constraints"]) for b, _ in blocks.values())]
    made = [_CONSTRAINTS[c["class"]](**c["settings"]) for c in given]
    if description["class"] == "Mixture":
        settings["family"] = getattr(torch.distributions, settings["family"])
    return _MODELS[description["class"]](**settings, constraints=made)


def mismatch(description: Description, model: LatentModel) -> str | None:
    """What the description has and the model lacks, if anything. Parameters are not compared."""
    if description["class"] not in [kind.__name__ for kind in type(model).__mro__]:
        return f"it holds a {description['class']}, not a {type(model).__name__}"
    own = describe(model)
    settings = own["settings"] or ours(model).settings()
    for name, value in (description["settings"] or {}).items():
        given = settings.get(name, value)
        if name == "blocks" and isinstance(model, JointMixture):
            if problem := _other_blocks(value, ours(model).settings()["blocks"]):
                return problem
        elif not isinstance(value, Tensor | type) and _plain(given) != _plain(value):
            return f"it has {name}={value!r}, not {given!r}"
    present = _plain(own["constraints"])
    for constraint in description["constraints"]:
        if _plain(constraint) not in present:
            shown = f" with {constraint['settings']}" if constraint["settings"] else ""
            return f"it has the constraint {constraint['class']}{shown}, which the model lacks"
        present.remove(_plain(constraint))
    return None


def _other_blocks(saved: dict[str, Any], own: dict[str, Any]) -> str | None:
    theirs, mine = ({name: pair[1] for name, pair in blocks.items()} for blocks in (saved, own))
    if theirs != mine:
        return f"its blocks have the columns {theirs}, not {mine}"
    problems = ((name, mismatch(block, own[name][0])) for name, (block, _) in saved.items())
    return next((f"in block {name!r}, {problem}" for name, problem in problems if problem), None)


def _plain(value: Any) -> Any:
    """The value in a form that == can compare."""
    if isinstance(value, Tensor | np.ndarray):
        return value.tolist()
    if isinstance(value, dict):
        return {key: _plain(item) for key, item in value.items()}
    return [_plain(item) for item in value] if isinstance(value, list | tuple | range) else value
