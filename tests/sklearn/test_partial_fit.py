import pickle

import numpy as np
import pytest
from sklearn import mixture

from tests.support import COVARIANCES, blobs
from torchdhem.constraints import GreaterThan
from torchdhem.sklearn import GaussianMixture

X = blobs(3000, gap=3.0)[0]
BATCHES = np.split(X, 20)


@pytest.mark.parametrize("kind", COVARIANCES)
def test_one_pass_of_mini_batches_comes_near_the_maximum(kind):
    model = GaussianMixture(3, covariance_type=kind, n_init=1, random_state=0)
    first = model.partial_fit(BATCHES[0]).score(X)
    for batch in BATCHES[1:]:
        model.partial_fit(batch)
    best = mixture.GaussianMixture(3, covariance_type=kind, tol=1e-7, random_state=0).fit(X)
    assert best.score(X) - model.score(X) < min(0.01, (best.score(X) - first) / 2)
    assert model.n_samples_seen_ == 3000 and model.lower_bound_ == pytest.approx(model.score(batch))
    assert model.bic(X) == pytest.approx(best.bic(X), abs=60)


def test_it_goes_on_from_a_fit_a_pickle_and_edited_attributes():
    model = GaussianMixture(3, n_init=1, random_state=0).fit(X)
    before, result = model.means_.copy(), model.result_
    np.testing.assert_allclose(model.partial_fit(X[:1]).means_, before, atol=0.02)
    np.testing.assert_array_equal(result.model.means.detach(), before)
    twin = pickle.loads(pickle.dumps(model))
    np.testing.assert_allclose(twin.partial_fit(X[:50]).means_, model.partial_fit(X[:50]).means_)
    for name in ("weights_", "means_", "covariances_"):
        setattr(model, name, getattr(model, name)[::-1].copy())
    np.testing.assert_allclose(model.partial_fit(X[:50]).means_, before[::-1], atol=0.1)
    assert model.fit(X[:100]).partial_fit(X[:50]).n_samples_seen_ == 150


def test_weights_are_repeated_rows_and_constraints_hold():
    def started():
        bound = GreaterThan("means", 1.0, (slice(None), 0))
        return GaussianMixture(3, n_init=1, random_state=0, constraints=[bound]).fit(BATCHES[0])

    weight = np.arange(150) % 3
    weighted = started().partial_fit(BATCHES[1], sample_weight=weight)
    repeated = started().partial_fit(BATCHES[1].repeat(weight, 0))
    np.testing.assert_allclose(weighted.means_, repeated.means_, atol=1e-6)
    assert 1 < weighted.means_[:, 0].min() < 1.001


def test_a_bad_batch_changes_nothing():
    model = GaussianMixture(2, n_init=1, random_state=0).partial_fit(BATCHES[0])
    before = model.partial_fit(BATCHES[1]).means_.copy()
    for bad in (BATCHES[2] * np.nan, BATCHES[2][:, :1]):
        with pytest.raises(ValueError):
            model.partial_fit(bad)
    with pytest.raises(ValueError, match="partial_fit cannot change"):
        model.set_params(n_components=3).partial_fit(BATCHES[2])
    assert np.array_equal(model.means_, before) and model.n_samples_seen_ == 300
