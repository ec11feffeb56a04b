"""A result that rests on a limit, or whose criteria mean little, says so."""

import warnings

import numpy as np
import pytest
import torch
from scipy import stats
from torch import distributions as td

import torchdhem as dh
from torchdhem.constraints import Fixed
from torchdhem.sklearn import GaussianMixture

pytestmark = pytest.mark.filterwarnings("error::torchdhem.errors.FitWarning")
RNG = np.random.default_rng(5)
HEAVY, PLAIN = stats.t.rvs(0.6, size=400, random_state=1), RNG.normal(size=(200, 4))
X, NOISE = RNG.uniform(size=200), RNG.normal(size=200)


class Holder(dh.LatentModel):
    def __init__(self):
        super().__init__()
        self.inner = dh.StudentMixture(1, 1)

    def log_joint(self, batch):
        return self.inner.log_joint(batch)


@pytest.mark.parametrize(
    "make",
    [
        lambda: dh.StudentMixture(1, 1),
        lambda: dh.JointMixture({"own": (dh.StudentMixture(1, 1), [0])}),
        Holder,
    ],
)
def test_tails_that_are_heavier_than_the_limit(make):
    with pytest.warns(dh.FitWarning, match=r"dof of components \[0\] rest on their limit of 1"):
        result = dh.fit(make(), HEAVY[:, None], init="quick")
    assert result.converged and "limit of 1" in result.summary()


def test_dof_that_the_user_fixed_rest_on_nothing():
    model = dh.StudentMixture(1, 1, constraints=[Fixed("dof", 1.0)])
    assert "warning" not in dh.fit(model, HEAVY).summary()


def test_gaussian_tails_are_told_without_a_warning():
    assert "dof[0]: at the limit of 200" in dh.fit(dh.StudentMixture(1, 1), X).summary()


def test_a_candidate_on_the_limit_of_dof_may_win():
    with pytest.warns(dh.FitWarning, match="best candidate, the dof"):
        selection = dh.select([dh.GaussianMixture(1, 1), dh.StudentMixture(1, 1)], HEAVY)
    assert selection.best is selection.results[1]


@pytest.mark.parametrize("covariance", ["diag", "full"])
def test_one_column_of_a_head_under_min_scale(covariance):
    data = {"x": X, "y": np.c_[PLAIN[:, 0], 1e-5 * (X + NOISE)]}
    with pytest.warns(dh.FitWarning, match=r"components \[0\] rest on min_scale \(0.001\)"):
        dh.fit(dh.MixtureDensity(1, 1, 2, covariance), data, init="quick")
    assert not dh.fit(dh.MixtureDensity(1, 1, 2, covariance, 1e-8), data, init="quick").safeguards


@pytest.mark.parametrize(
    ("rank", "held", "identified"), [(1, [], True), (2, [], False), (2, [Fixed("noise")], True)]
)
def test_ledermann_s_bound_on_the_factors(rank, held, identified):
    model = dh.FactorMixture(1, 4, rank, constraints=held)
    with warnings.catch_warnings(record=True) as said:
        warnings.simplefilter("always")
        result = dh.fit(model, PLAIN + NOISE[:, None], init="quick", tol=1e-4)
    assert (result.n_parameters <= 4 + 10) == identified
    assert any("columns can identify" in str(w.message) for w in said) != identified


@pytest.mark.parametrize("total", [1, 5])
def test_weights_that_sum_to_a_few_observations(total):
    weights = {"sample_weight": total * X / X.sum()}
    result = dh.fit(dh.GaussianMixture(1, 1), NOISE, **weights)  # whose estimates are sound
    estimator = GaussianMixture().fit(NOISE[:, None], **weights)
    for ask in (
        lambda: result.bic,
        lambda: result.aic,
        lambda: dh.standard_errors(result.model, NOISE, **weights),
        lambda: estimator.bic(NOISE[:, None], **weights),
        lambda: dh.select([dh.GaussianMixture(1, 1)], NOISE, "icl", **weights),
    ):
        with pytest.warns(dh.FitWarning, match=f"200 rows sums to {total},"):
            ask()


@pytest.mark.parametrize("weight", [None, X])
@pytest.mark.parametrize("rows", [3, 200])
def test_other_criteria_come_without_a_warning(weight, rows):
    weight = None if weight is None else weight[:rows] + (rows < 10)
    assert np.isfinite(dh.fit(dh.GaussianMixture(1, 1), NOISE[:rows], sample_weight=weight).bic)


def test_degrees_of_freedom_that_are_a_location_have_no_low_ceiling():
    x = RNG.chisquare(3000, 400)
    model = dh.fit(dh.Mixture(td.Chi2, df=[2500.0]).float(), x.astype(np.float32)).model
    assert model.df.item() == pytest.approx(stats.chi2.fit(x, 3000, floc=0, fscale=1)[0], rel=2e-3)
    wishart = dh.Mixture(td.Wishart, df=[900.0], covariance_matrix=torch.eye(2)[None]).float()
    assert wishart.ceilings()["df"].limit > 1e6
