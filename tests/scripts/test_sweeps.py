"""The benchmarks at random shapes and at great sizes, run at sizes where times mean nothing."""

import itertools
import os
import subprocess
import sys

import numpy as np
import pytest
import torch
from sklearn.mixture import GaussianMixture

from tests.support import ROOT

sys.path.append(str(ROOT / "scripts"))

import benchmark  # noqa: E402
from benchmarks import bounds, cache, components, overlap, sizes  # noqa: E402
from benchmarks.sweep import constraints, reference, shapes, trials  # noqa: E402
from benchmarks.sweep.draws import Shape  # noqa: E402
from benchmarks.sweep.kinds import KINDS  # noqa: E402

pytestmark = pytest.mark.filterwarnings("ignore")
TINY = Shape("far", 400, 3, 4, "diag")


@pytest.fixture(autouse=True)
def own_folder(tmp_path, monkeypatch):
    monkeypatch.setenv("XDG_CACHE_HOME", str(tmp_path))


def rows_of(study, arguments):
    table = study(benchmark.parse(arguments.split()))
    return [line[2:-2].split(" | ") for line in table.splitlines()[2:] if line.startswith("|")]


def test_a_seed_always_draws_the_same_problems():
    """Or figures from different versions could not be compared."""
    drawn = (sweep.problems(np.random.default_rng(0)) for sweep in (shapes, constraints))
    assert [next(itertools.islice(problems, 6, None)) for problems in drawn] == [
        (Shape(source="components", n=24661, d=114, k=108, covariance="diag"),),
        (Shape(source="components", n=22699, d=18, k=27, covariance="full"), "separation"),
    ]


def free_fit(covariance):
    x = Shape("far", 600, 3, 6, covariance).rows()[0]
    peer = GaussianMixture(6, covariance_type=covariance, random_state=0, tol=1e-7).fit(x)
    names = ("weights", "means", "covariances")
    theta = {name: torch.tensor(getattr(peer, f"{name}_")).double() for name in names}
    return torch.from_numpy(x), theta, peer.score(x)


@pytest.mark.parametrize("covariance", ["full", "diag"])
def test_the_reference_stays_at_a_free_maximum_and_ends_inside_each_kind(covariance):
    x, free, score = free_fit(covariance)

    def climbed(rules):
        model = reference.Gaussian(x, rules, covariance == "full")
        theta = reference.em(model, model.named(free), 1e-4, most=10)
        return theta, model.log_joint(theta).logsumexp(1).mean().item()

    assert climbed({})[1] == pytest.approx(score, abs=1e-4)
    for kind, make in KINDS.items():
        problem = make(free)
        if problem.rules is not None:
            theta, held = climbed(problem.rules)
            assert problem.slack(free).min() < 0 and problem.slack(theta).min() > -1e-9, kind
            assert held < score, kind


def test_seeds_are_measured_apart_and_gathered_later(monkeypatch):
    monkeypatch.setattr(shapes, "draw", lambda *_: TINY)
    apart = [rows_of(shapes.study, f"shapes --count 1 --seeds {seed}")[0] for seed in (0, 1)]
    monkeypatch.setattr(shapes, "GaussianMixture", pytest.fail)
    rows_of(shapes.study, "shapes --count 1 --seeds 2 --reuse-peers")
    (both,) = rows_of(shapes.study, "shapes --count 1 --seeds 0 1 --recorded")
    assert both[0] == "2" and float(both[3]) == min(float(row[3]) for row in apart)
    assert abs(float(both[6])) < 0.01
    for other in ("--seeds 2", "--seeds 0 --scale 0.5"):
        with pytest.raises(cache.DataError, match="measure it first"):
            rows_of(shapes.study, f"shapes --count 1 --recorded {other}")


