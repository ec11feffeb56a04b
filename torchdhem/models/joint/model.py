"""The joint mixture."""

import copy
from collections.abc import Iterable, Mapping
from typing import Any, Self

import torch
from torch import Tensor, nn
from torch.distributions.constraints import simplex

from torchdhem.constraints import Constraint, EigenvalueFloor, EigenvalueRatio, MeanSeparation
from torchdhem.data.checks import in_columns, matrix, one_field
from torchdhem.data.fields import Batch, as_matrix
from torchdhem.data.layout import Layout
from torchdhem.data.names import Names
from torchdhem.data.survey import Survey
from torchdhem.errors import whole_number
from torchdhem.models.base import LatentModel
from torchdhem.models.closed_form import ClosedFormModel
from torchdhem.models.columns import chosen, marginal_of, names_at
from torchdhem.models.evaluation import log_joint_of
from torchdhem.models.gaussian import GaussianMixture
from torchdhem.models.imputation import Completion
from torchdhem.models.joint.block import (
    Block,
    columns_in,
    components_of,
    form_of,
    full_name,
    surplus,
)
from torchdhem.models.joint.constraints import of_block
from torchdhem.models.joint.forms import JointForm
from torchdhem.models.joint.parts import allows_gaps, joint_parts
from torchdhem.models.joint.table import kinds_of
from torchdhem.models.latent_class import LatentClass
from torchdhem.models.parts import Parts, Statistics
from torchdhem.numerics import placed, readable, wide
from torchdhem.ownership import RESERVED, ours
from torchdhem.parameters.theta import At, Theta, Values

_TAKEN = RESERVED + "is_a_block"


