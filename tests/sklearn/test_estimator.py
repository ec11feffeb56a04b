import inspect
import pickle
import subprocess
import sys
import warnings

import numpy as np
import pandas as pd
import pytest
from sklearn import mixture
from sklearn.base import clone
from sklearn.datasets import load_iris
from sklearn.exceptions import ConvergenceWarning, NotFittedError
from sklearn.metrics import adjusted_rand_score
from sklearn.model_selection import GridSearchCV, KFold
from sklearn.pipeline import make_pipeline
from sklearn.preprocessing import StandardScaler
from sklearn.utils.estimator_checks import parametrize_with_checks

import torchdhem as dh
from torchdhem.constraints import Fixed, GreaterThan, MeanSeparation, Ordered
from torchdhem.sklearn import GaussianMixture

TYPES = ["full", "tied", "diag", "spherical"]
METHODS = ["kmeans", "k-means++", "random", "random_from_data"]
CENTRES = np.array([[0.0, 0.0], [5.0, 1.0], [10.0, -3.0]])
LABELS = np.repeat([0, 1, 2], [60, 90, 150])
X = CENTRES[LABELS] + np.random.default_rng(0).normal(size=(300, 2)) @ [[1, 0.4], [0, 0.7]]
IRIS = load_iris().data
PRECISIONS = {
    "full": np.tile([[2.0, 0.5], [0.5, 1.0]], (3, 1, 1)),
    "tied": np.array([[2.0, 0.5], [0.5, 1.0]]),
    "diag": np.full((3, 2), [2.0, 0.5]),
    "spherical": np.array([1.0, 2.0, 0.5]),
}


def start(kind="full"):
    return {
        "covariance_type": kind,
        "weights_init": [0.5, 0.3, 0.2],
        "means_init": CENTRES + 1,
        "precisions_init": PRECISIONS[kind],
    }


def eigenvalues(fitted):
    matrices = fitted.covariance_type in ("full", "tied")
    return np.linalg.eigvalsh(fitted.covariances_) if matrices else fitted.covariances_


@pytest.mark.filterwarnings("ignore")
@parametrize_with_checks([GaussianMixture()])
def test_estimator_checks(estimator, check):
    check(estimator)


def test_has_every_argument_method_and_attribute():
    ours = list(inspect.signature(GaussianMixture).parameters)
    assert ours == [*inspect.signature(mixture.GaussianMixture).parameters, "constraints", "device"]
    theirs = mixture.GaussianMixture().fit(X)
    assert {n for n in dir(theirs) if n[0] != "_"} <= set(dir(GaussianMixture().fit(X)))


@pytest.mark.parametrize("kind", TYPES)
def test_agrees_with_scikit_learn_from_one_start(kind):
    ours = GaussianMixture(3, tol=1e-13, **start(kind)).fit(X)
    theirs = mixture.GaussianMixture(3, tol=1e-13, reg_covar=0, **start(kind)).fit(X)
    for name in [
        "weights",
        "means",
        "covariances",
        "precisions",
        "precisions_cholesky",
        "lower_bound",
    ]:
        np.testing.assert_allclose(getattr(ours, name + "_"), getattr(theirs, name + "_"), 0, 1e-5)
    for name in ["predict", "predict_proba", "score_samples", "score", "aic", "bic"]:
        np.testing.assert_allclose(getattr(ours, name)(X), getattr(theirs, name)(X), atol=1e-4)
    assert ours.converged_
    assert len(ours.lower_bounds_) == ours.n_iter_
    assert ours.lower_bounds_[-1] == pytest.approx(ours.score(X))


@pytest.mark.parametrize("kind", TYPES)
def test_one_iteration_is_one_em_step_and_warns(kind):
    with pytest.warns(ConvergenceWarning, match="max_iter") as caught:
        ours = GaussianMixture(3, max_iter=1, **start(kind)).fit(X)
    assert len(caught) == 1
    with pytest.warns(ConvergenceWarning):
        theirs = mixture.GaussianMixture(3, max_iter=1, reg_covar=0, **start(kind)).fit(X)
    np.testing.assert_allclose(ours.covariances_, theirs.covariances_)
    assert (ours.n_iter_, ours.converged_) == (1, False)


def test_the_default_is_the_search():
    fitted = GaussianMixture(3, random_state=4).fit(IRIS)
    result = dh.fit(dh.GaussianMixture(3, 4), IRIS, seed=4)
    np.testing.assert_allclose(fitted.means_, result.model.means.detach())
    assert fitted.bic(IRIS) == pytest.approx(result.bic)


