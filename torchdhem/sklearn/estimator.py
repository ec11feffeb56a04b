"""The estimator: scikit-learn's arguments, methods and attributes."""

import math
import warnings
from collections.abc import Iterable
from typing import Any, Self, cast

import numpy as np
import torch
from sklearn.base import BaseEstimator, DensityMixin
from sklearn.exceptions import ConvergenceWarning
from sklearn.utils import check_random_state
from sklearn.utils.validation import check_is_fitted, validate_data

from torchdhem.constraints import ClusterSizes, Constraint
from torchdhem.data.fields import unmasked
from torchdhem.data.tables import paired
from torchdhem.engine.status import STATUSES
from torchdhem.errors import FitWarning, whole_number
from torchdhem.models import gaussian
from torchdhem.models.offsets import keep_offsets, kept_offsets
from torchdhem.online import OnlineDHEM
from torchdhem.ownership import ours
from torchdhem.parameters.covariance import FORMS, whitening_of
from torchdhem.result import FitResult, warn_of_light_weights
from torchdhem.sklearn.arguments import Arrays, check_options, on_its_device, row_weights
from torchdhem.sklearn.runs import best_run
from torchdhem.sklearn.stream import after_step, holds, stream_from

_DTYPES = [np.float64, np.float32]
_COLLAPSED = "a component collapsed: raise reg_covar, or use fewer components"


def _paired(X: Any, sample_weight: Any) -> tuple[Any, Any]:
    return X, paired({"X": X, "sample_weight": sample_weight})["sample_weight"]


def _rows_in(X: Any, sample_weight: Any) -> int:
    """Those of positive weight, or 0 without weights."""
    weight = None if sample_weight is None else row_weights(sample_weight, len(np.asarray(X)))
    return 0 if weight is None else int(np.count_nonzero(weight))


