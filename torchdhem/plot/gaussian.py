"""Elliptical components over their data."""

import math
from collections.abc import Sequence
from typing import Any, NamedTuple, get_args

import numpy as np
import torch
from matplotlib.axes import Axes
from matplotlib.patches import Ellipse
from torch import Tensor
from torch.distributions import StudentT

from torchdhem.board.picture import parting_plane
from torchdhem.data.tables import Table, is_tabular
from torchdhem.models import (
    FactorMixture,
    GaussianMixture,
    JointMixture,
    StudentMixture,
    VonMisesFisherMixture,
)
from torchdhem.models.sphere.concentration import gap_moments
from torchdhem.numerics import array
from torchdhem.ownership import ours
from torchdhem.parameters.module import as_tensor
from torchdhem.plot.inputs import DATA_COLOUR, axes, model_of, read_rows
from torchdhem.result import FitResult

Elliptical = GaussianMixture | StudentMixture | FactorMixture | VonMisesFisherMixture
_WIDE = 4  # columns, past which the first two are a poor guess at what there is to see
_OUTSIDE = 0.05  # of an ellipse
_MOST_POINTS = 20_000


def components(
    model: Elliptical | JointMixture | FitResult,
    data: Any,
    *,
    columns: int | str | Sequence[int | str] | None = None,
    directions: Any = None,
    sample_weight: Any = None,
    ax: Axes | None = None,
) -> Axes:
    """A mixture's components over its rows, in a plane or along a line.

    One column gives a histogram under the weighted marginal densities and their sum. Two give each
    component's 95% ellipse and the rows, coloured by the component that is most probable given all
    columns. Of more than 20,000 rows, that many are drawn at random.

    Several components in more than 4 columns are projected on the plane in which they differ most,
    as in TensorBoard's picture. A `JointMixture` shows its first block of these families. A
    von Mises–Fisher component is drawn as the Gaussian with its mean and covariance.

    Args:
        model: a `GaussianMixture`, `StudentMixture`, `FactorMixture`, `VonMisesFisherMixture` or
            `JointMixture`, or the `FitResult` of one.
        data: (N, D), in any form that `fit` takes. It is read into memory. Rows that miss a shown
            cell are left out, and in a projection their cells are imputed.
        columns: one or two, by position or name; by default that plane, or else the first two.
        directions: in their place, one or two vectors of length D on which to project the rows.
        sample_weight: (N,) frequency weights, which set the bars' heights or the points' areas.
        ax: where to draw; by default on a new pyplot figure.

    Returns:
        The Axes that were drawn on.

    Raises:
        TypeError: for another family, or an `ax` that is not one Axes.
        ValueError: for bad data, columns or directions.

    Examples:
        >>> import matplotlib.pyplot as plt, torch, torchdhem as dh
        >>> from torchdhem import plot
        >>> model = dh.GaussianMixture(2, 3).assign(means=[[0, 0, 0], [4, 1, 3]])
        >>> x = model.sample(100, torch.Generator().manual_seed(0))
        >>> ax = plot.components(model, x, columns=(0, 2))
        >>> ax.get_ylabel(), [ellipse.get_label() for ellipse in ax.patches]
        ('column 2', ['0: 50%', '1: 50%'])
        >>> plt.close(ax.figure)
    """
    whole = model_of(model, *get_args(Elliptical), JointMixture)
    mixture, places = _elliptical_part(whole)
    known = ours(mixture).feature_names
    if not known and is_tabular(data) and len(Table(data).labels) == mixture.n_features:
        known = Table(data).labels if all(Table(data).labels) else None
    if columns is not None and directions is not None:
        raise ValueError("give columns or directions, and not both")
    rows, weight = read_rows(whole, data, sample_weight)
    if directions is not None:
        view = _along(whole, rows, places, _directions(directions, mixture.n_features))
    elif columns is None and mixture.n_features > _WIDE and mixture.n_components > 1:
        view = _along(whole, rows, places, None, weight)
    else:
        view = _of_columns(rows, places, _columns(columns, mixture.n_features, known or ()), known)
    rows, weight, plane, names = rows[view.seen], weight[view.seen], view.plane, view.names
    points, (means, covariances) = view.points[view.seen], _projected(mixture, plane)
    dof = array(mixture.dof) if isinstance(mixture, StudentMixture) else None
    shares = array(mixture.weights)
    labels = [f"{k}: {share:.0%}" for k, share in enumerate(shares)]

    ax = axes(ax)
    if len(names) == 1:
        deviations = covariances[:, 0, 0] ** 0.5
        _densities(ax, points[:, 0], weight, shares, means[:, 0], deviations, dof, labels)
    else:
        kept = _some(len(rows))
        colours = [f"C{k}" for k in ours(whole).predict(rows[kept]).tolist()]
        areas = np.clip(4000 / len(kept), 2, 14) * weight[kept] / weight[kept].mean()
        ax.scatter(points[kept, 0], points[kept, 1], s=areas, c=colours, alpha=0.5, linewidths=0)
        _ellipses(ax, means, covariances, dof, labels)
    ax.set(xlabel=names[0], ylabel=names[1] if len(names) == 2 else "density")
    if mixture.n_components <= 10:
        ax.legend(fontsize="small")
    return ax


