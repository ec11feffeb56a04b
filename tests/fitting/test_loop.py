"""One loop shows, limits, checkpoints and interrupts all of a fit, its search included."""

import contextlib
import functools
import itertools
import shutil
import time
from unittest import mock

import numpy as np
import pytest
import torch
from scipy import special, stats
from tensorboard.backend.event_processing.event_accumulator import EventAccumulator
from torch.utils.data import DataLoader

import torchdhem as dh
from tests.support import CASES, assert_same, blobs, fit, rows_of, started
from torchdhem.constraints import Fixed, GreaterThan, Ordered
from torchdhem.data.source import Source
from torchdhem.storage import container


def gaussian(k, d, covariance="full", constraints=()):
    return lambda: dh.GaussianMixture(k, d, covariance, constraints=constraints)


def wide(n, d, k):
    rng = np.random.default_rng(0)
    return (1.5 * rng.normal(size=(k, d))[np.arange(n) % k] + rng.normal(size=(n, d))).astype("f")


X = blobs(240, gap=2.5, random_state=3)[0]
COUNTS = np.random.default_rng(0).poisson(np.repeat([1, 6, 15], [150, 100, 30]))
SMALL = {
    "searched": (gaussian(3, 2), X),
    "bound": (lambda: dh.PoissonMixture(3, [GreaterThan("weights", 0.2)]), COUNTS),
    "named": (gaussian(3, 2, "diag", [Ordered("means", index=(slice(None), 0))]), X),
    "fixed": (lambda: dh.PoissonMixture(2, [Fixed("weights", [0.3, 0.7])]), COUNTS),
    "assigned": (lambda: started(X), X),
    "lifetimes": (lambda: dh.WeibullMixture(2), CASES["right-censored"].data(120)),
}
LARGE = {
    "long": (gaussian(3, 1), blobs(130_000, d=1, gap=3.0)[0]),
    "wide": (gaussian(24, 16, "diag"), wide(7000, 16, 24)),
    "wide, bound": (gaussian(5, 24, "tied", [GreaterThan("weights", 0.18)]), wide(4500, 24, 4)),
}
PROBLEMS = SMALL | LARGE
every_problem = pytest.mark.parametrize("name", PROBLEMS)


@contextlib.contextmanager
def metered():
    """A clock on which a pass over all rows takes a second, and nothing else takes any time."""
    meter, total = mock.Mock(seconds=0.0, count=0), Source.total

    def timed(source, visit, width, passes=1):
        meter.count += 1
        meter.seconds += source.share * max(passes, 1)
        return total(source, visit, width, passes)

    with (
        mock.patch.object(Source, "total", timed),
        mock.patch.object(time, "monotonic", lambda: meter.seconds),
    ):
        yield meter


def error_at(when, error=KeyboardInterrupt):
    """It comes in the middle of a step, as the pass of this number begins."""
    count, total = itertools.count(1), Source.total

    def failing(*args, **options):
        if next(count) == when:
            raise error
        return total(*args, **options)

    return mock.patch.object(Source, "total", failing)


@functools.cache
def unbroken(name):
    """The result, and the meter of a fit that someone watches."""
    build, data = PROBLEMS[name]
    with metered() as meter:
        return fit(build(), data, callbacks=[lambda *_: None]), meter


def moments(name, count):
    """Passes that are spread over the whole fit, with one of its very last."""
    passes = unbroken(name)[1].count
    return sorted({*np.linspace(3, passes - 2, count).astype(int).tolist()})


def log_likelihood(model, data):
    with torch.no_grad():
        return model.log_prob(data).double().sum().item()


def assert_same_fit(result, other):
    assert (result.status, len(result.history)) == (other.status, len(other.history))
    assert result.log_likelihood == pytest.approx(other.log_likelihood, rel=1e-10)
    assert_same(result.model, other.model, 1e-7)


def is_feasible(model):
    fixed = [constraint for constraint in model.constraints if isinstance(constraint, Fixed)]
    held = all(
        np.allclose(model.estimates()[constraint.name], constraint.value) for constraint in fixed
    )
    return held and bool(model.barrier().isfinite())