class GaussianMixture(DensityMixin, BaseEstimator):
    """scikit-learn's `GaussianMixture`, with constraints, row weights and a search for starts.

    It fits, by maximum likelihood under the constraints,

        p(x) = Σₖ πₖ N(x; μₖ, Σₖ)

    Every method that takes `X` raises `ValueError` unless that is a dense, finite (N, D) array or
    table. Before a fit, those that need one raise scikit-learn's `NotFittedError`.

    Args:
        n_components: K.
        covariance_type: "full" (K, D, D), "tied" (D, D), "diag" (K, D) or "spherical" (K,).
        tol: stop when less than this is left to gain in log-likelihood per row; 0 runs all of
            `max_iter`. The default is that of `torchdhem.fit`.
        reg_covar: an absolute floor on the covariances' eigenvalues; nothing is added to them.
            By default the floor is relative to each column's spread, and 0 is no floor.
        max_iter: the most steps from each start, or after the search; by default 20,000.
        n_init: k-means starts to run besides the search. With 1, that start replaces the search.
        init_params: "kmeans", "k-means++", "random" or "random_from_data". With it, or with one or
            two of the next three, `n_init` such starts (by default 1) replace the search. With all
            three there is a single run.
        weights_init: (K,) starting weights, which sum to 1.
        means_init: (K, D) starting means.
        precisions_init: the starting inverse covariances, shaped like the covariances.
        random_state: an integer, a `RandomState` or None. It decides the starts and `sample`.
        warm_start: whether a later `fit` makes one run from the fitted attributes.
        verbose: 1 prints the starts and steps, and 2 their likelihoods and times too.
        verbose_interval: the steps between printed lines.
        constraints: objects from `torchdhem.constraints`, on "weights", "means" and "covariances".
            A `Fixed` with no value takes it from the matching starting value.
        device: the torch device that does the work; by default the CPU. Results are NumPy arrays.

    Attributes:
        weights_: (K,) π. Every prediction is made from this and the next two, which are float64
            arrays and can be edited.
        means_: (K, D) μ.
        covariances_: Σ, shaped as `covariance_type` says.
        precisions_: Σ⁻¹, shaped like the covariances.
        precisions_cholesky_: the upper triangular U with U Uᵀ = Σ⁻¹, shaped like the covariances.
        size_offsets_: (K,) that `predict` adds to the log-joint under `ClusterSizes`, or None.
        converged_: whether the returned run converged.
        n_iter_: its number of steps, rejected ones included. Those of a search are not counted.
        lower_bound_: the mean log-likelihood of the fitted parameters.
        lower_bounds_: a list of the same after each step.
        n_samples_seen_: the rows' total weight, in the last `fit` and each `partial_fit` since.
        n_features_in_: D.
        feature_names_in_: (D,) names of the columns, if they had any.
        result_: the `FitResult`, with the torch model as `result_.model`.

    Examples:
        >>> from torchdhem.constraints import Ordered
        >>> from torchdhem.sklearn import GaussianMixture
        >>> X = [[0.0], [0.2], [0.4], [0.6], [9.0], [9.2], [9.4], [9.6]]
        >>> mixture = GaussianMixture(2, constraints=[Ordered("means")], n_init=1, random_state=0)
        >>> mixture.fit(X).means_.round(3).tolist()
        [[0.3], [9.3]]
        >>> mixture.predict([[1.0], [8.0]]).tolist()
        [0, 1]
    """

    n_iter_: int
    _stream: OnlineDHEM | None

    def __init__(
        self,
        n_components: int = 1,
        *,
        covariance_type: str = "full",
        tol: float | None = None,
        reg_covar: float | None = None,
        max_iter: int | None = None,
        n_init: int | None = None,
        init_params: str | None = None,
        weights_init: Any = None,
        means_init: Any = None,
        precisions_init: Any = None,
        random_state: int | np.random.RandomState | None = None,
        warm_start: bool = False,
        verbose: int = 0,
        verbose_interval: int = 10,
        constraints: Iterable[Constraint] | None = (),
        device: str | torch.device | None = None,
    ) -> None:
        self.n_components = n_components
        self.covariance_type = covariance_type
        self.tol = tol
        self.reg_covar = reg_covar
        self.max_iter = max_iter
        self.n_init = n_init
        self.init_params = init_params
        self.weights_init = weights_init
        self.means_init = means_init
        self.precisions_init = precisions_init
        self.random_state = random_state
        self.warm_start = warm_start
        self.verbose = verbose
        self.verbose_interval = verbose_interval
        self.constraints = constraints
        self.device = device

    def fit(self, X: Any, y: Any = None, sample_weight: Any = None) -> Self:
        """Fit the mixture, and set the fitted attributes.

        Args:
            X: (N, D) rows, at least 2.
            y: not used.
            sample_weight: (N,) frequency weights, or one number for all rows.

        Returns:
            The estimator itself.

        Raises:
            ValueError: for bad data or arguments, or if a component collapses under `reg_covar=0`.
                After any error an earlier fit is kept.
            TypeError: for an argument of the wrong kind.
            InfeasibleError: if nothing satisfies the constraints.

        Warns:
            ConvergenceWarning: if the returned run did not converge, unless `max_iter` is 0.
            FitWarning: if a covariance rests on the default floor.
        """
        before = dict(vars(self))
        try:
            result = self._run(X, sample_weight)
        except BaseException:
            self.__dict__ = before  # validation has already recorded the new columns
            raise
        self._adopt(result)
        self.n_samples_seen_, self._stream = result.n_rows, None
        if not result.converged and self.max_iter != 0:
            why = "raise max_iter or tol" if result.status == "max_steps" else None
            message = f"the fit did not converge: {why or STATUSES[result.status]}"
            warnings.warn(message, ConvergenceWarning, stacklevel=2)
        for sentence in result.safeguards:
            warnings.warn(sentence, FitWarning, stacklevel=2)
        return self

    def partial_fit(self, X: Any, y: Any = None, sample_weight: Any = None) -> Self:
        """Learn from one more mini-batch, by a step of `OnlineDHEM`, under the constraints.

        An unfitted estimator takes its start from a `fit` to this batch, which should therefore
        hold rows of every cluster. A fitted one goes on from its attributes. The memory grows
        with the stream, to about an eighth of the rows seen. After a step, `converged_` is False,
        `n_iter_` is one more, and `lower_bound_` and `result_` describe the batch.

        Args:
            X: (n, D) rows.
            y: not used.
            sample_weight: (n,) frequency weights, or one number for all rows.

        Returns:
            The estimator itself.

        Raises:
            ValueError: for bad data, or another `n_components` or `covariance_type` than before.
                The estimator is then unchanged.
        """
        if not hasattr(self, "result_"):
            with warnings.catch_warnings(action="ignore", category=FitWarning):  # a start may rest
                return self.fit(X, y, sample_weight)
        self._require_same_family("partial_fit")
        X, sample_weight = _paired(X, sample_weight)
        x = validate_data(self, unmasked(X), dtype=_DTYPES, reset=False)
        weight, stream = row_weights(sample_weight, len(x)), getattr(self, "_stream", None)
        if stream is None or not holds(stream, self._values()):
            seen = getattr(self, "n_samples_seen_", self.result_.n_rows)  # a pickle of 0.2 lacks it
            stream = stream_from(self.result_, self._values(), seen)
        steps = self.n_iter_ + 1
        self._adopt(after_step(stream, self.result_, x, weight))
        self.n_iter_, self.n_samples_seen_, self._stream = steps, stream.n_total, stream
        return self

    def fit_predict(self, X: Any, y: Any = None, sample_weight: Any = None) -> np.ndarray:
        """`fit`, and then `predict` on the same rows.

        Args:
            X: (N, D) rows.
            y: not used.
            sample_weight: (N,) frequency weights.

        Returns:
            (N,) components, from 0 to K − 1.
        """
        return self.fit(X, y, sample_weight).predict(X)

    def predict(self, X: Any) -> np.ndarray:
        """The most probable component of each row.

        Args:
            X: (N, D) rows.

        Returns:
            (N,) components, from 0 to K − 1.
        """
        return self._apply("predict", X)

    def predict_proba(self, X: Any) -> np.ndarray:
        """The posterior probabilities of the components.

        Args:
            X: (N, D) rows.

        Returns:
            (N, K) probabilities whose rows sum to 1, in float32 if `X` is.
        """
        return self._apply("posterior", X)

    def score_samples(self, X: Any) -> np.ndarray:
        """The log-likelihood of each row.

        Args:
            X: (N, D) rows.

        Returns:
            (N,) values of log p(xᵢ), in float32 if `X` is.
        """
        return self._apply("log_prob", X)

    def score(self, X: Any, y: Any = None, sample_weight: Any = None) -> float:
        """The mean log-likelihood of the rows, Σᵢ wᵢ log p(xᵢ) / Σᵢ wᵢ. Higher is better.

        Args:
            X: (N, D) rows.
            y: not used.
            sample_weight: (N,) frequency weights w.
        """
        total, rows = self._log_likelihood(X, sample_weight)
        return total / rows

    def aic(self, X: Any, sample_weight: Any = None) -> float:
        """Akaike's criterion, 2p − 2l, where p counts free parameters only. Lower is better.

        Args:
            X: the (N, D) rows whose log-likelihood is l.
            sample_weight: (N,) frequency weights.
        """
        total, rows = self._log_likelihood(X, sample_weight)
        warn_of_light_weights(rows, _rows_in(X, sample_weight), self.result_.n_parameters)
        return 2 * self.result_.n_parameters - 2 * total

    def bic(self, X: Any, sample_weight: Any = None) -> float:
        """The Bayesian criterion, p log n − 2l, for p free parameters. Lower is better.

        Args:
            X: the (N, D) rows whose log-likelihood is l.
            sample_weight: (N,) frequency weights, whose sum is n. Without them n is N.
        """
        total, rows = self._log_likelihood(X, sample_weight)
        warn_of_light_weights(rows, _rows_in(X, sample_weight), self.result_.n_parameters)
        return self.result_.n_parameters * math.log(rows) - 2 * total

    @torch.no_grad()
    def sample(self, n_samples: int = 1) -> tuple[np.ndarray, np.ndarray]:
        """Draw rows from the mixture. An integer `random_state` gives the same ones every time.

        Args:
            n_samples: how many.

        Returns:
            (n_samples, D) rows and their (n_samples,) components, in order of component.

        Raises:
            ValueError: for fewer than one sample.
        """
        model, rng = self._model(), check_random_state(self.random_state)
        sizes = rng.multinomial(whole_number("n_samples", n_samples), self.weights_)
        roots, parts = whitening_of(model).root.cpu().double(), []
        for k, size in enumerate(sizes):
            noise = torch.from_numpy(rng.standard_normal((model.n_features, size)))
            parts.append(self.means_[k] + model.form.apply(roots[k % len(roots)], noise).numpy().T)
        return np.concatenate(parts), np.repeat(np.arange(len(sizes)), sizes)

    def _run(self, X: Any, sample_weight: Any) -> FitResult:
        check_options(self)
        warm = self.warm_start and hasattr(self, "result_")
        if warm:
            self._require_same_family("warm_start")
        X, sample_weight = _paired(X, sample_weight)
        x = validate_data(self, unmasked(X), dtype=_DTYPES, ensure_min_samples=2, reset=not warm)
        weight = row_weights(sample_weight, len(x))
        if weight is not None and not weight.all():
            x, weight = x[weight > 0], weight[weight > 0]
        if len(x) < self.n_components:
            raise ValueError(
                f"expected n_samples >= n_components; got n_samples = {len(x)} "
                f"and n_components = {self.n_components}"
            )
        try:
            result = best_run(self, x, weight, self._values() if warm else None)
        except ValueError as error:
            if self.reg_covar == 0 and "has collapsed" in str(error):  # every start was singular
                raise ValueError(_COLLAPSED) from error
            raise
        if result.status == "collapsed":
            raise ValueError(_COLLAPSED)
        return result

    def _require_same_family(self, asker: str) -> None:
        model = cast(gaussian.GaussianMixture, self.result_.model)
        old, new = (model.n_components, model.covariance), (self.n_components, self.covariance_type)
        if old != new:
            raise ValueError(
                f"{asker} cannot change n_components and covariance_type from {old} to {new}"
            )

    @torch.no_grad()
    def _adopt(self, result: FitResult) -> None:
        values = {
            name: value.cpu().double() for name, value in ours(result.model).estimates().items()
        }
        form = FORMS[self.covariance_type]
        whitening = form.whiten(values["covariances"])
        factor = whitening.inverse.mT if form.matrices else whitening.inverse
        self.result_ = result
        self.weights_ = values["weights"].numpy()
        self.means_ = values["means"].numpy()
        self.covariances_ = values["covariances"].numpy()
        self.precisions_ = whitening.precision.numpy()
        self.precisions_cholesky_ = factor.contiguous().numpy()
        offsets = kept_offsets(result.model)
        self.size_offsets_ = None if offsets is None else offsets.cpu().double().numpy().copy()
        self.converged_ = result.converged
        self.n_iter_ = len(result.history)
        self.lower_bound_ = result.log_likelihood / result.n_rows
        self.lower_bounds_ = [step.log_likelihood / result.n_rows for step in result.history]

    def _values(self) -> Arrays:
        return {"weights": self.weights_, "means": self.means_, "covariances": self.covariances_}

    def _model(self) -> gaussian.GaussianMixture:
        """Made anew from the attributes, which scikit-learn's users reorder and edit."""
        check_is_fitted(self)
        k, d = np.shape(self.means_)
        offsets = getattr(self, "size_offsets_", None)
        sizes = [] if offsets is None else [ClusterSizes()]
        model = gaussian.GaussianMixture(k, d, self.covariance_type, constraints=sizes)
        if offsets is not None:
            keep_offsets(model, torch.tensor(offsets))
        return on_its_device(self, model).assign(**self._values())

    @torch.no_grad()
    def _apply(self, method: str, X: Any) -> np.ndarray:
        model = self._model()
        x = validate_data(self, unmasked(X), dtype=_DTYPES, reset=False)
        return np.ascontiguousarray(getattr(model, method)(x).cpu().numpy())

    def _log_likelihood(self, X: Any, sample_weight: Any) -> tuple[float, float]:
        """The weighted sum over the rows, and the sum of the weights."""
        X, sample_weight = _paired(X, sample_weight)
        each = self.score_samples(X).astype(np.float64)
        weight = row_weights(sample_weight, len(each))
        if weight is None:
            return float(each.sum()), len(each)
        return float(each[weight > 0] @ weight[weight > 0]), float(weight.sum())
