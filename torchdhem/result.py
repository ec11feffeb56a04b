"""What a fit returns."""

import math
import warnings
from collections.abc import Mapping
from dataclasses import dataclass, field
from typing import Any, Self

from torch import Tensor

from torchdhem.board.summaries import mixing_weights
from torchdhem.constraints import Constraint
from torchdhem.data.names import Names
from torchdhem.engine.climb import Climb
from torchdhem.engine.estep import Expectation
from torchdhem.engine.status import STATUSES, Ending, explained
from torchdhem.engine.step import Step
from torchdhem.errors import FitWarning
from torchdhem.models.base import LatentModel, cautions_of
from torchdhem.ownership import ours
from torchdhem.parameters.theta import Values
from torchdhem.report import parameter_frame, parameter_lines

_MOST_COLUMNS = 20  # that are listed: two or three lines

_EMPTY = 0.01  # rows, in a component


@dataclass(frozen=True, repr=False, eq=False)
class FitResult:
    """The outcome of `fit`, which makes it.

    Every figure is that of the parameters which the fit ended with, and stays so if the model is
    changed later.

    Attributes:
        model: the model that was fitted, in place.
        log_likelihood: l = Σᵢ wᵢ · log p(xᵢ) for row weights w, with all constants and no prior.
        status: why it stopped. "converged" is a maximum at the end of the path. "max_steps" and
            "max_seconds" are those limits. "rule_1" is a failure of that rule at an `r_end`
            below 1. "collapsed" is a next step with no finite likelihood. "plateau" is a stop where
            components coincide or one is empty. "stalled" is no way up although the gradient is
            not 0. "failed" is a candidate that raised inside `select`.
        history: the steps of the run that was returned, rejected ones included.
        passes: sweeps over the data, the search included; a sample counts as its share.
        feasible: whether every inequality holds.
        active_constraints: the names of the constraints on whose boundary the parameters lie.
        kkt_residual: the larger of ‖∇l + Jᵀλ‖ and Σ λ · slack per row, where J is the slacks'
            Jacobian and λ their multipliers; 0 at a KKT point.
        safeguards: a sentence for each safeguard on which the result rests.
        n_parameters: p, the number of free parameters.
        n_rows: n, the sum of the weights.
        icl: BIC + 2 · the posterior's entropy, summed over the rows. Lower is better.
        validation_log_likelihood: the sum over the rows of `validation`, or None without them.

    Examples:
        >>> import torchdhem as dh
        >>> result = dh.fit(dh.PoissonMixture(1), [2, 3, 7, 4])
        >>> result.converged, result.n_parameters, result.n_rows
        (True, 1, 4.0)
        >>> round(result.log_likelihood, 2), round(result.aic, 2), round(result.bic, 2)
        (-8.01, 18.01, 17.4)
    """

    model: LatentModel
    log_likelihood: float
    status: str
    history: list[Step]
    passes: float
    feasible: bool
    active_constraints: list[str]
    kkt_residual: float
    safeguards: list[str]
    n_parameters: int
    n_rows: float
    icl: float
    _estimates: Values = field(default_factory=dict)
    _violated: list[str] = field(default_factory=list)
    validation_log_likelihood: float | None = None
    _names: Names = Names()
    _why: str = ""  # what the status means
    _cautions: tuple[str, ...] = ()  # what is worth a warning, but leaves it a regular maximum
    _rows: int = 0  # of positive weight

    @classmethod
    def _of(
        cls, climb: Climb, ending: Ending, history: list[Step], validation: float | None
    ) -> Self:
        here, space = climb.here, climb.here.space
        (status, kkt), p = climb.conclusion(ending), space.degrees_of_freedom
        violated = _names(space.feasible.owners(~(space.feasible.slack(here.theta) > 0)))
        active = _names(space.feasible.owners(kkt.active))
        if space.sizes is not None and here.balance is not None:
            active += space.sizes.names * bool(here.balance.offsets.any())
            violated += space.sizes.names * (not here.balance.met)
        cautions = cautions_of(space.model, here.theta, space.coordinates(here.theta))
        cautions += _empty_components(here) if status == "converged" else []
        return cls(
            model=space.owner,
            log_likelihood=here.log_likelihood,
            status=status,
            history=history,
            passes=here.source.odometer.passes,
            feasible=not violated,
            active_constraints=active,
            kkt_residual=kkt.residual,
            safeguards=space.safeguards(here.theta),
            n_parameters=p,
            n_rows=here.n,
            icl=p * math.log(here.n) - 2 * here.log_likelihood + 2 * max(here.entropy, 0),
            _estimates=ours(space.owner).estimates(),
            _violated=violated,
            _cautions=tuple(cautions),
            _rows=here.source.survey.rows,
            _why=explained(status, space, active),
            validation_log_likelihood=validation,
            _names=ours(space.owner)._table_names,
        )

    @property
    def converged(self) -> bool:
        """Whether `status` is "converged": the fit reached a maximum at the end of its path."""
        return self.status == "converged"

    @property
    def aic(self) -> float:
        """Akaike's information criterion, 2p − 2l. Lower is better."""
        warn_of_light_weights(self.n_rows, self._rows, self.n_parameters)
        return 2 * self.n_parameters - 2 * self.log_likelihood

    @property
    def bic(self) -> float:
        """The Bayesian information criterion, p log n − 2l. Lower is better."""
        warn_of_light_weights(self.n_rows, self._rows, self.n_parameters)
        return self.n_parameters * math.log(self.n_rows) - 2 * self.log_likelihood

    def summary(self, standard_errors: Mapping[str, Tensor] | None = None) -> str:
        """The status, criteria, constraints and estimates, as text to print.

        Args:
            standard_errors: what `standard_errors` gave, to show them with 95% intervals.

        Raises:
            ValueError: if they are not shaped like the estimates.
        """
        rejected = sum(not step.accepted for step in self.history)
        status = (
            self.status
            if self.converged
            else f"{self.status}: {self._why or STATUSES[self.status]}"
        )
        facts = [
            ("status", status),
            ("steps", f"{len(self.history)} ({rejected} rejected), {self.passes:,.0f} passes"),
            ("log-likelihood", f"{self.log_likelihood:.3f}"),
            ("AIC, BIC, ICL", f"{self.aic:.1f}, {self.bic:.1f}, {self.icl:.1f}"),
            ("KKT residual", f"{self.kkt_residual:.0e}"),
        ]
        if self.validation_log_likelihood is not None:
            facts.insert(3, ("on validation", f"{self.validation_log_likelihood:.3f}"))
        columns = self._names.of("x") or self._names.of("") or ()
        if columns:
            more = f" and {len(columns) - _MOST_COLUMNS} more" * (len(columns) > _MOST_COLUMNS)
            facts.append(("columns", ", ".join(columns[:_MOST_COLUMNS]) + more))
        for name in _names(self.model.all_constraints()):
            active = "active" if name in self.active_constraints else "holds"
            facts.append(
                ("constraint", f"{name}: {'VIOLATED' if name in self._violated else active}")
            )
        facts += [("warning", sentence) for sentence in (*self.safeguards, *self._cautions)]
        title = (
            f"{type(self.model).__name__}: {self.n_parameters} free parameters, "
            f"{self.n_rows:,.10g} rows"
        )
        lines = [title, *(f"  {label:<16}{text}" for label, text in facts), ""]
        lines += parameter_lines(self.model, self._estimates, standard_errors, self._names)
        return "\n".join(lines)

    def to_frame(self, errors: Mapping[str, Tensor] | None = None) -> Any:
        """The estimates as a pandas frame, with a row for each, named as in `summary`.

        Its columns are `parameter`, `component`, `entry` (the rest of the index, by the names of
        columns and levels) and `estimate`. A symmetric matrix gives its lower triangle.

        Args:
            errors: what `standard_errors` gave, which adds `std_error`, and the `low` and `high`
                ends of 95% intervals.

        Raises:
            ValueError: if they are not shaped like the estimates.
        """
        return parameter_frame(self.model, self._estimates, errors, self._names)

    def __repr__(self) -> str:
        return (
            f"FitResult({type(self.model).__name__}, status={self.status!r}, "
            f"log_likelihood={self.log_likelihood:.3f}, steps={len(self.history)})"
        )


def warn_of_light_weights(total: float, rows: int, n_parameters: int) -> None:
    """Where they add up to fewer observations than the rows, and than a criterion needs.

    Under e² of them, BIC's penalty is less than AIC's, and at 1 it is gone.
    """
    if total < min(rows - 0.5, max(n_parameters, math.e**2)):
        message = (
            f"sample_weight counts observations, and over {rows} rows sums to {total:.3g}, "
            "too few for AIC, BIC, ICL or standard errors; scale it to the size of the sample"
        )
        warnings.warn(message, FitWarning, stacklevel=3)


def _names(constraints: list[Constraint]) -> list[str]:
    return [str(constraint) for constraint in constraints]


def _empty_components(here: Expectation) -> list[str]:
    weights, survey = mixing_weights(here.space.model, here.theta), here.source.survey
    if weights is None or not (
        empty := (weights * here.n < _EMPTY * survey.unit).nonzero()[0].tolist()
    ):
        return []
    cause = "the likelihood gained nothing by giving them rows; try fewer components"
    if survey.sample.complete and (rows := len(survey.sample.weight)) < len(weights):
        cause = f"the data have only {rows} distinct rows"
    return [f"components {empty} are empty: {cause}"]
