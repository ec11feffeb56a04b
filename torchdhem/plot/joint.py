"""The profile of each component of a joint mixture, as a table in colour."""

from collections.abc import Iterator
from typing import NamedTuple

import numpy as np
from matplotlib.axes import Axes

from torchdhem.models import JointMixture, LatentClass, StudentMixture, VonMisesFisherMixture
from torchdhem.models.joint.block import Block
from torchdhem.numerics import array
from torchdhem.ownership import ours

_MOST_LINES, _MOST_WRITTEN = (
    40,
    12,
)  # lines that are shown; components whose cells get their figures
_DARKEST = 1.5  # standard deviations


class _Line(NamedTuple):
    place: int
    label: str
    means: np.ndarray  # (K,)
    variances: np.ndarray  # within each component
    is_share: bool = False

    def deviations(self, weights: np.ndarray) -> np.ndarray:
        """Of each component's mean from that of all rows, in their standard deviations."""
        gaps = self.means - weights @ self.means
        return np.nan_to_num(gaps / np.sqrt(weights @ (self.variances + gaps**2) + 1e-300))

    def written(self, k: int) -> str:
        mean = self.means[k]
        return (
            f"{mean:.0%}"
            if self.is_share
            else f"{mean:,.0f}"
            if 100 <= abs(mean) < 1e7
            else f"{mean:.3g}"
        )


def draw_profiles(model: JointMixture, ax: Axes) -> None:
    weights = array(model.weights)
    labels = ours(model).feature_names or [f"column {j}" for j in range(model.n_features)]
    lines = [line for block in ours(model)._blocks() for line in _lines(block, labels)]
    lines.sort(
        key=lambda line: -np.abs(line.deviations(weights)).max() * (len(lines) > _MOST_LINES)
    )
    lines = sorted(lines[:_MOST_LINES], key=lambda line: line.place)
    deviations = np.array([line.deviations(weights) for line in lines])
    image = ax.imshow(deviations, "RdBu_r", aspect="auto", vmin=-_DARKEST, vmax=_DARKEST)
    ax.figure.colorbar(image, ax=ax, label="standard deviations from the mean of all rows")
    for (i, k), deviation in np.ndenumerate(deviations) if len(weights) <= _MOST_WRITTEN else ():
        colour = "white" if abs(deviation) > 0.6 * _DARKEST else "black"
        ax.text(k, i, lines[i].written(k), ha="center", va="center", color=colour, size="small")
    ax.set_yticks(range(len(lines)), [line.label for line in lines])
    ax.set_xticks(range(len(weights)), [f"{k}: {share:.0%}" for k, share in enumerate(weights)])
    ax.set_xlabel("component")


def _lines(block: Block, labels: list[str]) -> Iterator[_Line]:
    model = block.model
    if not isinstance(model, LatentClass):
        means, variances = (value.reshape(len(value), -1).T for value in _moments(block))
        places = [block.places[block.fields.index("time")]] if block.fields else block.places
        for place, mean, variance in zip(places, means, variances, strict=True):
            yield _Line(place, labels[place], mean, variance)
        return
    names = ours(model).level_names or [list(range(count)) for count in model.n_levels]
    for place, levels, probs in zip(
        block.places, names, array(model.probs).swapaxes(0, 1), strict=True
    ):
        shown = list(enumerate(levels))[len(levels) == 2 :]  # of two, one says it all
        for code, level in shown:
            p = probs[:, code]
            yield _Line(place, f"{labels[place]} = {level}", p, p * (1 - p), is_share=True)


def _moments(block: Block) -> tuple[np.ndarray, np.ndarray]:
    """The components' means and variances, or what stands for them where they are not at hand."""
    model = block.model
    if isinstance(model, StudentMixture):
        scales = model.form.variances(model.form.expand(model.scales, model.n_features))
        return array(model.means), array(scales.expand_as(model.means))
    if isinstance(model, VonMisesFisherMixture):
        spread = 1 / (model.concentrations[:, None] + model.n_features)
        return array(model.directions), array(spread.expand_as(model.directions))
    law = ours(model).distribution().component_distribution
    return array(law.mean), array(law.variance)
