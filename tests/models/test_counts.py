import numpy as np
import pytest
import statsmodels.api as sm
import torch
from scipy import optimize, special, stats

import torchdhem as dh
from tests.support import CASES, fit, maximum
from torchdhem.constraints import GreaterThan, LessThan


def test_the_zero_inflated_fit_solves_its_likelihood_equations():
    y = CASES["zero-inflated"].data(2000).numpy()
    rate = optimize.brentq(lambda t: t / -np.expm1(-t) - y[y > 0].mean(), 0.01, 20)
    model = dh.fit(dh.ZeroInflatedPoisson(), y).model
    assert (model.rate.item(), model.zero_prob.item()) == pytest.approx(
        (rate, 1 - y.mean() / rate), 1e-4
    )


def test_a_poisson_mixture_reaches_the_direct_maximum():
    y = CASES["poisson"].data(500).numpy()

    def log_likelihood(v):
        return np.log(
            stats.poisson.pmf(y[:, None], np.exp(v[1:])) @ special.expit([v[0], -v[0]])
        ).sum()

    wanted = 500 * maximum(lambda v: log_likelihood(v) / 500, [0, 0, 2])[0]
    assert dh.fit(dh.PoissonMixture(2), y).log_likelihood == pytest.approx(wanted, abs=1e-5)


@pytest.mark.parametrize("model", [dh.ZeroInflatedPoisson(), dh.PoissonMixture(2)], ids=str)
def test_counts_that_are_all_zero_are_certain(model):
    assert fit(model, np.zeros(50)).log_likelihood == pytest.approx(0, abs=1e-6)


def test_counts_with_no_zero():
    model = fit(dh.ZeroInflatedPoisson(), [1, 2, 3, 6]).model
    assert (model.zero_prob.item(), model.rate.item()) == pytest.approx((0, 3), abs=1e-6)


@pytest.mark.parametrize("dtype", [np.float32, np.int64])
def test_huge_counts(dtype):
    counts = np.random.default_rng(0).poisson(1e7, 200)
    y = np.r_[counts, np.zeros(100)].astype(dtype)
    wanted = (
        stats.poisson.logpmf(counts, counts.mean()).sum()
        + 200 * np.log(2 / 3)
        + 100 * np.log(1 / 3)
    )
    regression = {"y": y, "x": np.empty((300, 0))}
    for model, data in [
        (dh.ZeroInflatedPoisson(), y),
        (dh.PoissonMixture(2), y),
        (dh.ZeroInflatedPoissonRegression(0), regression),
    ]:
        assert dh.fit(model, data).log_likelihood == pytest.approx(wanted, abs=1e-3)
        assert model.log_prob(data).double().sum().item() == pytest.approx(wanted, abs=1e-2)


def test_a_slow_zero_inflated_fit_is_accelerated_across_its_plateau():
    y = np.repeat([0, 1, 2], [9974, 22, 4])
    rate = optimize.brentq(lambda t: t / -np.expm1(-t) - 30 / 26, 0.01, 20)
    model = dh.ZeroInflatedPoisson([GreaterThan("zero_prob", 0.5)]).assign(zero_prob=0.7, rate=1)
    result = dh.fit(model, y)
    assert model.rate.item() == pytest.approx(rate, abs=2e-3) and result.passes < 300


@pytest.mark.filterwarnings("ignore::RuntimeWarning")
def test_the_regression_agrees_with_statsmodels(device):
    data = {name: field.numpy() for name, field in CASES["regression"].data(1500).items()}
    data["z"] = data["x"][:, :1]
    peer = sm.ZeroInflatedPoisson(
        data["y"], sm.add_constant(data["x"]), sm.add_constant(data["z"]), offset=data["offset"]
    )
    wanted = peer.fit(maxiter=500, gtol=1e-9, disp=False)
    result = dh.fit(dh.ZeroInflatedPoissonRegression(2, 1).to(device), data)
    assert result.log_likelihood == pytest.approx(wanted.llf, abs=1e-5)
    found = torch.cat([result.model.zero_coef, result.model.count_coef]).numpy(force=True)
    np.testing.assert_allclose(found, wanted.params, atol=1e-4)
    errors = dh.standard_errors(result.model, data)
    hessian = optimize.approx_fprime(wanted.params, peer.score, 1e-6)
    np.testing.assert_allclose(
        torch.cat([errors["zero_coef"], errors["count_coef"]]).cpu(),
        np.sqrt(np.diag(np.linalg.inv(-hessian))),
        rtol=1e-3,
    )


@pytest.mark.parametrize("change", [lambda x: x * 1e6, lambda x: x * 1e-6, lambda x: x + 2000])
def test_the_units_of_covariates_change_nothing(change):
    data = CASES["regression"].data(500)
    plain = dh.fit(dh.ZeroInflatedPoissonRegression(2), data)
    other = dh.fit(dh.ZeroInflatedPoissonRegression(2), data | {"x": change(data["x"])})
    assert other.log_likelihood == pytest.approx(plain.log_likelihood, abs=1e-5)


def test_a_bound_on_a_coefficient_acts_like_dropping_its_column():
    data = CASES["regression"].data(500)
    bounded = dh.fit(
        dh.ZeroInflatedPoissonRegression(2, constraints=[LessThan("count_coef", 0, 1)]), data
    )
    dropped = dh.fit(
        dh.ZeroInflatedPoissonRegression(1, 2), data | {"x": data["x"][:, 1:], "z": data["x"]}
    )
    assert bounded.log_likelihood == pytest.approx(dropped.log_likelihood, abs=1e-5)


@pytest.mark.parametrize("y", [np.zeros(60), np.arange(60) % 4 + 1], ids=["all zero", "no zero"])
def test_the_regression_fits_at_the_edge(y):
    x = np.random.default_rng(0).normal(size=(60, 1))
    result = fit(dh.ZeroInflatedPoissonRegression(1), {"y": y, "x": x})
    wanted = sm.Poisson(y, sm.add_constant(x)).fit(disp=False).llf if y.any() else 0
    assert result.log_likelihood == pytest.approx(wanted, abs=1e-4) and result.converged


def test_the_least_share_of_a_float32_pass_leaves_q_as_it_is():
    model, y = dh.ZeroInflatedPoisson(), torch.tensor([0.0, 3.0, 40.0])
    z = model.posterior(y)
    q = model.expected(model.statistics(y, z.clamp_min(np.exp(-60))))
    assert q.item() == pytest.approx((z * model.log_joint(y)).nansum().item(), abs=1e-6)