def test_tol():
    loose, tight = (GaussianMixture(4, n_init=1, tol=t, random_state=0).fit(X) for t in (0.1, None))
    assert loose.n_iter_ < tight.n_iter_
    with pytest.warns(ConvergenceWarning):
        assert GaussianMixture(3, tol=0, max_iter=37, **start()).fit(X).n_iter_ == 37


@pytest.mark.filterwarnings("error")
@pytest.mark.parametrize("kind", TYPES)
@pytest.mark.parametrize("name", ["weights", "means", "precisions"])
def test_one_given_value_is_the_start(name, kind):
    value = start(kind)[f"{name}_init"]
    estimator = GaussianMixture(3, covariance_type=kind, random_state=0, **{f"{name}_init": value})
    np.testing.assert_allclose(getattr(estimator.set_params(max_iter=0).fit(X), f"{name}_"), value)
    assert adjusted_rand_score(LABELS, estimator.set_params(max_iter=None).fit_predict(X)) > 0.9


def test_given_means_decide_the_other_values():
    fitted = GaussianMixture(3, means_init=CENTRES[::-1], max_iter=0).fit(X)
    np.testing.assert_allclose(fitted.weights_, [0.5, 0.3, 0.2], atol=0.02)


def test_a_given_mean_far_from_all_rows_and_a_zero_weight():
    far = GaussianMixture(2, means_init=[[0, 0], [1e3, 1e3]], weights_init=[1, 0]).fit(X)
    assert far.score(X) >= GaussianMixture().fit(X).score(X) - 1e-9


@pytest.mark.parametrize("method", METHODS)
def test_init_params_draws_the_means_that_scikit_learn_does(method):
    options = {"init_params": method, "max_iter": 0, "random_state": 3}
    ours, theirs = GaussianMixture(3, **options), mixture.GaussianMixture(3, **options)
    np.testing.assert_allclose(ours.fit(X).means_, theirs.fit(X).means_)


@pytest.mark.filterwarnings("ignore")
@pytest.mark.parametrize("method", METHODS)
@pytest.mark.parametrize("kind", TYPES)
def test_starts_survive_more_components_than_distinct_rows(method, kind):
    x = np.repeat([[1.0, 5.0], [2.0, 5.0]], 5, axis=0)
    fitted = GaussianMixture(3, covariance_type=kind, init_params=method, random_state=0).fit(x)
    assert np.isfinite(fitted.score(x))


def test_n_init_keeps_the_best():
    options = {"init_params": "random_from_data", "covariance_type": "diag"}
    rng = np.random.RandomState(0)
    each = [GaussianMixture(4, random_state=rng, **options).fit(IRIS).score(IRIS) for _ in range(5)]
    best = GaussianMixture(4, n_init=5, random_state=0, **options).fit(IRIS)
    assert best.score(IRIS) == pytest.approx(max(each))
    assert max(each) > min(each) + 0.01


@pytest.mark.filterwarnings("ignore::sklearn.exceptions.ConvergenceWarning")
def test_warm_start_continues():
    ours = GaussianMixture(3, warm_start=True, max_iter=1, **start())
    theirs = mixture.GaussianMixture(3, warm_start=True, max_iter=1, reg_covar=0, **start())
    for _ in range(3):
        np.testing.assert_allclose(ours.fit(X).means_, theirs.fit(X).means_)
    with pytest.raises(ValueError, match="features"):
        ours.fit(IRIS)
    with pytest.raises(ValueError, match="warm_start cannot change"):
        ours.set_params(n_components=2).fit(X)


@pytest.mark.filterwarnings("ignore::sklearn.exceptions.ConvergenceWarning")
def test_single_warm_steps_reach_the_constrained_maximum():
    options = {"constraints": [GreaterThan("weights", 0.25)], **start()}
    stepper = GaussianMixture(3, warm_start=True, max_iter=1, **options)
    for _ in range(25):
        stepper.fit(X)
    assert stepper.score(X) == pytest.approx(GaussianMixture(3, **options).fit(X).score(X))


@pytest.mark.filterwarnings("error")
@pytest.mark.parametrize("n_init", [None, 1])
@pytest.mark.parametrize("kind", TYPES)
def test_reg_covar_is_a_floor(kind, n_init):
    options = {"covariance_type": kind, "n_init": n_init, "random_state": 0}
    assert eigenvalues(GaussianMixture(3, reg_covar=1.2, **options).fit(X)).min() == pytest.approx(
        1.2, rel=1e-5
    )
    slack, free = (GaussianMixture(3, reg_covar=r, **options).fit(X) for r in (1e-3, None))
    assert slack.score(X) == pytest.approx(free.score(X), abs=1e-8)


