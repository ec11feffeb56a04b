"""The search returns the clusters that are there, and each of its parts decides some answer."""

import numpy as np
import pytest
from sklearn.metrics import adjusted_rand_score
from sklearn.mixture import GaussianMixture as Sklearn

import torchdhem as dh
from tests.support import CASES, blobs, fit
from torchdhem.constraints import LessThan
from torchdhem.sklearn import GaussianMixture as Estimator


def groups(sizes, columns, gap, random_state=0, spreads=1.0):
    """Round clusters whose centres are all `gap` apart, and their labels."""
    rng, k = np.random.default_rng(random_state), len(sizes)
    labels, axes = np.repeat(np.arange(k), sizes), np.linalg.qr(rng.normal(size=(columns, k)))[0]
    noise = rng.normal(size=(len(labels), columns)) * np.broadcast_to(spreads, k)[labels, None]
    return noise + gap / np.sqrt(2) * axes.T[labels], labels


def agreement(x, labels, covariance="full", **options):
    model = dh.GaussianMixture(labels.max() + 1, x.shape[1], covariance)
    return adjusted_rand_score(labels, fit(model, x, **options).model.predict(x))


@pytest.mark.parametrize(
    ("sizes", "columns", "covariance"),
    [
        ([30, 30, 30], 20, "full"),
        ([60, 25, 12], 30, "full"),
        ([15, 20], 48, "full"),
        ([12, 8, 20], 60, "tied"),
        ([6, 10, 5, 9], 300, "diag"),
        ([4, 7, 5], 500, "spherical"),
    ],
    ids=str,
)
def test_wide_clusters(sizes, columns, covariance):
    assert agreement(*groups(sizes, columns, 4 * columns**0.5), covariance) == 1


@pytest.mark.parametrize("covariance", ["full", "diag", "tied"])
@pytest.mark.parametrize(("sizes", "columns"), [([150, 90, 3], 3), ([200, 4, 5], 6)], ids=str)
def test_a_real_group_of_a_few_rows(sizes, columns, covariance):
    assert agreement(*groups(sizes, columns, 18.0), covariance) == 1


def test_a_few_large_counts_are_a_group():
    counts = np.random.default_rng(0).poisson(np.repeat([2, 12, 90], [400, 300, 2]))
    model = dh.fit(dh.PoissonMixture(3), counts).model
    assert model.weights.min().item() * len(counts) == pytest.approx(2, abs=1e-3)


@pytest.mark.parametrize("kind", ["counts", "fractions"])
@pytest.mark.parametrize("name", ["gaussian", "weibull"])
def test_the_scale_of_the_weights_does_not_matter(name, kind):
    build, x = {
        "gaussian": (lambda: dh.GaussianMixture(3, 2), blobs(90, gap=2.5)[0]),
        "weibull": (lambda: dh.WeibullMixture(2), CASES["weibull"].data(90)),
    }[name]
    rng = np.random.default_rng(0)
    weight = rng.integers(1, 5, 90) if kind == "counts" else rng.uniform(0.2, 3, 90)
    per_unit = [
        fit(build(), x, sample_weight=scale * weight).log_likelihood / scale
        for scale in (1, 1 / weight.sum(), 1e-9, 1234.5)
    ]
    assert per_unit == pytest.approx([per_unit[0]] * 4, abs=1e-4)


def test_wide_and_small_clusters_under_weights_that_sum_to_one():
    x, labels = groups([50, 30, 5], 12, 20.0)
    weight = np.random.default_rng(0).dirichlet(np.full(len(x), 3.0))
    assert agreement(x, labels, sample_weight=weight) == 1


@pytest.mark.parametrize("covariance", ["full", "tied", "diag", "spherical"])
@pytest.mark.parametrize(("unit", "offset"), [(1e-7, 0), (1e7, 0), (1, 1e9)])
def test_assigned_means_keep_their_labels_in_any_units(unit, offset, covariance):
    x, labels = groups([60, 40, 30, 20], 4, 12.0)
    x = unit * x + offset
    means = np.stack([x[labels == k][0] for k in range(4)])
    model = dh.GaussianMixture(4, 4, covariance).assign(means=means)
    assert (dh.fit(model, x).model.predict(x).numpy() == labels).all()


@pytest.mark.parametrize("unit", [1e-6, 1e6])
@pytest.mark.parametrize("name", ["weights", "covariances"])
def test_the_means_come_from_the_data_if_only_the_rest_is_assigned(name, unit):
    x, labels = groups([60, 40, 20], 3, 12.0)
    given = {"weights": [0.5, 0.3, 0.2], "covariances": np.full((3, 3), unit**2)}[name]
    model = dh.GaussianMixture(3, 3, "diag").assign(**{name: given})
    assert adjusted_rand_score(labels, dh.fit(model, unit * x).model.predict(unit * x)) == 1


@pytest.mark.parametrize("unit", [1e-6, 1e9])
@pytest.mark.parametrize("name", ["shapes", "scales"])
def test_partly_assigned_lifetimes_in_any_units(name, unit):
    times = CASES["weibull"].data(150)
    best = dh.fit(CASES["weibull"].build(()), times).log_likelihood - 150 * np.log(unit)
    given = {"shapes": [1.2, 6.0], "scales": [unit, 6 * unit]}[name]
    result = dh.fit(dh.WeibullMixture(2).assign(**{name: given}), unit * times)
    assert result.log_likelihood == pytest.approx(best, abs=1e-3)


