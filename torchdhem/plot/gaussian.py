"""Elliptical components over their data."""

import math
from collections.abc import Sequence
from typing import Any

import numpy as np
import torch
from matplotlib.axes import Axes
from matplotlib.patches import Ellipse
from torch.distributions import StudentT

from torchdhem.data.tables import Table, is_tabular
from torchdhem.models import FactorMixture, GaussianMixture, StudentMixture
from torchdhem.models.naming import axes_of
from torchdhem.numerics import array
from torchdhem.ownership import ours
from torchdhem.plot.inputs import DATA_COLOUR, axes, model_of, read_rows
from torchdhem.result import FitResult

_OUTSIDE = 0.05  # of an ellipse
_MOST_POINTS = 20_000


def components(
    model: GaussianMixture | StudentMixture | FactorMixture | FitResult,
    data: Any,
    *,
    columns: int | str | Sequence[int | str] | None = None,
    sample_weight: Any = None,
    ax: Axes | None = None,
) -> Axes:
    """The components of a Gaussian, Student or factor mixture over one or two columns.

    One column gives a histogram under the weighted marginal densities and their sum. Two give each
    component's 95% ellipse and the rows, coloured by the component that is most probable given all
    columns. Of more than 20,000 rows, that many are drawn at random.

    Args:
        model: a `GaussianMixture`, `StudentMixture` or `FactorMixture`, or the `FitResult` of one.
        data: (N, D), in any form that `fit` takes. It is read into memory. Rows that miss a shown
            cell are left out.
        columns: the positions or names of one or two columns; by default the first two.
        sample_weight: (N,) frequency weights, which set the bars' heights or the points' areas.
        ax: where to draw; by default on a new pyplot figure.

    Returns:
        The Axes that were drawn on.

    Raises:
        TypeError: for another family, or an `ax` that is not one Axes.
        ValueError: for bad data or columns.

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
    mixture = model_of(model, GaussianMixture, StudentMixture, FactorMixture)
    known = axes_of(mixture, "means", mixture.means.shape, ours(mixture)._table_names)[1]
    if not known and is_tabular(data) and len(Table(data).labels) == mixture.n_features:
        known = Table(data).labels if all(Table(data).labels) else None
    shown = _columns(columns, mixture.n_features, known or ())
    x, weight = read_rows(mixture, data, sample_weight)
    seen = ~x[:, shown].isnan().any(1)
    x, weight = x[seen], weight[seen.numpy()]
    if len(x) == 0:
        raise ValueError(f"no row has a value in every one of the columns {shown}")
    covariances = _marginal_scales(mixture, shown)
    dof = array(mixture.dof) if isinstance(mixture, StudentMixture) else None
    shares, means = array(mixture.weights), array(mixture.means)[:, shown]
    names = [known[j] if known else f"column {j}" for j in shown]
    labels = [f"{k}: {share:.0%}" for k, share in enumerate(shares)]

    ax = axes(ax)
    if len(shown) == 1:
        values = array(x)[:, shown[0]]
        _densities(
            ax, values, weight, shares, means[:, 0], covariances[:, 0, 0] ** 0.5, dof, labels
        )
    else:
        kept = np.sort(np.random.default_rng(0).permutation(len(x))[:_MOST_POINTS])
        x, weight = x[kept], weight[kept]
        colours = [f"C{k}" for k in ours(mixture).predict(x).tolist()]
        areas = np.clip(4000 / len(x), 2, 14) * weight / weight.mean()
        across, up = array(x)[:, shown].T
        ax.scatter(across, up, s=areas, c=colours, alpha=0.5, linewidths=0)
        _ellipses(ax, means, covariances, dof, labels)
    ax.set(xlabel=names[0], ylabel=names[1] if len(shown) == 2 else "density")
    if mixture.n_components <= 10:
        ax.legend(fontsize="small")
    return ax


def _marginal_scales(
    mixture: GaussianMixture | StudentMixture | FactorMixture, shown: list[int]
) -> np.ndarray:
    if isinstance(mixture, FactorMixture):
        loadings = mixture.loadings[:, shown]
        return array(loadings @ loadings.mT + mixture.noise[:, shown].diag_embed())
    spread = mixture.scales if isinstance(mixture, StudentMixture) else mixture.covariances
    spread = mixture.form.expand(spread, mixture.n_features)
    spread = spread if mixture.form.matrices else spread.diag_embed()
    return array(spread.expand(mixture.n_components, -1, -1))[:, shown][:, :, shown]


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
