"""A mixture of any `torch.distributions` family."""

import inspect
import math
from collections.abc import Iterable
from dataclasses import replace
from typing import Any

import torch
from torch import Tensor
from torch.distributions import Distribution, Gamma, Independent, MixtureSameFamily, Wishart
from torch.distributions.constraints import is_dependent, simplex

from torchdhem.constraints import Constraint, Fixed
from torchdhem.data.checks import one_field, refuse, require_finite, vector
from torchdhem.data.fields import Batch, row_width
from torchdhem.data.layout import Layout
from torchdhem.data.survey import Survey
from torchdhem.models.base import LatentModel
from torchdhem.models.blocks import mixture_of
from torchdhem.models.evaluation import chunks_of
from torchdhem.models.limits import Ceiling, SpikeRanking
from torchdhem.models.parts import Parts
from torchdhem.models.size import require_size
from torchdhem.numerics import full_precision, placed, readable, wide
from torchdhem.ownership import ours
from torchdhem.parameters.domains import Logits
from torchdhem.parameters.module import as_tensor
from torchdhem.parameters.theta import Values

_LIMITING = "{name} rests on its limit of {limit:.2g}: the likelihood rises as it goes to infinity"
_MOST_COLUMNS = 524_280  # of a batched triangular solve, past which CUDA is reported to be wrong
_IN_LOG_GAMMAS = ("df", "total_count", "concentration")  # whose differences cancel in float32
_NUDGE = 0.1234  # of a raw parameter, which takes it off any round value