@pytest.mark.filterwarnings("error")
@pytest.mark.parametrize("n_init", [None, 1])
@pytest.mark.parametrize("kind", ["full", "tied", "diag"])
def test_reg_covar_is_absolute_in_large_units(kind, n_init):
    x = np.c_[1e3 * X, np.ones(len(X))]
    fitted = GaussianMixture(3, covariance_type=kind, reg_covar=1e-6, n_init=n_init, random_state=0)
    assert adjusted_rand_score(LABELS, fitted.fit_predict(x)) > 0.9
    assert eigenvalues(fitted).min() == pytest.approx(1e-6, rel=0.2)


@pytest.mark.parametrize("n_init", [None, 1])
def test_a_constant_column_warns_by_default_and_fails_with_no_floor(n_init):
    x = np.c_[X, np.ones(len(X))]
    with pytest.warns(dh.FitWarning, match="floor"):
        GaussianMixture(2, n_init=n_init, random_state=0).fit(x)
    with pytest.raises(ValueError, match="reg_covar"):
        GaussianMixture(2, n_init=n_init, reg_covar=0, random_state=0).fit(x)


@pytest.mark.parametrize("scale, shift", [([1e8, 1e-8], 0), (1, 1e9)])
def test_units_do_not_matter(scale, shift):
    labels = GaussianMixture(3, random_state=0).fit_predict(X * scale + shift)
    assert adjusted_rand_score(labels, GaussianMixture(3, random_state=0).fit_predict(X)) == 1


def test_weights_are_copies_of_rows():
    weight = np.random.default_rng(1).integers(0, 4, len(X))
    copies = np.repeat(X, weight, axis=0)
    weighted = GaussianMixture(3, **start()).fit(X, sample_weight=weight)
    repeated = GaussianMixture(3, **start()).fit(copies)
    np.testing.assert_allclose(weighted.covariances_, repeated.covariances_, 1e-5)
    assert weighted.lower_bound_ == pytest.approx(repeated.lower_bound_)
    for name in ("score", "aic", "bic"):
        found = getattr(weighted, name)(X, sample_weight=weight)
        assert found == pytest.approx(getattr(repeated, name)(copies))


@pytest.mark.parametrize("n_init", [None, 1])
def test_constraints_hold_and_choose_the_labels(n_init):
    constraints = [Ordered("means", index=(slice(None), 0)), MeanSeparation(1.0)]
    for seed in range(3):
        fitted = GaussianMixture(3, constraints=constraints, n_init=n_init, random_state=seed)
        assert (fitted.fit_predict(X) == LABELS).mean() > 0.97


def test_fixed_values_come_from_the_start_and_are_not_counted():
    fitted = GaussianMixture(3, means_init=CENTRES, constraints=[Fixed("means")]).fit(X)
    np.testing.assert_array_equal(fitted.means_, CENTRES)
    assert fitted.aic(X) == pytest.approx(2 * 11 - 2 * len(X) * fitted.score(X))


@pytest.mark.parametrize(
    "name, value",
    [
        ("n_components", 0),
        ("n_components", 301),
        ("covariance_type", "round"),
        ("tol", -1),
        ("reg_covar", -1),
        ("max_iter", 1.5),
        ("n_init", 0),
        ("init_params", "best"),
        ("weights_init", [0.5, 0.6]),
        ("weights_init", [1.0]),
        ("means_init", [[0, np.nan], [1, 1]]),
        ("precisions_init", [[[1, 2], [2, 1]]] * 2),
        ("precisions_init", [[[1, 0.5], [0, 1]]] * 2),
        ("warm_start", "yes"),
        ("verbose", -1),
        ("verbose_interval", 0),
        ("device", "abacus"),
    ],
)
def test_a_bad_argument_is_refused_by_name(name, value):
    estimator = GaussianMixture(2).set_params(**{name: value})
    with pytest.raises((ValueError, TypeError), match=name):
        estimator.fit(X)
    with pytest.raises(NotFittedError):
        estimator.predict(X)


