import numpy as np
import pytest
import torch
from matplotlib.figure import Figure
from scipy import stats

import torchdhem as dh
from tests.support import CASES, seed
from torchdhem import plot

MEANS = np.pad([[0.0, 0], [9, 0], [0, 9]], [(0, 0), (6, 0)])  # alike in the first six columns
FAMILIES = [dh.GaussianMixture(3, 8), dh.GaussianMixture(3, 8, "diag"), dh.FactorMixture(3, 8, 2)]


@pytest.fixture
def ax():
    return Figure().subplots()


@pytest.mark.parametrize("model", FAMILIES, ids=["full", "diag", "factor"])
def test_wide_clusters_are_drawn_apart_inside_their_ellipses(model, ax):
    x, labels = model.assign(means=MEANS).sample(1500, seed(0), return_labels=True)
    points = plot.components(model, x, ax=ax).collections[0].get_offsets()
    for k, ellipse in enumerate(ax.patches):
        inside = (
            np.linalg.norm(ellipse.get_patch_transform().inverted().transform(points), axis=1) < 1
        )
        assert inside[labels == k].mean() == pytest.approx(0.95, abs=0.025)
        assert not inside[labels != k].any()


@pytest.mark.parametrize("concentration", [3.0, 400.0])
def test_clusters_on_a_sphere_are_drawn_with_their_moments(concentration, ax):
    model = dh.VonMisesFisherMixture(3, 8).assign(concentrations=[concentration] * 3)
    x, labels = model.sample(15_000, seed(0), return_labels=True)
    points = plot.components(model, x, ax=ax).collections[0].get_offsets()
    assert len(ax.patches) == 3
    for k, ellipse in enumerate(ax.patches):
        standard = ellipse.get_patch_transform().inverted().transform(points[labels == k])
        standard *= stats.chi2(2).ppf(0.95) ** 0.5
        np.testing.assert_allclose(standard.mean(0), 0, atol=0.06)
        np.testing.assert_allclose(np.cov(standard.T), np.eye(2), atol=0.08)


def test_directions_are_taken_as_given_and_gaps_are_imputed(ax):
    model = dh.GaussianMixture(3, 8, missing=True).assign(means=MEANS)
    x, directions = model.sample(50, seed(0)), torch.arange(16.0).view(2, 8).double()
    x[0, 3] = torch.nan
    plot.components(model, x, directions=directions, ax=ax)
    np.testing.assert_allclose(ax.collections[0].get_offsets(), model.impute(x) @ directions.T)
    line = plot.components(model, x, directions=np.ones(8), ax=Figure().subplots()).lines[1]
    grid, heights = line.get_data()
    np.testing.assert_allclose(heights, stats.norm(9, 8**0.5).pdf(grid) / 3)
    for bad in ({"directions": np.ones(7)}, {"directions": np.ones((2, 8))}):
        with pytest.raises(ValueError, match="directions"):
            plot.components(model, x, ax=ax, **bad)


def test_a_joint_mixture_shows_its_means_and_shares(ax):
    model = CASES["joint"].build(())
    model.feature_names = ["size", "plan", "visits"]
    plot.profiles(model, ax=ax)
    lines = [label.get_text() for label in ax.get_yticklabels()]
    assert lines == ["size", "plan = 0", "plan = 1", "plan = 2", "visits"]
    assert [text.get_text() for text in ax.texts][:4] == ["-1", "2", "60%", "10%"]
    x = model.sample(20_000, seed(0))
    wanted = (np.array([1.5, 6]) - x[:, 2].mean().item()) / x[:, 2].std().item()
    np.testing.assert_allclose(ax.images[0].get_array()[-1], wanted, atol=0.02)
    assert plot.components(model, x[:50], ax=Figure().subplots()).get_xlabel() == "size"


def test_overdispersed_counts(ax):
    model = dh.NegativeBinomialMixture(1).assign(means=[3.0], dispersions=[0.5])
    plot.counts(model, [0, 1, 1, 5], ax=ax)
    np.testing.assert_allclose(ax.lines[0].get_ydata(), 4 * stats.nbinom(2, 0.4).pmf(range(6)))