class JointMixture(ClosedFormModel):
    """A mixture for a table of mixed columns, whose blocks are independent within a component.

    Each block b is a mixture of its own family over its own columns. All have K components, and
    share their weights. A row has the density

        p(x) = Σₖ πₖ Πᵦ pᵦ(xᵦ | z = k)

    A block keeps its constraints, safeguards and missing cells. Its parameters are called
    `"block.parameter"`, in constraints too. A step is one pass if every block has sufficient
    statistics, and else L-BFGS, as with a `WeibullMixture` or a `Mixture`.

    The data are a table, or (N, D) numbers. Columns that go by name are in the order of
    `feature_names`. There is no `conditional` or `distribution`, but a `marginal` within one block
    is of that block's family, which may have them.

    Args:
        blocks: a dict from a name to `(model, columns)`. The columns of all blocks go by name, or
            by the positions 0 to D − 1. A model becomes the submodule of that name and is fitted in
            place, or is copied if it is a block already. Lifetimes take a dict such as
            `{"time": "months", "event": "left"}`. A model of your own gets (N, columns), or (N,)
            for a column without a list.
        constraints: objects from `torchdhem.constraints`.

    Attributes:
        weights (Tensor): π, (K,), which sum to 1. They start as those of the first block.

    Raises:
        TypeError: for a block that is no pair of a model and its columns.
        ValueError: if the blocks differ in K, have no `weights`, share a column or do not fit
            their columns, or a block's name is taken.

    Examples:
        >>> import pandas as pd, torchdhem as dh
        >>> shop = pd.DataFrame({"visits": [1, 0, 2, 30, 34, 32], "pays": [*"aaabbb"]})
        >>> model = dh.JointMixture({
        ...     "use": (dh.PoissonMixture(2), "visits"),
        ...     "plan": (dh.LatentClass(2, [2]), "pays"),
        ... }, constraints=[dh.constraints.Ordered("use.rates")])
        >>> list(dh.fit(model, shop, init="quick").model.estimates())
        ['weights', 'use.rates', 'plan.probs']
        >>> model.use.rates.round().tolist()
        [1.0, 32.0]
    """

    def __init__(
        self,
        blocks: Mapping[str, tuple[LatentModel, Any]],
        constraints: Iterable[Constraint] = (),
    ) -> None:
        super().__init__(constraints)
        columns = _checked(blocks)
        models = {name: model for name, (model, _) in blocks.items()}
        every = [column for own in columns.values() for column in own]
        named = isinstance(every[0], str)
        self.n_components, self.n_features = len(next(iter(models.values())).weights), len(every)
        self.register_constrained("weights", next(iter(models.values())).weights, simplex)
        self._dhem_plan = {}
        for name, own in columns.items():
            places = [every.index(column) if named else int(column) for column in own]
            self._dhem_plan[name] = places, form_of(name, *blocks[name])
            if not name.isidentifier() or hasattr(self, name):
                raise ValueError(f"a block needs an identifier that no attribute has; got {name!r}")
        for name, model in models.items():
            self.add_module(name, copy.deepcopy(model) if _TAKEN in vars(model) else model)
            vars(self.get_submodule(name))[_TAKEN] = True
        members = ours(self)._blocks()
        placeholders = _placeholders_of(members)
        for block in members:
            self._domains |= block.named(block.model._domains)
        if all(model.component_parameters for model in models.values()):
            each = (full_name(b.name, n) for b in members for n in b.model.component_parameters)
            self.component_parameters = tuple(dict.fromkeys(each))
        ours(self)._share_weights()
        ours(self)._table_names = _names_of(members, every if named else [])
        self.finish_construction()
        self._placeholders = placeholders

    @classmethod
    def for_table(
        cls,
        frame: Any,
        n_components: int,
        covariance: str = "diag",
        constraints: Iterable[Constraint] = (),
    ) -> "JointMixture":
        """An unfitted model for all the columns of a table, with missing cells in any of them.

        The block `numeric` is a `GaussianMixture` of the columns of numbers. The block
        `categorical` is a `LatentClass` of the text, categorical and boolean ones. Make a column of
        integer codes categorical first. A block that would have no column is left out.

        Args:
            frame: a pandas, polars or Arrow table, which shows all the levels.
            n_components: K.
            covariance: that of the numeric block, as in `GaussianMixture`.
            constraints: objects from `torchdhem.constraints`. Those on eigenvalues or on the
                separation of means go to the numeric block.

        Returns:
            The model, with the table's columns as its `feature_names`.

        Raises:
            ValueError: naming a column that cannot be modelled: dates, lists, no value at all, or
                text with over 1,000 levels, or over 10 and one for every other row.

        Examples:
            >>> import pandas as pd, torchdhem as dh
            >>> shop = pd.DataFrame({"age": [21, 23, None, 60, 64, 62], "pays": [*"aaabb", None]})
            >>> model = dh.fit(dh.JointMixture.for_table(shop, 2), shop, init="quick").model
            >>> filled = model.impute(shop)
            >>> round(filled["age"][2].item(), 1), filled["pays"][5]
            (22.0, 'b')
        """
        k, (labels, levels) = whole_number("n_components", n_components), kinds_of(frame)
        numeric = [j for j in range(len(labels)) if j not in levels]
        given = list(constraints) if isinstance(constraints, Iterable) else [constraints]
        on_spread = (EigenvalueFloor, EigenvalueRatio, MeanSeparation) if numeric else ()
        blocks: dict[str, tuple[LatentModel, Any]] = {}
        if numeric:
            own = [c for c in given if isinstance(c, on_spread)]
            gaussian = GaussianMixture(k, len(numeric), covariance, missing=True, constraints=own)
            blocks["numeric"] = gaussian, numeric
        if levels:
            blocks["categorical"] = LatentClass(k, map(len, levels.values())), list(levels)
        model = cls(blocks, [c for c in given if not isinstance(c, on_spread)])
        ours(model).feature_names = labels
        words = {j: own for j, own in levels.items() if set(own) != set(range(len(own)))}
        ours(model)._table_names = Names({"x": labels}, words, assigned=True)
        return model

    @property
    def blocks(self) -> dict[str, tuple[LatentModel, Any]]:
        """Each block's model and columns. The model is that of those columns alone."""
        labels = ours(self).feature_names or range(self.n_features)
        blocks = ours(self)._blocks()
        return {b.name: (b.model, b.given([labels[j] for j in b.places])) for b in blocks}

    # The blocks, as submodules that share the weights and the names.

    def _blocks(self) -> list[Block]:
        models: Any = self._modules
        return [Block(name, models[name], *plan) for name, plan in self._dhem_plan.items()]

    def _share_weights(self) -> None:
        for block in ours(self)._blocks():
            block.model._parameters["raw_weights"] = self._parameters["raw_weights"]

    def _apply(self, *arguments: Any, **options: Any) -> Self:
        """A move to another device may give each holder of a parameter its own."""
        super()._apply(*arguments, **options)
        ours(self)._share_weights()
        return self

    def register_parameter(self, name: str, param: nn.Parameter | None) -> None:
        super().register_parameter(name, param)
        if name == "raw_weights" and self._modules:
            ours(self)._share_weights()

    def __copy__(self) -> Self:
        """With shallow copies of the blocks, so that it can be `at` a θ by itself."""
        other = object.__new__(type(self))
        vars(other).update(vars(self), _modules={n: copy.copy(m) for n, m in self._modules.items()})
        return other

    def __getattr__(self, name: str) -> Any:
        block, dot, rest = name.partition(".")
        return getattr(getattr(self, block), rest) if dot else super().__getattr__(name)

    def __setattr__(self, name: str, value: Any) -> None:
        super().__setattr__(name, value)
        if name == RESERVED + "_table_names":
            for block in ours(self)._blocks():
                ours(block.model)._table_names = names_at(value, block.places)

    def _holder(self, name: str, names: Names) -> tuple[LatentModel, str, Names]:
        for block in ours(self)._blocks():
            if name.startswith(prefix := f"{block.name}."):
                own = names_at(names, block.places)
                return ours(block.model)._holder(name.removeprefix(prefix), own)
        return self, name, names

    def at(self, theta: Theta) -> At:
        inner = [block.model.at(block.theta(theta)) for block in ours(self)._blocks()]
        return super().at(theta).including(inner)

    @property
    def is_simple(self) -> bool:
        return all(ours(module).is_simple for module in self.children())

    def all_constraints(self) -> list[Constraint]:
        inner = [of_block(b, c) for b in ours(self)._blocks() for c in b.model.all_constraints()]
        return [ours(self)._located(c) for c in (*self.constraints, *inner)]

    def inequalities(self) -> list[Constraint]:
        given = [c for c in super().inequalities() if any(c is own for own in self.constraints)]
        inner = [of_block(b, c) for b in ours(self)._blocks() for c in b.model.inequalities()]
        return [*given, *inner, *ours(self).own_constraints()]

    @property
    def _awaits_names(self) -> bool:
        inner = any(ours(block.model)._awaits_names for block in ours(self)._blocks())
        return inner or super()._awaits_names

    def settings(self) -> dict[str, Any]:
        blocks = ours(self)._blocks()
        return {"blocks": {b.name: (b.model, b.given(b.places)) for b in blocks}}

    # The data.

    def layout(self) -> Layout:
        blocks, d = ours(self)._blocks(), self.n_features
        each, levels = [ours(block.model).layout() for block in blocks], [0] * d
        for block, own in zip(blocks, each, strict=True):
            for place, count in zip(block.places, own.levels or (), strict=False):
                levels[place] = count
        gapped = [block for block in blocks if allows_gaps(block)]

        def gaps(x: Tensor) -> Tensor:
            return torch.cat([block.cells(x) for block in gapped], dim=1).isnan().any(1)

        return Layout(
            self.n_components,
            scalar_rows=d == 1,
            discrete=all(own.discrete for own in each),
            tally=gaps if gapped else None,
            rows={"x": (d,)},
            gaps=all(own.gaps for own in each),
            gap_columns=[
                j for b, own in zip(blocks, each, strict=True) if own.gaps for j in b.places
            ],
            unbounded="" if any(own.unbounded for own in each) else None,
            levels=levels if any(levels) else None,
            columns=ours(self).feature_names,
        )

    def read_batch(self, batch: Batch) -> Tensor:
        return matrix(one_field(batch), self.n_features)

    def check_rows(self, batch: Tensor, first_row: int) -> None:
        for block in ours(self)._blocks():
            with in_columns(block.places, block.fields):
                block.model.check_rows(block.rows(batch), first_row)

    def work_width(self, batch: Tensor) -> int:
        return sum(b.model.work_width(b.rows(batch[:1])) for b in ours(self)._blocks())

    def embed(self, batch: Tensor) -> Tensor:
        """Answers as 0 or 1, beside numbers of unit variance, whose units would else decide."""
        each = []
        for block in ours(self)._blocks():
            points = as_matrix(ours(block.model).embed(block.rows(batch)))
            if not ours(block.model).layout().levels:
                points = points - points[0]  # which leaves a constant column exactly 0
                spread = points.std(0, correction=0)
                points = points / spread.where(spread > 0, 1)
            each.append(points)
        return torch.cat(each, dim=1)

    # The density.

    def log_joint(self, batch: Batch) -> Tensor:
        x, blocks = self.read_batch(batch), ours(self)._blocks()
        total = sum(log_joint_of(block.model, block.rows(x)) for block in blocks)
        return total - surplus(wide(self.weights), len(blocks))

    def _methods(self) -> JointForm:
        blocks = ours(self)._blocks()
        return JointForm(blocks, [ours(block.model)._methods() for block in blocks])

    def statistics(self, batch: Tensor, z: Tensor) -> Statistics:
        return ours(self)._methods().statistics(Theta(ours(self).natural()), batch, z)

    def expected(self, statistics: Statistics) -> Tensor:
        return ours(self)._methods().expected(Theta(ours(self).natural()), statistics)

    def maximize(self, statistics: Statistics) -> Values:
        return ours(self)._methods().maximize(Theta(ours(self).natural()), statistics)

    def blend(self, old: Statistics, new: Statistics, keep: float, add: float) -> Statistics:
        return ours(self)._methods().blend(old, new, keep, add)

    def parts(self, survey: Survey) -> Parts:
        now, first = ours(self).estimates(), self._placeholders or {}
        first = first if readable(self.weights) else {}
        assigned = [
            n for n, v in first.items() if not placed(v, self.device, now[n].dtype).allclose(now[n])
        ]
        return joint_parts(ours(self)._blocks(), survey, assigned)

    # Using it.

    def _whole(self, each: list[Tensor]) -> Tensor:
        """(N, D) rows, from each block's cells."""
        places = [place for block in ours(self)._blocks() for place in block.places]
        cells = torch.cat([own.unsqueeze(-1).flatten(1) for own in each], dim=1)
        return chosen(cells, sorted(range(len(places)), key=places.__getitem__), 1)

    def _draw(self, theta: Values, z: Tensor, generator: torch.Generator | None) -> Tensor:
        each = []
        for block in ours(self)._blocks():
            drawn = ours(block.model)._draw(block.own(theta), z, generator).to(z.device)
            if block.fields:  # of lifetimes, which all end in a failure
                fields = {"time": drawn, "upper": drawn, "event": drawn**0, "entry": drawn * 0}
                drawn = torch.stack([fields[name] for name in block.fields], dim=1)
            each.append(drawn)
        return ours(self)._whole(each)

    def _marginal(self, places: list[int]) -> tuple[LatentModel, Values]:
        blocks: dict[str, tuple[LatentModel, Any]] = {}
        for block in ours(self)._blocks():
            kept = [place for place in places if place in block.places]
            if kept and block.takes_gaps:
                model = marginal_of(block.model, [*map(block.places.index, kept)])
            elif len(kept) == len(block.places):
                model, kept = copy.deepcopy(block.model), block.places
                model.constraints = ()
            elif kept:
                raise NotImplementedError(
                    f"block {block.name!r} has no marginal; take all of its columns, or none"
                )
            else:
                continue
            if kept == places and not block.fields:
                return model, {}
            blocks[block.name] = model, block.given([*map(places.index, kept)])
        return JointMixture(blocks), {}

    def _fillable(self) -> list[bool]:
        blocks = ours(self)._blocks()
        able = {j for b in blocks if b.takes_gaps for j in b.places}
        return [j in able for j in range(self.n_features)]

    def _completion_width(self) -> int:
        return sum(ours(block.model)._completion_width() for block in ours(self)._blocks())

    def _completed(self, x: Tensor) -> Completion:
        def completed(block: Block) -> Completion:
            if block.takes_gaps:
                return ours(block.model)._completed(block.cells(x))
            return Completion(log_joint_of(block.model, block.rows(x)), lambda _: block.cells(x))

        each = [completed(block) for block in ours(self)._blocks()]
        log_joint = sum(own.log_joint for own in each) - surplus(wide(self.weights), len(each))
        return Completion(log_joint, lambda z: ours(self)._whole([own.fill(z) for own in each]))


