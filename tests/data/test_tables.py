"""Tables are read by name and by label, and a model shows and saves those names."""

import copy
import pickle
from unittest import mock

import numpy as np
import pandas as pd
import polars as pl
import pyarrow as pa
import pytest
import torch
from matplotlib.figure import Figure

import torchdhem as dh
from tests.support import CASES, Normals, assert_same, blobs, fit, quiet
from torchdhem import plot
from torchdhem.constraints import Fixed, GreaterThan, Ordered
from torchdhem.sklearn import GaussianMixture as Estimator

X = blobs(80, d=3, k=2)[0] * [1, 2, 3]
FRAME = pd.DataFrame(X, columns=["a", "b", "c"])
STEPS = {"scheduler": "em", "init": "quick", "tol": 0, "max_steps": 2}
ALL = slice(None)
LIBRARIES = {"pandas": lambda frame: frame, "polars": pl.from_pandas, "arrow": pa.table}
every_library = pytest.mark.parametrize("table", LIBRARIES.values(), ids=LIBRARIES)


def gaussian(*constraints, k=2):
    return dh.GaussianMixture(k, 3, constraints=constraints)


@pytest.fixture(scope="module")
def result():
    return dh.fit(gaussian(), FRAME, init="quick")


@pytest.fixture
def model(result):
    return copy.deepcopy(result.model)


@every_library
def test_a_table_is_scored_by_name(model, table):
    other = table(FRAME[["c", "a", "b"]].assign(site="north", day=pd.Timestamp("2020-01-01")))
    assert model.feature_names == ["a", "b", "c"]
    assert model.log_prob(other).equal(model.log_prob(X))
    assert model.predict([other, other]).equal(model.predict(X).repeat(2))
    assert model.loss({"x": other}) == model.loss(X)
    with pytest.raises(ValueError, match=r"lacks the model's columns \['b'\]"):
        model.predict(table(FRAME.rename(columns={"b": "B"})))
    with pytest.warns(dh.FitWarning, match="by position"):
        assert model.predict(table(FRAME.add_prefix("new "))).equal(model.predict(X))


def test_every_other_reader_goes_by_name(result, model):
    other = FRAME[["c", "a", "b"]].assign(site="north")
    assert_same(dh.standard_errors(model, other), dh.standard_errors(model, X))
    assert dh.DHEM(model, other, "em").step().log_likelihood == pytest.approx(result.log_likelihood)
    assert dh.OnlineDHEM(model, 80).step(other).log_likelihood > result.log_likelihood - 1
    assert model.feature_names == ["a", "b", "c"]
    again = dh.fit(gaussian(), [FRAME[:30], other[30:]], validation=other, **STEPS)
    assert again.validation_log_likelihood == pytest.approx(again.log_likelihood)
    assert_same(again.model, dh.fit(gaussian(), X, **STEPS).model)


def test_a_stream_takes_its_names_from_its_first_batch():
    named, plain = dh.OnlineDHEM(gaussian(), 80), dh.OnlineDHEM(gaussian(), 80)
    for batch in (FRAME, FRAME[["b", "c", "a"]]):
        named.step(batch), plain.step(X)
    assert_same(named.model, plain.model)


def test_a_new_fit_replaces_the_names_and_its_start_follows_the_columns(result, model):
    again = fit(model, FRAME[["c", "a", "b"]], scheduler="em", max_steps=0)
    assert model.feature_names == ["c", "a", "b"] and "a, b, c" in result.summary()
    assert again.log_likelihood == pytest.approx(result.log_likelihood)
    assert fit(model, FRAME.assign(cluster="x"), **STEPS).model.feature_names == ["c", "a", "b"]
    assert fit(model, FRAME.add_suffix("2"), **STEPS).model.feature_names == ["a2", "b2", "c2"]
    assert fit(model, X, **STEPS).model.feature_names is None


