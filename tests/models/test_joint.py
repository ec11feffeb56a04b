import copy

import numpy as np
import pandas as pd
import polars as pl
import pytest
import torch
from scipy import special, stats
from torch.distributions import Gamma
from torch.distributions.constraints import positive, simplex

import torchdhem as dh
from tests.support import CASES, assert_same, assert_score_is_the_gradient, fit, maximum, seed
from torchdhem.constraints import EigenvalueFloor, EigenvalueRatio, Fixed, GreaterThan, Ordered
from torchdhem.engine.context import open_source
from torchdhem.engine.estep import expect
from torchdhem.engine.solver.exact import ClosedFormStep
from torchdhem.engine.space import Space
from torchdhem.models.base import parts_of

STEPS = {"scheduler": "em", "init": "current", "tol": 0, "max_steps": 3}
PLANS = ["basic", "plus", "pro"]


def customers(n=300, gaps=0.1):
    rng = np.random.default_rng(0)
    z = rng.random(n) < 0.4
    plan = np.where(
        z, rng.choice(PLANS, n, p=[0.1, 0.2, 0.7]), rng.choice(PLANS, n, p=[0.7, 0.2, 0.1])
    )
    frame = pd.DataFrame(
        {
            "age": rng.normal(np.where(z, 55, 30), 6),
            "plan": plan,
            "spend": rng.normal(np.where(z, 900, 400), 150),
            "app": pd.array(rng.random(n) < np.where(z, 0.2, 0.8), "boolean"),
        }
    )
    return frame.mask(rng.random(frame.shape) < gaps), z


FRAME, Z = customers()
BY_AGE = Ordered("numeric.means", index=(slice(None), "age"))


@pytest.fixture(scope="module")
def result():
    return dh.fit(dh.JointMixture.for_table(FRAME, 2, constraints=[BY_AGE]), FRAME)


def log_joint(frame, weights, means, variances, plan, app):
    """(N, 2), in which a missing cell adds nothing."""
    numbers = stats.norm(means, np.sqrt(variances)).logpdf(
        frame[["age", "spend"]].to_numpy()[:, None]
    )
    total = np.log(weights) + np.nansum(numbers, axis=2)
    for column, levels, probs in (("plan", PLANS, plan), ("app", [False, True], app)):
        for level, p in zip(levels, probs.T, strict=False):
            total += np.outer((frame[column] == level).fillna(False).to_numpy(bool), np.log(p))
    return total


def values_of(model):
    weights, means, variances, probs = (value.numpy() for value in model.estimates().values())
    return weights, means, variances, probs[:, 0], probs[:, 1]


def test_a_table_with_gaps_reaches_a_direct_maximisation(result):
    def total(v):
        means, variances = v[1:5].reshape(2, 2) * [10, 100], np.exp(v[5:9].reshape(2, 2))
        plan = special.softmax(np.c_[[0, 0], v[9:13].reshape(2, 2)], axis=1)
        app = special.softmax(np.c_[[0, 0], v[13:]], axis=1)
        joint = log_joint(FRAME, special.softmax([0, v[0]]), means, variances, plan, app)
        return special.logsumexp(joint, axis=1).sum()

    wanted, _ = maximum(total, np.r_[0, 3, 4, 5.5, 9, 3.6, 10, 3.6, 10, np.zeros(6)])
    assert result.converged and result.log_likelihood == pytest.approx(wanted, abs=1e-4)
    assert result.n_parameters == 15 and (result.model.predict(FRAME).numpy() == Z).mean() > 0.95
    rows = special.logsumexp(log_joint(FRAME, *values_of(result.model)), axis=1)
    np.testing.assert_allclose(
        result.model.log_prob(FRAME.iloc[:, ::-1]).detach(), rows, atol=1e-12
    )


def test_names_reach_the_blocks_the_summary_and_the_frame(result):
    model, errors = result.model, dh.standard_errors(result.model, FRAME)
    assert model.feature_names == list(FRAME) and model.numeric.feature_names == ["age", "spend"]
    assert model.categorical.level_names == [PLANS, [0, 1]]
    assert model.blocks["categorical"] == (model.categorical, ["plan", "app"])
    assert "plan, pro" in result.summary() and "numeric.means[1, spend]" in result.summary(errors)
    row = result.to_frame(errors).loc["categorical.probs[1, plan, pro]"]
    assert (row["component"], row["entry"]) == (1, "plan, pro")
    assert row["low"] < 0.7 < row["high"] and row["estimate"] == model.categorical.probs[1, 0, 2]
    seen = (Z & FRAME["age"].notna()).sum()
    assert errors["numeric.means"][1, 0].item() == pytest.approx(6 / seen**0.5, rel=0.15)


