"""Plots for models of counts and of categorical answers."""

from typing import Any, get_args

import numpy as np
import torch
from matplotlib.axes import Axes
from matplotlib.ticker import MaxNLocator
from torch import Tensor

from torchdhem.errors import whole_number
from torchdhem.models.counts import PoissonMixture, ZeroInflatedPoisson
from torchdhem.models.dina import DINA
from torchdhem.models.joint import JointMixture
from torchdhem.models.latent_class import LatentClass
from torchdhem.models.negative_binomial import NegativeBinomialMixture
from torchdhem.models.regression import ZeroInflatedPoissonRegression
from torchdhem.numerics import array
from torchdhem.ownership import ours
from torchdhem.plot.inputs import DATA_COLOUR, axes, model_of, read_rows
from torchdhem.plot.joint import draw_profiles
from torchdhem.result import FitResult

Poissons = PoissonMixture | ZeroInflatedPoisson | ZeroInflatedPoissonRegression
_MOST_BARS = 60
_MOST_PROFILES = 16


def counts(
    model: Poissons | NegativeBinomialMixture | FitResult,
    data: Any,
    *,
    sample_weight: Any = None,
    ax: Axes | None = None,
) -> Axes:
    """How many rows have each count, as bars, against how many the model expects, as a line.

    With row weights w, the number expected to have the count c is

        Σᵢ wᵢ · P(yᵢ = c),

    where in the regression each row has its own probabilities, offset included. Counts that span
    more than 60 values share bars of equal width.

    Args:
        model: a `PoissonMixture`, `NegativeBinomialMixture`, `ZeroInflatedPoisson` or
            `ZeroInflatedPoissonRegression`, or the `FitResult` of one.
        data: N rows, in any form that `fit` takes. They are read into memory.
        sample_weight: (N,) frequency weights.
        ax: where to draw; by default on a new pyplot figure.

    Returns:
        The Axes that were drawn on.

    Raises:
        TypeError: for another family, or an `ax` that is not one Axes.
        ValueError: for bad data.

    Examples:
        >>> import matplotlib.pyplot as plt, torchdhem as dh
        >>> from torchdhem import plot
        >>> model = dh.ZeroInflatedPoisson().assign(zero_prob=0.5, rate=2.0)
        >>> ax = plot.counts(model, [0, 0, 0, 0, 0, 0, 1, 2, 2, 3])
        >>> ax.containers[0].datavalues.tolist(), ax.lines[0].get_ydata().round(1).tolist()
        ([6.0, 1.0, 2.0, 1.0], [5.7, 1.4, 1.4, 0.9])
        >>> plt.close(ax.figure)
    """
    fitted = model_of(model, *get_args(Poissons), NegativeBinomialMixture)
    batch, weight = read_rows(fitted, data, sample_weight)
    y = array(batch["y"] if isinstance(batch, dict) else batch)
    low = 0 if y.max() < _MOST_BARS else y.min()
    width = (y.max() - low) // _MOST_BARS + 1
    observed = np.bincount(((y - low) // width).astype(int), weight)
    edges = low + width * np.arange(len(observed) + 1)
    below = _rows_below(fitted, batch, weight, edges)

    ax, middles = axes(ax), edges[:-1] + (width - 1) / 2
    ax.bar(middles, observed, 0.85 * width, color=DATA_COLOUR, label="observed")
    ax.plot(middles, np.diff(below), ".-", color="C1", label="fitted")
    named = None if isinstance(batch, dict) else ours(fitted).feature_names
    ax.set(xlabel=named[0] if named else "count", ylabel="rows")
    ax.xaxis.set_major_locator(MaxNLocator(integer=True, min_n_ticks=1))
    ax.legend(fontsize="small")
    return ax


def _rows_below(
    model: Poissons | NegativeBinomialMixture, batch: Any, weight: np.ndarray, edges: np.ndarray
) -> Any:
    """How many rows the model expects to have a count below each edge."""
    if isinstance(model, NegativeBinomialMixture):
        return weight.sum() * array(ours(model).distribution().cdf(edges - 1))
    rates, sizes = _poissons(model, batch, torch.from_numpy(weight))
    return [  # P(y < edge) is the regularised upper incomplete gamma function
        float(sizes @ torch.special.gammaincc(rates.new_tensor(edge), rates)) if edge else 0.0
        for edge in edges
    ]


def _poissons(
    model: Poissons,
    batch: Any,
    weight: Tensor,
) -> tuple[Tensor, Tensor]:
    """The model as (M,) rates, with 0 for a structural zero, and the rows expected from each."""
    values = {name: value.cpu().double() for name, value in ours(model).estimates().items()}
    if isinstance(model, PoissonMixture):
        return values["rates"], values["weights"] * weight.sum()
    if isinstance(model, ZeroInflatedPoisson):
        rates, zero_prob, weight = values["rate"][None], values["zero_prob"], weight.sum()[None]
    else:
        count, zero = values["count_coef"], values["zero_coef"]
        z = batch.get("z", batch["x"][:, : model.n_zero_features])
        rates = (count[0] + batch["x"] @ count[1:] + batch.get("offset", 0)).exp()
        zero_prob = (zero[0] + z @ zero[1:]).sigmoid()
    sizes = torch.cat([(weight * zero_prob).sum()[None], weight * (1 - zero_prob)])
    return torch.cat([rates.new_zeros(1), rates]), sizes


def profiles(
    model: LatentClass | DINA | JointMixture | FitResult,
    *,
    level: int | None = None,
    ax: Axes | None = None,
) -> Axes:
    """How each class answers each item, labelled with the class's share.

    A `LatentClass` gives a line for each class. A `DINA` gives a heat map with a row for each of
    its 16 commonest profiles, named by their skills: "101" has skills 0 and 2.

    A `JointMixture` gives a table of each component's means and shares of answers, coloured by
    how far they lie from those of all rows. Of over 40 lines, it keeps those that differ most.

    Args:
        model: a `LatentClass`, `DINA` or `JointMixture`, or the `FitResult` of one.
        level: show the probability of this answer, counting from 0, with a gap at an item that
            lacks it. The default is the mean answer, which for 0 and 1 is the probability of 1.
        ax: where to draw; by default on a new pyplot figure.

    Returns:
        The Axes that were drawn on.

    Raises:
        TypeError: for another family, or an `ax` that is not one Axes.
        ValueError: for a level that no item has, or any with a `JointMixture`.

    Examples:
        >>> import matplotlib.pyplot as plt, torchdhem as dh
        >>> from torchdhem import plot
        >>> model = dh.DINA([[1, 0], [0, 1], [1, 1]]).assign(weights=[0.4, 0.3, 0.2, 0.1])
        >>> ax = plot.profiles(model)
        >>> [label.get_text() for label in ax.get_yticklabels()]
        ['00: 40%', '10: 30%', '01: 20%', '11: 10%']
        >>> plt.close(ax.figure)
    """
    fitted = model_of(model, LatentClass, DINA, JointMixture)
    if isinstance(fitted, JointMixture):
        if level is not None:
            raise ValueError("a JointMixture shows every level; pass one of its blocks for one")
        draw_profiles(fitted, ax := axes(ax))
        return ax
    levels = np.array(fitted.n_levels if isinstance(fitted, LatentClass) else [2])
    if level is not None and whole_number("level", level, least=0) >= levels.max():
        raise ValueError(f"level must be from 0 to {levels.max() - 1}; got {level}")
    if level is None and levels.max() == 2:
        level = 1
    quantity = "mean answer" if level is None else f"probability of answer {level}"
    words = {
        each[level]
        for each in ours(fitted)._table_names.levels.values()
        if level in range(len(each))
    }
    if len(words) == 1 and len(ours(fitted)._table_names.levels) == len(levels):
        quantity = f"probability of answer {words.pop()!r}"
    ax, shares = axes(ax), array(fitted.weights)
    if isinstance(fitted, DINA):
        common = np.argsort(-shares, kind="stable")[:_MOST_PROFILES].tolist()
        right = array(torch.where(fitted.able[common], 1 - fitted.slip, fitted.guess))
        image = ax.imshow(right if level else 1 - right, "Blues", aspect="auto", vmin=0, vmax=1)
        ax.figure.colorbar(image, ax=ax, label=quantity)
        skills = ["".join(map(str, row)) for row in fitted.profiles[common].int().tolist()]
        names = [f"{name}: {shares[k]:.0%}" for name, k in zip(skills, common, strict=True)]
        ax.set_yticks(range(len(common)), names)
        ax.set_ylabel("skills")
    else:
        probs = array(fitted.probs)
        if level is None:
            lines, top = probs @ np.arange(levels.max()), max(levels.max() - 1, 1)
        else:
            lines, top = np.where(level < levels, probs[..., level], np.nan), 1
        for k, line in enumerate(lines):
            ax.plot(line, "o-", color=f"C{k}", markersize=4, label=f"{k}: {shares[k]:.0%}")
        ax.set(ylabel=quantity, ylim=(-0.03 * top, 1.03 * top))
        ax.legend(fontsize="small")
    ax.set_xlabel("item")
    ax.xaxis.set_major_locator(MaxNLocator(integer=True, min_n_ticks=1))
    if (items := ours(fitted).feature_names) and len(items) <= _MOST_BARS:
        ax.set_xticks(range(len(items)), items, rotation=45, ha="right")
    return ax