def test_items_stay_with_their_rows_of_the_q_matrix():
    answers = pd.DataFrame(CASES["dina"].data(60).numpy(), columns=list("abcdefghi"))
    first = fit(CASES["dina"].build(()), answers, **STEPS)
    wanted = first.model.estimates()
    second = fit(first.model, answers.iloc[:, ::-1], scheduler="em", max_steps=0)
    assert second.log_likelihood == pytest.approx(first.log_likelihood)
    named = dh.DINA(pd.DataFrame(first.model.q_matrix, answers.columns))
    assert_same(fit(named, answers.iloc[:, ::-1], **STEPS).model, wanted)


def test_a_refused_fit_keeps_the_names_and_the_parameters(result, model):
    spoilt = FRAME.add_suffix("2")
    spoilt.loc[5, "b2"] = np.nan
    with pytest.raises(ValueError, match=r"row 5, column 1 \('b2'\)"):
        dh.fit(model, spoilt)
    with pytest.raises(ValueError, match="in validation"):
        dh.fit(model, FRAME[["c", "a", "b"]], validation=X[:, :2])
    assert model.feature_names == ["a", "b", "c"]
    assert_same(model, result.model, 0)


def test_assigned_names_choose_columns_and_outlast_a_fit_to_a_tensor():
    model = dh.GaussianMixture(1, 2)
    model.feature_names = ["c", "a"]
    assert fit(model, FRAME, **STEPS).model.means[0].tolist() == pytest.approx(X.mean(0)[[2, 0]])
    assert fit(model, X[:, :2], **STEPS).model.feature_names == ["c", "a"]


@pytest.mark.filterwarnings("error")
def test_numbered_and_repeated_labels_are_no_names():
    model = dh.fit(gaussian(), pd.DataFrame(X), **STEPS).model
    assert model.feature_names is None
    for table in (pd.DataFrame(X)[[2, 0, 1]], FRAME):
        assert model.log_prob(table).equal(model.log_prob(X))
    repeated = FRAME.set_axis(["a", "a", "c"], axis=1)
    assert_same(dh.fit(gaussian(), repeated, **STEPS).model, model)
    model.feature_names = ["a", "b", "c"]
    with pytest.raises(ValueError, match="several columns named 'a'"):
        model.predict(pd.concat([FRAME, FRAME["a"]], axis=1))


def test_a_custom_model_gets_names_too():
    class Columns(Normals):
        def log_joint(self, batch):
            return super().log_joint(batch[:, 0] - batch[:, 1])

    model = fit(Columns(), FRAME, scheduler="em", max_steps=0).model
    assert model.log_prob(FRAME[["b", "c", "a"]]).equal(model.log_prob(X))


def test_names_are_shown(result):
    shown = result.summary(dh.standard_errors(result.model, FRAME))
    assert "means[1, c]" in shown and "covariances[0, b, a]" in shown and "weights[1]" in shown
    (line,) = [line for line in result.summary().splitlines() if line.split()[:2] == ["c,", "b"]]
    wanted = result.model.covariances[:, 2, 1].tolist()
    assert [float(cell) for cell in line.split()[2:]] == pytest.approx(wanted, rel=1e-3)
    ax = plot.components(result, FRAME[["c", "b", "a"]], columns=["b", 0], ax=Figure().subplots())
    assert (ax.get_xlabel(), ax.get_ylabel()) == ("b", "a")
    np.testing.assert_allclose(ax.collections[0].get_offsets(), X[:, [1, 0]])
    writer = mock.Mock()
    dh.TensorBoardLogger(writer, result.model).log(0)
    assert "parameters/means/1_c" in [call.args[0] for call in writer.add_scalar.call_args_list]