def test_gaps_are_filled_from_all_blocks(result):
    values, filled = values_of(result.model), result.model.impute(FRAME)
    posterior = special.softmax(log_joint(FRAME, *values), axis=1)
    guesses = pd.DataFrame(posterior @ values[1], columns=["age", "spend"])
    guesses["plan"] = np.take(PLANS, (posterior @ values[3]).argmax(1))
    guesses["app"] = pd.array((posterior @ values[4]).argmax(1) == 1, "boolean")
    pd.testing.assert_frame_equal(filled, FRAME.fillna(guesses), rtol=1e-10)
    for kind in (pl.String, pl.Categorical, pl.Enum(PLANS)):
        table = pl.from_pandas(FRAME).cast({"plan": kind})
        assert result.model.impute(table).equals(pl.from_pandas(filled).cast({"plan": kind}))
    lacking = FRAME[FRAME["plan"] != "pro"].astype({"plan": "category"})
    found = result.model.impute(lacking)["plan"]
    assert found.dtype == "category" and found.tolist() == filled["plan"][lacking.index].tolist()


def test_a_marginal_is_the_model_with_the_other_cells_missing(result):
    small = result.model.marginal(["plan", "spend"])
    wanted = result.model.log_prob(FRAME.assign(age=np.nan, app=np.nan))
    torch.testing.assert_close(small.log_prob(FRAME), wanted)
    whole = CASES["joint"].build(())
    pair = whole.marginal([2, 1]).log_prob([[3, 1]]).exp().item()
    assert pair == pytest.approx(0.3 * stats.poisson([1.5, 6]).pmf(3) @ [0.4, 0.6])


def test_a_marginal_within_one_block_is_of_its_family(result):
    weights, means, variances, *_ = values_of(result.model)
    law = result.model.marginal("spend").distribution()
    wanted = stats.norm(means[:, 1], variances[:, 1] ** 0.5).cdf(600) @ weights
    assert law.cdf(600).item() == pytest.approx(wanted, rel=1e-10)
    assert result.model.marginal(["spend", "age"]).means.equal(result.model.numeric.means.flip(1))


def test_the_loss_takes_gaps_in_the_blocks_that_do():
    model = CASES["joint"].build(())
    assert model.loss([[0.5, np.nan, 2]]).isfinite() and model.loss([[np.nan, 1, 2]]).isnan()


def test_a_saved_file_needs_no_model(result, tmp_path):
    dh.save(result.model, tmp_path / "model")
    loaded = dh.load(tmp_path / "model")
    assert loaded.log_prob(FRAME).equal(result.model.log_prob(FRAME))
    assert repr(loaded) == repr(result.model) and loaded.numeric.raw_weights is loaded.raw_weights
    with pytest.raises(ValueError, match="in block 'numeric'.*covariance"):
        dh.load(tmp_path / "model", dh.JointMixture.for_table(FRAME, 2, "spherical"))


@pytest.mark.parametrize(
    "name", ["full", "tied", "missing", "student", "factors", "directions", "dina"]
)
def test_a_lone_block_takes_the_steps_of_its_family(name):
    x = CASES[name].data()
    joint = dh.JointMixture({"only": (CASES[name].build(()), range(x.shape[1]))})
    fit(joint, x, **STEPS)
    assert_same(joint.only, fit(CASES[name].build(()), x, **STEPS).model)


@pytest.mark.parametrize(("covariance", "d"), [("diag", 2), ("diag", 13), ("tied", 13)])
def test_blocks_take_the_steps_that_autograd_finds(covariance, d):
    def build():
        halves = [range(0, 2 * d, 2), range(1, 2 * d, 2)]
        means = torch.tensor([[0.0], [1.0]]).expand(2, d)
        model = dh.GaussianMixture(2, d, covariance).assign(means=means)
        return dh.JointMixture({"a": (model, halves[0]), "b": (model, halves[1])})

    x = build().sample(200, seed(0))
    assert_score_is_the_gradient(build(), x)
    posterior = build().posterior(x).detach()
    result = fit(build(), x, **STEPS | {"max_steps": 1})
    wanted = posterior.T @ x[:, 1::2] / posterior.sum(0)[:, None]
    torch.testing.assert_close(result.model.b.means, wanted)
    assert result.log_likelihood == pytest.approx(result.model.log_prob(x).sum().item(), abs=1e-8)


