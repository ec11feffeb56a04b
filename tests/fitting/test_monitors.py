import math
import re
import signal
import subprocess
import sys

import pytest
import torch
from scipy import stats
from tensorboard.plugins.custom_scalar.layout_pb2 import Layout
from torch.utils.tensorboard import SummaryWriter

import torchdhem as dh
from tests.board.events import read
from tests.support import CASES, ROOT, Normals, assert_same, blobs, fit, started
from torchdhem.constraints import Fixed, Inequality, MeanSeparation

X = blobs(gap=2.0)[0]


def make():
    return started(X, constraints=[MeanSeparation(9.0)])


def test_the_event_files_hold_the_history(tmp_path):
    result = dh.fit(make(), X, log_dir=tmp_path)
    events = read(tmp_path)
    wanted = {
        "likelihood/per_row": lambda s: s.log_likelihood / 300,
        "homotopy/r": lambda s: s.r,
        "homotopy/log10_xi": lambda s: math.log10(s.xi),
        "rules/delta_kl": lambda s: s.delta_kl,
        "rules/kl_bound": lambda s: 0.1 * s.kl,
        "rules/barrier_term": lambda s: s.xi * abs(s.delta_barrier),
        "rules/accepted": lambda s: float(s.accepted),
        "rejected/rule_1": lambda s: float(s.reason == "rule 1"),
        "constraints/min_slack": lambda s: s.min_slack,
        "log10_slack/MeanSeparation_9": lambda s: math.log10(s.min_slack),
        "data/rows": lambda s: 300,
    }
    for tag, value in wanted.items():
        assert [e.value for e in events.Scalars(tag)] == pytest.approx(
            list(map(value, result.history)), 1e-5, 1e-9
        )
    gains = [event.value for event in events.Scalars("likelihood/gain")]
    assert sum(gains[1:]) == pytest.approx(
        result.log_likelihood - result.history[0].log_likelihood, 1e-5
    )
    assert events.Scalars("parameters/means/2_1")[-1].value == pytest.approx(
        result.model.means[2, 1].item()
    )
    assert (
        "converged" in events.Tensors("summary/text_summary")[0].tensor_proto.string_val[0].decode()
    )


def test_every_chart_has_its_curves_and_a_shaded_one_has_them_at_the_same_steps(tmp_path):
    dh.fit(make(), X, log_dir=tmp_path / "sound")
    events = read(tmp_path / "sound")
    config = events.Tensors("custom_scalars__config__")[0].tensor_proto.string_val[0]
    charts = [chart for group in Layout.FromString(config).category for chart in group.chart]
    for pattern in [pattern for chart in charts for pattern in chart.multiline.tag]:
        assert sum(bool(re.match(pattern, tag)) for tag in events.Tags()["scalars"]) == 1
    shaded = [(s.value, s.lower, s.upper) for chart in charts for s in chart.margin.series]
    assert [tags[0] for tags in shaded] == ["rules/delta_kl", "rules/barrier_term"]

    model = dh.GaussianMixture(2, 1, "spherical", floor=0)
    model.assign(means=[[0.0], [5.0]], covariances=[4.0, 4.0])
    rows, folder = [-1.0, 0.0, 1.0, 2.0, 8.0], tmp_path / "collapsed"
    assert fit(model, rows, scheduler="em", log_dir=folder).status == "collapsed"
    events = read(folder)
    steps = {tuple(event.step for event in events.Scalars(tag)) for tags in shaded for tag in tags}
    assert len(steps) == 1


def test_a_user_s_writer_stays_open_and_many_entries_make_a_histogram(tmp_path):
    with SummaryWriter(tmp_path) as writer:
        dh.fit(
            dh.GaussianMixture(2, 4), blobs(d=4)[0], init="quick", scheduler="em", log_dir=writer
        )
        writer.add_scalar("mine", 1.0)
    assert len(list(tmp_path.iterdir())) == 1
    assert read(tmp_path).Histograms("parameters/covariances/all")[-1].histogram_value.num == 32


def test_a_default_fit_logs_its_search_its_held_out_rows_and_its_components(tmp_path):
    result = dh.fit(dh.GaussianMixture(3, 2), X[:200], validation=X[200:], log_dir=tmp_path)
    events, model, end = read(tmp_path), result.model, len(result.history) - 1
    weights, posterior = model.estimates()["weights"], model.posterior(X[:200]).detach()
    wanted = {
        "likelihood/validation_per_row": model.log_prob(X[200:]).mean().item(),
        "components/least_share": weights.min().item(),
        "components/effective": math.exp(stats.entropy(weights)),
        "components/posterior_entropy": stats.entropy(posterior, axis=1).mean(),
    }
    for tag, value in wanted.items():
        steps = [event.step for event in events.Scalars(tag)]
        assert steps == sorted(set(steps)) and (steps[0], steps[-1]) == (0, end)
        assert events.Scalars(tag)[-1].value == pytest.approx(value, 1e-5)
    best = events.Scalars("search/best_per_row")[-1].value
    assert best == pytest.approx(result.log_likelihood / 200, abs=0.01)
    assert events.Scalars("search/candidates")[-1].value > 10
    seconds = [event.value for event in events.Scalars("time/seconds")]
    assert seconds == sorted(seconds) and len(seconds) == end + 1
    assert events.Images("components/picture")[-1].step == end