class Mixture(LatentModel):
    """A mixture of K distributions of a `torch.distributions` family.

    With f the family's density and θₖ its arguments for component k,

        p(x) = Σₖ πₖ f(x; θₖ)

    Each argument becomes a parameter of the same name and shape, in the domain that the family's
    `arg_constraints` gives. One without a component axis, such as `df=4.0`, is shared by all
    components. One whose domain is the integers, such as a binomial's `total_count`, is constant.

    The data are (N,) for a scalar family, and otherwise (N, ...) with the family's event last.
    The starting values' axes after K that are not part of the event are independent columns.

    Args:
        family: a subclass of `torch.distributions.Distribution`, whose support does not depend on
            its parameters.
        constraints: objects from `torchdhem.constraints`.
        **start: the starting value of each argument, with K first, and optionally `weights`,
            which are otherwise equal.

    Attributes:
        weights (Tensor): π, (K,), which sum to 1.

    Raises:
        TypeError: if `family` is no such class.
        ValueError: for an unknown argument, a start outside its domain or with no common K, or
            `Uniform` or `Pareto`, whose support moves; on use, for data outside the support, or on
            an edge of it where the density is 0 or infinite.

    Examples:
        >>> import torchdhem as dh
        >>> from torch.distributions import Gamma
        >>> model = dh.Mixture(Gamma, concentration=[2.0, 50.0], rate=[2.0, 5.0])
        >>> list(model.estimates())
        ['weights', 'concentration', 'rate']
        >>> model.predict([0.7, 11.0])
        tensor([0, 1])
    """

    pure = True

    def __init__(
        self, family: type[Distribution], constraints: Iterable[Constraint] = (), **start: Any
    ) -> None:
        super().__init__(constraints)
        if not (isinstance(family, type) and issubclass(family, Distribution)):
            raise TypeError(f"family must be a torch.distributions class; got {family!r}")
        self.family = family
        weights = start.pop("weights", None)
        accepted = inspect.signature(family).parameters
        for name in start:
            if name not in accepted and not any(p.kind is p.VAR_KEYWORD for p in accepted.values()):
                raise ValueError(f"{family.__name__} takes {list(accepted)}; got {name!r}")
        declared = family.arg_constraints
        self._options = {
            name: start.pop(name)
            for name in list(start)
            if isinstance(declared, dict) and name not in declared
        }
        values = {name: as_tensor(value).double() for name, value in start.items()}
        try:
            components = family(**values, **self._options, validate_args=False)  # type: ignore[arg-type]
        except (RuntimeError, TypeError) as error:
            shapes = {name: tuple(value.shape) for name, value in values.items()}
            raise ValueError(f"{family.__name__} cannot start from {shapes}: {error}") from None
        if not components.batch_shape:
            raise ValueError("at least one starting value needs a first axis of K components")
        self.n_components = k = components.batch_shape[0]
        self._row_shape = tuple(components.batch_shape[1:] + components.event_shape)
        require_size(f"Mixture({family.__name__})", k, k * math.prod(self._row_shape))
        self._arguments, self.component_parameters = tuple(values), ("weights",)
        self.register_constrained("weights", [1 / k] * k, simplex)
        if weights is not None:
            self.assign(weights=weights)
        for name, value in values.items():
            self._declare(name, value, components)
        ours(self)._discrete = _is_discrete(components)

    def __setstate__(self, state: dict[str, Any]) -> None:
        super().__setstate__(state)
        if not hasattr(ours(self), "_discrete"):  # a pickle from 0.1 or 0.2
            ours(self)._discrete = _is_discrete(self.components())

    def _declare(self, name: str, value: Tensor, components: Distribution) -> None:
        domain = components.arg_constraints[name]
        if is_dependent(domain) or self.family.__name__ in ("Uniform", "Pareto"):
            raise ValueError(f"EM cannot fit {self.family.__name__}: its support moves with {name}")
        if domain.is_discrete:
            if readable(value) and not domain.check(value).all():
                raise ValueError(f"{name} must be in the domain {domain}; got {value.tolist()}")
            self.register_buffer(name, value.long())  # which a cast to 16 bits leaves exact
            return
        relative = name == "logits" and domain.event_dim == 1
        self.register_constrained(name, value, Logits() if relative else domain)
        if value.ndim - domain.event_dim == len(components.batch_shape) and len(value) > 1:
            self.component_parameters += (name,)

    def components(self) -> Distribution:
        """The K components without their weights, differentiable in the parameters.

        Returns:
            One distribution of the class `family`, with K first in its batch shape.
        """
        return ours(self)._components(ours(self).natural(), self.device)

    def _components(self, theta: Values, device: torch.device) -> Distribution:
        arguments: dict[str, Any] = {}
        for name in self._arguments:
            value = theta[name] if name in theta else getattr(self, name)
            arguments[name] = placed(value, device, theta["weights"].dtype)
        return self.family(**arguments, **self._options, validate_args=False)

    def distribution(self) -> MixtureSameFamily:
        components = self.components()
        if columns := len(components.batch_shape) - 1:
            components = Independent(components, columns, validate_args=False)
        return mixture_of(self.weights, components)

    def log_joint(self, batch: Batch) -> Tensor:
        theta = ours(self).natural()
        x = self.read_batch(batch).to(theta["weights"].dtype)
        own, dtype = theta, x.dtype
        if any(name.rstrip("012") in _IN_LOG_GAMMAS for name in self._arguments):
            own, x = {name: wide(value) for name, value in theta.items()}, wide(x)
        with full_precision(x.device):
            log_prob = _log_prob(ours(self)._components(own, x.device), x).to(dtype)
        return theta["weights"].log() + (
            log_prob.flatten(2).sum(-1) if log_prob.ndim > 2 else log_prob
        )

    def layout(self) -> Layout:
        row = self._row_shape
        return Layout(self.n_components, not row, discrete=ours(self)._discrete, rows={"x": row})

    def read_batch(self, batch: Batch) -> Tensor:
        x = one_field(batch)
        if not self._row_shape:
            return vector(x, "data")
        if tuple(x.shape[1:]) != self._row_shape:
            raise ValueError(
                f"expected rows of shape {self._row_shape}; got shape {tuple(x.shape)}"
            )
        return x

    def check_rows(self, batch: Tensor, first_row: int) -> None:
        require_finite(batch, first_row)
        batch = placed(batch, self.device) if batch.is_cpu else batch  # no copy goes to the host
        support: Any = ours(self)._components(ours(self).natural(), batch.device).support
        inside = support.check(batch.unsqueeze(1)).any(1)
        if not readable(inside):
            return
        outside = ~inside.view(*inside.shape, *[1] * (batch.ndim - inside.ndim)).expand_as(batch)
        refuse(outside, batch, first_row, f"data must be in the support of {self.family.__name__}")
        rule = (
            f"data must be off the edge of the support, where the density of "
            f"{self.family.__name__} is 0 or infinite (move such values slightly inside)"
        )
        for edge in [] if ours(self)._discrete else _edges(support):
            on_edge = batch == edge
            if len(batch) and (not batch.is_cpu or on_edge.any()):
                bad = [ours(self)._degenerate(batch[part]) for part in chunks_of(self, batch)]
                refuse(on_edge & torch.cat(bad), batch, first_row, rule)

    @torch.no_grad()
    def _degenerate(self, x: Tensor) -> Tensor:
        """Which cells have no finite density once the free parameters move: Beta(1, 1) has one."""
        held = {c.name for c in self.constraints if isinstance(c, Fixed) and c.index is None}
        theta = ours(self).natural() | {
            name: domain.natural(raw + _NUDGE)
            for name, (raw, domain) in ours(self).slots().items()
            if raw.requires_grad and name not in held
        }
        x = x.to(theta["weights"].dtype)
        bad = ~ours(self)._components(theta, x.device).log_prob(x.unsqueeze(1)).isfinite().all(1)
        return bad.view(*bad.shape, *[1] * (x.ndim - bad.ndim))

    def work_width(self, batch: Tensor) -> int:
        return 4 * self.n_components * row_width(batch)

    def ceilings(self) -> dict[str, Ceiling]:
        """Past these, the family's differences of log-gammas are rounding noise."""
        normal = 0.1 / math.sqrt(ours(self).resolution)  # where the limiting family is as good
        if issubclass(
            self.family, Gamma | Wishart
        ):  # whose df is a location, and has no such limit
            normal = 1e10
        limits = {"df": normal, "total_count": normal, "concentration": 1e10}
        found = {name: limits.get(name.rstrip("012")) for name in self._domains}
        return {name: Ceiling(limit, _LIMITING) for name, limit in found.items() if limit}

    def parts(self, survey: Survey) -> Parts:
        own = sum(getattr(self, name)[0].numel() for name in self.component_parameters)
        # A density with a scale of its own has no bound on a single row.
        scaled = len(self.component_parameters) > 2 and not ours(self)._discrete
        return replace(super().parts(survey), ranking=SpikeRanking(own, spike=1.5 * scaled))

    def settings(self) -> dict[str, Any]:
        start = {name: getattr(self, name).detach() for name in self._arguments}
        return {"family": self.family, **start, **self._options}

    def _draw(self, theta: Values, z: Tensor, generator: torch.Generator | None) -> Tensor:
        n, host = len(z), torch.device("cpu")
        # torch.distributions draws from the global generator only, so the host's is borrowed.
        seed = int(torch.randint(2**62, (), generator=generator, device=z.device))
        state = torch.get_rng_state()
        try:
            torch.default_generator.manual_seed(seed)
            draws = ours(self)._components(theta, host).sample((n,))
        finally:
            torch.set_rng_state(state)
        return draws[torch.arange(n, device=host), z.cpu()]


def _log_prob(components: Distribution, x: Tensor) -> Tensor:
    """(N, K, ...). A multivariate normal makes a column of one solve out of each row."""
    rows = max(_MOST_COLUMNS // components.batch_shape.numel(), 1)
    if x.is_cpu or not components.event_shape or len(x) <= rows:
        return components.log_prob(x.unsqueeze(1))
    return torch.cat([components.log_prob(part.unsqueeze(1)) for part in x.split(rows)])


def _edges(support: Any) -> list[float]:
    """The values of a cell that are on the boundary of the support."""
    if support is simplex:
        return [0.0]
    if hasattr(support, "base_constraint"):
        return _edges(support.base_constraint)
    bounds = (getattr(support, side, None) for side in ("lower_bound", "upper_bound"))
    return [bound for bound in bounds if isinstance(bound, int | float)]


def _is_discrete(components: Distribution) -> bool:
    return bool(components.support and components.support.is_discrete)
