"""The search on large data: annealing on mini-batches, its moves, and its story in a log."""

import itertools

import numpy as np
import pytest
import torch
from sklearn.metrics import adjusted_rand_score
from sklearn.mixture import GaussianMixture as Sklearn

import torchdhem as dh
from tests.board.events import curve, read
from tests.support import fit, seed
from torchdhem.constraints import (
    EigenvalueFloor,
    EigenvalueRatio,
    GreaterThan,
    Interval,
    MeanSeparation,
    Ordered,
)
from torchdhem.search import partitions


def clusters(n, d, k, gap, random_state=0):
    rng = np.random.default_rng(random_state)
    labels, spreads = rng.integers(k, size=n), rng.uniform(0.6, 1.4, (k, 1))
    x = gap * rng.normal(size=(k, d))[labels] + spreads[labels] * rng.normal(size=(n, d))
    return x.astype("f"), labels


def test_a_log_tells_the_whole_path_on_one_axis(tmp_path):
    x = clusters(20_000, 24, 20, 0.7)[0]
    bounds = [GreaterThan("weights", 0.048), Interval("covariances", 0.5, 1.5)]
    result = fit(dh.GaussianMixture(20, 24, "diag", constraints=bounds), x, log_dir=tmp_path)
    events = read(tmp_path)
    r, likelihood = curve(events, "homotopy/r"), curve(events, "likelihood/per_row")
    assert list(r) == list(likelihood) == list(range(len(r)))
    assert len(r) > len(result.history) + 8 and min(r.values()) < 0.7 and r[len(r) - 1] == 1
    assert likelihood[len(r) - 1] == pytest.approx(result.log_likelihood / len(x), rel=1e-6)
    slacks = [tag for tag in events.Tags()["scalars"] if tag.startswith("log10_slack/")]
    assert [len(curve(events, tag)) for tag in slacks] == [len(r)] * 2  # so all were positive
    assert [image.step for image in events.Images("components/picture")][:2] == [0, 8]
    best = list(curve(events, "search/best_per_row").values())
    assert best == sorted(best) and best[0] < best[-1]


@pytest.mark.parametrize(
    ("n", "d", "k", "covariance"), [(9000, 24, 40, "full"), (16_000, 12, 300, "diag")]
)
def test_many_components_all_keep_rows_and_are_as_likely_as_scikit_learns(n, d, k, covariance):
    x = clusters(n, d, k, 1.0)[0]
    result = dh.fit(dh.GaussianMixture(k, d, covariance), x)
    assert result.converged and (result.model.weights * n).min() > 4
    peer = Sklearn(k, covariance_type=covariance, random_state=0, tol=0.02).fit(x)
    assert result.log_likelihood / n > peer.score(x)


def test_far_clusters_are_all_found_without_annealing(tmp_path):
    x, labels = clusters(12_000, 32, 100, 3.0)
    result = fit(dh.GaussianMixture(100, 32, "diag"), x, log_dir=tmp_path)
    assert adjusted_rand_score(labels, result.model.predict(x)) > 0.995
    assert set(curve(read(tmp_path), "homotopy/r").values()) == {1}


def test_clusters_that_overlap_are_annealed_although_merges_break_a_bound(tmp_path):
    x = clusters(9000, 16, 6, 1.0)[0] * np.geomspace(1, 8, 16, dtype="f")
    fit(dh.GaussianMixture(4, 16, constraints=[EigenvalueRatio(4.0)]), x, log_dir=tmp_path)
    assert min(curve(read(tmp_path), "homotopy/r").values()) < 1


def test_an_order_that_only_names_the_components_costs_no_likelihood():
    x, order = clusters(12_000, 12, 12, 1.2)[0], Ordered("means", index=(slice(None), 0))
    free, named = (fit(dh.GaussianMixture(12, 12, "diag", constraints=c), x) for c in ([], [order]))
    assert named.feasible and named.log_likelihood > free.log_likelihood - 0.002 * len(x)