class Waits(dh.ClosedFormModel):
    component_parameters = ("weights", "rates")

    def __init__(self):
        super().__init__()
        self.register_constrained("weights", [0.5, 0.5], simplex)
        self.register_constrained("rates", [1.0, 2.0], positive)

    def log_joint(self, batch):
        return (self.weights * self.rates).log() - batch[:, None] * self.rates

    def statistics(self, batch, z):
        return {"rows": z.sum(0), "time": batch @ z}

    def expected(self, s):
        return s["rows"] @ (self.weights * self.rates).log() - s["time"] @ self.rates

    def maximize(self, s):
        return {"weights": s["rows"] / s["rows"].sum(), "rates": s["rows"] / s["time"]}


def test_any_family_can_be_a_block():
    rng = np.random.default_rng(0)
    table = FRAME[["plan"]].assign(wait=rng.exponential(np.where(Z, 9, 1)), ended=1)
    waits = {
        "own": (Waits(), "wait"),
        "gamma": (
            dh.Mixture(Gamma, [Fixed("concentration")], concentration=[1, 1], rate=[1, 2]),
            "wait",
        ),
        "life": (
            dh.WeibullMixture(2, constraints=[Fixed("shapes", 1)]),
            {"event": "ended", "time": "wait"},
        ),
    }
    found = [
        dh.fit(
            dh.JointMixture({name: block, "plan": (dh.LatentClass(2, [3]), "plan")}),
            table,
            init="quick",
        )
        for name, block in waits.items()
    ]
    assert [r.log_likelihood for r in found] == pytest.approx(
        [found[0].log_likelihood] * 3, abs=1e-3
    )
    assert found[0].passes < found[1].passes / 2 and {r.n_parameters for r in found} == {7}
    assert found[2].model.sample(5)[:, 0].tolist() == [1] * 5
    with pytest.raises(TypeError, match="sufficient statistics"):
        dh.OnlineDHEM(found[1].model, 100)


@pytest.mark.parametrize(
    "constraint",
    [EigenvalueRatio(1.2), GreaterThan("means", 3.5, (1, 0)), Fixed("weights", [0.5, 0.5])],
    ids=str,
)
def test_a_block_keeps_its_constraints(constraint, tmp_path):
    x = CASES["full"].data() * torch.tensor([1, 2])
    wanted = dh.fit(CASES["full"].build([constraint]), x, init="current")
    same = (dh.PoissonMixture(2, [Fixed("rates", 1.0)]), 2)  # which adds −1 to each row
    joint = dh.JointMixture({"a": (CASES["full"].build([constraint]), [0, 1]), "b": same})
    found = dh.fit(joint, torch.cat([x, x[:, :1] * 0], 1), init="current")
    assert found.log_likelihood == pytest.approx(wanted.log_likelihood - 200, abs=1e-5)
    assert found.n_parameters == wanted.n_parameters
    assert len(found.active_constraints) == len(wanted.active_constraints)
    dh.save(joint, tmp_path / "model")
    assert repr(dh.load(tmp_path / "model")) == repr(joint)


def test_limits_in_several_blocks_and_on_the_weights_need_no_iteration(result):
    constraints = [
        EigenvalueFloor(100.0),
        GreaterThan("numeric.means", 35.0, (0, 0)),
        GreaterThan("categorical.probs", 0.25, (slice(None), 1, slice(2))),
        GreaterThan("weights", 0.45),
    ]
    model = dh.JointMixture.for_table(FRAME, 2, constraints=constraints)
    model.assign(**result.model.estimates())
    source = open_source(model, FRAME)
    space = Space(model, parts_of(model, source.survey))
    with torch.no_grad():
        step = ClosedFormStep(expect(space, source, space.read()), space.feasible)
    assert step.exact and step.theta in space.feasible
    weights, means, variances, probs = step.theta.values()
    found = weights.min(), means[0, 0], variances.min(), probs[:, 1, :2].min()
    assert [value.item() for value in found] == pytest.approx([0.45, 35, 100, 0.25], rel=1e-9)


def test_for_table_gives_the_numeric_block_its_own_constraints():
    model = dh.JointMixture.for_table(FRAME, 2, constraints=[EigenvalueFloor(100.0)])
    assert dh.fit(model, FRAME, init="quick").active_constraints == ["numeric.EigenvalueFloor(100)"]


def test_assigned_means_name_the_components():
    for means in ([[30, 400], [55, 900]], [[55, 900], [30, 400]]):
        model = dh.JointMixture.for_table(FRAME, 2).assign(**{"numeric.means": means})
        np.testing.assert_allclose(dh.fit(model, FRAME).model.numeric.means.detach(), means, 0.1)


