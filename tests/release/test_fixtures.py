"""What each release stored still opens whole, and its unfinished runs go on."""

import math

import numpy as np
import pytest
import torch
from sklearn.base import clone

import torchdhem as dh
from tests.release import cases
from tests.release.releases import V0_1, V0_2, every, every_release

pytestmark = pytest.mark.filterwarnings("ignore::sklearn.exceptions.InconsistentVersionWarning")
SAMPLING_ERROR = 5.0  # in log-likelihood: twice what the default tolerance leaves of a large fit


def assert_estimates(model, wanted, tol):
    estimates = model.estimates()
    assert estimates.keys() == wanted.keys()
    for name, value in wanted.items():
        np.testing.assert_allclose(estimates[name], value, rtol=tol, atol=tol, err_msg=name)


def assert_whole(model, wanted, data):
    assert_estimates(model, wanted["estimates"], 1e-12)
    assert model.log_prob(cases.head(data)).tolist() == pytest.approx(wanted["log_prob"], 1e-10)
    assert math.isclose(model.barrier().item(), wanted["barrier"], rel_tol=1e-4)  # slacks of 1e-10
    for constraint, text in zip(model.constraints, wanted["constraints"], strict=True):
        if "slice(" in text:  # which may be printed as it is typed
            assert repr(constraint).startswith(text.partition("index=")[0])
        else:
            assert repr(constraint) == text
    assert {name: getattr(model, name) for name in wanted["settings"]} == wanted["settings"]


def assert_begins_with(history, steps):
    assert len(history) >= len(steps)
    for step, fields in zip(history, steps, strict=False):
        np.testing.assert_equal({name: getattr(step, name) for name in fields}, fields)


def assert_at_maximum(result, wanted, tol=1e-4):
    assert result.converged and result.feasible
    assert result.log_likelihood == pytest.approx(wanted["maximum"], abs=tol)


def assert_started_alike(model, new, data):
    """`init="auto"` searches a new model, so it must do the very same to the stored one."""
    placeholders = model.estimates()
    for each in (model, new):
        dh.initialize(each, data, "auto")
    assert_estimates(model, new.estimates(), 1e-9)
    assert not all(torch.allclose(placeholders[k], v) for k, v in model.estimates().items())


@every("MODELS")
def test_a_pickled_fitted_model_opens_and_is_saved_again(release, name, tmp_path):
    model, wanted = release.unpickled(f"fitted/{name}"), release.expected(f"fitted/{name}")
    build, data = release.cases.MODELS[name].build, release.cases.MODELS[name].data()
    assert type(model) is type(build())
    assert_whole(model, wanted, data)
    dh.save(model, tmp_path / "again.safetensors")
    assert_whole(dh.load(tmp_path / "again.safetensors", build()), wanted, data)


@every("REFITTED")
def test_a_pickled_fitted_model_is_refitted_from_where_it_is(release, name):
    model, wanted = release.unpickled(f"fitted/{name}"), release.expected(f"fitted/{name}")
    data = release.cases.MODELS[name].data()
    at_the_end = dh.AdaptiveHomotopy(r_init=1.0, xi_init=1e-8)
    assert_at_maximum(dh.fit(model, data, scheduler=at_the_end), wanted)
    assert_estimates(model, wanted["estimates"], 1e-2)


@every("MODELS")
def test_a_state_dict_fills_a_new_model(release, name):
    build, data, _ = release.cases.MODELS[name]
    model, wanted = build(), release.expected(f"fitted/{name}")
    if name == "words":  # a state dict has no names, so they come from the data
        dh.initialize(model, data())
    model.load_state_dict(release.state(f"fitted/{name}"))
    assert_whole(model, wanted, data())
    assert_estimates(dh.initialize(model, data(), "auto"), wanted["estimates"], 1e-6)


@every("SAVED")
def test_a_saved_file_opens_or_fills_a_model_with_the_user_s_code(release, name, tmp_path):
    build, data, _ = release.cases.MODELS[name]
    model = dh.load(
        release.extract(f"fitted/{name}", tmp_path),
        build() if name in release.cases.OWN_CODE else None,
    )
    assert_whole(model, release.expected(f"fitted/{name}"), data())


@every("REFITTED")
def test_a_pickled_unfitted_model_opens_and_the_default_fit_finds_the_maximum(release, name):
    model, data = release.unpickled(f"unfitted/{name}"), release.cases.MODELS[name].data()
    assert_whole(model, release.expected(f"unfitted/{name}"), data)
    assert_at_maximum(dh.fit(model, data), release.expected(f"fitted/{name}"))


