"""Checking the estimator's arguments, and turning them into a model and its given values."""

import math
from collections.abc import Iterable
from typing import TYPE_CHECKING, Any

import numpy as np
import torch
from sklearn.utils import check_array

from torchdhem.constraints import EigenvalueFloor, Fixed
from torchdhem.data.checks import require_weights
from torchdhem.errors import number_in, one_of, whole_number
from torchdhem.models.gaussian import GaussianMixture
from torchdhem.numerics import widest
from torchdhem.ownership import ours
from torchdhem.parameters.covariance import FORMS

if TYPE_CHECKING:
    from torchdhem.sklearn.estimator import GaussianMixture as Estimator

Arrays = dict[str, np.ndarray]
INIT_PARAMS = ("kmeans", "k-means++", "random", "random_from_data")
_GIVEN_BY = {"weights": "weights_init", "means": "means_init", "covariances": "precisions_init"}


def check_options(estimator: "Estimator") -> None:
    """Refuse a plain argument that is out of range, by scikit-learn's name for it."""
    whole_number("n_components", estimator.n_components)
    one_of("covariance_type", estimator.covariance_type, FORMS)
    for name in ("tol", "reg_covar"):
        if getattr(estimator, name) is not None:
            number_in(name, getattr(estimator, name), 0, math.inf, "[)")
    for name, least in (("max_iter", 0), ("n_init", 1)):
        if getattr(estimator, name) is not None:
            whole_number(name, getattr(estimator, name), least)
    if estimator.init_params is not None:
        one_of("init_params", estimator.init_params, INIT_PARAMS)
    if not isinstance(estimator.warm_start, bool | np.bool_):
        raise TypeError(f"warm_start must be True or False; got {estimator.warm_start!r}")
    if not isinstance(estimator.verbose, bool | np.bool_):
        whole_number("verbose", estimator.verbose, least=0)
    whole_number("verbose_interval", estimator.verbose_interval)


def device_of(estimator: "Estimator") -> torch.device:
    """The estimator's device, if this machine has it."""
    try:
        return torch.empty(0, device="cpu" if estimator.device is None else estimator.device).device
    except (AssertionError, ImportError, RuntimeError, TypeError) as error:
        raise ValueError(f"device={estimator.device!r} cannot be used: {error}") from None


def row_weights(sample_weight: Any, rows: int) -> np.ndarray | None:
    """(rows,) checked weights, from an array or a single number."""
    if sample_weight is None:
        return None
    if np.isscalar(sample_weight):
        sample_weight = np.full(rows, sample_weight)
    weight = _array("sample_weight", sample_weight, (rows,))
    require_weights(torch.from_numpy(weight), 0)
    if not weight.any():
        raise ValueError("sample_weight must have a positive entry; got only zeros")
    return weight


def new_model(estimator: "Estimator", x: np.ndarray) -> GaussianMixture:
    """An unfitted model for the (N, D) data, under the estimator's constraints and `reg_covar`."""
    given = () if estimator.constraints is None else estimator.constraints
    constraints = list(given) if isinstance(given, Iterable) else [given]
    options: dict[str, Any] = {}
    if estimator.reg_covar is not None:
        # The model's own floor is relative to the columns' spreads, and must stay below this one.
        extent = max(float(np.ptp(x, axis=0).max()), 1.0)
        options["floor"] = min(1e-6, 0.5 * estimator.reg_covar / extent**2)
        if estimator.reg_covar > 0:
            constraints.append(EigenvalueFloor(estimator.reg_covar))
    k, d = estimator.n_components, x.shape[1]
    model = GaussianMixture(k, d, estimator.covariance_type, constraints=constraints, **options)
    ours(model).feature_names = getattr(estimator, "feature_names_in_", None)
    return on_its_device(estimator, model)


def on_its_device(estimator: "Estimator", model: GaussianMixture) -> GaussianMixture:
    """In float32 where that has no float64."""
    device = device_of(estimator)
    return model.to(widest(device)).to(device)


def given_values(estimator: "Estimator", model: GaussianMixture) -> Arrays:
    """The natural parameters that `weights_init`, `means_init` and `precisions_init` give."""
    values = {
        name: _array(argument, getattr(estimator, argument), tuple(getattr(model, name).shape))
        for name, argument in _GIVEN_BY.items()
        if getattr(estimator, argument) is not None
    }
    if "weights" in values:
        weights = values["weights"]
        if (weights < 0).any() or abs(weights.sum() - 1) > 1e-6:
            raise ValueError(f"weights_init must be non-negative and sum to 1; got {weights}")
        values["weights"] = weights.clip(min=1e-300) / weights.sum()
    if "covariances" in values:
        values["covariances"] = _covariances(values["covariances"], model.form.matrices)
    for fixed in model.constraints:
        if isinstance(fixed, Fixed) and fixed.value is None and fixed.name not in values:
            raise ValueError(f"{fixed} needs a value, or {_GIVEN_BY[fixed.name]} to take it from")
    return values


def _array(name: str, given: Any, shape: tuple[int, ...]) -> np.ndarray:
    if np.asarray(given).shape != shape:
        raise ValueError(f"{name} must have shape {shape}; got {np.asarray(given).shape}")
    options = {"ensure_2d": False, "allow_nd": True, "copy": True, "order": "C"}
    return check_array(given, dtype=np.float64, input_name=name, **options)


def _covariances(precisions: np.ndarray, matrices: bool) -> np.ndarray:
    if not matrices:
        if (precisions <= 0).any():
            raise ValueError("precisions_init must be positive")
        return 1 / precisions
    refusal = "precisions_init must be symmetric and positive definite"
    try:
        root = np.linalg.inv(np.linalg.cholesky(precisions))
    except np.linalg.LinAlgError:
        raise ValueError(refusal) from None
    scale = np.sqrt(precisions.diagonal(axis1=-2, axis2=-1))
    skew = np.abs(precisions - precisions.swapaxes(-1, -2))
    if (skew > 1e-5 * scale[..., :, None] * scale[..., None, :]).any():
        raise ValueError(refusal)
    return root.swapaxes(-1, -2) @ root