class _View(NamedTuple):
    plane: np.ndarray  # (D, 1 or 2)
    points: np.ndarray  # the rows' places in it
    seen: np.ndarray  # a mask of those that have one
    names: list[str]


def _elliptical_part(model: Any) -> tuple[Elliptical, list[int]]:
    """The model or its first such block, and the places of that one's columns."""
    if not isinstance(model, JointMixture):
        return model, list(range(model.n_features))
    for block in ours(model)._blocks():
        if isinstance(block.model, Elliptical):
            return block.model, block.places
    raise TypeError("this plot needs a block of continuous columns; see profiles")


def _some(count: int) -> np.ndarray:
    return np.sort(np.random.default_rng(0).permutation(count)[:_MOST_POINTS])


def _of_columns(rows: Tensor, places: list[int], shown: list[int], known: Any) -> _View:
    points = array(rows[:, [places[j] for j in shown]])
    seen = ~np.isnan(points).any(1)
    if not seen.any():
        raise ValueError(f"no row has a value in every one of the columns {shown}")
    plane = (np.arange(len(places))[:, None] == shown).astype(float)
    return _View(plane, points, seen, [known[j] if known else f"column {j}" for j in shown])


def _along(
    model: Any, rows: Tensor, places: list[int], plane: np.ndarray | None, weight: Any = None
) -> _View:
    """In a plane, by default that in which the components differ most."""
    x = array(ours(model).impute(rows) if rows.isnan().any() else rows)[:, places]
    if plane is None:
        some = _some(len(x))
        with torch.no_grad():
            z = array(ours(model).posterior(rows[some])) * weight[some, None]
        plane = parting_plane(x[some], z) if len(x) > 1 else np.eye(len(places), 2)
    names = [f"direction {i + 1}" for i in range(plane.shape[1])]
    return _View(plane, x @ plane, np.ones(len(x), bool), names)


def _directions(directions: Any, d: int) -> np.ndarray:
    given = np.atleast_2d(array(as_tensor(directions)))
    plane = given.T if given.shape[-1] == d else given
    if plane.shape not in ((d, 1), (d, 2)) or not np.isfinite(plane).all():
        raise ValueError(
            f"directions must be one or two finite vectors of length {d}; got shape {given.shape}"
        )
    if np.linalg.matrix_rank(plane / (np.abs(plane).max(0) + 1e-300)) < plane.shape[1]:
        raise ValueError("directions must be neither 0 nor parallel")
    return plane


