import numpy as np
import pytest
import torch
from scipy import special, stats
from sklearn import mixture
from sklearn.metrics import adjusted_rand_score

import torchdhem as dh
from tests.support import COVARIANCES, assert_same, blobs, fit, maximum, seed, started

STEPS = {"scheduler": "em", "tol": 0, "max_steps": 5}


@pytest.mark.filterwarnings("ignore::sklearn.exceptions.ConvergenceWarning")
@pytest.mark.parametrize("covariance", COVARIANCES)
@pytest.mark.parametrize(("d", "chunk_size"), [(1, None), (3, 7), (4, None), (100, 200)])
def test_em_follows_scikit_learn(covariance, d, chunk_size, device):
    x, labels = blobs(900, d, gap=3 / d**0.5)
    means = np.stack([x[labels == k][:20].mean(0) for k in range(3)])
    model = dh.GaussianMixture(3, d, covariance, floor=0).assign(means=means).to(device)
    start = {
        "weights_init": [1 / 3] * 3,
        "means_init": means,
        "precisions_init": model.covariances.numpy(force=True),
    }
    peer = mixture.GaussianMixture(
        3, covariance_type=covariance, tol=0, reg_covar=0, max_iter=5, init_params="random", **start
    ).fit(x)
    result = dh.fit(model, x, chunk_size=chunk_size, **STEPS)
    assert_same(
        model, {name: torch.tensor(getattr(peer, f"{name}_")) for name in model.estimates()}
    )
    assert result.log_likelihood == pytest.approx(peer.score(x) * 900, abs=1e-6)
    assert (result.aic, result.bic) == pytest.approx((peer.aic(x), peer.bic(x)))
    entropy = special.entr(peer.predict_proba(x)).sum()
    assert result.icl == pytest.approx(peer.bic(x) + 2 * entropy)


@pytest.mark.parametrize("covariance", COVARIANCES)
@pytest.mark.parametrize(
    ("d", "far", "spread"),
    [(2, 5, 1), (2, 30, 1), (2, 3e4, 0.01), (16, 20, 1), (16, 1e3, 0.1), (100, 10, 1)],
)
def test_float32_gives_the_float64_likelihood(covariance, d, far, spread, device):
    rng = np.random.default_rng(0)
    centres = far * np.array([[0.0], [1.0]]) * np.ones(d)
    x = (centres[rng.integers(2, size=20_000)] + spread * rng.normal(size=(20_000, d))).astype("f")
    single, double = (
        dh.fit(
            dh.GaussianMixture(2, d, covariance).assign(means=centres).to(device),
            data,
            **STEPS | {"max_steps": 2},
        )
        for data in (x, x.astype(float))
    )
    assert single.log_likelihood / 20_000 == pytest.approx(double.log_likelihood / 20_000, abs=1e-5)
    rows = single.model.log_prob(x)
    assert rows.dtype == torch.float32
    assert rows.double().mean().item() == pytest.approx(double.log_likelihood / 20_000, abs=1e-5)


@pytest.mark.parametrize("covariance", COVARIANCES)
def test_samples_have_the_model_s_moments(covariance):
    model = dh.fit(dh.GaussianMixture(2, 2, covariance), blobs(k=2)[0], init="quick").model
    again = dh.fit(
        dh.GaussianMixture(2, 2, covariance).assign(**model.estimates()),
        model.sample(50_000, seed(0)),
    )
    assert_same(again.model, model, 0.04)


def _clusters(x, k=3, **options):
    result = fit(dh.GaussianMixture(k, x.shape[1], **options), x)
    assert np.isfinite(result.log_likelihood)
    assert all(value.isfinite().all() for value in result.model.estimates().values())
    return result.model.predict(x), result


@pytest.mark.parametrize("covariance", ["full", "tied", "diag"])
@pytest.mark.parametrize(
    "change", [lambda x: x * [1e8, 1e-8], lambda x: x + 1e9, lambda x: x[:, ::-1]]
)
def test_units_and_column_order_change_nothing(covariance, change):
    x = blobs()[0]
    (plain, first), (other, second) = (_clusters(y, covariance=covariance) for y in (x, change(x)))
    assert adjusted_rand_score(plain, other) == 1
    assert second.log_likelihood == pytest.approx(first.log_likelihood, abs=1e-3)


@pytest.mark.parametrize("dtype", ["f", "d"])
@pytest.mark.parametrize("covariance", ["full", "tied", "diag"])
@pytest.mark.parametrize("extra", ["constant", "repeat"])
def test_a_redundant_column_keeps_the_clustering(dtype, covariance, extra):
    x, labels = blobs(gap=6.0)
    x = np.c_[x, np.full(300, 0.7) if extra == "constant" else x[:, 0]].astype(dtype)
    found, result = _clusters(x, covariance=covariance)
    assert adjusted_rand_score(labels, found) > 0.98 and result.converged
    assert bool(result.safeguards) == (extra == "constant" or covariance != "diag")


def test_half_of_the_rows_identical():
    x = np.r_[blobs(100)[0], np.ones((100, 2))]
    assert _clusters(x)[1].converged
    with pytest.warns(dh.FitWarning, match="floor"):
        dh.fit(dh.GaussianMixture(2, 2).assign(means=[[1, 1], [4, -4]]), x)


