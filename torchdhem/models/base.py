"""The base class of every model."""

import copy
import inspect
from collections.abc import Iterable, Iterator, Mapping
from dataclasses import replace
from typing import Any

import torch
from torch import Tensor
from torch.distributions import MixtureSameFamily

from torchdhem.constraints.base import Constraint, NoBarrier, OfFunction, Selection, Within, look_up
from torchdhem.constraints.equalities import Tied
from torchdhem.constraints.fixed import Fixed
from torchdhem.data.fields import Batch, as_matrix, row_width
from torchdhem.data.layout import Layout
from torchdhem.data.names import Names
from torchdhem.data.survey import Survey
from torchdhem.models.blocks import draw_components, drawing_on
from torchdhem.models.columns import conditional_of, marginal_of, places_of
from torchdhem.models.evaluation import check_used_cells
from torchdhem.models.imputation import Completion, impute
from torchdhem.models.limits import Ceiling, Ceilings
from torchdhem.models.loss import loss_of
from torchdhem.models.naming import has_names, positions, rename
from torchdhem.models.offsets import OFFSETS, has_sizes, keep_offsets, make_room, with_offsets
from torchdhem.models.parts import Parts
from torchdhem.models.rowwise import map_rows
from torchdhem.models.size import size_checked
from torchdhem.models.width import measured_width
from torchdhem.numerics import full_precision, placed, tempered_posterior
from torchdhem.ownership import RESERVED, Fits, is_built_in, is_setting, ours, with_reserved
from torchdhem.parameters.module import ParameterModule
from torchdhem.parameters.theta import Theta, Values

# The hooks of 0.2, and what each returns. A user's method that returns something else is not one.
_HOOKS: Mapping[str, Fits] = {
    "layout": lambda result: isinstance(result, Layout),
    "parts": lambda result: isinstance(result, Parts),
    "ceilings": lambda result: (
        isinstance(result, dict) and all(isinstance(c, Ceiling) for c in result.values())
    ),
    "own_constraints": lambda result: (
        isinstance(result, list | tuple) and all(isinstance(c, Constraint) for c in result)
    ),
    "log_parameter_prior": lambda result: True,  # a wrong one is refused, and not passed over
}