def test_a_constraint_has_a_row_beside_the_reference(monkeypatch):
    monkeypatch.setattr(constraints, "draw", lambda *_, **__: TINY)
    own, total = rows_of(constraints.study, "constraints --seeds 0 --only 4")
    assert own[:2] == ["`EigenvalueFloor`", "1"] and total == ["All", *own[1:]]
    assert abs(float(own[-1])) < 0.01


def test_a_fit_is_stopped_at_its_limit_but_ctrl_c_ends_the_sweep(monkeypatch):
    def endless(*_, **__):
        while True:
            pass

    def interrupted(*_, **__):
        raise KeyboardInterrupt

    monkeypatch.setattr(trials.dh, "fit", endless)
    assert trials.fit_within(0.01, TINY, None)[1] == "too slow"
    monkeypatch.setattr(trials.dh, "fit", interrupted)
    with pytest.raises(KeyboardInterrupt):
        trials.fit_within(60, TINY, None)


@pytest.mark.parametrize("form", bounds.FORMS)
def test_a_few_bounds_reach_the_closed_form(form):
    _, active, status, _, _, error, shortfall = bounds.measure(form, 2)
    assert (active, status) == ("2", "converged")
    assert float(error) < 1e-3 and abs(float(shortfall)) < 1e-3


def test_components_are_scored_on_rows_that_were_not_fitted(monkeypatch):
    x = np.random.default_rng(0).normal(size=(300, 2))
    monkeypatch.setattr(components, "fashion_training_components", lambda: x)
    monkeypatch.setattr(components, "ROWS", 200)
    x[200:] += 3
    status, _, empty, score, _ = components.measure(200, 1, 0)
    wanted = GaussianMixture(covariance_type="diag").fit(x[:200]).score(x[200:])
    assert (status, empty) == ("converged", "0") and float(score) == pytest.approx(wanted, abs=0.01)


def test_sizes_are_counted_after_a_file_has_kept_them(monkeypatch):
    x = np.random.default_rng(0).normal(size=(200, 2)) + 8 * (np.arange(200) < 40)[:, None]
    monkeypatch.setattr(sizes, "sentences", lambda: x)
    assert sizes.measure("Free", 200, 2)[1][0] == "0.40 to 1.60"
    least, most = map(float, sizes.measure("`ClusterSizes`", 200, 2)[1][0].split(" to "))
    assert 0.6 < least < most < 1.4  # the posterior is far from sharp


def test_each_seed_of_the_overlapping_clusters_has_a_row(monkeypatch):
    monkeypatch.setattr(overlap, "SHAPE", overlap.Shape(300, 2, 1))
    rows = rows_of(overlap.study, "overlap --seeds 3 4")
    assert [row[0] for row in rows] == ["Seed 3", "Seed 4"]
    assert all(abs(float(row[-1])) < 1e-3 for row in rows)


@pytest.mark.parametrize(
    "arguments",
    [
        "whole --recorded",
        "shapes --only 16",
        "shapes --count 0",
        "shapes --seeds -1",
        "shapes --only 1 --update-docs",
        "shapes --reuse-peers --update-docs",
    ],
)
def test_options_that_do_not_go_together_are_refused(arguments):
    with pytest.raises(SystemExit):
        benchmark.parse(arguments.split())


@pytest.mark.parametrize("script", ["benchmark", "compare_search"])
def test_openblas_is_left_to_choose_before_numpy_loads(script):
    program = f"""
import os, runpy, sys
def watch(event, arguments):
    if event == "import" and arguments[0] in ("numpy", "torch"):
        os._exit("OPENBLAS_CORETYPE" in os.environ or "OPENBLAS_L2_SIZE" in os.environ)
sys.addaudithook(watch)
runpy.run_module("{script}", run_name="__main__")
"""
    forced = os.environ | {"OPENBLAS_CORETYPE": "Haswell", "OPENBLAS_L2_SIZE": "512"}
    subprocess.run([sys.executable, "-c", program], cwd=ROOT / "scripts", env=forced, check=True)
