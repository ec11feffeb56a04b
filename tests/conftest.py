import re

import pytest
import torch

torch.set_num_threads(1)


# Dear cases whose kind a quicker test covers too. `scripts/test -m ""` includes them.
SLOW = [
    r"test_an_active_constraint_ends_at_a_kkt_point\[adam-(?!floor)",
    r"test_contradictions_are_named_and_change_nothing\[.*-search\]",
    r"test_every_family_ends_where_it_does_on_the_host\[(?!full|poisson|weibull).*-with float64",
    r"test_float32_rows_are_worked_on_in_float32_and_accurately\[.*-(48-1\.0|3-1\.0)",
    r"test_waits_do_not_grow_with_the_batches\[(right-censored|latent-class)-host",
    r"test_a_whole_fit_makes_nothing_on_the_default_device\[(custom|weibull)",
    r"test_an_interrupted_fit_ends_exactly_where_an_unbroken_one_does\[(?!make-data1)",
    r"test_a_killed_fit_goes_on_and_its_curves_continue",
    r"test_its_loss_compiles_to_one_graph",
    r"test_reproduce_paper.py::(test_aarset_rows|test_zero_inflated_study)",
    r"test_examples.py::test_distributed",
]


@pytest.hookimpl(tryfirst=True)
def pytest_collection_modifyitems(items):
    for item in items:
        if any(re.search(pattern, item.nodeid) for pattern in SLOW):
            item.add_marker(pytest.mark.slow)


@pytest.fixture(params=["cpu", *(["cuda"] if torch.cuda.is_available() else [])])
def device(request):
    return torch.device(request.param)