class LatentModel(ParameterModule):
    """The base class of every model: a `torch.nn.Module` with a discrete latent variable z.

    A subclass declares its parameters and writes `log_joint`, and no more. For K components, the
    likelihood of a row is

        p(x) = Σₖ p(x, z = k)

    A parameter that is declared with `register_constrained` stays in its domain, and reads as an
    attribute. A plain `nn.Parameter`, or a submodule's, goes by its own name. `estimates` and
    `assign` read and set them all by these natural names. The data are a tensor, or a tuple or
    dict of tensors, with the N rows first.

    A subclass may also write `sample`, `check_rows`, `embed` and `log_parameter_prior`. The other
    hooks serve the built-in families, and may change between releases.

    Args:
        constraints: objects from `torchdhem.constraints`.

    Attributes:
        constraints (tuple[Constraint, ...]): those that the model was given.

    Raises:
        TypeError: if one of `constraints` is not a constraint.

    Examples:
        >>> import torchdhem as dh
        >>> from torch.distributions import Exponential, constraints
        >>> class Waits(dh.LatentModel):
        ...     def __init__(self):
        ...         super().__init__()
        ...         self.register_constrained("weights", [0.5, 0.5], constraints.simplex)
        ...         self.register_constrained("rates", [0.1, 2.0], constraints.positive)
        ...     def log_joint(self, batch):
        ...         return self.weights.log() + Exponential(self.rates).log_prob(batch[:, None])
        >>> Waits().predict([0.3, 12.0])
        tensor([1, 0])
        >>> Waits().posterior([0.3, 12.0]).round(decimals=2).tolist()
        [[0.08, 0.92], [1.0, 0.0]]
    """

    component_parameters: tuple[str, ...] = ()  # those to permute when relabelling components
    pure = False  # log_joint has no effect and no other input, so a backward pass may run it again

    _table_names = Names()
    _dhem_hooks = _HOOKS

    def __init_subclass__(cls, **options: Any) -> None:
        super().__init_subclass__(**options)
        if is_built_in(cls) and "__init__" in vars(cls):
            cls.__init__ = size_checked(cls.__init__)  # type: ignore[method-assign]

    def __init__(self, constraints: Iterable[Constraint] = ()) -> None:
        super().__init__()
        self.constraints = (*constraints,) if isinstance(constraints, Iterable) else (constraints,)
        for constraint in self.constraints:
            if not isinstance(constraint, Constraint):
                raise TypeError(
                    f"expected a constraint, such as Inequality(fn); got {constraint!r}"
                )
        self._placeholders: Values | None = None
        if has_sizes(self):
            self.register_buffer(OFFSETS, torch.empty(0, dtype=torch.float64))

    def _load_from_state_dict(self, *arguments: Any) -> None:
        if has_sizes(self):
            make_room(self, *arguments)
        super()._load_from_state_dict(*arguments)

    def __setstate__(self, state: dict[str, Any]) -> None:
        super().__setstate__(with_reserved(state, _table_names=Names))

    @property
    def feature_names(self) -> list[str] | None:
        """The columns of the table that the model was fitted to, or None. Tables are read by them.

        Assign them to choose a table's columns before a fit, or to name those of a tensor.

        Raises:
            ValueError: on assigning a single string, or names that repeat.
        """
        labels = ours(self)._table_names.of("x") or ours(self)._table_names.of("")
        return list(labels) if labels else None

    @feature_names.setter
    def feature_names(self, labels: Iterable[str] | None) -> None:
        given = [] if labels is None else [str(label) for label in labels]
        if isinstance(labels, str) or len(set(given)) < len(given):
            raise ValueError(f"feature_names must be a list of different names; got {labels!r}")
        columns = {**ours(self)._table_names.columns, "x": given}
        columns = {key: value for key, value in columns.items() if key and (key != "x" or given)}
        ours(self)._table_names = Names(
            columns, ours(self)._table_names.levels, assigned=bool(given)
        )

    _rename = rename

    def _holder(self, name: str, names: Names) -> tuple["LatentModel", str, Names]:
        """The family whose conventions a parameter keeps, its name there, and that one's names."""
        return self, name, names

    def _positions(self, name: str, index: Any) -> Any:
        return positions(self, name, index) if has_names(index) else index

    def log_joint(self, batch: Batch) -> Tensor:
        """The joint log-density of each row and each component, which a subclass must write.

        Each row's result must depend on that row alone.

        Args:
            batch: N rows on the model's device, as the tensor, tuple or dict that was passed.
                Integers arrive as floating-point numbers.

        Returns:
            log p(xᵢ, z = k) as (N, K), in which −inf is legal.
        """
        raise NotImplementedError(f"{type(self).__name__} must define log_joint(batch)")

    def log_parameter_prior(self) -> Tensor:
        """The log-prior of the parameters, which a subclass may write. The default is flat.

        Where a subclass defines it, a fit maximises the log-posterior, and `loss` includes it. A
        result's `log_likelihood` leaves it out. The M-step is then L-BFGS.

        Returns:
            log p(θ) as a scalar tensor, up to a constant.
        """
        return next(self.parameters()).new_zeros(())

    def forward(self, data: Any) -> Tensor:
        """The same as `log_prob`, so that `model(data)` scores the rows.

        Args:
            data: as for `log_prob`.

        Returns:
            (N,) log-likelihoods.
        """
        return ours(self).log_prob(data)

    def log_prob(self, data: Any) -> Tensor:
        """The log-likelihood of each row, differentiable in the parameters and in the data.

        It sums the components out:

            log p(xᵢ) = log Σₖ p(xᵢ, z = k)

        Args:
            data: N rows of the model's data, in any form that `fit` takes.

        Returns:
            (N,) log-likelihoods. A built-in family takes leading dimensions, so (B, T, D) rows
                give (B, T).

        Raises:
            ValueError: for data of the wrong form, or with values that the model cannot take.
        """
        return map_rows(self, data, lambda log_joint: log_joint.logsumexp(-1))

    def posterior(self, data: Any, r: float | Tensor = 1.0) -> Tensor:
        """The probability of each component given each row, differentiably.

        At an inverse temperature r, that of component k is

            p(xᵢ, z = k)ʳ / Σₗ p(xᵢ, z = l)ʳ

        Under `ClusterSizes`, the model's offsets are first added to the log-joint.

        Args:
            data: as for `log_prob`.
            r: the inverse temperature, in (0, 1]. Below 1 it flattens the probabilities.

        Returns:
            (N, K) probabilities, or (B, T, K) for data with those leading dimensions.

        Raises:
            ValueError: for an `r` out of range, and as `log_prob` does.
        """
        return map_rows(self, data, lambda rows: tempered_posterior(with_offsets(self, rows), r))

    @torch.no_grad()
    def predict(self, data: Any) -> Tensor:
        """The most probable component of each row.

        Args:
            data: as for `log_prob`.

        Returns:
            (N,) integers from 0 to K − 1, or (B, T) for data with those leading dimensions.

        Raises:
            ValueError: as `log_prob` does.
        """
        return map_rows(self, data, lambda rows: with_offsets(self, rows).max(-1).indices)

    def barrier(self) -> Tensor:
        """The log-barrier of the model's inequalities, differentiable in the parameters.

        It sums over all their slacks, those of the latent models inside this one included:

            B(θ) = Σⱼ log sⱼ(θ)

        Returns:
            A scalar, which is −inf outside the feasible set, and 0 with no inequality.
        """
        dtype = torch.promote_types(next(self.parameters()).dtype, torch.float32)
        total = torch.zeros((), dtype=dtype, device=self.device)
        with full_precision(self.device):
            for constraint in self.inequalities():
                total = total + constraint.log_barrier(self).to(dtype)
        return total

    def loss(
        self,
        batch: Any,
        r: float | Tensor = 1.0,
        xi: float | Tensor = 0.0,
        n_total: float | Tensor | None = None,
        *,
        mask: Any = None,
    ) -> Tensor:
        """The loss of one batch, for a training loop of your own.

        With qᵢₖ the posterior at `r`, detached, and wᵢ the rows' weights, it is

            −Σᵢ wᵢ Σₖ qᵢₖ log p(xᵢ, z = k) / Σᵢ wᵢ − (ξ · B(θ) + log p(θ)) / n_total

        At r = 1 and ξ = 0, with no prior, its gradient is that of the mean negative log-likelihood.
        It checks no value of the data: a NaN or inf without a meaning makes it and its gradient not
        finite. Under `ClusterSizes`, q includes the model's offsets, which move in training mode.

        Args:
            batch: one batch in memory. A `"sample_weight"` field weights its rows. A built-in
                family takes leading dimensions, and a field `"label"` of known components, with −1
                where unknown. Beside such a field, a model's only field is `"x"`.
            r: the inverse temperature, in (0, 1].
            xi: ξ, the weight of the barrier, at least 0.
            n_total: the size of the whole data set. The default is that of the batch, Σᵢ wᵢ.
            mask: shaped like the leading dimensions, and False for padding, whatever that holds.

        Returns:
            A scalar. When ξ > 0 it is +inf outside the feasible set; `keep_feasible` keeps an
                optimizer inside.

        Raises:
            ValueError: for an option out of range, an empty batch, or data of the wrong form.
        """
        return loss_of(self, batch, r, xi, n_total, mask)

    def distribution(self, *inputs: Any, **named: Any) -> MixtureSameFamily:
        """The law of a row as a torch distribution, differentiable in the parameters.

        It validates nothing, and knows no censoring or missing cells. For one column it has `cdf`,
        which is shaped like `log_prob`, and the quantiles `icdf`, shaped like `sample`.

        Args:
            *inputs: the covariates of a conditional model. Other models take none.
            **named: the same, by keyword.

        Returns:
            A mixture whose event is one row.

        Raises:
            NotImplementedError: for `VonMisesFisherMixture`, `ZeroInflatedPoissonRegression`, a
                `StudentMixture` of several columns, `JointMixture`, and a custom model that does
                not write it.
        """
        raise NotImplementedError(f"{type(self).__name__} has no torch distribution; use log_prob")

    @torch.no_grad()
    def sample(
        self, n: int, generator: torch.Generator | None = None, *, return_labels: bool = False
    ) -> Batch:
        """Draw rows from the model.

        Args:
            n: how many rows.
            generator: the source of randomness, on whose device the rows are drawn if that has
                float64. The default is torch's global one.
            return_labels: whether to return the pair of the rows and their (n,) components.

        Returns:
            The n rows in the form that `fit` takes, on the model's device and without gradients.

        Raises:
            NotImplementedError: for the regressions and `MixtureDensity`, which need covariates,
                and a custom model that does not write it.
        """
        if ours(type(self))._draw is ours(LatentModel)._draw:
            raise NotImplementedError(f"{type(self).__name__} cannot generate data")
        device, generator = drawing_on(self.device, generator)
        theta = {name: placed(value, device) for name, value in ours(self).natural().items()}
        z = ours(self)._draw_labels(theta, n, generator)
        rows = placed(ours(self)._draw(theta, z, generator), self.device)
        return (rows, placed(z, self.device)) if return_labels else rows

    def _draw_labels(self, theta: Values, n: int, generator: torch.Generator | None) -> Tensor:
        return draw_components(theta["weights"], n, generator)

    def _draw(self, theta: Values, z: Tensor, generator: torch.Generator | None) -> Tensor:
        """A row from each of these components."""
        raise NotImplementedError(f"{type(self).__name__} cannot generate data")

    @torch.no_grad()
    def marginal(self, columns: Any) -> "LatentModel":
        """A new model of some columns alone, with the same components and no constraints.

        It is of the same family. A covariance structure becomes `"full"`, and so does a
        `FactorMixture` that keeps no more columns than its rank.

        Args:
            columns: one or several, by name or position, in the order that the new model takes.

        Raises:
            NotImplementedError: unless the model is a Gaussian, Student, factor or latent-class
                mixture, or a `JointMixture`, which keeps or drops a block of another family whole.
            ValueError: for a column that the model lacks, or one that is given twice.
        """
        _require_by_column(self, "marginal")
        return marginal_of(self, places_of(self, columns))

    def conditional(self, values: Any, columns: Any) -> MixtureSameFamily:
        """The law of the other columns given some, differentiable in the values and parameters.

        Args:
            values: (N, len(columns)), or (N,) for one column, or a table that has those columns.
            columns: those that are given, by name or position.

        Returns:
            A mixture with the batch shape (N,), whose event is the other columns in the model's
                order. Its `mean` is their regression on the given ones. If one column is left, it
                has `cdf` and `icdf`, as `distribution` does.

        Raises:
            NotImplementedError: unless the model is a Gaussian, Student or factor mixture.
            ValueError: for bad columns, none left over, or values that are not finite.
        """
        _require_by_column(self, "conditional")
        return conditional_of(self, values, places_of(self, columns))

    @torch.no_grad()
    def impute(self, data: Any) -> Any:
        """The data with each missing cell filled in, given the rest of its row.

        A number gets its posterior mean, and an answer its most probable level. It needs no
        `missing=True`.

        Args:
            data: as for `log_prob`, with NaN or nulls in the missing cells. It is not changed.

        Returns:
            For a table, one of the same library, columns and index, in which a column of integers
                with gaps has become floats. Else a tensor of the same shape, without gradients.

        Raises:
            NotImplementedError: unless the model is a Gaussian, Student, factor or latent-class
                mixture, or a `JointMixture` with such a block.
            ValueError: as `log_prob` does, and for a gap in a block of another family.
        """
        _require_by_column(self, "impute")
        return impute(self, data, fillable(self))

    def _fillable(self) -> list[bool]:
        """Whether each column can be summed out, by a family that has the next four hooks."""
        return []

    def _marginal(self, places: list[int]) -> tuple["LatentModel", Values]:
        """A model for those columns, and the values that it is to be given."""
        raise NotImplementedError

    def _conditional(self, x: Tensor, given: list[int], rest: list[int]) -> MixtureSameFamily:
        raise NotImplementedError(f"{type(self).__name__} has no conditional; see impute")

    def _completed(self, x: Tensor) -> Completion:
        raise NotImplementedError

    def _completion_width(self) -> int:
        """About how many numbers `_completed` needs for a row."""
        return 4 * sum(raw.numel() for raw in self.parameters())

    @property
    def is_simple(self) -> bool:
        """Whether it is `pure`, and has no module inside."""
        return self.pure and next(self.children(), None) is None

    def _inner_models(self) -> Iterator[tuple[str, "LatentModel"]]:
        return (
            (path, m) for path, m in self.named_modules() if path and isinstance(m, LatentModel)
        )

    def all_constraints(self) -> list[Constraint]:
        """The constraints that this model was given, and those of the latent models inside it."""
        found = [ours(self)._located(c) for c in self.constraints]
        for path, inner in ours(self)._inner_models():
            for c in map(ours(inner)._located, inner.constraints):
                found.append(c.within(path) if isinstance(c, NoBarrier) else Within(path, c))
        return found

    def _located(self, constraint: Constraint) -> Constraint:
        """A selection never sees the model, so a copy of it is told how to find what it names."""
        if isinstance(constraint, Selection) and has_names(constraint.index):
            constraint = copy.copy(constraint)
            constraint.locate = ours(self)._positions
        return constraint

    @property
    def _awaits_names(self) -> bool:
        indexes = [getattr(constraint, "index", None) for constraint in self.constraints]
        return has_names(indexes) and ours(self).feature_names is None

    def inequalities(self) -> list[Constraint]:
        """Every constraint that has slacks, those that are part of a family included."""
        given = [c for c in self.all_constraints() if not isinstance(c, NoBarrier)]
        inner = [
            Within(path, c)
            for path, m in ours(self)._inner_models()
            for c in ours(m).own_constraints()
        ]
        return [*given, *ours(self).own_constraints(), *inner]

    def _with_priors(self) -> list["LatentModel"]:
        """Of this model and the latent models inside it, those that define a prior."""
        models = [self, *(m for _, m in ours(self)._inner_models())]
        flat = ours(LatentModel).log_parameter_prior
        return [m for m in models if ours(type(m)).log_parameter_prior is not flat]

    def _log_prior(self) -> Tensor | float:
        total: Tensor | float = 0.0
        for model in ours(self)._with_priors():
            with full_precision(self.device):
                term = ours(model).log_parameter_prior()
            if not isinstance(term, Tensor) or term.ndim:
                got = f"shape {tuple(term.shape)}" if isinstance(term, Tensor) else repr(term)
                raise ValueError(f"log_parameter_prior must return a scalar tensor; got {got}")
            total = total + term
        return total

    # What a family may add: docs/architecture.md has the whole contract.

    def parts(self, survey: Survey) -> Parts:
        """The family's optional parts, for one run on the surveyed data, which it may refuse."""
        ceilings = Ceilings(ours(self).ceilings())
        for path, inner in ours(self)._inner_models():
            ceilings |= {
                f"{path}.{name}": ceiling for name, ceiling in ours(inner).ceilings().items()
            }
        return Parts(safeguard=ceilings or None)

    def own_constraints(self) -> list[Constraint]:
        """Inequalities that belong to the family's definition."""
        return []

    def ceilings(self) -> dict[str, Ceiling]:
        """Upper limits that keep the likelihood bounded, also inside another model."""
        return {}

    def _cautions(self, values: Values, free: Values) -> list[str]:
        """What to know about a regular maximum. `free` marks each parameter's coordinates."""
        return []

    def layout(self) -> Layout:
        """The form of the family's data."""
        return Layout()

    def read_batch(self, batch: Batch) -> Batch:
        """Check a batch's fields and shapes, reading no value, and return its standard form."""
        return batch

    check_rows = check_used_cells
    """`check_rows(batch, first_row)` raises `ValueError` for values that the model cannot take.

    `batch` is as for `log_joint`, and `first_row` is the number of its first row in the data, for
    the message. The default refuses a NaN or inf only if a row's likelihood is then not finite.
    """

    def embed(self, batch: Batch) -> Tensor:
        """The coordinates in which the search clusters the rows. The default is all the fields.

        Args:
            batch: N rows, as for `log_joint`.

        Returns:
            (N, any) coordinates in which nearby rows are likely to share a component.
        """
        return as_matrix(batch).nan_to_num(0, 0, 0)

    def finish_construction(self) -> None:
        """Check the constraints, and mark the present values as mere placeholders."""
        self._placeholders = ours(self).estimates()
        slots = ours(self).slots()
        for constraint in self.constraints:
            if has_names(getattr(constraint, "index", None)):  # which only a fit will bring
                look_up(self, getattr(constraint, "name", "weights"), constraint)
            elif isinstance(constraint, Fixed):
                constraint.entries(slots)
            elif isinstance(constraint, Tied):
                constraint.groups(self)
            elif not isinstance(constraint, OfFunction | NoBarrier):
                constraint.slack(self)
        if has_sizes(self) and isinstance(k := getattr(self, "n_components", None), int):
            keep_offsets(self, torch.zeros(k))

    def settings(self) -> dict[str, Any]:
        """The constructor's arguments but `constraints`, kept as attributes of the same names."""
        names = [name for name in inspect.signature(type(self)).parameters if name != "constraints"]
        kept, built_in = self.__dict__, is_built_in(type(self))
        reserved = [name for name in names if is_setting(type(self), name)]
        found = {name: kept[name] for name in names if name in kept}
        found |= {n: getattr(ours(self), n) for n in reserved if built_in or n not in found}
        return {name: found[name] for name in names if name in found}

    def extra_repr(self) -> str:
        plain = {k: v for k, v in ours(self).settings().items() if isinstance(v, int | float | str)}
        shown = [f"{name}={value!r}" for name, value in plain.items()]
        return ", ".join(shown + [f"constraints={list(self.constraints)}"] * bool(self.constraints))

    def work_width(self, batch: Batch) -> int:
        """About how many numbers `log_joint` needs for a row, which sizes the chunks."""
        return max(8 * row_width(batch) + 8, measured_width(self, batch))