@every_problem
def test_watching_changes_nothing_and_callbacks_see_each_step_once(name):
    (build, data), seen = PROBLEMS[name], []

    def note(model, step):
        seen.append((step, log_likelihood(model, data)))

    result = fit(build(), data, callbacks=[note])
    assert [step for step, _ in seen] == result.history == fit(build(), data).history
    for step, held in seen:
        on_a_sample = step.rows < result.n_rows
        assert step.log_likelihood == pytest.approx(held, rel=0.02 if on_a_sample else 1e-6)


@pytest.mark.parametrize("name", ["searched", "bound", "named", "assigned"])
def test_the_history_of_a_small_fit_is_a_whole_climb(name):
    history = unbroken(name)[0].history
    assert history[-1].log_likelihood > history[0].log_likelihood + 0.01
    assert history[-1].r == 1 and history[-1].xi <= 1e-8
    for before, after in itertools.pairwise(history):
        assert before.r <= after.r and before.xi >= after.xi
        assert after.log_likelihood > before.log_likelihood - 1e-9


def test_the_history_shows_the_barrier_coming_down():
    history = unbroken("bound")[0].history
    assert history[0].xi > 1e-4 and all(step.min_slack > 0 for step in history)


@pytest.mark.parametrize("scheduler", ["auto", dh.FixedHomotopy(0.3, levels=4)], ids=str)
def test_each_plain_step_of_the_history_is_an_em_step_at_its_own_r(scheduler):
    x = np.random.default_rng(1).poisson(np.repeat([2, 30, 60], 60))
    model, held = dh.PoissonMixture(3).assign(rates=[1.0, 3.0, 40.0]), []
    note = [lambda m, _: held.append(m.estimates())]
    history = dh.fit(model, x, scheduler=scheduler, callbacks=note).history
    checked = []
    for before, after, step in zip(held, held[1:], history[1:], strict=False):
        if step.accepted and not step.accelerated:
            logs = np.log(before["weights"].numpy()) + stats.poisson.logpmf(
                x[:, None], before["rates"].numpy()
            )
            z = special.softmax(step.r * logs, axis=1)
            np.testing.assert_allclose(after["rates"], x @ z / z.sum(0), rtol=1e-8)
            checked.append(step.r)
    assert max(checked) == 1 and (min(checked) < 1 or scheduler == "auto")


@pytest.mark.parametrize("name", ["searched", "bound", "assigned", "long"])
@pytest.mark.parametrize("steps", [0, 3])
def test_max_steps_limits_the_returned_run_and_not_the_search(name, steps):
    (build, data), calls = PROBLEMS[name], []
    result = fit(build(), data, max_steps=steps, callbacks=[lambda *_: calls.append(1)])
    assert len(calls) == len(result.history) <= steps
    assert result.converged or result.status == "max_steps"
    assert result.log_likelihood == pytest.approx(log_likelihood(result.model, data), rel=1e-9)
    if name != "assigned":
        assert result.log_likelihood == pytest.approx(unbroken(name)[0].log_likelihood, rel=1e-3)


@pytest.mark.parametrize("name", ["bound", "fixed", *LARGE])
def test_max_seconds_is_kept_to_within_half_with_a_true_result(name):
    build, data = PROBLEMS[name]
    for share in (0.3, 0.6):
        seconds = max(share * unbroken(name)[1].seconds, 4)
        with metered() as meter, pytest.warns(dh.FitWarning, match="max_seconds"):
            result = dh.fit(build(), data, max_seconds=seconds, callbacks=[lambda *_: None])
        assert result.status == "max_seconds" and not result.converged
        assert 0.5 * seconds <= meter.seconds <= 1.5 * seconds
        assert meter.count < unbroken(name)[1].count
        assert result.feasible and is_feasible(result.model)
        assert result.log_likelihood == pytest.approx(log_likelihood(result.model, data), rel=1e-6)