def _sparse():
    rng = np.random.default_rng(0)
    return (rng.normal(size=(300, 200)) * (rng.random((300, 200)) < 0.05)).astype("f")


DEGENERATE = {
    "all identical": np.full((40, 2), 3.0),
    "two distinct rows": np.tile([[0.0, 1], [2, 5]], (20, 1)),
    "as many rows as components": blobs(3)[0],
    "wide and sparse": _sparse(),
}


@pytest.mark.parametrize("x", DEGENERATE.values(), ids=DEGENERATE)
@pytest.mark.parametrize("init", ["quick", "search"])
def test_degenerate_data_fit_and_name_the_floor(x, init):
    with pytest.warns(dh.FitWarning, match="floor"):
        result = dh.fit(dh.GaussianMixture(3, x.shape[1]), x, init=init)
    assert result.converged and result.model.log_prob(x).isfinite().all()


@pytest.mark.parametrize("dtype", ["f", "d"])
def test_far_outliers_do_not_blur_the_clusters(dtype):
    x, labels = blobs(k=2, gap=8.0)
    data = np.r_[x, [[1e6, 1e6], [-1e6, 2e6], [3e6, -1e6]]].astype(dtype)
    found, result = _clusters(data)
    assert adjusted_rand_score(labels, found[:300]) == 1
    assert result.model.log_prob(data).isfinite().all()
    assert _clusters(x.astype(dtype), 2)[1].model.log_prob(data).isfinite().all()


def test_without_a_floor_a_collapse_is_reported_and_the_last_good_parameters_stay():
    x = np.r_[blobs(50, k=1)[0], [[40.0, 40.0]]]
    model = dh.GaussianMixture(2, 2, floor=0).assign(means=[[0, 0], [40, 40]])
    with pytest.warns(dh.FitWarning, match="collapsed"):
        result = dh.fit(model, x, scheduler="em")
    assert result.log_likelihood == pytest.approx(model.log_prob(x).sum().item())


@pytest.mark.parametrize("init", ["quick", "search"])
def test_without_a_floor_a_constant_column_is_named_as_the_cause(init):
    with pytest.raises(ValueError, match="collapsed.*constant columns"):
        dh.fit(dh.GaussianMixture(2, 3, floor=0), np.c_[blobs()[0], np.zeros(300)], init=init)


def test_the_floor_clips_and_adds_no_ridge():
    x = np.c_[blobs(k=1)[0], np.zeros(300)]
    covariance = fit(dh.GaussianMixture(1, 3), x).model.covariances[0].detach()
    np.testing.assert_allclose(covariance[:2, :2], np.cov(x[:, :2].T, bias=True), rtol=1e-10)
    assert 0 < covariance[2, 2] < 1e-6


@pytest.mark.parametrize("covariance", COVARIANCES)
def test_missing_cells_reach_the_maximum_of_the_observed_likelihood(covariance, device):
    x = blobs(120, k=2)[0]
    x[np.random.default_rng(1).random(x.shape) < 0.2] = np.nan
    patterns = [
        (x[(~np.isnan(x) == p).all(1)][:, p], p) for p in np.array([[1, 1], [1, 0], [0, 1]], bool)
    ]

    def log_likelihood(v):
        roots = [np.array([[np.exp(a), 0], [c, np.exp(b)]]) for a, b, c in v[5:].reshape(2, 3)]
        full = [root @ root.T for root in roots]
        shapes = {
            "tied": full[:1] * 2,
            "diag": [np.diag(np.diag(s)) for s in full],
            "spherical": [s[0, 0] * np.eye(2) for s in full],
        }
        parts = list(
            zip(
                special.expit([v[0], -v[0]]),
                v[1:5].reshape(2, 2),
                shapes.get(covariance, full),
                strict=True,
            )
        )
        return sum(
            np.log(
                sum(w * stats.multivariate_normal(m[p], s[p][:, p]).pdf(rows) for w, m, s in parts)
            ).sum()
            for rows, p in patterns
        )

    start = np.r_[0, 0, 0, 4, -4, np.zeros(6)]
    wanted = 120 * maximum(lambda v: log_likelihood(v) / 120, start)[0]
    result = dh.fit(dh.GaussianMixture(2, 2, covariance, missing=True).to(device), x)
    assert result.log_likelihood == pytest.approx(wanted, abs=1e-4)


def test_complete_rows_fit_alike_with_missing_allowed():
    x = blobs()[0]
    assert_same(
        *(dh.fit(started(x, missing=missing), x, **STEPS).model for missing in (True, False))
    )


def test_a_narrow_cluster_does_not_stop_a_slow_float32_fit_early():
    rng = np.random.default_rng(0)
    broad = rng.normal(size=(18_000, 3)) + [1.5, 0, 0] * (rng.random((18_000, 1)) < 0.33)
    x = np.r_[broad, rng.normal(50, 1e-3, (200, 3))].astype(np.float32)
    means = [[-0.5, 0, 0], [1, 0, 0], [50] * 3]
    single, double = (
        dh.fit(dh.GaussianMixture(3, 3).assign(means=means), rows, tol=1e-8).log_likelihood
        for rows in (x, x.astype(float))
    )
    assert single == pytest.approx(double, abs=5e-6 * len(x))