def test_components_go_where_a_floor_leaves_something_to_gain():
    """Freely, the six tight groups of one cluster are worth more than the halves of the others."""
    rng = np.random.default_rng(0)
    tight = 0.3 * rng.normal(size=(6, 12))[np.arange(6000) % 6] + 0.01 * rng.normal(size=(6000, 12))
    halves = np.arange(6000) % 6
    centres = 30 * np.eye(12)[halves // 2] + 4 * np.eye(12)[5] * (halves % 2)[:, None]
    x = np.r_[tight, centres + rng.normal(size=(6000, 12))].astype("f")
    model = fit(dh.GaussianMixture(7, 12, constraints=[EigenvalueFloor(1.0)]), x).model
    assert len(model.predict(x[:6000]).unique()) == 1
    assert adjusted_rand_score(halves, model.predict(x[6000:])) > 0.9


def test_a_separation_that_binds_between_many_pairs_converges():
    x = np.random.default_rng(0).standard_t(3, (9000, 12)).astype("f")
    result = dh.fit(dh.GaussianMixture(14, 12, "diag", constraints=[MeanSeparation(5.0)]), x)
    assert result.converged and result.active_constraints and result.model.weights.min() > 1e-3


@pytest.mark.parametrize("k", [5, 33, 200])
def test_seeds_are_distinct_rows_that_reach_nearly_every_far_cluster(k):
    x, labels = map(torch.as_tensor, clusters(20 * k, 16, k, 6.0))
    (centres,) = partitions.seeds(x, torch.ones(len(x)), k, 1, seed(0))
    rows = torch.cdist(centres, x).argmin(1)
    assert len(rows.unique()) == k and len(labels[rows].unique()) >= 0.93 * k


def test_an_empty_component_is_named_with_its_cause():
    model = dh.PoissonMixture(2).assign(weights=[1 - 1e-30, 1e-30], rates=[3.0, 500.0])
    with pytest.warns(dh.FitWarning, match=r"components \[1\] are empty: the data have only 1"):
        dh.fit(model, [3] * 20, init="current")


def test_a_spare_component_does_not_creep_on_unless_a_tolerance_is_given():
    x = np.random.default_rng(2).normal(size=(12, 200, 1))
    assert dh.fit_many(dh.GaussianMixture(2, 1), x, max_steps=400).converged.all()
    start = {"init": "quick", "scheduler": dh.AdaptiveHomotopy(1.0), "max_steps": 600}
    ends = [
        [fit(dh.GaussianMixture(3, 1), rows, tol=t, **start) for t in (None, 1e-10)]
        for rows in x[:3]
    ]
    assert sum(len(tight.history) - len(own.history) for own, tight in ends) > 100
    for own, tight in ends:
        assert own.converged and own.history == tight.history[: len(own.history)]
        assert all(
            b.log_likelihood > a.log_likelihood - 1e-9 for a, b in itertools.pairwise(own.history)
        )


def test_an_order_under_a_gate_only_names_the_components():
    rng = np.random.default_rng(5)
    (x, z), group = rng.normal(size=(2, 400)), rng.integers(4, size=400)
    y = (2.0 * group - 3) * x + np.array([2, 0, 3, 1])[group] + rng.normal(0, 0.2, 400)
    order = Ordered("coef", index=(slice(None), 1))
    model = dh.RegressionMixture(4, 1, n_gate_features=1, constraints=[order])
    fit(model, {"x": x, "y": y, "z": z})
    assert model.coef[:, 1].tolist() == pytest.approx([-3, -1, 1, 3], abs=0.1)


def test_a_quick_start_sees_clusters_beside_many_rare_flags():
    rng = np.random.default_rng(1)
    labels = rng.integers(4, size=800)
    x = np.c_[rng.normal(10 * labels), rng.random((800, 30)) < 0.015]
    model = dh.initialize(dh.GaussianMixture(4, 31, "tied"), x)
    assert adjusted_rand_score(labels, model.predict(x)) > 0.95


def test_clusters_that_annealing_would_merge_under_a_tied_covariance_stay_apart():
    rng = np.random.default_rng(0)
    labels = np.arange(4500) % 4
    x = (1.5 * rng.normal(size=(4, 24))[labels] + rng.normal(size=(4500, 24))).astype("f")
    model = dh.GaussianMixture(5, 24, "tied", constraints=[GreaterThan("weights", 0.18)])
    found = dh.initialize(model, x, "auto").predict(x).numpy()
    assert all(len(set(labels[found == k])) <= 1 for k in range(5))


def test_moves_leave_no_student_component_with_the_tails_of_where_it_came_from():
    rng = np.random.default_rng(0)
    labels = rng.choice(16, 12_000, p=rng.dirichlet(np.ones(16) * 2))
    x = rng.normal(size=(16, 12))[labels] + rng.uniform(0.2, 1, (16, 1))[labels] * rng.normal(
        size=(12_000, 12)
    )
    model = dh.fit(dh.StudentMixture(16, 12, "diag"), x.astype("f")).model
    assert model.dof.min() > 4 and adjusted_rand_score(labels, model.predict(x)) > 0.8


def test_some_hundred_labels_name_the_components_of_large_data():
    x, labels = clusters(20_000, 8, 6, 2.0)
    model = fit(
        dh.GaussianMixture(6, 8), x, labels=np.where(np.arange(len(x)) < 300, labels, -1)
    ).model
    assert (model.predict(x).numpy() == labels).mean() > 0.97