def test_ample_max_seconds_change_nothing():
    build, data = PROBLEMS["long"]
    result, meter = unbroken("long")
    with metered():
        assert_same_fit(dh.fit(build(), data, max_seconds=3 * meter.seconds), result)


def test_with_no_time_at_all_the_parameters_still_come_from_the_data():
    x = 1000 + 50 * X
    with mock.patch.object(time, "monotonic", itertools.count().__next__):
        result = fit(dh.GaussianMixture(3, 2), x, max_seconds=0.5)
    one_gaussian = stats.multivariate_normal(x.mean(0), np.cov(x.T)).logpdf(x).sum()
    assert result.status == "max_seconds" and result.log_likelihood > one_gaussian - 0.1 * len(x)


def first_step_of(name):
    """The meter's readings when the callbacks are first called."""
    (build, data), readings = PROBLEMS[name], []
    with metered() as meter:
        fit(build(), data, callbacks=[lambda *_: readings.append((meter.seconds, meter.count))])
    return readings[0]


@pytest.mark.parametrize("name", ["searched", "assigned"])
def test_time_that_runs_out_in_the_replay_leaves_the_best_parameters_so_far(name):
    build, data = PROBLEMS[name]
    seconds = first_step_of(name)[0] + 1
    with metered():
        result = fit(build(), data, max_seconds=seconds, callbacks=[lambda *_: None])
    assert result.log_likelihood > unbroken(name)[0].log_likelihood - 0.1


@pytest.mark.parametrize("seconds", [0, -1, float("nan"), "1"])
def test_max_seconds_must_be_a_positive_number(seconds):
    with pytest.raises((ValueError, TypeError), match="max_seconds"):
        dh.fit(dh.PoissonMixture(2), COUNTS, max_seconds=seconds)


@pytest.mark.parametrize("name", ["bound", "lifetimes", "wide"])
def test_validation_rows_are_scored_and_steer_nothing(name):
    build, data = PROBLEMS[name]
    held_out = rows_of(data, slice(None, None, 7))
    result = fit(build(), data, validation=held_out)
    assert result.history == unbroken(name)[0].history
    assert unbroken(name)[0].validation_log_likelihood is None
    expected = log_likelihood(result.model, held_out)
    assert result.validation_log_likelihood == pytest.approx(expected, rel=1e-6)


def test_validation_from_a_shuffling_loader_is_a_sum_and_has_a_curve(tmp_path):
    held_out = np.arange(20)
    loader = DataLoader(torch.tensor(held_out), batch_size=6, shuffle=True)
    result = dh.fit(dh.PoissonMixture(3), COUNTS, validation=loader, log_dir=tmp_path)
    weights, rates = (value.numpy() for value in result.model.estimates().values())
    expected = np.log(stats.poisson.pmf(held_out[:, None], rates) @ weights).sum()
    assert result.validation_log_likelihood == pytest.approx(expected)
    events = EventAccumulator(str(tmp_path)).Reload()
    assert events.Scalars("likelihood/validation_per_row")[-1].value == pytest.approx(expected / 20)
    assert events.Scalars("search/best_per_row") and events.Scalars("search/candidates")


@pytest.mark.parametrize("held_out", [X[:, :1], X * np.nan, X[:0]], ids=["columns", "NaN", "empty"])
def test_bad_validation_rows_are_refused_before_the_fit(held_out):
    model = dh.GaussianMixture(3, 2)
    with pytest.raises(ValueError, match="validation"):
        dh.fit(model, X, validation=held_out)
    assert_same(model, dh.GaussianMixture(3, 2), 0)


