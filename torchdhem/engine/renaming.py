"""A fit takes the names of its data, and gives them back if it fails before it has begun."""

from contextvars import ContextVar
from dataclasses import replace

import torch

from torchdhem.data.group import Group
from torchdhem.data.names import Matcher, Names
from torchdhem.models.base import LatentModel, keeps_its_density
from torchdhem.ownership import ours
from torchdhem.parameters.theta import Values

_current: ContextVar["Renaming | None"] = ContextVar("renaming", default=None)


class Renaming:
    """A context in which the first data that are surveyed for the model give it their names.

    Args:
        anew: whether they replace its names, or only supply those that it lacks.
    """

    def __init__(self, model: LatentModel, anew: bool = True) -> None:
        self.model, self._before = model, ours(model)._table_names
        self._raw: tuple[Values, Values] | None = None  # before and after the names changed
        movable: tuple[str, ...] = ()
        if anew and ours(model)._table_names.columns and model._placeholders is not None:
            # Only where all that belongs to a column is in the parameters, unlike a Q-matrix.
            free = keeps_its_density(model) and not ours(model).layout().discrete
            movable = ("x", "z") if free else ()
        self.matcher = Matcher(Names() if anew else self._before, True, self._before, movable)

    @staticmethod
    def pending(model: LatentModel) -> "Renaming | None":
        found = _current.get()
        return found if found and found.model is model and found.matcher.learns else None

    def adopt(self, group: Group) -> None:
        """Give the model the names that the survey has found."""
        self.matcher.learns, before = False, self._before
        shards = group.gather(lambda: self.matcher.names)
        named = [names for names in shards if names.levels or any(names.columns.values())]
        if any(names != named[0] for names in named):
            raise ValueError(
                "the ranks' tables differ in the order of their columns or in their answers; "
                "give them the same columns, with the same categories"
            )
        names = named[0] if named else Names()
        if before.assigned and names.columns.get("x") in (None, [], before.columns["x"]):
            names = replace(
                names, columns={**names.columns, "x": before.columns["x"]}, assigned=True
            )
        if names != before:
            old = self._snapshot()
            ours(self.model)._rename(names)
            self._raw = old, self._snapshot()

    def _snapshot(self) -> Values:
        return {name: raw.detach().clone() for name, raw in self.model.named_parameters()}

    def __enter__(self) -> None:
        self._token = _current.set(self)

    def __exit__(self, kind: type | None, *_: object) -> None:
        _current.reset(self._token)
        if kind is None or self._raw is None:
            return
        (old, new), now = self._raw, dict(self.model.named_parameters())
        if all(torch.equal(raw, new[name].to(raw)) for name, raw in now.items()):
            ours(self.model)._table_names = self._before
            for name, raw in now.items():
                raw.detach().copy_(old[name])
