import pytest

import torchdhem as dh
from torchdhem.homotopy import Change


def test_fixed_levels_are_geometric_and_stop_at_the_end():
    schedule, path = dh.FixedHomotopy(r_init=0.25, xi_init=1.0, xi_end=1e-4, levels=3), []
    for _ in range(4):
        path += [schedule.r, schedule.xi]
        schedule.step()
    assert path == pytest.approx([0.25, 1, 0.5, 0.01, 1, 1e-4, 1, 1e-4])


def test_a_scheduler_resumes_from_its_state():
    first, second = dh.FixedHomotopy(xi_init=2.0), dh.FixedHomotopy(xi_init=2.0)
    first.step()
    second.load_state_dict(first.state_dict())
    assert (second.r, second.xi) == (first.r, first.xi) != (0.1, 2)


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"r_init": 0}, r"\(0, 1\]"),
        ({"r_end": 1.5}, r"\(0, 1\]"),
        ({"eta": 1}, r"\[0, 1\)"),
        ({"xi_init": "big"}, "'auto'"),
        ({"levels": 0}, "at least 1"),
    ],
)
def test_options_out_of_range_name_the_allowed_values(options, message):
    with pytest.raises(ValueError, match=message):
        dh.AdaptiveHomotopy(**options)


def test_at_the_last_xi_a_guard_on_the_likelihood_replaces_rule_2():
    schedule = dh.AdaptiveHomotopy(r_init=1.0, xi_init=1e-8)
    change = Change(delta_l=-1e-13, delta_kl=0.0, kl=0.0, delta_barrier=50.0, noise=1e-12)
    assert schedule.judge(change) is None
    assert schedule.judge(change._replace(delta_l=-1e-7)) == "likelihood"
