import matplotlib.figure
import numpy as np
import pytest
from scipy import stats
from statsmodels.duration.survfunc import SurvfuncRight

import torchdhem as dh
from tests.support import CASES, assert_score_is_the_gradient, fit, maximum
from torchdhem import plot
from torchdhem.constraints import Fixed

LIVES, ENTRIES = CASES["weibull"].data(400).numpy(), np.random.default_rng(0).uniform(0.05, 2, 400)
TIME, ENTRY = LIVES[LIVES > ENTRIES], ENTRIES[LIVES > ENTRIES]
CENSORED = {"time": TIME.clip(max=6.5), "event": TIME < 6.5, "entry": ENTRY}


def _mixed(method, t, share, *rest):
    each = getattr(stats.weibull_min, method)(np.c_[t], rest[:2], scale=rest[2:])
    return each @ [share, 1 - share]


@pytest.mark.parametrize("held", [False, True], ids=["free", "fixed weights"])
def test_a_mixture_reaches_scipy_s_maximum(held):
    def log_likelihood(v):
        v = [0.4 if held else v[0], *v[1:]]
        seen = np.where(TIME < 6.5, _mixed("pdf", TIME, *v), _mixed("sf", 6.5, *v))
        return np.log(seen / _mixed("sf", ENTRY, *v)).sum()

    model = CASES["weibull"].build([Fixed("weights")] * held)
    assert_score_is_the_gradient(model, CENSORED)
    result = dh.fit(model, CENSORED, scheduler="em")
    wanted, _ = maximum(log_likelihood, [0.4, 1.2, 6, 1, 6])
    assert result.converged and result.log_likelihood == pytest.approx(wanted, abs=1e-4)
    if not held:
        quick = dh.fit(dh.WeibullMixture(2), CENSORED, init="quick", scheduler="em")
        assert quick.log_likelihood == pytest.approx(wanted, abs=1e-4)


def test_intervals_may_start_at_the_entry_and_an_entry_of_0_changes_nothing():
    model, v = CASES["weibull"].build(()), (0.4, 1.2, 6, 1, 6)
    data = {"time": ENTRY, "upper": TIME, "entry": ENTRY}
    wanted = 1 - _mixed("sf", TIME, *v) / _mixed("sf", ENTRY, *v)
    np.testing.assert_allclose(model.log_prob(data).exp().detach(), wanted)
    assert_score_is_the_gradient(model, data)
    steps = {"scheduler": "em", "tol": 0, "max_steps": 2}
    plain, entered = (
        fit(CASES["weibull"].build(()), d, **steps)
        for d in (TIME, {"time": TIME, "entry": 0 * TIME})
    )
    assert entered.log_likelihood == pytest.approx(plain.log_likelihood, abs=1e-6)


def test_hazards_that_overflow_do_not_cancel():
    model = dh.WeibullMixture(1).assign(shapes=[900.0], scales=[1.0])
    assert model.log_prob({"time": [3.0], "entry": [2.0]}).item() < -1e100


@pytest.mark.parametrize(
    "row",
    [
        {"time": 2, "entry": 2},
        {"time": 2, "event": 0, "entry": 3},
        {"time": 2, "upper": np.inf, "entry": 2},
        {"time": 1, "upper": 3, "entry": 2},
        {"time": 2, "entry": -1},
        {"time": 2, "entry": np.nan},
    ],
)
def test_an_impossible_entry_is_refused(row):
    with pytest.raises(ValueError, match="row 0 of 'entry'"):
        dh.fit(dh.WeibullMixture(1), {name: [value] for name, value in row.items()})


def test_the_plot_counts_a_unit_at_risk_from_its_entry():
    model, ax = CASES["weibull"].build(()), matplotlib.figure.Figure().subplots()
    estimate, *_, fitted = plot.survival(model, CENSORED, ax=ax).lines
    peer = SurvfuncRight(CENSORED["time"], CENSORED["event"], entry=ENTRY)
    np.testing.assert_allclose(np.interp(peer.surv_times, *estimate.get_data()), peer.surv_prob)
    assert fitted.get_xydata()[0] == pytest.approx([ENTRY.min(), 1])
    with pytest.raises(ValueError, match="entries"):
        plot.survival(model, {"time": ENTRY, "upper": TIME, "entry": ENTRY}, ax=ax)