def _projected(mixture: Elliptical, plane: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """The components' centres and spreads in the plane."""
    if not isinstance(mixture, VonMisesFisherMixture):
        return array(mixture.means) @ plane, _scales_in(mixture, plane)
    kappa = torch.from_numpy(array(mixture.concentrations))[:, None, None]
    gap, along = map(array, gap_moments(kappa, mixture.n_features))
    poles, across = array(mixture.directions) @ plane, (1 - gap) / array(kappa)
    outer = poles[:, :, None] * poles[:, None]
    return (1 - gap[:, 0]) * poles, along * outer + across * (plane.T @ plane - outer)


def _scales_in(
    mixture: GaussianMixture | StudentMixture | FactorMixture, plane: np.ndarray
) -> np.ndarray:
    """The (K, 1, 1) or (K, 2, 2) covariances, or a Student's scales, of the projected rows."""
    if isinstance(mixture, FactorMixture):
        loadings = plane.T @ array(mixture.loadings)
        return loadings @ loadings.swapaxes(1, 2) + plane.T * array(mixture.noise)[:, None] @ plane
    natural = mixture.scales if isinstance(mixture, StudentMixture) else mixture.covariances
    spread = array(mixture.form.expand(natural, mixture.n_features))
    found = (plane.T @ spread if mixture.form.matrices else plane.T * spread[:, None]) @ plane
    return np.broadcast_to(found, (mixture.n_components, *found.shape[1:]))


def _columns(columns: Any, d: int, names: Sequence[str]) -> list[int]:
    shown = (
        list(range(min(d, 2))) if columns is None else np.array(columns, object, ndmin=1).tolist()
    )
    shown = [names.index(j) if j in names else j for j in shown]
    valid = all(isinstance(j, int | np.integer) and 0 <= j < d for j in shown)
    if not valid or len(shown) not in (1, 2) or len(set(shown)) < len(shown):
        raise ValueError(
            f"columns must be one or two different positions from 0 to {d - 1}"
            f"{f', or names from {list(names)}' * bool(names)}; got {columns!r}"
        )
    return shown


def _densities(
    ax: Axes,
    values: np.ndarray,
    weight: np.ndarray,
    shares: np.ndarray,
    means: np.ndarray,
    deviations: np.ndarray,
    dof: np.ndarray | None,
    labels: list[str],
) -> None:
    bins = int(np.clip(math.sqrt(len(values)), 10, 80))
    ax.hist(values, bins, weights=weight, density=True, color=DATA_COLOUR)
    # Each component has points of its own, so that a narrow one is not missed.
    near = (means[:, None] + deviations[:, None] * np.linspace(-3.5, 3.5, 141)).ravel()
    grid = np.union1d(np.linspace(values.min(), values.max(), 200), near)
    standard = (grid[:, None] - means) / deviations
    if dof is None:
        heights = np.exp(-0.5 * standard**2) / math.sqrt(2 * math.pi)
    else:
        heights = array(StudentT(torch.from_numpy(dof)).log_prob(torch.from_numpy(standard)).exp())
    densities = shares * heights / deviations
    for k, label in enumerate(labels):
        ax.plot(grid, densities[:, k], color=f"C{k}", label=label)
    ax.plot(grid, densities.sum(1), "--k", linewidth=1, label="mixture")


def _ellipses(
    ax: Axes, means: np.ndarray, covariances: np.ndarray, dof: np.ndarray | None, labels: list[str]
) -> None:
    for k, label in enumerate(labels):
        reach = -2 * math.log(_OUTSIDE)  # the squared Mahalanobis radius, in a plane
        reach = reach if dof is None else dof[k] * math.expm1(reach / dof[k])
        variances, vectors = np.linalg.eigh(covariances[k])
        height, width = 2 * np.sqrt(reach * variances.clip(min=0))
        angle = math.degrees(math.atan2(vectors[1, 1], vectors[0, 1]))
        style: dict[str, Any] = {"color": f"C{k}", "fill": False, "linewidth": 1.5, "label": label}
        ax.add_patch(Ellipse(tuple(means[k]), width, height, angle=angle, **style))
    ax.plot(*means.T, "+k")
