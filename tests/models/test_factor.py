import matplotlib.figure
import numpy as np
import pytest
import torch
from scipy import stats
from sklearn.decomposition import FactorAnalysis
from torch.utils._python_dispatch import TorchDispatchMode
from torch.utils._pytree import tree_leaves

import torchdhem as dh
from tests.support import assert_same, assert_score_is_the_gradient, fit, seed
from torchdhem import plot
from torchdhem.constraints import Fixed

STEP = {"scheduler": "em", "init": "current", "tol": 0, "max_steps": 1}


def truth(k=1, d=8, rank=2, constraints=()):
    rng = np.random.default_rng(0)
    return dh.FactorMixture(k, d, rank, constraints=constraints).assign(
        means=3 * rng.normal(size=(k, d)),
        loadings=rng.normal(size=(k, d, rank)),
        noise=rng.uniform(0.5, 1.5, (k, d)),
    )


X = truth().sample(500, seed(0)).numpy()


def test_the_density_and_the_draws_are_those_of_the_full_covariance():
    means, loadings, noise = (
        truth().estimates()[n][0].numpy() for n in ("means", "loadings", "noise")
    )
    covariance = loadings @ loadings.T + np.diag(noise)
    wanted = stats.multivariate_normal(means, covariance).logpdf(X)
    np.testing.assert_allclose(truth().log_prob(X).detach(), wanted)
    np.testing.assert_allclose(truth().sample(20_000, seed(0)).T.cov(), covariance, atol=0.15)
    assert_score_is_the_gradient(truth(2), X)
    ellipse = plot.components(truth(), X, ax=matplotlib.figure.Figure().subplots()).patches[0]
    area = 4 * stats.chi2.ppf(0.95, 2) * np.linalg.det(covariance[:2, :2]) ** 0.5
    assert ellipse.width * ellipse.height == pytest.approx(area)


def test_one_component_is_factor_analysis_in_any_units():
    peer, units = FactorAnalysis(2, tol=1e-8, svd_method="lapack").fit(X), np.logspace(-8, 8, 8)
    result = dh.fit(dh.FactorMixture(1, 8, 2), (X + 1e5) * units)
    assert result.log_likelihood == pytest.approx(peer.score(X) * 500, abs=1e-4)
    np.testing.assert_allclose(
        result.model.noise[0].detach().numpy() / units**2, peer.noise_variance_, 1e-3
    )
    assert result.n_parameters == 8 + 8 + 15


def test_errors_are_given_for_what_is_identified():
    free = dh.fit(truth(), X).model
    with pytest.warns(dh.FitWarning, match="loadings are NaN: any rotation"):
        errors = dh.standard_errors(free, X)
    assert errors["loadings"].isnan().all()
    np.testing.assert_allclose(errors["means"][0], X.std(0) / 500**0.5, 1e-4)
    result = dh.fit(
        truth(constraints=[Fixed("loadings", 0.0, index=(0, 2, 1))]),
        X,
        scheduler="em",
        accelerate=True,
    )
    held = dh.standard_errors(result.model, X)
    assert result.n_parameters == 31 and (held["loadings"] > 0).sum() == 15
    torch.testing.assert_close(held["noise"], errors["noise"], rtol=1e-3, atol=0)


@pytest.mark.parametrize("column", [np.ones(500), X[:, 0]], ids=["constant", "repeated"])
def test_a_noise_that_runs_to_zero_warns(column):
    with pytest.warns(dh.FitWarning, match="noise variances of components .0. have run to 0"):
        result = dh.fit(dh.FactorMixture(1, 9, 2), np.c_[X, column], scheduler="em")
    assert result.converged and np.isfinite(result.log_likelihood)


def test_a_heywood_case_reaches_the_floor():
    """One factor would need a loading above 1 for these correlations."""
    x = np.random.default_rng(0).multivariate_normal(
        np.zeros(3), [[1, 0.8, 0.8], [0.8, 1, 0.5], [0.8, 0.5, 1]], 300
    )
    with pytest.warns(dh.FitWarning, match="Heywood"):
        result = dh.fit(dh.FactorMixture(1, 3, 1), x)
    c = np.cov(x.T, ddof=0)
    variances = [c[0, 0], *(c[j, j] - c[0, j] ** 2 / c[0, 0] for j in (1, 2))]
    wanted = -150 * np.log(2 * np.pi * np.e * np.array(variances)).sum()
    assert result.converged and result.log_likelihood == pytest.approx(wanted, abs=1e-3)


@pytest.mark.parametrize("rank", [0, 8, 9])
def test_the_rank_is_below_the_columns(rank):
    with pytest.raises(ValueError, match=f"rank.*{rank}"):
        dh.FactorMixture(2, 8, rank)


@pytest.mark.parametrize("far", [0, 1, 8], ids="{} far components".format)
def test_a_float32_pass_is_the_float64_pass(far):
    def build():
        model = truth(8, 40, 3)
        return model.assign(
            means=model.means
            + 3e4 * torch.arange(8, 0, -1)[:, None] * (torch.arange(8) < far)[:, None]
        )

    x = build().sample(4000, seed(0)).float()
    narrow, exact = (fit(build(), rows, **STEP) for rows in (x, x.double()))
    assert_same(narrow.model, exact.model, 2e-3)
    wanted = narrow.model.log_prob(x.double()).sum().item()
    assert narrow.log_likelihood == pytest.approx(wanted, abs=0.5)
    assert wanted > build().log_prob(x.double()).sum() + 500


def test_nothing_is_as_large_as_a_covariance_matrix():
    class Watch(TorchDispatchMode):
        def __torch_dispatch__(self, func, types, args=(), kwargs=None):
            out = func(*args, **kwargs or {})
            assert all(t.numel() < 600**2 for t in tree_leaves(out) if torch.is_tensor(t)), func
            return out

    x = truth(2, 600).sample(60, seed(0))
    with Watch():
        model = fit(dh.FactorMixture(2, 600, 2), x, **STEP | {"init": "quick"}).model
        model.loss(model.sample(5)).backward()
    assert (
        model.predict(x).equal(truth(2, 600).predict(x))
        or (model.predict(x) != truth(2, 600).predict(x)).all()
    )
