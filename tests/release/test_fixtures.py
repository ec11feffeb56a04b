"""What release 0.1.0 stored still opens whole, and its unfinished runs go on."""

import math

import numpy as np
import pytest
import torch
from sklearn.base import clone

import torchdhem as dh
from tests.release import cases
from tests.release.cases import expected, state, unpickled

pytestmark = pytest.mark.filterwarnings("ignore::sklearn.exceptions.InconsistentVersionWarning")
# One of each class that `init="auto"` searches.
FAMILIES = ["full", "poisson", "zero-inflated", "regression", "weibull", "latent-class", "dina"]


@pytest.fixture
def extract(tmp_path):
    def path_of(name):
        path = tmp_path / "stored.safetensors"
        path.write_bytes(cases.stored(f"{name}.safetensors"))
        return path

    return path_of


def assert_estimates(model, wanted, tol):
    estimates = model.estimates()
    assert estimates.keys() == wanted.keys()
    for name, value in wanted.items():
        np.testing.assert_allclose(estimates[name], value, rtol=tol, atol=tol, err_msg=name)


def assert_whole(model, wanted, data):
    assert_estimates(model, wanted["estimates"], 1e-12)
    assert model.log_prob(cases.head(data)).tolist() == pytest.approx(wanted["log_prob"], 1e-10)
    assert math.isclose(model.barrier().item(), wanted["barrier"], rel_tol=1e-4)  # slacks of 1e-10
    assert [repr(c) for c in model.constraints] == wanted["constraints"]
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


@pytest.mark.parametrize("name", cases.MODELS)
def test_a_pickled_fitted_model_opens_and_is_refitted_from_where_it_is(name, tmp_path):
    model, wanted = unpickled(f"fitted/{name}"), expected(f"fitted/{name}")
    build, data = cases.MODELS[name].build, cases.MODELS[name].data()
    assert type(model) is type(build())
    assert_whole(model, wanted, data)
    dh.save(model, tmp_path / "again.safetensors")
    assert_whole(dh.load(tmp_path / "again.safetensors", build()), wanted, data)
    at_the_end = dh.AdaptiveHomotopy(r_init=1.0, xi_init=1e-8)
    assert_at_maximum(dh.fit(model, data, scheduler=at_the_end), wanted)
    assert_estimates(model, wanted["estimates"], 1e-2)


@pytest.mark.parametrize("name", cases.MODELS)
def test_a_state_dict_fills_a_new_model(name):
    build, data, _ = cases.MODELS[name]
    model, wanted = build(), expected(f"fitted/{name}")
    model.load_state_dict(state(f"fitted/{name}"))
    assert_whole(model, wanted, data())
    assert_estimates(dh.initialize(model, data(), "auto"), wanted["estimates"], 1e-6)


@pytest.mark.parametrize("name", cases.SAVED)
def test_a_saved_file_fills_a_model_with_the_user_s_code(name, extract):
    build, data, _ = cases.MODELS[name]
    model = dh.load(extract(f"fitted/{name}"), build())
    assert_whole(model, expected(f"fitted/{name}"), data())


@pytest.mark.parametrize("name", cases.MODELS)
def test_a_pickled_unfitted_model_opens_and_the_default_fit_finds_the_maximum(name):
    model, data = unpickled(f"unfitted/{name}"), cases.MODELS[name].data()
    assert_whole(model, expected(f"unfitted/{name}"), data)
    assert_at_maximum(dh.fit(model, data), expected(f"fitted/{name}"))


@pytest.mark.parametrize("name", FAMILIES)
def test_a_pickled_unfitted_model_is_still_searched(name):
    build, data, _ = cases.MODELS[name]
    assert_started_alike(unpickled(f"unfitted/{name}"), build(), data())


@pytest.mark.parametrize("form", ["file", "state_dict"])
def test_a_saved_unfitted_model_is_still_searched(form, extract):
    build, data, _ = cases.MODELS["full"]
    if form == "file":
        model = dh.load(extract("unfitted/full"))
    else:
        (model := build()).load_state_dict(state("unfitted/full"))
    assert_whole(model, expected("unfitted/full"), data())
    assert_started_alike(model, build(), data())


