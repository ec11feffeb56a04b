import numpy as np
import pytest
import statsmodels.api as sm
import torch
from scipy import special, stats

import torchdhem as dh
from tests.support import CASES, assert_score_is_the_gradient, fit, rows_of

RNG = np.random.default_rng(0)
X, Z, OFFSET = RNG.normal(size=(200, 2)), RNG.normal(size=(200, 1)), RNG.uniform(-0.5, 0.5, 200)
TRIALS, ETA = RNG.integers(1, 9, 200), 0.5 + X @ [0.6, -0.4] + OFFSET
DATA = {
    "gaussian": {"y": RNG.normal(ETA), "x": X, "offset": OFFSET},
    "poisson": {"y": RNG.poisson(np.exp(ETA)), "x": X, "offset": OFFSET},
    "binomial": {
        "y": RNG.binomial(TRIALS, special.expit(ETA)),
        "x": X,
        "offset": OFFSET,
        "trials": TRIALS,
    },
}
LAWS = {
    "gaussian": lambda eta: stats.norm(eta),
    "poisson": lambda eta: stats.poisson(np.exp(eta)),
    "binomial": lambda eta: stats.binom(TRIALS, special.expit(eta)),
}


@pytest.mark.parametrize("family", DATA)
def test_one_component_is_statsmodels_glm(family):
    data, y = DATA[family], DATA[family]["y"]
    response = np.c_[y, TRIALS - y] if family == "binomial" else y
    law = getattr(sm.families, family.title())()
    peer = sm.GLM(response, sm.add_constant(X), law, offset=OFFSET).fit()
    result = dh.fit(dh.RegressionMixture(1, 2, family), data)
    assert result.log_likelihood == pytest.approx(peer.llf, abs=1e-6) and not result.safeguards
    np.testing.assert_allclose(result.model.coef[0].detach(), peer.params, 1e-5)
    np.testing.assert_allclose(dh.standard_errors(result.model, data)["coef"][0], peer.bse, 0.01)


@pytest.mark.parametrize("family", DATA)
def test_a_gate_of_three_has_scipy_s_density_and_mean(family, tmp_path):
    coef, gate = (
        np.array([[0.1, 1, 0], [1, -0.5, 0.2], [-1, 0, 0.7]]),
        np.array([[0.5, 1], [0, -2]]),
    )
    model = dh.RegressionMixture(3, 2, family, 1).assign(coef=coef, gate_coef=gate)
    data = DATA[family] | {"z": Z}
    shares = special.softmax(np.r_[[[0, 0]], gate] @ sm.add_constant(Z).T, axis=0)
    law = LAWS[family](coef @ sm.add_constant(X).T + OFFSET)
    density = (shares * (law.pdf if family == "gaussian" else law.pmf)(data["y"])).sum(0)
    covariates = {name: field for name, field in data.items() if name != "y"}
    by_torch = model.distribution(covariates).log_prob(torch.tensor(data["y"]).double())
    dh.save(model, tmp_path / "model")
    for found in (model.log_prob(data), by_torch, dh.load(tmp_path / "model").log_prob(data)):
        np.testing.assert_allclose(found.detach(), np.log(density))
    np.testing.assert_allclose(
        model.predict_mean(covariates).detach(), (shares * law.mean()).sum(0)
    )
    assert_score_is_the_gradient(model, data)
    steps = {"scheduler": "em", "init": "current", "tol": 0, "max_steps": 1}
    own = fit(model, data, **steps).log_likelihood
    generic = fit(dh.load(tmp_path / "model"), data, m_step="lbfgs", **steps).log_likelihood
    assert own == pytest.approx(generic, abs=0.01)


def test_the_zero_inflated_regression_s_mean_is_that_of_its_probabilities():
    model, data = CASES["regression"].build(()), CASES["regression"].data(6)
    wanted = sum(y * model(data | {"y": torch.full((6,), y)}).exp() for y in range(80))
    del data["y"]
    torch.testing.assert_close(model.predict_mean(data), wanted)
    torch.testing.assert_close(
        model.predict_mean([rows_of(data, slice(2)), rows_of(data, slice(2, 6))]), wanted
    )
    folded = {name: field.unflatten(0, (2, 3)).float() for name, field in data.items()}
    torch.testing.assert_close(model.predict_mean(folded), wanted.view(2, 3).float())
    assert model.predict_mean(data["x"]).equal(model.predict_mean({"x": data["x"]}))


@pytest.mark.parametrize(
    ("family", "change", "words"),
    [
        ("binomial", {"y": TRIALS + (np.arange(200) == 4)}, 'at most "trials".*row 4'),
        ("binomial", {"trials": TRIALS + 0.5}, "integers.*'trials'"),
        ("poisson", {"y": -TRIALS}, "non-negative"),
        ("poisson", {"trials": TRIALS}, "got the fields"),
        ("gaussian", {"z": Z}, "got the fields"),
        ("gaussian", {"offset": OFFSET + np.nan}, "NaN at row 0 of 'offset'"),
    ],
)
def test_bad_data_are_refused(family, change, words):
    model, data = dh.RegressionMixture(2, 2, family), DATA[family] | change
    with pytest.raises(ValueError, match=words):
        dh.fit(model, data)
    if "y" not in change:
        with pytest.raises(ValueError, match=words):
            model.predict_mean(data)


SIDE = X[:, 0] > 0


@pytest.mark.parametrize(
    ("options", "data", "words"),
    [
        ((1, 3, "poisson"), DATA["poisson"] | {"x": np.c_[X, X @ [1, 2]]}, "'x' are collinear"),
        ((1, 3), DATA["gaussian"] | {"x": np.c_[X, np.full(200, 0.1)]}, "'x' are collinear"),
        ((1, 2, "binomial"), {"y": SIDE, "x": X}, "coef of components .0.*perfect separation"),
        ((1, 1, "poisson"), {"y": SIDE * TRIALS, "x": SIDE}, "perfect separation"),
        ((2, 2, "gaussian", 2), {"y": 9 * SIDE + OFFSET, "x": X}, "gate_coef.*perfect separation"),
        ((1, 2), {"y": X @ [1, 2], "x": X}, "noise variances.*run to 0"),
    ],
)
def test_a_fit_with_no_regular_maximum_is_finite_and_says_why(options, data, words):
    with pytest.warns(dh.FitWarning, match=words):
        result = dh.fit(dh.RegressionMixture(*options), data, init="quick")
    assert result.converged and np.isfinite(result.log_likelihood)
    assert all(value.isfinite().all() for value in result.model.estimates().values())


def test_crossing_lines_are_found_in_any_units():
    y = np.resize([2, -2], 200) * X[:, 0] + OFFSET
    model = dh.fit(
        dh.RegressionMixture(2, 2), {"y": y + 1e6, "x": X * [1e6, 1e-6]}, init="quick"
    ).model
    assert sorted((model.coef[:, 1] * 1e6).tolist()) == pytest.approx([-2, 2], abs=0.1)