@pytest.mark.parametrize(
    "change",
    [
        lambda f: f.assign(age=f["age"] * 1e-8, spend=f["spend"] * 1e8),
        lambda f: f.assign(age=f["age"] + 1e9).iloc[:, ::-1],
        lambda f: f.astype({"age": "Float32", "plan": pd.CategoricalDtype([*PLANS, "unused"])}),
        lambda f: f.assign(one=1.0, same="x"),
        pl.from_pandas,
    ],
    ids=["units", "shifted and reordered", "dtypes", "constant columns", "polars"],
)
def test_hard_tables_keep_their_clusters(change, result):
    table = change(FRAME)
    found = fit(dh.JointMixture.for_table(table, 2), table, init="quick")
    agree = (found.model.predict(table) == result.model.predict(FRAME)).double().mean()
    assert max(agree, 1 - agree) == 1
    assert [s[:13] for s in found.safeguards] == ["in 'numeric',"] * ("one" in table.columns)


def test_a_stream_may_have_gaps_that_its_first_batch_lacked():
    whole, _ = customers(gaps=0)
    online = dh.OnlineDHEM(
        dh.JointMixture.for_table(whole, 2, constraints=[BY_AGE]), 600, "barrier"
    )
    for batch in (whole, FRAME, whole):
        assert np.isfinite(online.step(batch).log_likelihood)
    assert (online.model.predict(whole).numpy() == Z).mean() > 0.95


def test_select_finds_the_number_of_classes(tmp_path):
    models = [dh.JointMixture.for_table(FRAME, k) for k in (1, 2)]
    selection = dh.select(models, FRAME, init="quick", log_dir=tmp_path)
    assert selection.best.model is models[1] and "LatentClass(2)" in repr(selection)


def test_the_weights_stay_shared():
    model = CASES["joint"].build(())
    with torch.inference_mode():
        frozen = copy.deepcopy(model)
    fit(frozen, CASES["joint"].data(), **STEPS)
    for twin in (frozen, copy.deepcopy(model).to("meta"), model.float()):
        assert twin.visits.raw_weights is twin.raw_weights and len(twin.estimates()) == 5


@pytest.mark.parametrize(
    ("cells", "message"),
    [
        (pd.date_range("2020", periods=300), "2020"),
        (pd.date_range("2020", periods=300).date, "2020"),
        ([f"note {i // 1.2}" for i in range(300)], "free text"),
        (np.nan, "missing"),
        ([np.zeros(2)] * 300, "neither"),
    ],
    ids=["times", "dates", "text", "empty", "vectors"],
)
def test_a_column_that_cannot_be_modelled_is_refused_by_name(cells, message):
    with pytest.raises(ValueError, match=f"'extra' cannot be modelled.*{message}"):
        dh.JointMixture.for_table(FRAME.assign(extra=cells), 2)


def test_bad_rows_are_refused_by_the_table_s_own_names():
    blocks = {"plan": (dh.LatentClass(2, [3]), "plan"), "use": (dh.PoissonMixture(2), "age")}
    model = dh.JointMixture(blocks)
    before = model.estimates()
    with pytest.raises(ValueError, match=r"got -1 at row 0, column 1 \('age'\)"):
        dh.fit(model, FRAME.assign(age=-1))
    with pytest.raises(ValueError, match=r"lacks the model's columns \['age'\]"):
        dh.fit(model, FRAME[["plan", "spend"]])
    with pytest.raises(ValueError, match="NaN at row 0, column 1"):
        model.impute([[0, np.nan]])
    assert_same(model, before)
    with pytest.raises(ValueError, match="'plan'.*JointMixture.for_table"):
        dh.fit(dh.GaussianMixture(2, 4, missing=True), FRAME)


@pytest.mark.parametrize(
    ("name", "second", "message"),
    [
        ("b", (dh.PoissonMixture(3), 1), "one number of components"),
        ("b", (dh.PoissonMixture(2), 0), "twice"),
        ("b", (dh.PoissonMixture(2), 2), "0 to 1"),
        ("b", (dh.PoissonMixture(2), "age"), "all by name"),
        ("b", (dh.GaussianMixture(2, 3), [1, 2]), "of 3 columns"),
        ("b", (dh.ZeroInflatedPoisson(), 1), "weights"),
        ("b", (dh.WeibullMixture(2), {"days": 1}), "'time'"),
        ("weights", (dh.PoissonMixture(2), 1), "identifier"),
        ("b", dh.PoissonMixture(2), "dict from names"),
    ],
)
def test_blocks_that_make_no_model_are_refused(name, second, message):
    with pytest.raises((ValueError, TypeError), match=message):
        dh.JointMixture({"a": (dh.PoissonMixture(2), 0), name: second})