@pytest.mark.parametrize("name", cases.CHECKPOINTS)
def test_a_checkpoint_opens_and_resumes_by_the_call_that_made_it(name, extract):
    build, data, options = cases.CHECKPOINTS[name]
    path, wanted = extract(f"checkpoints/{name}"), expected(f"checkpoints/{name}")
    own_code = name in (*cases.SAVED, "adam")
    assert_whole(dh.load(path, build() if own_code else None), wanted, data())
    result = dh.fit(build(), data(), checkpoint=path, **options)
    assert_at_maximum(result, wanted, 1e-2 if name == "adam" else 1e-4)
    if name == "dhem":  # its two components coincide, so either may end as the larger
        ends = (result.model.rates.tolist(), wanted["end"]["rates"])
        assert sorted(ends[0]) == pytest.approx(sorted(ends[1]), 1e-2)
    else:
        assert_estimates(result.model, wanted["end"], 1e-2)
    assert_begins_with(result.history, wanted["history"])


def test_a_checkpoint_still_refuses_other_data(extract):
    with pytest.raises(ValueError, match="other data"):
        dh.fit(cases.bounded(), cases.counts() + 1, checkpoint=extract("checkpoints/assigned"))


def reopened(name, form, new):
    if form == "pickle":
        return unpickled(name)
    new.load_state_dict(state(name))
    return new


@pytest.mark.parametrize("form", ["state_dict", "pickle"])
@pytest.mark.parametrize("name", cases.ENGINES)
def test_an_engine_goes_on_to_the_maximum(name, form):
    em, wanted = reopened(f"engines/{name}", form, cases.engine(name)), expected(f"engines/{name}")
    assert_whole(em.model, wanted, cases.ENGINES[name].data())
    assert (em.scheduler.r, em.scheduler.xi) == pytest.approx((wanted["r"], wanted["xi"]))
    assert em.status is None and not em.done
    for _ in range(2000):
        step = em.step()
        if em.done:
            break
    assert em.status == "converged"
    assert step.log_likelihood == pytest.approx(wanted["maximum"], abs=1e-4)


@pytest.mark.parametrize("form", ["state_dict", "pickle"])
@pytest.mark.parametrize("name", cases.STREAMS)
def test_a_stream_goes_on_as_if_unbroken(name, form):
    new, _, batches = cases.stream(name)
    online, wanted = reopened(f"streams/{name}", form, new), expected(f"streams/{name}")
    assert_whole(online.model, wanted, cases.STREAMS[name].data())
    assert (online.scheduler.r, online.scheduler.xi) == pytest.approx((wanted["r"], wanted["xi"]))
    for batch in batches:
        online.step(batch)
    assert_estimates(online.model, wanted["end"], 1e-4)


def test_a_pickled_result_opens():
    result, wanted = unpickled("result"), dict(expected("result"))
    assert isinstance(result, dh.FitResult) and isinstance(result.history[0], dh.Step)
    assert_begins_with(result.history, wanted.pop("history"))
    assert {name: getattr(result, name) for name in wanted} == wanted
    total = result.model.log_prob(cases.counts()).sum().item()
    assert total == pytest.approx(result.log_likelihood)
    assert f"{total:.3f}" in result.summary() and "active" in result.summary()
    assert "converged" in repr(result) and "accepted" in repr(result.history[0])


def test_a_pickled_selection_opens():
    selection = unpickled("selection")
    assert isinstance(selection, dh.Selection) and selection.best is selection.results[1]
    assert (selection.criterion, selection.marks) == ("aic", ["", ""])
    assert [result.aic for result in selection.results] == pytest.approx(expected("selection"))
    assert "best" in str(selection) and selection.best.model.n_components == 2


@pytest.mark.parametrize("form", ["state_dict", "pickle"])
@pytest.mark.parametrize("name", ["fixed", "adaptive"])
def test_a_scheduler_goes_on_along_its_path(name, form):
    adaptive = dh.AdaptiveHomotopy(r_init=0.4, xi_init=2.0, levels=6, eta=0.3)
    new = adaptive if name == "adaptive" else cases.short_path()
    scheduler = reopened(f"schedulers/{name}", form, new)
    assert repr(scheduler) == repr(new)
    result = dh.fit(cases.bounded(), cases.counts(), scheduler=scheduler)
    assert_at_maximum(result, expected("checkpoints/assigned"))
    for position in expected(f"schedulers/{name}"):
        assert [scheduler.r, scheduler.xi] == pytest.approx(position)
        scheduler.advance()


def test_a_pickled_estimator_predicts_and_is_refitted():
    estimator, wanted, x = unpickled("estimator"), expected("estimator"), cases.points()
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
