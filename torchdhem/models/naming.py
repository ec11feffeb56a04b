"""Which axes of a parameter run over the data's columns, and so can go by their names."""

from collections.abc import Sequence
from typing import TYPE_CHECKING, Any

import torch

from torchdhem.data.names import Names
from torchdhem.ownership import ours

if TYPE_CHECKING:
    from torchdhem.models.base import LatentModel

Axes = list[Sequence[str] | None]


def axes_of(model: "LatentModel", name: str, shape: Sequence[int], names: Names) -> Axes:
    """The names along each axis, or None. They follow from conventions that every family keeps.

    Coefficients end in "coef" and have the intercept first, and those of a gate use the field "z".
    Elsewhere an axis runs over the columns if it is as long, and is not that of the components.
    """
    axes: Axes = [None] * len(shape)
    model, name, names = ours(model)._holder(name, names)
    layout, labels = ours(model).layout(), names.of("x")
    if not shape or name == "weights" or "." in name:
        return axes
    if name.endswith("coef"):
        if name.startswith(("zero", "gate")) and "z" in names.columns:
            labels = names.of("z")
        if labels and len(labels) + 1 == shape[-1]:
            axes[-1] = ["intercept", *labels]
        return axes
    if not labels or layout.rows not in (None, {"x": (len(labels),)}):
        return axes
    first = int(name in model.component_parameters or layout.rows is None)
    last = 2 if layout.levels else len(shape)  # after the items come their levels
    return [labels if first <= i < last and n == len(labels) else None for i, n in enumerate(shape)]


def entry_names(axes: Axes, index: Sequence[int], names: Names) -> list[str]:
    """An entry's index as text, with the names of its columns and of its level."""
    parts = [labels[i] if labels else str(i) for i, labels in zip(index, axes, strict=True)]
    levels = names.levels.get(index[1], ()) if len(index) == 3 else ()
    return [*parts[:2], str(levels[index[2]])] if levels and index[2] < len(levels) else parts


def has_names(index: Any) -> bool:
    if isinstance(index, tuple | list):
        return any(map(has_names, index))
    kind = getattr(getattr(index, "dtype", None), "kind", None)  # as of a table's `columns`
    return isinstance(index, str) or kind in ("O", "U")


def positions(model: "LatentModel", name: str, index: Any) -> Any:
    """A constraint's index, with positions in the place of names."""
    model, name, _ = ours(model)._holder(name, Names())
    value: Any = model
    for attribute in name.split("."):
        value = getattr(value, attribute, None)
    if not isinstance(value, torch.Tensor):  # which the constraint itself refuses
        return index
    parts = list(index) if isinstance(index, tuple) else [index]
    axes = axes_of(model, name, value.shape, ours(model)._table_names)
    for i in (i for i, part in enumerate(parts) if part is Ellipsis):
        parts[i : i + 1] = [slice(None)] * (value.ndim - len(parts) + 1)
        break

    def place(word: Any, axis: int) -> Any:
        if not isinstance(word, str):
            return [place(item, axis) for item in word] if has_names(word) else word
        labels = axes[axis] if axis < len(axes) else None
        if axis == 2 and ours(model)._table_names.levels:
            items = torch.arange(value.shape[1], device="cpu")[parts[1]].flatten().tolist()
            levels = [[*map(str, ours(model)._table_names.levels.get(j, ()))] for j in items]
            if len({each.index(word) if word in each else None for each in levels}) > 1:
                raise ValueError(f"{word!r} is not the same level of all these items: {levels}")
            labels = levels[0] if levels else None
        if labels and word in labels:
            return labels.index(word)
        if labels:
            raise ValueError(f"the index of {name} has {word!r}, which is not in {list(labels)}")
        if named := [i for i, labels in enumerate(axes) if labels]:
            hint = f"they are on axis {named[0]}, so put slice(None) for each axis before it"
        elif ours(model).feature_names:
            hint = "it has no axis over the columns"
        else:
            hint = "fit the model to a table, or set its feature_names"
        raise ValueError(f"axis {axis} of {name} has no names, and the index has {word!r}; {hint}")

    for axis, part in enumerate(parts):
        parts[axis] = place(part, axis)
    return tuple(parts)


def rename(model: "LatentModel", names: Names) -> None:
    """Give the model new names. Where columns only changed places, their parameters follow."""
    moved = {}
    for name, value in ours(model).estimates().items() if ours(model)._table_names.columns else ():
        old, new = (axes_of(model, name, value.shape, n) for n in (ours(model)._table_names, names))
        for axis, (before, after) in enumerate(zip(old, new, strict=True)):
            if before and after and before != after and set(before) == set(after):
                place = {label: j for j, label in enumerate(before)}
                order = torch.tensor([place[label] for label in after], device=value.device)
                value = moved[name] = value.index_select(axis, order)
    ours(model.assign(**moved))._table_names = names
