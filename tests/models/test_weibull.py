import numpy as np
import pytest
import torch
from scipy import stats

import torchdhem as dh
from tests.support import CASES, fit, seed

TIMES = stats.weibull_min.rvs(1.7, scale=40, size=2000, random_state=0)
CENSORED = {
    "exact": (TIMES, TIMES),
    "right": (TIMES.clip(max=35), np.where(TIMES < 35, TIMES, np.inf)),
    "99% right": (TIMES.clip(max=2.7), np.where(TIMES < 2.7, TIMES, np.inf)),
    "left": (np.where(TIMES < 20, 0, TIMES), TIMES.clip(min=20)),
    "interval": (TIMES // 15 * 15, TIMES // 15 * 15 + 15),
    "ties": (np.ceil(TIMES / 25), np.ceil(TIMES / 25)),
}


@pytest.mark.parametrize(("time", "upper"), CENSORED.values(), ids=CENSORED)
def test_one_weibull_agrees_with_scipy(time, upper, device):
    shape, _, scale = stats.weibull_min.fit(
        stats.CensoredData.interval_censored(time, upper), floc=0
    )
    model = dh.fit(dh.WeibullMixture(1).to(device), {"time": time, "upper": upper}).model
    assert (model.shapes.item(), model.scales.item()) == pytest.approx((shape, scale), rel=1e-3)
    peer = stats.weibull_min(model.shapes.item(), scale=model.scales.item())
    rows = model.log_prob({"time": time, "upper": upper})
    wanted = np.log(np.where(time == upper, peer.pdf(time), peer.sf(time) - peer.sf(upper)))
    np.testing.assert_allclose(rows.numpy(force=True), wanted, atol=1e-8)
    assert all(g.isfinite().all() for g in torch.autograd.grad(rows.sum(), model.parameters()))


def test_event_0_is_an_interval_to_infinity():
    time, upper = CENSORED["right"]
    model = CASES["weibull"].build(())
    wanted = model.log_prob({"time": time, "upper": upper})
    torch.testing.assert_close(model.log_prob({"time": time, "event": np.isfinite(upper)}), wanted)


def test_hazard_survival_and_quantile():
    model, t = CASES["weibull"].build(()), np.array([0.01, 1.0, 5.0, 9.0])
    parts = stats.weibull_min([1.2, 6.0], scale=[1.0, 6.0])
    survival, density = parts.sf(t[:, None]) @ [0.4, 0.6], parts.pdf(t[:, None]) @ [0.4, 0.6]
    np.testing.assert_allclose(model.survival(t).detach(), survival)
    np.testing.assert_allclose(model.hazard(t).detach(), density / survival)
    np.testing.assert_allclose(model.quantile(1 - survival).detach(), t)
    assert model.quantile([0, 1]).tolist() == [0, np.inf]
    for late in (1e6, 1e280, np.inf):
        assert model.hazard(late).item() == pytest.approx(1.2 * late**0.2)
    assert model.assign(shapes=[0.5, 2.0]).hazard(np.inf) == 0


@pytest.mark.parametrize("unit", [1e9, 1e-6])
def test_the_unit_of_time_changes_only_the_scales(unit):
    times = CASES["weibull"].data(300)
    plain, other = (dh.fit(dh.WeibullMixture(2), t).model for t in (times, times * unit))
    torch.testing.assert_close(other.shapes.sort()[0], plain.shapes.sort()[0], rtol=1e-3, atol=0)
    torch.testing.assert_close(
        other.scales.sort()[0], plain.scales.sort()[0] * unit, rtol=1e-3, atol=0
    )


def test_identical_times_rest_on_max_shape_and_warn():
    with pytest.warns(dh.FitWarning, match="max_shape"):
        model = dh.fit(dh.WeibullMixture(1, max_shape=200), np.full(20, 5.0)).model
    assert (model.shapes.item(), model.scales.item()) == pytest.approx((200, 5))


def test_heavy_ties_fit():
    result = fit(dh.WeibullMixture(3), np.ceil(TIMES[:300] / 25))
    assert np.isfinite(result.log_likelihood) and result.converged


def test_a_censored_bathtub_is_recovered():
    truth = dh.WeibullMixture.bathtub().assign(
        weights=[0.2, 0.3, 0.5], shapes=[0.6, 1, 7], scales=[2, 40, 100]
    )
    life, end = truth.sample(5000, seed(0)), 150 * torch.rand(5000, generator=seed(1))
    data = {"time": life.minimum(end), "event": life < end}
    model = dh.fit(dh.WeibullMixture.bathtub(), data).model
    errors = dh.standard_errors(model, data)
    for name, value in truth.estimates().items():
        assert ((model.estimates()[name] - value).abs() <= 3 * errors[name]).all(), name


def test_a_quantile_can_be_constrained():
    times = dh.WeibullMixture(1).assign(scales=[20.0]).sample(200, torch.Generator().manual_seed(0))
    slacks = [lambda m: m.quantile(0.1) - 5, lambda m: m.survival(5.0) - 0.9]
    first, second = (
        dh.fit(dh.WeibullMixture(1, constraints=[dh.constraints.Inequality(fn)]), times)
        for fn in slacks
    )
    assert first.active_constraints and first.model.quantile(0.1).item() == pytest.approx(5)
    assert first.log_likelihood == pytest.approx(second.log_likelihood, abs=1e-5)