def parts_of(model: LatentModel, survey: Survey) -> Parts:
    """The model's parts, less those that were written for another density than it has."""
    parts = ours(model).parts(survey)
    if keeps_its_density(model):  # a family's exact step is for its own `maximize` alone
        maximizer = next((cls for cls in type(model).__mro__ if "maximize" in vars(cls)), None)
        return (
            parts
            if maximizer is None or is_built_in(maximizer)
            else replace(parts, exact_step=None)
        )

    def with_own(theta: Theta) -> Tensor:
        with model.at(theta):
            own = torch.as_tensor(ours(model)._log_prior()).double()
        return own if parts.prior is None else own + parts.prior(theta)

    prior = with_own if ours(model)._with_priors() else parts.prior
    closed: Any = model
    return Parts(
        closed_form=ours(closed)._methods() if prior is None and has_statistics(model) else None,
        prior=prior,
        safeguard=parts.safeguard,
        starts=parts.starts,
        ranking=parts.ranking,
        bases={  # unless the subclass encodes its covariates
            name: basis
            for name, basis in parts.bases.items()
            if basis.centre.shape == (ours(model).slots()[name].raw.shape[-1] - 1,)
        },
    )


def cautions_of(model: LatentModel, values: Values, free: Values) -> list[str]:
    """Those of the model and of the latent models inside it."""

    def under(prefix: str, tensors: Values) -> Values:
        return {n.removeprefix(prefix): v for n, v in tensors.items() if n.startswith(prefix)}

    found = ours(model)._cautions(values, free)
    for path, inner in ours(model)._inner_models():
        own = under(f"{path}.", values)
        if own.keys() >= inner._domains.keys() - {"weights"}:  # unless it shares them with another
            said = ours(inner)._cautions(own, under(f"{path}.", free))
            found += [f"in {path}, {sentence}" for sentence in said]
    return found