@every("SEARCHED")
def test_a_pickled_unfitted_model_is_still_searched(release, name):
    build, data, _ = release.cases.MODELS[name]
    assert_started_alike(release.unpickled(f"unfitted/{name}"), build(), data())


@every_release
@pytest.mark.parametrize("form", ["file", "state_dict"])
def test_a_saved_unfitted_model_is_still_searched(release, form, tmp_path):
    build, data, _ = cases.MODELS["full"]
    if form == "file":
        model = dh.load(release.extract("unfitted/full", tmp_path))
    else:
        (model := build()).load_state_dict(release.state("unfitted/full"))
    assert_whole(model, release.expected("unfitted/full"), data())
    assert_started_alike(model, build(), data())


@every("CHECKPOINTS")
def test_a_checkpoint_opens_and_resumes_by_the_call_that_made_it(release, name, tmp_path):
    build, data, options = release.cases.CHECKPOINTS[name]
    path, wanted = (
        release.extract(f"checkpoints/{name}", tmp_path),
        release.expected(f"checkpoints/{name}"),
    )
    own_code = name in (*release.cases.OWN_CODE, "adam")
    assert_whole(dh.load(path, build() if own_code else None), wanted, data())
    result = dh.fit(build(), data(), checkpoint=path, **options)
    loose = {"adam": 1e-2} | ({} if release is V0_1 else {"large": SAMPLING_ERROR, "prior": 1e-2})
    assert_at_maximum(result, wanted, loose.get(name, 1e-4))
    if name == "dhem":  # its two components coincide, so either may end as the larger
        ends = (result.model.rates.tolist(), wanted["end"]["rates"])
        assert sorted(ends[0]) == pytest.approx(sorted(ends[1]), 1e-2)
    else:
        assert_estimates(result.model, wanted["end"], 1e-2)
    assert_begins_with(result.history, wanted["history"])


@pytest.mark.parametrize("name", V0_2.cases.STAGES)
def test_a_checkpoint_from_any_stage_resumes(name, tmp_path):
    """A search may begin again, and then number the components in another way."""
    build, data = V0_2.cases.STAGES[name].build, V0_2.cases.STAGES[name].data()
    path, wanted = V0_2.extract(f"stages/{name}", tmp_path), V0_2.expected(f"stages/{name}")
    assert_whole(dh.load(path), wanted, data)
    result = dh.fit(build(), data, checkpoint=path)
    assert_at_maximum(result, wanted, 1e-4 if name.startswith("small") else SAMPLING_ERROR)
    assert_begins_with(result.history, wanted["history"])


@every_release
def test_a_checkpoint_still_refuses_other_data(release, tmp_path):
    with pytest.raises(ValueError, match="other data"):
        dh.fit(
            cases.bounded(),
            cases.counts() + 1,
            checkpoint=release.extract("checkpoints/assigned", tmp_path),
        )


def reopened(release, name, form, new):
    if form == "pickle":
        return release.unpickled(name)
    new.load_state_dict(release.state(name))
    return new


@pytest.mark.parametrize("form", ["state_dict", "pickle"])
@every("ENGINES")
def test_an_engine_goes_on_to_the_maximum(release, name, form):
    em, wanted = (
        reopened(release, f"engines/{name}", form, cases.engine(release.cases.ENGINES[name])),
        release.expected(f"engines/{name}"),
    )
    assert_whole(em.model, wanted, release.cases.ENGINES[name].data())
    assert (em.scheduler.r, em.scheduler.xi) == pytest.approx((wanted["r"], wanted["xi"]))
    assert em.status is None and not em.done
    for _ in range(2000):
        step = em.step()
        if em.done:
            break
    assert em.status == "converged"
    assert step.log_likelihood == pytest.approx(wanted["maximum"], abs=1e-4)


@pytest.mark.parametrize("form", ["state_dict", "pickle"])
@every("STREAMS")
def test_a_stream_goes_on_as_if_unbroken(release, name, form):
    new, _, batches = cases.stream(release.cases.STREAMS[name])
    online, wanted = (
        reopened(release, f"streams/{name}", form, new),
        release.expected(f"streams/{name}"),
    )
    assert_whole(online.model, wanted, release.cases.STREAMS[name].data())
    assert (online.scheduler.r, online.scheduler.xi) == pytest.approx((wanted["r"], wanted["xi"]))
    for batch in batches:
        online.step(batch)
    if release is V0_1:
        assert_estimates(online.model, wanted["end"], 1e-4)
    else:  # constraints bind in these, so the steps depend on the solver
        per_row = online.model.log_prob(release.cases.STREAMS[name].data()).mean().item()
        assert per_row > wanted["per_row"] - 0.005 and online.model.barrier().isfinite()