def test_other_refusals_keep_the_earlier_fit():
    fitted = GaussianMixture(3, **start()).fit(X)
    before = fitted.score(X)
    for weight in (-np.ones(150), np.zeros(150), np.ones(3), np.full(150, np.nan)):
        with pytest.raises(ValueError, match="sample_weight"):
            fitted.fit(IRIS, sample_weight=weight)
    assert fitted.score(X) == before
    with pytest.raises(ValueError, match="means_init"):
        GaussianMixture(2, constraints=[Fixed("means")]).fit(X)
    with pytest.raises(dh.InfeasibleError):
        GaussianMixture(2, n_init=1, constraints=[GreaterThan("weights", 0.6)]).fit(X)


@pytest.mark.parametrize("kind", TYPES)
def test_samples_have_the_fitted_moments(kind):
    fitted = GaussianMixture(3, random_state=0, **start(kind)).fit(X)
    x, labels = fitted.sample(60_000)
    np.testing.assert_array_equal(x, fitted.sample(60_000)[0])
    np.testing.assert_allclose(np.bincount(labels) / len(x), fitted.weights_, atol=0.01)
    np.testing.assert_allclose(x[labels == 2].mean(0), fitted.means_[2], atol=0.03)
    own = fitted.covariances_ if kind == "tied" else fitted.covariances_[2]
    expected = own if own.ndim == 2 else own * np.eye(2)
    np.testing.assert_allclose(np.cov(x[labels == 2].T), expected, atol=0.03)
    assert fitted.sample()[0].shape == (1, 2)


def test_predictions_follow_edited_attributes():
    fitted = GaussianMixture(3, **start()).fit(X)
    labels = fitted.predict(X)
    for name in ("weights_", "means_", "covariances_"):
        setattr(fitted, name, getattr(fitted, name)[::-1])
    np.testing.assert_array_equal(fitted.predict(X), 2 - labels)


def test_pickle_clone_and_column_names():
    frame = pd.DataFrame(X.astype(np.float32), columns=["a", "b"])
    fitted = GaussianMixture(3, constraints=[MeanSeparation(1.0)], device="cpu", random_state=0)
    scores = fitted.fit(frame).score_samples(frame)
    assert scores.dtype == np.float32
    for other in (pickle.loads(pickle.dumps(fitted)), clone(fitted).fit(frame)):
        np.testing.assert_array_equal(other.score_samples(frame), scores)
    with pytest.raises(ValueError, match="feature names"):
        fitted.predict(frame[["b", "a"]])


def test_grid_search_over_a_pipeline():
    pipeline = make_pipeline(StandardScaler(), GaussianMixture(n_init=1, random_state=0))
    grid = {
        "gaussianmixture__n_components": [1, 3],
        "gaussianmixture__constraints": [(), [MeanSeparation(1.0)]],
    }
    with warnings.catch_warnings():
        warnings.simplefilter("error")
        search = GridSearchCV(pipeline, grid, cv=KFold(2, shuffle=True, random_state=0)).fit(X)
    assert search.best_params_["gaussianmixture__n_components"] == 3
    assert adjusted_rand_score(LABELS, search.predict(X)) > 0.95


@pytest.mark.parametrize("verbose", [0, 1, 2])
def test_verbose(verbose, capsys):
    fitted = GaussianMixture(3, verbose=verbose, verbose_interval=2, **start()).fit(X)
    printed = capsys.readouterr().out
    assert printed.count("  step ") == (fitted.n_iter_ // 2 if verbose else 0)
    assert ("log-likelihood" in printed) == (verbose == 2)


def test_extras_are_imported_only_on_request():
    program = """
import sys, torchdhem
print([name for name in ("sklearn", "matplotlib") if name in sys.modules])
sys.modules.update(sklearn=None, matplotlib=None)
for extra in ("sklearn", "plot"):
    try:
        __import__("torchdhem." + extra)
    except ImportError as error:
        print(error)
"""
    run = subprocess.run([sys.executable, "-c", program], capture_output=True, text=True)
    imported, sklearn, plot = run.stdout.splitlines()
    assert imported == "[]"
    assert 'pip install "torchdhem[sklearn]"' in sklearn
    assert 'pip install "torchdhem[plot]"' in plot


@pytest.mark.parametrize("random_state", range(4))
def test_a_fixed_mean_takes_the_cluster_that_suits_it_from_any_start(random_state):
    fixed = [Fixed("means", CENTRES[0], index=0)]
    fitted = GaussianMixture(3, constraints=fixed, n_init=1, random_state=random_state).fit(X)
    assert fitted.weights_[0] == pytest.approx(0.2, abs=0.01)
    assert adjusted_rand_score(LABELS, fitted.predict(X)) > 0.95
