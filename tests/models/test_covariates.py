"""No result of a regression depends on a covariate's offset or unit."""

import numpy as np
import pytest
import statsmodels.api as sm
from scipy import special

import torchdhem as dh
from torchdhem.constraints import Fixed, LessThan

RNG = np.random.default_rng(0)
T = RNG.integers(-512, 512, (300, 2)) / 512  # which every offset below leaves exact
ETA, SIDE = 0.5 + T @ [0.9, -0.6], RNG.random(300) < special.expit(2 * T[:, 0])
Y = {
    "gaussian": RNG.normal(ETA, 0.3),
    "poisson": RNG.poisson(np.exp(ETA)),
    "binomial": RNG.binomial(1, special.expit(ETA)),
}
LINES = np.where(SIDE, 3 + 2 * T[:, 0], -T[:, 1]) + RNG.normal(0, 0.3, 300)
MOVES = {
    "days": ([45_000, 0], [15, 1]),
    "seconds": ([1.7e9, -2020], [1, 1e-3]),
    "nanoseconds": ([1.7e18, 0], [2.0**36, 1e-9]),
}
MODELS = {
    "lines": (lambda: dh.RegressionMixture(2, 2), LINES),
    "gate": (lambda: dh.RegressionMixture(2, 2, n_gate_features=2), LINES),
    "zeros": (lambda: dh.ZeroInflatedPoissonRegression(2), SIDE * RNG.poisson(3 * np.exp(ETA))),
    "head": (lambda: dh.MixtureDensity(2, 1, 1), Y["gaussian"]),
}


def slopes(model, data, unit):
    """In the units of T, and with their errors."""
    values, errors = model.estimates(), dh.standard_errors(model, data)
    names = [name for name in values if name.endswith("coef")]
    both = [np.concatenate([t[n].reshape(-1, 3)[:, 1:] for n in names]) for t in (values, errors)]
    return np.sort(np.abs(np.array(both)) * unit, axis=1)  # whatever the components are called


@pytest.mark.parametrize("move", MOVES)
@pytest.mark.parametrize("family", Y)
@pytest.mark.parametrize("m_step", ["auto", "lbfgs"])
def test_slopes_and_errors_are_statsmodels_on_plain_covariates(family, move, m_step):
    (offset, unit), law = MOVES[move], getattr(sm.families, family.title())()
    peer = sm.GLM(Y[family], sm.add_constant(T), law).fit()
    data = {"x": offset + T * unit, "y": Y[family]}
    result = dh.fit(dh.RegressionMixture(1, 2, family), data, m_step=m_step)
    assert result.converged and not result.safeguards
    assert result.log_likelihood == pytest.approx(peer.llf, abs=1e-3)
    wanted = np.abs([peer.params[1:], peer.bse[1:]])
    np.testing.assert_allclose(slopes(result.model, data, unit)[:, 0], wanted, 0.01)


@pytest.mark.parametrize("move", MOVES)
@pytest.mark.parametrize("name", MODELS)
def test_a_mixture_is_the_same_on_moved_covariates(name, move):
    (make, y), found = MODELS[name], []
    for offset, unit in ((0, 1), MOVES[move]):
        data = {"x": offset + T * unit, "y": y}
        result = dh.fit(make(), data, init="quick")
        assert result.converged and not result.safeguards
        found.append((result.log_likelihood, slopes(result.model, data, unit)))
    assert found[1][0] == pytest.approx(found[0][0], abs=1e-3)
    np.testing.assert_allclose(found[1][1], found[0][1], 0.01, 0.002)


def test_a_cubic_in_the_year():
    t = np.round(15 * T[:, 0])
    peer = sm.OLS(Y["gaussian"], np.vander(t, 4, increasing=True)).fit()
    data = {"x": (2005 + t[:, None]) ** [1, 2, 3], "y": Y["gaussian"]}
    result = dh.fit(dh.RegressionMixture(1, 3), data)
    assert result.log_likelihood == pytest.approx(peer.llf, abs=1e-4) and not result.safeguards
    error = dh.standard_errors(result.model, data)["coef"][0, 3].item()
    assert error == pytest.approx(peer.bse[3] * np.sqrt(296 / 300), rel=1e-3)


@pytest.mark.parametrize("m_step", ["auto", "lbfgs"])
@pytest.mark.parametrize("held", [Fixed("coef", -0.7, (0, 2)), LessThan("coef", -0.7, (0, 2))])
def test_a_slope_that_is_held_beside_a_date(held, m_step):
    peer = sm.OLS(Y["gaussian"] + 0.7 * T[:, 1], sm.add_constant(T[:, 0])).fit()
    data = {"x": T + [1.7e9, 2020], "y": Y["gaussian"]}
    result = dh.fit(dh.RegressionMixture(1, 2, constraints=[held]), data, m_step=m_step)
    assert result.converged and result.log_likelihood == pytest.approx(peer.llf, abs=1e-3)
    assert result.model.coef[0, 1:].tolist() == pytest.approx([peer.params[1], -0.7], abs=1e-3)


@pytest.mark.parametrize("third", [np.full(300, 2020.0), 1.7e9 + T[:, 0] / 3], ids=["same", "copy"])
def test_a_column_that_adds_nothing_has_no_error(third):
    data = {"x": np.c_[T, third], "y": Y["gaussian"]}
    peer = sm.OLS(Y["gaussian"], sm.add_constant(T)).fit()
    with pytest.warns(dh.FitWarning, match="collinear"):
        model = dh.fit(dh.RegressionMixture(1, 3), data).model
    with pytest.warns(dh.FitWarning, match="singular"):
        errors = dh.standard_errors(model, data)["coef"][0]
    assert errors[3].isnan() and errors[2].item() == pytest.approx(peer.bse[2], rel=0.02)
