"""Which stages a fit goes through, and going on from any of them."""

import itertools
from unittest import mock

import numpy as np
import pytest

import torchdhem as dh
from tests.support import blobs, fit, started
from torchdhem.fitting import stages

NAMES = [
    *("anneal", "find_rare_rows", "race", "climb_on_sample", "retrace", "compare_paths"),
    *("begin", "finish", "finish_unless_rows_were_missed"),
]
SMALL, MIDDLE, LONG = (blobs(n, gap=5.0)[0].astype("f") for n in (200, 60_000, 210_000))
OUTLYING = np.r_[MIDDLE, 1e6 + SMALL[:3]]


def stages_of(model, x, stop_at=None, **options):
    """The result, and the stages that began. That of number `stop_at` is interrupted."""
    taken = []

    def noting(name, stage):
        def noted(*args, **sizes):
            taken.append(name)
            steps = stage(*args, **sizes) or ()
            if len(taken) - 1 == stop_at:
                yield from itertools.islice(steps, 2)
                raise KeyboardInterrupt
            yield from steps

        return noted

    with mock.patch.multiple(stages, **{n: noting(n, getattr(stages, n)) for n in NAMES}):
        return fit(model, x, **options), taken


@pytest.mark.parametrize(
    ("x", "k", "options", "expected"),
    [
        (SMALL, 3, {}, "race retrace"),
        (SMALL, 3, {"tol": 0, "max_steps": 3}, "race finish"),
        (SMALL, 3, {"init": "quick"}, "compare_paths"),
        (SMALL, 3, {"scheduler": "dhem"}, "begin"),
        (MIDDLE, 3, {}, "anneal finish_unless_rows_were_missed"),
        (OUTLYING, 4, {}, "anneal finish_unless_rows_were_missed find_rare_rows race finish"),
        (LONG, 3, {}, "anneal find_rare_rows race climb_on_sample finish"),
        (LONG, 3, {"init": "quick"}, "climb_on_sample climb_on_sample finish"),
    ],
    ids=lambda value: len(value) if isinstance(value, np.ndarray) else str(value),
)
def test_the_stages_follow_from_the_sizes_and_the_options(x, k, options, expected):
    assert stages_of(dh.GaussianMixture(k, 2), x, **options)[1] == expected.split()


def test_a_given_start_on_large_data_goes_straight_to_its_run():
    assert stages_of(started(LONG), LONG)[1] == ["begin"]


@pytest.mark.parametrize(("x", "k", "stage"), [(OUTLYING, 4, 3), (LONG, 3, 2), (LONG, 3, 3)])
def test_a_fit_resumes_in_the_stage_where_it_stopped(x, k, stage, tmp_path):
    whole, taken = stages_of(dh.GaussianMixture(k, 2), x)
    with pytest.raises(KeyboardInterrupt):
        stages_of(dh.GaussianMixture(k, 2), x, stage, checkpoint=tmp_path / "fit")
    resumed, rest = stages_of(dh.GaussianMixture(k, 2), x, checkpoint=tmp_path / "fit")
    assert rest == taken[stage:] and resumed.history == whole.history


def test_a_fit_resumes_with_a_tolerance_under_which_its_stage_is_left_out(tmp_path):
    options = {"init": "quick", "checkpoint": tmp_path / "fit"}
    with pytest.raises(KeyboardInterrupt):
        stages_of(dh.GaussianMixture(3, 2), LONG, 1, **options)
    resumed = fit(dh.GaussianMixture(3, 2), LONG, tol=0, max_steps=5, **options)
    whole = dh.fit(dh.GaussianMixture(3, 2), LONG)
    assert resumed.log_likelihood == pytest.approx(whole.log_likelihood, abs=2)


@pytest.mark.parametrize("gap", [2.5, 12.0], ids=["overlapping", "far"])
def test_an_interrupt_early_in_a_stage_keeps_what_the_last_one_found(gap):
    x, model = blobs(210_000, k=6, gap=gap)[0].astype("f"), dh.GaussianMixture(6, 2)
    whole, taken = stages_of(dh.GaussianMixture(6, 2), x)
    with pytest.raises(KeyboardInterrupt):
        stages_of(model, x, taken.index("race"))
    assert model.log_prob(x).mean().item() > whole.log_likelihood / len(x) - 0.02