def test_a_constraint_may_name_columns(tmp_path):
    def constraints(a, b, c):
        fixed = Fixed("means", 0.5, (0, a))
        return Ordered("means", index=(ALL, c)), GreaterThan("means", -7, (..., b)), fixed

    model = gaussian(*constraints("a", FRAME.columns[1:], "c"))
    dh.save(model, tmp_path / "unfitted")
    with pytest.raises(ValueError, match="'c'.*fit the model to a table"):
        dh.load(tmp_path / "unfitted").barrier()
    options = STEPS | {"scheduler": "barrier"}
    with quiet():
        result = dh.select([gaussian(k=1), model], FRAME, **options | {"tol": 1e3}).results[1]
    assert_same(model, fit(gaussian(*constraints(0, [1, 2], 2)), X, **options | {"tol": 1e3}).model)
    assert model.means[0, 0] == 0.5 and "index=(0, 'a')" in result.summary()
    dh.save(model, tmp_path / "fitted")
    for other in (dh.load(tmp_path / "fitted"), pickle.loads(pickle.dumps(model))):
        assert other.barrier() == model.barrier() and other.feature_names == ["a", "b", "c"]


@pytest.mark.parametrize(
    ("index", "message"), [((ALL, "d"), r"'d'.*\['a', 'b', 'c'\]"), ("b", "on axis 1")]
)
def test_a_name_that_does_not_fit_is_refused(index, message):
    model = gaussian(GreaterThan("means", 0, index))
    with pytest.raises(ValueError, match=message):
        dh.fit(model, FRAME)
    assert model.feature_names is None


def test_covariates_are_named_after_the_intercept():
    data = CASES["regression"].data(80)
    x = pd.DataFrame(data["x"].numpy(), columns=["age", "load"])
    named = {"y": pd.Series(data["y"].numpy()), "x": x, "z": x[["load"]]}
    model = dh.ZeroInflatedPoissonRegression(2, 1, [Fixed("count_coef", 0.25, "load")])
    shown = fit(model, named, **STEPS).summary(model.estimates())
    assert model.count_coef[2] == 0.25 and model.feature_names == ["age", "load"]
    assert "count_coef[intercept]" in shown and "zero_coef[load]" in shown
    mixed = {"x": x.iloc[::-1, ::-1], "z": x, "y": named["y"]}
    assert model.log_prob(mixed).equal(model.log_prob(named))


@pytest.mark.parametrize(
    ("build", "entry"),
    [
        (lambda: dh.StudentMixture(2, 3), "scales[1, c, a]"),
        (lambda: dh.FactorMixture(2, 3, 1), "loadings[1, c, 0]"),
        (lambda: dh.GaussianMixture(2, 3, "VEV"), "covariances[1, c, a]"),
    ],
)
def test_any_family_s_parameters_follow_their_columns(build, entry):
    first = fit(build(), FRAME, **STEPS)
    assert entry in first.summary(first.model.estimates())
    second = fit(first.model, FRAME[["c", "a", "b"]], scheduler="em", max_steps=0)
    assert second.log_likelihood == pytest.approx(first.log_likelihood)


def test_a_regression_predicts_by_name():
    model = fit(dh.RegressionMixture(1, 2), {"y": FRAME["c"], "x": FRAME[["a", "b"]]}).model
    assert model.predict_mean(FRAME[["b", "c", "a"]]).equal(model.predict_mean(X[:, :2]))


def test_a_component_s_own_parameter_is_not_named_after_a_column():
    model, writer = dh.RegressionMixture(2, 2, n_gate_features=2), mock.Mock()
    model.feature_names = ["a", "b"]
    dh.TensorBoardLogger(writer, model).log(0)
    tags = {call.args[0] for call in writer.add_scalar.call_args_list}
    assert {"parameters/variances/1", "parameters/gate_coef/0_b"} <= tags


def test_labels_are_paired_by_label():
    labels = pd.Series(np.arange(80) % 2)
    first, second = (fit(gaussian(), FRAME, labels=z, **STEPS) for z in (labels, labels[::-1]))
    assert_same(first.model, second.model)
    assert first.model.feature_names == ["a", "b", "c"]


def test_a_conditional_law_reads_its_inputs_by_name():
    head = dh.MixtureDensity(3, 2, 1)
    head.feature_names = FRAME.columns
    assert head.distribution(FRAME[["c", "a", "b"]]).mean.equal(head.distribution(X).mean)