def test_what_was_assigned_is_the_start():
    x, labels = blobs(gap=8.0)
    means = 1e4 * np.array([[16.0, -16.0], [0.0, 0.0], [8.0, -8.0]])
    model = fit(dh.GaussianMixture(3, 2, "diag").assign(means=means), 1e4 * x, max_steps=0).model
    own = [np.square(1e4 * x[labels == k] - means[i]).mean(0) for i, k in enumerate([2, 0, 1])]
    np.testing.assert_array_equal(model.means.detach(), means)
    np.testing.assert_allclose(model.covariances.detach(), own, rtol=0.1)


@pytest.mark.parametrize("random_state", range(4))
def test_the_default_ends_no_lower_than_scikit_learn_from_the_same_start(random_state):
    x = blobs(120, d=3, k=5, gap=1.5, random_state=random_state)[0]
    start = {"weights": [0.2] * 5, "means": x[:5]}
    peer = Sklearn(5, covariance_type="tied", tol=1e-8, reg_covar=0, max_iter=3000)
    peer.set_params(precisions_init=2 * np.eye(3), **{f"{k}_init": v for k, v in start.items()})
    model = dh.GaussianMixture(5, 3, "tied").assign(covariances=np.eye(3) / 2, **start)
    assert dh.fit(model, x).log_likelihood > peer.fit(x).score(x) * len(x) - 1e-3


@pytest.mark.parametrize("rates", [[1.0, 25.0, 40.0], [3.0, 4.0, 60.0]], ids=str)
def test_a_good_start_is_not_spoiled_under_a_bound(rates):
    counts = np.random.default_rng(0).poisson(np.repeat([3, 25, 45], [400, 40, 30]))

    def reached(**options):
        model = dh.PoissonMixture(3, [LessThan("weights", 0.55)]).assign(rates=rates)
        return fit(model, counts, init="current", **options).log_likelihood

    assert reached() > reached(scheduler=dh.AdaptiveHomotopy(r_init=1.0)) - 1e-4


def few_rows(random_state):
    """Where a narrow component on a few rows has a higher likelihood than the true groups."""
    return groups([20, 20, 20], 3, 4.5, random_state)


@pytest.mark.parametrize("random_state", [0, 2, 3])
def test_the_ranking_prefers_the_true_groups_to_a_higher_likelihood(random_state):
    assert agreement(*few_rows(random_state), seed=random_state) > 0.75


def test_annealed_starts_win_some_races_and_show_their_path():
    x = blobs(120, k=2, gap=5.0)[0]
    histories = (dh.fit(dh.GaussianMixture(2, 2), x, seed=s).history for s in range(4))
    assert any(step.accepted and step.r < 1 for history in histories for step in history)


def test_weak_wide_clusters_beat_components_of_one_row():
    x, labels = groups([40] * 5, 60, 4.5)
    peer = Sklearn(5, covariance_type="spherical", n_init=10, random_state=0)
    assert (
        agreement(x, labels, "spherical") > adjusted_rand_score(labels, peer.fit_predict(x)) - 0.1
    )


def broad_and_narrow(sizes, columns, spreads, random_state):
    """k-means spends its centres on the large clusters, and leaves the small ones merged."""
    rng, labels = np.random.default_rng(random_state), np.repeat(np.arange(len(sizes)), sizes)
    centres = 2 * rng.normal(size=(len(sizes), columns))
    noise = rng.normal(size=(len(labels), columns)) * np.asarray(spreads)[labels, None]
    return centres[labels] + noise, labels


def test_moves_free_the_components_that_crowd_a_broad_cluster():
    problems = [broad_and_narrow([150] * 2 + [12] * 10, 8, [2] * 2 + [0.7] * 10, s) for s in (0, 2)]
    assert np.mean([agreement(*problem, "spherical") for problem in problems]) > 0.85


@pytest.mark.parametrize("random_state", range(2))
def test_moves_do_the_same_for_a_model_too_large_to_race(random_state):
    x, labels = broad_and_narrow([1000] * 5 + [80] * 25, 16, [1] * 30, random_state)
    assert agreement(x.astype("f"), labels, "diag") > 0.98


@pytest.mark.parametrize("random_state", range(2))
def test_more_starts_do_not_make_the_estimator_worse(random_state):
    x, _ = few_rows(random_state)
    default, more = (Estimator(3, n_init=n, random_state=0).fit(x) for n in (None, 8))
    assert more.score(x) > default.score(x) - 1e-6


def test_the_estimator_still_searches_when_asked_for_more_starts():
    rng = np.random.default_rng(0)
    labels = rng.integers(3, size=240)
    x = np.c_[rng.normal(0, 30, 240), rng.normal(labels, 0.08)]
    peer, ours = (kind(3, n_init=3, random_state=0) for kind in (Sklearn, Estimator))
    assert adjusted_rand_score(labels, peer.fit_predict(x)) < 0.7
    assert adjusted_rand_score(labels, ours.fit_predict(x)) == 1
