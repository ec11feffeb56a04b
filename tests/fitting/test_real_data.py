"""The default fit on public data, against answers from R, scikit-learn and direct maximisation."""

import numpy as np
import pytest
import torch

import torchdhem as dh
from tests.support import fit, real
from torchdhem.constraints import EigenvalueRatio, GreaterThan, MeanSeparation


@pytest.mark.parametrize(
    ("name", "k", "constraints", "wanted"),
    [
        ("faithful", 2, [], -1130.264),
        ("faithful", 3, [], -1119.214),
        ("iris", 3, [], -180.185),
        ("crabs", 4, [], -1223.693),
        ("wreath", 14, [], -5244.514),
        ("gvhd_pos", 5, [], -209452.191),
        ("gvhd_pos", 9, [], -207931.555),
        ("faithful", 2, [MeanSeparation(80)], -1162.2936),
        ("faithful", 2, [GreaterThan("weights", 0.45)], -1135.2087),
        ("iris", 3, [EigenvalueRatio(12)], -213.5794),
        ("airquality", 1, [], -2326.69738),
    ],
)
def test_gaussian(name, k, constraints, wanted):
    x = real(name)
    result = dh.fit(
        dh.GaussianMixture(k, x.shape[1], missing=name == "airquality", constraints=constraints), x
    )
    assert result.log_likelihood == pytest.approx(wanted, abs=0.01)
    assert result.active_constraints == list(map(str, constraints)) and result.kkt_residual < 1e-4


def test_counts():
    table = real("biochemists")
    result = dh.fit(dh.ZeroInflatedPoisson(), table.art)
    rate, p = result.model.rate.item(), result.model.zero_prob.item()
    errors = dh.standard_errors(result.model, table.art)
    assert (result.log_likelihood, rate, p) == pytest.approx(
        (-1679.39108, 2.133772, 0.206618), abs=1e-4
    )
    assert (errors["rate"] / rate, errors["zero_prob"] / p / (1 - p)) == pytest.approx(
        (0.030081, 0.112873), 1e-3
    )
    bounded = dh.fit(dh.ZeroInflatedPoisson([GreaterThan("zero_prob", 0.3)]), table.art)
    assert (bounded.log_likelihood, bounded.model.rate.item()) == pytest.approx(
        (-1691.73139, 2.227985), abs=1e-4
    )
    assert dh.fit(dh.PoissonMixture(2), table.art).log_likelihood == pytest.approx(
        -1624.72234, abs=1e-3
    )


def test_regression():
    table = real("biochemists")
    data = {"y": table.art, "x": table.drop(columns="art")}
    result = dh.fit(dh.ZeroInflatedPoissonRegression(5), data)
    assert result.log_likelihood == pytest.approx(-1604.77285, abs=1e-4)
    errors = dh.standard_errors(result.model, data)["count_coef"]
    np.testing.assert_allclose(
        errors, [0.121307, 0.063405, 0.071111, 0.047429, 0.031008, 0.002294], 1e-3
    )


@pytest.mark.parametrize(
    ("name", "model", "wanted"),
    [
        ("eustock", dh.StudentMixture(1, 4), -7873.31827),
        ("quakes", dh.StudentMixture(2, 3), -11110.59239),
        ("wine", dh.FactorMixture(1, 13, 2), -3477.04256),
        ("eustock", dh.FactorMixture(2, 4, 1), -7918.93745),
        ("household", dh.VonMisesFisherMixture(2, 3), 11.83830),
        ("iris", dh.VonMisesFisherMixture(3, 4), 832.35766),
        ("channing", dh.WeibullMixture(1), -1079.51151),
    ],
)
def test_tails_factors_directions_and_entries(name, model, wanted):
    x = real(name)
    if isinstance(model, dh.VonMisesFisherMixture):
        x = x / np.linalg.norm(x, axis=1, keepdims=True)
    result = dh.fit(model, x)
    assert result.log_likelihood == pytest.approx(wanted, abs=1e-4)
    assert result.converged and not result.safeguards