def test_the_estimator_passes_names_on_and_pairs_weights():
    weight = pd.Series(np.arange(80.0))
    estimator = Estimator(1, constraints=[Fixed("means", 7.0, (0, "b"))], n_init=1, random_state=0)
    estimator.fit(FRAME, sample_weight=weight[::-1])
    assert estimator.means_[0, 1] == 7 and estimator.result_.model.feature_names == list("abc")
    assert estimator.score(FRAME, None, weight[::-1]) == pytest.approx(estimator.lower_bound_)
    assert estimator.score(pl.from_pandas(FRAME)) == estimator.score(FRAME)
    with pytest.raises(ValueError, match="NaN"):
        Estimator().fit(np.ma.masked_greater(X, 5))


# Rows

UNITS = pd.DataFrame({k: v.numpy() for k, v in CASES["right-censored"].data(40).items()})
WEIBULL = CASES["weibull"].build(())


def test_series_are_paired_by_label():
    shuffled = {"event": UNITS["event"].sort_values(), "time": UNITS["time"]}
    assert WEIBULL.log_prob(shuffled).equal(WEIBULL.log_prob(UNITS))
    weight = pd.Series(np.arange(80.0))
    means = fit(gaussian(k=1), FRAME, sample_weight=weight[::-1], **STEPS).model.means
    assert means[0].tolist() == pytest.approx(np.average(X, 0, weight))
    with pytest.warns(UserWarning, match="by position"):
        WEIBULL.predict({"time": UNITS["time"], "event": UNITS["event"].rename(str)})


