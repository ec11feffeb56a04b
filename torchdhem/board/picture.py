"""A picture of any model's components: the rows that each explains, and its share."""

import importlib.util
import math
import time
from typing import Any

import numpy as np

from torchdhem.board.summaries import Scored
from torchdhem.board.writer import Writer
from torchdhem.data.fields import take
from torchdhem.models.base import LatentModel
from torchdhem.models.gaussian import GaussianMixture
from torchdhem.numerics import array
from torchdhem.ownership import ours
from torchdhem.parameters.covariance import form_of

ROWS = 1000  # the most that are drawn
_IDLE = 50  # a picture is followed by this many times its own duration without one
_RADIUS = math.sqrt(-2 * math.log(0.05))  # the Mahalanobis radius that holds 95% in a plane
_BINS, _MOST_LABELS = 40, 12
_CORNER, _SIZE = np.array([0.02, 0.18]), np.array([0.96, 0.73])  # of the rows' part of the figure
_VISIBLE = 1e-3  # the share that is half a pixel of the bar
_TIE_BREAKERS = 32  # rows that choose the directions which the centres leave open


class Pictures:
    """Draws as often as 2% of the time allows, and never without matplotlib.

    Args:
        wait: seconds before the first one is due.
    """

    def __init__(self, writer: Writer, wait: float = 0.0) -> None:
        self._writer, self._due = writer, time.monotonic() + wait
        self._possible = importlib.util.find_spec("matplotlib") is not None

    @property
    def due(self) -> bool:
        return self._possible and time.monotonic() >= self._due

    def add(self, model: LatentModel, rows: Scored, step: int) -> None:
        if self._possible and len(rows.weight) and math.isfinite(rows.per_row):
            importlib.import_module("matplotlib.figure")  # which is no part of a picture's time

            began = time.monotonic()
            image = _draw(model, rows)
            self._writer.events.add_image("components/picture", image, step, dataformats="HWC")
            self._due = time.monotonic() + _IDLE * (time.monotonic() - began)


def _draw(model: LatentModel, rows: Scored) -> np.ndarray:
    """(height, width, 3). It has no Axes, which would take most of the time."""
    from matplotlib.backends.backend_agg import FigureCanvasAgg
    from matplotlib.figure import Figure

    figure = Figure(figsize=(4.8, 3.6), dpi=100)
    shown = slice(None, None, math.ceil(len(rows.weight) / ROWS))
    points = array(ours(model).embed(take(rows.batch, shown)))
    z = rows.posterior[shown] * rows.weight[shown, None]
    points = np.nan_to_num(points, posinf=0, neginf=0)
    if points.shape[1] == 1:
        _histogram(figure, points[:, 0] - points.min(), z)
    else:
        _plane(figure, model, points, z)
    figure.text(0.5, 0.95, "Rows by component", ha="center", va="center")
    _shares(figure, rows.shares)
    canvas = FigureCanvasAgg(figure)
    canvas.draw()
    return np.asarray(canvas.buffer_rgba())[..., :3]


def _histogram(figure: Any, values: np.ndarray, z: np.ndarray) -> None:
    from matplotlib.patches import Polygon

    tops = np.cumsum([np.histogram(values, _BINS, weights=column)[0] for column in z.T], axis=0)
    across = np.linspace(0, 1, _BINS + 1).repeat(2)
    for k, top in reversed(list(enumerate(tops / tops.max()))):
        outline = np.stack([across, np.pad(top.repeat(2), 1)], axis=1)
        figure.add_artist(Polygon(_CORNER + _SIZE * outline, color=f"C{k}", linewidth=0))


def _plane(figure: Any, model: LatentModel, points: np.ndarray, z: np.ndarray) -> None:
    from matplotlib.lines import Line2D

    plane = np.eye(2) if points.shape[1] == 2 else parting_plane(points, z)
    points, owner = np.einsum("nd,de->ne", points, plane), z.argmax(1)
    outlines = []
    if isinstance(model, GaussianMixture) and model.n_features == len(plane):
        outlines = list(_ellipses(model, plane))
    everything = np.concatenate([points, *outlines])
    low, span = everything.min(0), np.ptp(everything, axis=0) + 1e-300

    def draw(curve: np.ndarray, k: int, **style: Any) -> None:
        across, up = (_CORNER + _SIZE * (curve - low) / span).T
        figure.add_artist(Line2D(across, up, color=f"C{k}", **style))

    for k in np.unique(owner):
        draw(points[owner == k], k, marker="o", ms=3.5, markeredgewidth=0, linewidth=0, alpha=0.6)
    for k, outline in enumerate(outlines):
        draw(outline, k)


def parting_plane(points: np.ndarray, z: np.ndarray) -> np.ndarray:
    """(D, 2): the directions, in standardised columns, along which the components differ most."""
    spread = np.where(np.ptp(points, axis=0) > 0, points.std(0), 1)
    standard = (points - points.mean(0)) / spread
    centres = np.einsum("nk,nd->kd", z / np.sqrt(z.sum(0) * z.sum() + 1e-300), standard)
    spanning = np.concatenate([centres, 0.01 * standard[:_TIE_BREAKERS]])
    directions = np.linalg.svd(spanning, full_matrices=False).Vh[:2].T
    return directions * np.where(directions.sum(0) < 0, -1, 1) / spread[:, None]


def _ellipses(model: GaussianMixture, plane: np.ndarray) -> np.ndarray:
    """(K, points, 2): the outlines that hold 95% of each Gaussian component."""
    form = form_of(model)
    spread = array(form.expand(model.covariances, len(plane)))
    pulled = spread @ plane if form.matrices else spread[..., None] * plane
    variances, axes = np.linalg.eigh(plane.T @ pulled)
    turn = np.linspace(0, 2 * np.pi, 60)
    circle = _RADIUS * np.stack([np.cos(turn), np.sin(turn)], axis=1)
    outlines = circle * np.sqrt(variances.clip(min=0))[:, None] @ axes.swapaxes(1, 2)
    return (array(model.means) @ plane)[:, None] + outlines


def _shares(figure: Any, shares: np.ndarray) -> None:
    """One bar, divided among the components."""
    from matplotlib.patches import Rectangle

    widths = 0.96 * shares
    lefts = 0.02 + widths.cumsum() - widths
    for k in np.flatnonzero(shares > _VISIBLE):
        left, width = lefts[k], widths[k]
        figure.add_artist(Rectangle((left, 0.08), width, 0.07, color=f"C{k}", linewidth=0))
        if shares[k] > 1 / _MOST_LABELS:
            label = f"{shares[k]:.0%}"
            figure.text(left + width / 2, 0.11, label, ha="center", va="center", color="white")
    least = f"Least share: {shares.min():.1%}, component {shares.argmin()}"
    figure.text(0.5, 0.035, least, ha="center", va="center")