@pytest.mark.parametrize(
    ("name", "options", "fields", "wanted"),
    [
        ("npreg", (2,), lambda t: {"y": t.yn, "x": np.c_[t.x, t.x**2]}, -642.53201),
        ("npreg", (1, "poisson"), lambda t: {"y": t.yp, "x": t.x}, -440.64029),
        (
            "betablocker",
            (1, "binomial"),
            lambda t: {"y": t.deaths, "x": t.treated, "trials": t.total},
            -187.89840,
        ),
        (
            "biochemists",
            (1, "poisson", 3),
            lambda t: {"y": t.art, "x": t.ment, "z": t[["fem", "mar", "kid5"]]},
            -1567.88988,
        ),
    ],
)
def test_mixtures_of_regressions(name, options, fields, wanted):
    result = dh.fit(dh.RegressionMixture(2, *options), fields(real(name)))
    assert result.log_likelihood == pytest.approx(wanted, abs=1e-4)
    assert result.converged and not result.safeguards


def test_censored_lifetimes():
    fans, turbines = real("genfan"), real("turbine")
    result = dh.fit(dh.WeibullMixture(1), fans)
    errors, found = dh.standard_errors(result.model, fans), result.model.estimates()
    assert result.log_likelihood == pytest.approx(-135.15272, abs=1e-4)
    assert [errors[n] / found[n] for n in ("shapes", "scales")] == pytest.approx(
        [0.25344, 0.46589], 1e-3
    )
    result = dh.fit(
        dh.WeibullMixture(1), turbines[["time", "upper"]], sample_weight=turbines["count"]
    )
    assert result.log_likelihood == pytest.approx(-189.28719, abs=1e-4)


@pytest.mark.parametrize("random_state", range(3))
def test_the_default_bathtub_is_no_spike(random_state):
    result = dh.fit(dh.WeibullMixture.bathtub(), real("aarset"), seed=random_state)
    assert result.log_likelihood == pytest.approx(-209.15875, abs=1e-4)


@pytest.mark.parametrize(
    ("scheduler", "wanted", "shapes"),
    [
        ("em", -208.68804, [1.5562, 1, 78.5737]),
        ("dhem", -209.15875, [1, 1, 78.5699]),
        ("adaptive", -209.15875, [1, 1, 78.5699]),
        (dh.FixedHomotopy(r_end=0.9326), -211.48874, [0.566, 1, 78.09]),
    ],
)
def test_aarset_from_the_paper_s_start(scheduler, wanted, shapes):
    start = torch.tensor([0.5, 1, 2], dtype=torch.float64)
    rates = torch.tensor([0.149088121, 0.015052588, 0.002191824], dtype=torch.float64)
    model = dh.WeibullMixture.bathtub().assign(shapes=start, scales=rates ** (-1 / start))
    result = fit(model, real("aarset"), scheduler=scheduler)
    assert result.log_likelihood == pytest.approx(wanted, abs=2e-3)
    assert model.shapes.tolist() == pytest.approx(shapes, abs=0.01)
    assert result.feasible == (scheduler != "em")


@pytest.mark.parametrize(
    ("name", "k", "wanted"),
    [
        ("carcinoma", 3, -293.705),
        ("carcinoma", 4, -289.2859),
        ("gss82", 3, -2754.5454),
        ("election", 3, -21311.5357),
        ("election", 4, -20837.3139),
    ],
)
def test_latent_classes(name, k, wanted):
    x = real(name)
    model = dh.LatentClass(k, [int(level) + 1 for level in x.max()])
    assert dh.fit(model, x).log_likelihood == pytest.approx(wanted, abs=0.01)


@pytest.mark.parametrize(("name", "wanted"), [("ecpe", -42841.4909), ("fraction", -4402.2877)])
def test_dina(name, wanted):
    assert dh.fit(dh.DINA(real(f"{name}_q")), real(name)).log_likelihood == pytest.approx(
        wanted, abs=0.01
    )


@pytest.mark.parametrize("random_state", [5, 12, 22, 28])
def test_no_start_wins_on_its_way_to_a_maximum_that_would_lose(random_state):
    """With these seeds, one ranks first half-way to the narrow maximum at -1114.44."""
    result = dh.fit(dh.GaussianMixture(3, 2), real("faithful"), seed=random_state)
    assert result.log_likelihood == pytest.approx(-1119.214, abs=0.01)