@pytest.mark.parametrize(
    ("fields", "message"),
    [
        ({"event": UNITS["event"].rename(lambda i: i + 1)}, "different labels"),
        (
            {
                k: UNITS[k].rename(lambda i: i // 2)[::step]
                for k, step in [("time", 1), ("event", -1)]
            },
            "repeat",
        ),
        ({"event": UNITS["event"][::-1], "sample_weight": np.ones(40)}, "has no index"),
    ],
)
def test_an_ambiguous_pairing_is_refused(fields, message):
    with pytest.raises(ValueError, match=f"indexes of 'time' and 'event'.*{message}"):
        dh.fit(dh.WeibullMixture(1), {"time": UNITS["time"]} | fields)


@every_library
def test_other_columns_of_lifetimes_are_ignored_unless_one_may_be_the_censoring(table):
    wide = UNITS.assign(label="pump", load=3.0)
    assert WEIBULL.log_prob(table(wide)).equal(WEIBULL.log_prob(dict(UNITS)))
    with pytest.raises(ValueError, match="'failed'.*censoring"):
        WEIBULL.log_prob(table(wide.rename(columns={"event": "failed"})))
    with pytest.raises(ValueError, match="'load'"):
        WEIBULL.log_prob(dict(UNITS.assign(load=3.0)))


# Words

CODES = CASES["latent-class"].data(80).numpy()
LEVELS = [["no", "yes"]] * 3 + [["high", "low", "medium"]]
WORDS = pd.DataFrame(
    {f"q{j}": pd.Series(CODES[:, j]).map(dict(enumerate(LEVELS[j]))) for j in range(4)}
)


def classes(*constraints):
    return dh.LatentClass(2, [2, 2, 2, 3], constraints)


@pytest.mark.parametrize("dtype", [object, "category"])
@pytest.mark.parametrize(
    "table", [*LIBRARIES.values(), pd.DataFrame.to_numpy], ids=[*LIBRARIES, "array"]
)
def test_words_give_the_fit_of_their_codes(table, dtype):
    model = fit(classes(), table(WORDS.astype(dtype)), **STEPS).model
    assert model.level_names == LEVELS
    assert_same(model, fit(classes(), CODES, **STEPS).model)
    assert model.log_prob(table(WORDS[:1].astype(dtype))).equal(model.log_prob(CODES[:1]))


@every_library
def test_ordered_categories_keep_their_order(table):
    order = pd.CategoricalDtype(["low", "medium", "high"], ordered=True)
    frame = table(WORDS.astype({"q3": order}))
    if isinstance(frame, pl.DataFrame):
        frame = frame.cast({"q3": pl.Enum(list(order.categories))})
    assert fit(classes(), frame, **STEPS).model.level_names[3] == ["low", "medium", "high"]


def test_numbered_categories_are_codes_if_they_can_be():
    codes = pd.DataFrame(CODES, columns=WORDS.columns)
    plain, scale = (fit(classes(), (codes + i).astype("category"), **STEPS).model for i in (0, 1))
    assert plain.level_names is None and scale.level_names[3] == [1, 2, 3]
    assert scale.log_prob(codes + 1).equal(plain.log_prob(codes))


def test_levels_are_saved_shown_and_usable(tmp_path):
    constraint = Fixed("probs", 0.25, (0, "q3", "medium"))
    result = fit(
        classes(constraint, Ordered("probs", index=(ALL, ["q0", "q1"], "yes"))), WORDS, **STEPS
    )
    assert result.model.probs[0, 3, 2].item() == pytest.approx(0.25)
    assert "q3, medium" in result.summary()
    ax = plot.profiles(result, ax=Figure().subplots())
    assert [tick.get_text() for tick in ax.get_xticklabels()] == list(WORDS)
    dh.save(result.model, tmp_path / "model")
    loaded = dh.load(tmp_path / "model")
    assert loaded.level_names == LEVELS
    with pytest.raises(ValueError, match=r"'q1'.*\['no', 'yes'\]; got 'maybe' at row 0"):
        loaded.predict(WORDS.assign(q1="maybe"))
    with pytest.raises(ValueError, match="allows 2 answers in column 'q0'; got 3"):
        dh.fit(classes(), WORDS.assign(q0=WORDS["q3"]))
    with pytest.raises(ValueError, match="'q0'.*not fitted to words"):
        classes().predict(WORDS)


def test_an_answer_may_first_come_in_a_later_batch():
    batches = [WORDS[WORDS["q3"] == "medium"], WORDS[WORDS["q3"] != "medium"]]
    result = fit(classes(), batches, **STEPS)
    assert result.model.level_names[3] == ["medium", "high", "low"]
    assert torch.sum(result.model.log_prob(WORDS)).item() == pytest.approx(result.log_likelihood)


def test_a_regression_fixes_a_coefficient_by_its_name():
    data = {"x": FRAME[["a", "b"]], "y": FRAME["c"]}
    model = dh.RegressionMixture(1, 2, constraints=[Fixed("coef", 0.0, index=(ALL, "b"))])
    slope, intercept = np.polyfit(FRAME["a"], FRAME["c"], 1)
    assert dh.fit(model, data).model.coef[0].tolist() == pytest.approx([intercept, slope, 0])


def test_an_inner_model_fixes_an_entry_by_its_name():
    class Outer(dh.LatentModel):
        def __init__(self):
            super().__init__()
            self.inner = gaussian(Fixed("means", 0.5, index=(0, "b")), k=1)
            self.inner.feature_names = ["a", "b", "c"]

        def log_joint(self, batch):
            return self.inner.log_joint(batch)

    assert fit(Outer(), X, max_steps=2).model.inner.means[0, 1] == 0.5


def test_a_resumed_stream_keeps_the_codes_and_the_order_of_its_columns():
    unbroken, resumed = (dh.OnlineDHEM(dh.LatentClass(1, [3, 2]), 1000) for _ in range(2))
    unbroken.step(pd.DataFrame({"q": [*"aaaaaabbbc"], "r": [*"xy" * 5]}))
    resumed.load_state_dict(unbroken.state_dict())
    for online in (unbroken, resumed):
        online.step(pd.DataFrame({"r": [*"yy"], "q": [*"bc"]}))
    assert resumed.model.level_names == [["a", "b", "c"], ["x", "y"]]
    assert_same(resumed.model, unbroken.model)
