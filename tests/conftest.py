"""`scripts/test` leaves out some dear cases, to stay within minutes. `--all` includes them."""

import collections
import re

import pytest
import torch

torch.set_num_threads(1)

# Those whose kind a quicker test covers too.
SLOW = [
    r"test_an_active_constraint_ends_at_a_kkt_point\[adam-(?!floor)",
    r"test_contradictions_are_named_and_change_nothing\[.*(-search\]|EigenvalueFloor)",
    r"test_every_family_ends_where_it_does_on_the_host\[(?!full|poisson|weibull).*-with float64",
    r"test_an_interrupted_fit_ends_exactly_where_an_unbroken_one_does\[(?!make-data1)",
    r"test_a_whole_fit_makes_nothing_on_the_default_device\[(custom|weibull)",
    r"test_a_killed_fit_goes_on_and_its_curves_continue",
    r"test_its_loss_compiles_to_one_graph",
    r"test_reproduce_paper.py::test_(aarset_(rows|table|study)|zero_inflated_study|workers_keep)",
    r"test_examples.py::test_distributed",
]

# Tests with many dear cases, of which every third is run. Each begins at another.
THINNED = [
    "test_five_methods_and_the_search_reach_one_maximum",
    "test_own_m_step_agrees_with_the_generic_one",
    "test_float32_models_and_data_fit",
    "test_an_active_constraint_ends_at_a_kkt_point",
    "test_the_loss_compiles_to_one_graph",
    "test_the_rules_hold_against_an_active_constraint",
    "test_a_fit_that_is_interrupted_again_and_again_ends_as_an_unbroken_one",
    "test_a_network_with_dropout_and_batch_norm_is_judged_in_eval_mode",
    "test_hard_data_keeps_its_clusters",
    "test_watching_changes_nothing_and_callbacks_see_each_step_once",
    "test_waits_do_not_grow_with_the_batches",
    "test_the_file_that_a_kill_would_leave_resumes_to_the_unbroken_answer",
    "test_the_scale_of_the_weights_does_not_matter",
    "test_an_order_that_only_names_the_components_costs_nothing",
    "test_float32_rows_are_worked_on_in_float32_and_accurately",
    "test_aarset_from_the_paper_s_start",
    "test_training_without_a_barrier_reaches_the_constrained_maximum",
    "test_one_compilation_serves_a_schedule",
    "test_the_default_bathtub_is_no_spike",
    "test_a_redundant_column_keeps_the_clustering",
    "test_a_large_default_fit_without_float64_can_be_watched",
    "test_a_built_in_model_keeps_its_constraints_inside_a_user_s",
    "test_four_times_the_weight_halves_the_errors",
    "test_reg_covar_is_a_floor",
    "test_units_and_column_order_change_nothing",
    "test_a_gate_on_an_uncentred_covariate",
    "test_a_step_slides_along_a_boundary_to_the_constrained_minimum",
]


@pytest.hookimpl(tryfirst=True)
def pytest_collection_modifyitems(items):
    turn = collections.Counter({name: i for i, name in enumerate(THINNED)})
    for item in items:
        name = item.name.partition("[")[0]
        turn[name] += 1
        passed_over = name in THINNED and turn[name] % 3
        if passed_over or any(re.search(pattern, item.nodeid) for pattern in SLOW):
            item.add_marker(pytest.mark.slow)


@pytest.fixture(params=["cpu", *(["cuda"] if torch.cuda.is_available() else [])])
def device(request):
    return torch.device(request.param)