@every_problem
def test_a_fit_that_is_interrupted_again_and_again_ends_as_an_unbroken_one(name, tmp_path):
    build, data = PROBLEMS[name]
    passes, path = unbroken(name)[1].count, tmp_path / "fit.safetensors"
    for when in (2, 5, passes // 5, passes // 3, passes // 3):
        with contextlib.suppress(KeyboardInterrupt), error_at(when):
            fit(build(), data, checkpoint=path)
    assert_same_fit(fit(build(), data, checkpoint=path), unbroken(name)[0])


@pytest.mark.parametrize("name", ["searched", *LARGE])
def test_the_file_that_a_kill_would_leave_resumes_to_the_unbroken_answer(name, tmp_path):
    build, data = PROBLEMS[name]
    files, write, whole = [], container.write, unbroken(name)[1].seconds

    def write_slowly(path, content):
        """At this speed, a file is written four or five times."""
        write(path, content)
        meter.seconds += whole / 90
        files.append(shutil.copy(path, tmp_path / f"copy {len(files)}"))

    with metered() as meter, mock.patch.object(container, "write", write_slowly):
        fit(build(), data, checkpoint=tmp_path / "fit.safetensors")
    assert len(files) > 3
    for file in files[1:]:
        assert_same_fit(fit(build(), data, checkpoint=file), unbroken(name)[0])


@pytest.mark.parametrize("name", ["searched", "long"])
def test_a_fit_that_ran_out_of_time_resumes_to_the_unbroken_answer(name, tmp_path):
    build, data = PROBLEMS[name]
    result, meter = unbroken(name)
    path = tmp_path / "fit.safetensors"
    with metered():
        cut = fit(build(), data, checkpoint=path, max_seconds=0.3 * meter.seconds)
    assert cut.status == "max_seconds"
    assert_same_fit(fit(build(), data, checkpoint=path), result)


def test_a_search_that_resumes_draws_the_moves_of_an_unbroken_one(tmp_path):
    """With too many components, there are many maxima, and the moves decide among them."""
    build, path = gaussian(9, 2, "spherical"), tmp_path / "fit.safetensors"
    with metered() as meter:
        whole = fit(build(), X, seed=1, max_steps=5)
    with pytest.raises(KeyboardInterrupt), error_at(meter.count // 3):
        fit(build(), X, seed=1, max_steps=5, checkpoint=path)
    assert_same_fit(fit(build(), X, seed=1, max_steps=5, checkpoint=path), whole)


def test_the_interrupted_model_itself_can_resume(tmp_path):
    """As when a notebook's cell is run again."""
    build, data = PROBLEMS["searched"]
    model, path = build(), tmp_path / "fit.safetensors"
    with pytest.raises(KeyboardInterrupt), error_at(moments("searched", 4)[1]):
        fit(model, data, checkpoint=path)
    assert_same_fit(fit(model, data, checkpoint=path), unbroken("searched")[0])


@pytest.mark.parametrize("name", [name for name in PROBLEMS if name != "assigned"])
def test_after_ctrl_c_the_model_holds_a_feasible_candidate_near_the_best(name):
    build, data = PROBLEMS[name]
    result = unbroken(name)[0]
    for when in moments(name, 6)[1:4:2]:
        model = build()
        with pytest.raises(KeyboardInterrupt), error_at(when):
            fit(model, data, callbacks=[lambda *_: None])
        assert is_feasible(model), when
        assert log_likelihood(model, data) == pytest.approx(result.log_likelihood, rel=0.05), when


def test_ctrl_c_while_paths_from_a_given_start_are_compared_leaves_the_best_of_them():
    build, data = PROBLEMS["assigned"]
    model, when = build(), first_step_of("assigned")[1] - 6
    with pytest.raises(KeyboardInterrupt), error_at(when):
        fit(model, data)
    assert log_likelihood(model, data) > unbroken("assigned")[0].log_likelihood - 0.1


def test_another_error_in_the_search_leaves_the_model_unchanged():
    model = dh.GaussianMixture(3, 2)
    with pytest.raises(OSError, match="disk"), error_at(30, OSError("the disk is gone")):
        dh.fit(model, X)
    assert_same(model, dh.GaussianMixture(3, 2), 0)


def test_the_progress_bar_shows_the_search_and_then_the_run(capsys):
    dh.fit(dh.PoissonMixture(3), COUNTS, progress=True, callbacks=[lambda *_: None])
    shown = capsys.readouterr().err
    assert -1 < shown.find("search") < shown.find("fit") < shown.find("log-likelihood")
