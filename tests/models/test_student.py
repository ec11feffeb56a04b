import matplotlib.figure
import numpy as np
import pytest
import torch
from scipy import stats

import torchdhem as dh
from tests.support import (
    CASES,
    COVARIANCES,
    assert_same,
    assert_score_is_the_gradient,
    blobs,
    fit,
    maximum,
    seed,
)
from torchdhem import plot
from torchdhem.constraints import EigenvalueRatio, MeanSeparation

X = CASES["student"].data().numpy()


def _matrices(model):
    scales = model.form.expand(model.estimates()["scales"], 2)
    return (scales if model.form.matrices else scales.diag_embed()).expand(2, 2, 2).numpy()


@pytest.mark.parametrize("covariance", COVARIANCES)
def test_each_form_has_scipy_s_density_and_a_maximum_with_no_gradient(covariance):
    model = dh.StudentMixture(2, 2, covariance).assign(means=[[1, 0], [5, -2]], dof=[2, 2.5])
    assert_score_is_the_gradient(model, X)
    result, found = (
        dh.fit(model, X, scheduler="em", init="current", accelerate=True),
        model.estimates(),
    )
    parts = zip(
        found["weights"].tolist(),
        found["means"],
        _matrices(model),
        found["dof"].tolist(),
        strict=True,
    )
    density = sum(w * stats.multivariate_t(m, s, df).pdf(X) for w, m, s, df in parts)
    assert result.log_likelihood == pytest.approx(np.log(density).sum(), abs=1e-8)
    assert result.n_parameters == 7 + {"full": 6, "tied": 3, "diag": 4, "spherical": 2}[covariance]
    gradients = torch.autograd.grad(model.log_prob(X).sum(), model.parameters())
    assert max(g.abs().max() for g in gradients) < 5e-3


def test_one_column_has_scipy_s_maximum_and_torch_s_law():
    y = stats.t.rvs(4, 3, 2, size=400, random_state=0)
    wanted, (dof, *_) = maximum(lambda v: stats.t.logpdf(y, *v).sum(), [4, 3, 2])
    result = dh.fit(dh.StudentMixture(1, 1), y)
    model = result.model
    assert (result.log_likelihood, model.dof.item()) == pytest.approx((wanted, dof), abs=1e-3)
    torch.testing.assert_close(model.distribution().log_prob(torch.tensor(y)[:, None]), model(y))


@pytest.mark.parametrize(
    ("y", "limit"), [(np.linspace(0, 1, 99), 200), (np.linspace(-1, 1, 100) ** -3, 1)]
)
@pytest.mark.filterwarnings("ignore:the dof of")
def test_the_degrees_of_freedom_stop_at_their_limits(y, limit):
    result = dh.fit(dh.StudentMixture(1, 1), y, scheduler="em")
    assert result.converged and not result.safeguards
    assert result.model.dof.item() == pytest.approx(limit)
    with pytest.warns(dh.FitWarning, match="dof are NaN.*edge"):
        assert dh.standard_errors(result.model, y)["means"].isfinite().all()
    with pytest.raises(ValueError, match="dof"):
        result.model.assign(dof=[201])


def test_far_outliers_get_no_component():
    x, labels = blobs(200, k=2, gap=7)
    model = dh.fit(
        dh.StudentMixture(2, 2), np.r_[x, [[1e6, 1e7], [-1e6, 0]]], init="quick", scheduler="em"
    ).model
    assert abs(np.corrcoef(model.predict(x), labels)[0, 1]) > 0.97


def test_a_constant_column_rests_on_the_floor():
    with pytest.warns(dh.FitWarning, match="scales of components.*floor"):
        result = dh.fit(dh.StudentMixture(2, 3), np.c_[X, np.ones(200)], init="quick", tol=1e-5)
    assert np.isfinite(result.log_likelihood)


def test_constraints_on_covariances_act_on_the_scales():
    model = CASES["student"].build([EigenvalueRatio(1.05)])
    fit(model, X, scheduler=dh.FixedHomotopy(1.0, levels=2), tol=1e-6)
    values = np.linalg.eigvalsh(_matrices(model))
    assert values.max() / values.min() == pytest.approx(1.05, abs=1e-3)
    gap = np.diff(model.estimates()["means"], axis=0)[0]
    wanted = [gap @ np.linalg.solve(scale, gap) - 2 for scale in _matrices(model)]
    assert MeanSeparation(2).slack(model).tolist() == pytest.approx(wanted)


def test_draws_have_the_law_s_distances():
    scale = np.array([[2.0, 1], [1, 3]])
    for dof in (1, 6.5):
        x = dh.StudentMixture(1, 2).assign(scales=[scale], dof=[dof]).sample(4000, seed(0)).numpy()
        distances = (x @ np.linalg.inv(scale) * x).sum(1) / 2
        assert stats.kstest(distances, stats.f(2, dof).cdf).pvalue > 0.01


def test_a_float32_pass_over_large_data_far_from_the_origin():
    x = (CASES["student"].data(70_000) + 3e4).float()
    models = [CASES["student"].build(()) for _ in range(2)]
    for model, rows in zip(models, (x, x.double()), strict=True):
        fit(model.assign(means=model.means + 3e4), rows, scheduler="em", tol=0, max_steps=1)
    assert_same(*models, 1e-4)


def test_the_plot_has_the_t_s_ellipses_and_marginals():
    model = CASES["student"].build(())
    left, right = matplotlib.figure.Figure().subplots(1, 2)
    ellipse = plot.components(model, X, ax=left).patches[0]
    assert (ellipse.width / 2) ** 2 / 2 == pytest.approx(stats.f.ppf(0.95, 2, 2.5))
    grid, heights = plot.components(model, X, columns=1, ax=right).lines[0].get_data()
    np.testing.assert_allclose(heights, 0.4 * stats.t.pdf(grid, 2.5, loc=1))