def keeps_its_density(model: LatentModel) -> bool:
    """Whether all the model's parts were written for the density that it has.

    Those of a built-in family are for its own `log_joint` alone, whatever a subclass adds to them.
    A prior that a closed form was written for is given with it, as `Parts.prior`.
    """
    if not _adds_nothing(model):
        return False
    if _family_density(model) is not LatentModel.log_joint:
        return type(model).log_joint is _family_density(model)
    users = [cls for cls in type(model).__mro__ if not is_built_in(cls)]
    offered = [
        any(_written_for_it(model, name) for name in names)
        for names in ([RESERVED + "parts"], ["statistics", "expected"])
        if any(vars(cls).keys() & names for cls in users)
    ]
    return bool(offered) and all(offered)


def has_statistics(model: LatentModel) -> bool:
    """Whether it is a `ClosedFormModel` whose methods were written for the density that it has.

    `maximize` says nothing of the density. A built-in family's `statistics` and `expected` are
    made for each other, so a subclass with another density needs both of its own.
    """
    if not (hasattr(ours(model), "_methods") and _adds_nothing(model)):
        return False
    if not all(has_statistics(block) for _, block in ours(model)._inner_models()):
        return False
    enough = any if _family_density(model) is LatentModel.log_joint else all
    own = enough(_written_for_it(model, name) for name in ("statistics", "expected"))
    return own or keeps_its_density(model)


def fillable(model: LatentModel) -> list[bool]:
    """The columns that can be summed out, of which a subclass with another density has none."""
    return ours(model)._fillable() if type(model).log_joint is _family_density(model) else []


def _require_by_column(model: LatentModel, method: str) -> None:
    if not any(fillable(model)):
        raise NotImplementedError(
            f"{type(model).__name__} has no {method}, which needs a built-in density whose columns "
            "can be summed out: Gaussian, Student, factor or latent-class"
        )


def _adds_nothing(model: LatentModel) -> bool:
    """Whether it has no prior, and no parameters but those that it declared."""
    return ours(model).slots().keys() == model._domains.keys() and not ours(model)._with_priors()


def _family_density(model: LatentModel) -> Any:
    families = [cls for cls in type(model).__mro__ if is_built_in(cls)]
    return next(vars(cls)["log_joint"] for cls in families if "log_joint" in vars(cls))


def _written_for_it(model: LatentModel, method: str) -> bool:
    """Whether no `log_joint` has come in since the method was written."""
    first = next(c for c in type(model).__mro__ if vars(c).keys() & {method, "log_joint"})
    return method in vars(first)