def _checked(blocks: Any) -> dict[str, list[str | int]]:
    """The columns of each block, if together they make a model."""
    pairs = isinstance(blocks, Mapping) and all(
        isinstance(name, str) and isinstance(pair, tuple | list) and len(pair) == 2
        for name, pair in blocks.items()
    )
    if not (pairs and blocks):
        raise TypeError(f"blocks must be a dict from names to (model, columns); got {blocks!r}")
    sizes = {name: components_of(name, model) for name, (model, _) in blocks.items()}
    if len(set(sizes.values())) > 1:
        raise ValueError(f"the blocks must have one number of components; got {sizes}")
    columns = {name: columns_in(own) for name, (_, own) in blocks.items()}
    every = [column for own in columns.values() for column in own]
    if not all(columns.values()) or len({type(column) for column in every}) > 1:
        raise ValueError(f"each block needs columns, all by name or all by position; got {columns}")
    if repeated := [column for column in every if every.count(column) > 1]:
        raise ValueError(f"column {repeated[0]!r} is given twice, and can be in one block only")
    if isinstance(every[0], int) and set(every) != set(range(len(every))):
        raise ValueError(f"the positions must be 0 to {len(every) - 1}, each once; got {columns}")
    return columns


def _names_of(blocks: list[Block], labels: list[Any]) -> Names:
    """With the levels that blocks have learnt in fits of their own."""
    levels = {
        block.places[item]: answers
        for block in blocks
        for item, answers in ours(block.model)._table_names.levels.items()
    }
    return Names({"x": labels} if labels else {}, levels, assigned=bool(labels))


def _placeholders_of(blocks: list[Block]) -> Values | None:
    """If any block is new, the start of one that has no placeholders is left to the fit too."""
    found: Values = {}
    for block in reversed(blocks):  # so that the first one's weights stay
        found |= block.named(block.model._placeholders or ours(block.model).estimates())
    return found if any(block.model._placeholders for block in blocks) else None