@every_release
def test_a_pickled_result_opens(release):
    result, wanted = release.unpickled("result"), dict(release.expected("result"))
    assert isinstance(result, dh.FitResult) and isinstance(result.history[0], dh.Step)
    assert_begins_with(result.history, wanted.pop("history"))
    assert {name: getattr(result, name) for name in wanted} == wanted
    total = result.model.log_prob(cases.counts()).sum().item()
    assert total == pytest.approx(result.log_likelihood)
    assert f"{total:.3f}" in result.summary() and "active" in result.summary()
    assert "converged" in repr(result) and "accepted" in repr(result.history[0])


@every_release
def test_a_pickled_selection_opens(release):
    selection = release.unpickled("selection")
    assert isinstance(selection, dh.Selection) and selection.best is selection.results[1]
    assert (selection.criterion, selection.marks) == ("aic", ["", ""])
    assert [result.aic for result in selection.results] == pytest.approx(
        release.expected("selection")
    )
    assert "best" in str(selection) and selection.best.model.n_components == 2


@every_release
@pytest.mark.parametrize("form", ["state_dict", "pickle"])
@pytest.mark.parametrize("name", ["fixed", "adaptive"])
def test_a_scheduler_goes_on_along_its_path(release, name, form):
    adaptive = dh.AdaptiveHomotopy(r_init=0.4, xi_init=2.0, levels=6, eta=0.3)
    new = adaptive if name == "adaptive" else cases.short_path()
    scheduler = reopened(release, f"schedulers/{name}", form, new)
    assert repr(scheduler) == repr(new)
    result = dh.fit(cases.bounded(), cases.counts(), scheduler=scheduler)
    assert_at_maximum(result, release.expected("checkpoints/assigned"))
    for position in release.expected(f"schedulers/{name}"):
        assert [scheduler.r, scheduler.xi] == pytest.approx(position)
        scheduler.advance()


@every_release
def test_a_pickled_estimator_predicts_and_is_refitted(release):
    estimator, wanted, x = (
        release.unpickled("estimator"),
        release.expected("estimator"),
        cases.points(),
    )
    for name, value in wanted["attributes"].items():
        np.testing.assert_allclose(getattr(estimator, name), value, rtol=1e-12, err_msg=name)
    np.testing.assert_allclose(estimator.score_samples(x[:8]), wanted["scores"])
    np.testing.assert_allclose(estimator.predict_proba(x[:8]), wanted["probabilities"])
    assert estimator.bic(x) == pytest.approx(wanted["bic"])
    assert estimator.sample(5)[0].shape == (5, 2) and "converged" in estimator.result_.summary()
    settings = estimator.get_params()
    assert settings["reg_covar"] == 1e-3 and repr(settings["constraints"]) == "[MeanSeparation(2)]"
    for again in (clone(estimator), estimator.set_params(warm_start=True)):
        assert again.fit(x).bic(x) == pytest.approx(wanted["bic"], abs=1e-4)


def test_a_pickled_result_of_many_problems_opens():
    many, wanted, x = V0_2.unpickled("many"), V0_2.expected("many"), V0_2.cases.problems()
    assert_estimates(many, wanted["estimates"], 1e-12)
    np.testing.assert_allclose(many.posterior(x), wanted["posterior"], atol=1e-12)
    assert many.log_likelihood.tolist() == wanted["log_likelihood"] and many.converged.all()
    totals = [many[i].log_prob(x[i]).sum().item() for i in range(len(many))]
    assert totals == pytest.approx(wanted["log_likelihood"]) and "3 problems" in repr(many)


def test_pickled_constraints_have_the_same_slacks():
    model, slacks = V0_2.unpickled("fitted/full"), V0_2.expected("constraints")
    for constraint, slack in zip(V0_2.unpickled("constraints"), slacks, strict=True):
        assert constraint.slack(model).tolist() == pytest.approx(slack), constraint


def test_the_names_of_columns_and_levels_are_kept(tmp_path):
    result, table = V0_2.unpickled("named-result"), V0_2.cases.table()
    held_out = result.model.log_prob(table[["width", "length"]][90:]).sum().item()
    assert result.validation_log_likelihood == V0_2.expected("named-result")
    assert held_out == pytest.approx(result.validation_log_likelihood)
    assert "length, width" in result.summary()
    estimator = V0_2.unpickled("named-estimator")
    assert list(estimator.feature_names_in_) == ["length", "width"]
    np.testing.assert_allclose(estimator.score_samples(table[:8]), V0_2.expected("named-estimator"))
    for model in (V0_2.unpickled("fitted/words"), dh.load(V0_2.extract("fitted/words", tmp_path))):
        assert model.feature_names == ["walks", "swims", "rides", "reads"]
        assert model.level_names[3] == ["always", "no", "yes"]