def stop_at(n, how=KeyboardInterrupt):
    left = iter(range(n - 1, -1, -1))

    def callback(model, step):
        if next(left) == 0:
            raise how

    return callback


@pytest.mark.parametrize(
    ("build", "data", "options"),
    [
        (make, X, {}),
        (make, X, {"scheduler": dh.FixedHomotopy(0.8, levels=4)}),
        (lambda: dh.GaussianMixture(5, 2), X, {"init": "quick"}),
        (Normals, X[:, 0], {"max_steps": 30}),
        (Normals, X[:, 0], {"m_step": lambda p: torch.optim.Adam(p, 0.01), "max_steps": 20}),
        (lambda: CASES["weibull"].build(()), CASES["weibull"].data(), {}),
    ],
)
def test_an_interrupted_fit_ends_exactly_where_an_unbroken_one_does(build, data, options, tmp_path):
    unbroken, path = fit(build(), data, **options), tmp_path / "run.safetensors"
    for steps in (3, len(unbroken.history) - 5):
        with pytest.raises(KeyboardInterrupt):
            fit(build(), data, checkpoint=path, callbacks=[stop_at(steps)], **options)
    for _ in range(2):
        resumed = fit(build(), data, checkpoint=path, **options)
        assert (resumed.history, resumed.status) == (unbroken.history, unbroken.status)
        assert_same(resumed.model, unbroken.model, 0)
    assert_same(dh.load(path, build()), unbroken.model, 0)


def test_a_killed_fit_goes_on_and_its_curves_continue(tmp_path):
    files = {"checkpoint": str(tmp_path / "run"), "log_dir": str(tmp_path / "log")}
    code = f"""
import itertools, os, signal, time
from tests.fitting.test_monitors import X, dh, make
count = itertools.count()
def kill(model, step):
    time.sleep(0.03)
    if next(count) == 30:
        os.kill(os.getpid(), signal.SIGKILL)
dh.fit(make(), X, callbacks=[kill], **{files})
"""
    assert subprocess.run([sys.executable, "-c", code], cwd=ROOT).returncode == -signal.SIGKILL
    resumed = dh.fit(make(), X, **files)
    assert resumed.history == dh.fit(make(), X).history
    steps = [event.step for event in read(files["log_dir"]).Scalars("homotopy/r")]
    assert steps == list(range(len(resumed.history)))


@pytest.mark.parametrize(
    ("build", "data", "options", "message"),
    [
        (lambda: started(X), X, {}, "another model.*MeanSeparation"),
        (
            lambda: started(X, 2, constraints=[MeanSeparation(9.0)]),
            X,
            {},
            "another model.*n_components",
        ),
        (make, X + 1e-9, {}, "other data"),
        (make, X, {"sample_weight": [2] * 300}, "other data or weights"),
        (make, X, {"scheduler": "dhem"}, "scheduler"),
    ],
)
def test_a_checkpoint_of_something_else_is_refused_and_kept(
    build, data, options, message, tmp_path
):
    path = tmp_path / "run"
    fit(make(), X, checkpoint=path, max_steps=2)
    before, model = path.read_bytes(), build()
    with pytest.raises(ValueError, match=message):
        dh.fit(model, data, checkpoint=path, **options)
    assert_same(model, build(), 0)
    assert path.read_bytes() == before


@pytest.mark.parametrize(
    "constraint", [lambda v: Inequality(lambda m: m.rates - v), lambda v: Fixed("rates", index=0)]
)
def test_a_checkpoint_under_other_constraint_values_is_refused(constraint, tmp_path):
    first, second = (dh.PoissonMixture(2, [constraint(v)]).assign(rates=[v + 1, 9]) for v in (1, 3))
    dh.fit(first, [1, 2, 3, 8, 9, 12], checkpoint=tmp_path / "fit")
    with pytest.raises(ValueError, match="another model"):
        dh.fit(second, [1, 2, 3, 8, 9, 12], checkpoint=tmp_path / "fit")
    assert second.rates.tolist() == pytest.approx([4, 9])
