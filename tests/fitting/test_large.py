"""Default fits just past the size at which they stop taking every step on every row."""

import contextlib
import copy
import functools
import itertools
import sys
from collections.abc import Callable
from datetime import timedelta
from pathlib import Path
from typing import NamedTuple
from unittest import mock

import numpy as np
import pytest
import torch
import torch.distributed as dist
from scipy import special, stats
from sklearn.metrics import adjusted_rand_score
from sklearn.mixture import GaussianMixture as Sklearn
from torch.distributions.constraints import positive, simplex
from torch.utils.data import DataLoader

import torchdhem as dh
from tests.support import assert_same, fit, leave_the_group, rows_of, run_ranks
from torchdhem.constraints import (
    ClusterSizes,
    EigenvalueRatio,
    Fixed,
    GreaterThan,
    LessThan,
    MeanSeparation,
    Ordered,
)
from torchdhem.models.gaussian.wide import DiagonalKernel, FullKernel, TiedKernel
from torchdhem.search.anneal import Annealing

SHORTCUTS = {
    "annealing": (Annealing, "run"),
    "tied": (TiedKernel, "finish"),
    "diagonal": (DiagonalKernel, "finish"),
    "full": (FullKernel, "collect"),
}


@contextlib.contextmanager
def shortcuts_taken():
    taken = set()

    def noting(name, method):
        def noted(*args):
            taken.add(name)
            return method(*args)

        return noted

    with contextlib.ExitStack() as stack:
        for name, (owner, method) in SHORTCUTS.items():
            noted = noting(name, getattr(owner, method))
            stack.enter_context(mock.patch.object(owner, method, noted))
        yield taken


def numpy_of(model):
    return {name: value.numpy() for name, value in model.estimates().items()}


def gaussian_log_joint(model, x):
    """By SciPy, on the cells that each row has."""
    theta, x = numpy_of(model), np.asarray(x, dtype=float)
    (k, d), spread = theta["means"].shape, theta["covariances"]
    if model.covariance in ("diag", "spherical"):
        spread = np.eye(d) * spread.reshape(k, 1, -1)
    spread, out = np.broadcast_to(spread, (k, d, d)), np.zeros((len(x), k))
    patterns = np.unique(~np.isnan(x), axis=0) if model.missing else [np.ones(d, bool)]
    for seen in filter(np.any, patterns):
        rows = (np.isnan(x) != seen).all(1)
        for j in range(k):
            root = stats.Covariance.from_cholesky(np.linalg.cholesky(spread[j][seen][:, seen]))
            gaps = x[rows][:, seen] - theta["means"][j, seen]
            out[rows, j] = stats.multivariate_normal(cov=root).logpdf(gaps)
    return out + np.log(theta["weights"])


class Problem(NamedTuple):
    build: Callable
    truth: dh.LatentModel  # which satisfies the constraints, unless they are meant to bind
    data: object
    labels: np.ndarray
    log_joint: Callable = gaussian_log_joint
    weight: np.ndarray | None = None

    def log_likelihood(self, model):
        rows = special.logsumexp(self.log_joint(model, self.data), axis=1)
        return rows.sum() if self.weight is None else rows @ self.weight


def gaussians(
    n, d, k, covariance, gap, dtype="float64", constraints=(), missing=0.0, weighted=False
):
    """Clusters of unequal size whose centres are typically `gap` apart, sorted by cluster."""
    rng = np.random.default_rng(n + d)
    shares = np.linspace(1, 2, k) / (1.5 * k)
    labels = np.sort(rng.choice(k, n, p=shares))
    means = rng.normal(size=(k, d)) / np.sqrt(2 * d) if d > 3 else np.eye(d)[0] * np.c_[:k]
    roots = np.eye(d) * rng.uniform(0.7, 1.3, (k, 1, 1 if covariance == "spherical" else d))
    if covariance in ("full", "tied"):
        roots = roots + 0.3 * rng.normal(size=(k, d, d)) / np.sqrt(d)
    roots = roots[[0] * k] if covariance == "tied" else roots
    x = np.concatenate([rng.normal(size=((labels == j).sum(), d)) @ roots[j].T for j in range(k)])
    x = (x + gap * means[labels]).astype(dtype)
    x[rng.random(x.shape) < missing] = np.nan
    spread = roots @ roots.transpose(0, 2, 1)
    forms = {"full": spread, "tied": spread[0], "diag": spread.diagonal(0, 1, 2).copy()}
    build = functools.partial(dh.GaussianMixture, k, d, covariance, missing=missing > 0)
    truth = build().assign(
        weights=shares, means=gap * means, covariances=forms.get(covariance, spread[:, 0, 0])
    )
    weight = rng.uniform(0, 2, n) * (rng.random(n) > 0.1) if weighted else None
    return Problem(
        functools.partial(build, constraints=constraints), truth, x, labels, weight=weight
    )


class Speeds(dh.ClosedFormModel):
    """A user's mixture of Rayleigh laws."""

    def __init__(self):
        super().__init__()
        self.register_constrained("weights", [0.5, 0.5], simplex)
        self.register_constrained("squares", [0.5, 2.0], positive)

    def log_joint(self, batch):
        x = batch[:, None]
        return (self.weights * x / self.squares).log() - x.square() / (2 * self.squares)

    def statistics(self, batch, z):
        return {"rows": z.sum(0), "logs": batch.log() @ z, "energy": batch.square() @ z / 2}

    def expected(self, statistics):
        logs = statistics["rows"] * (self.weights / self.squares).log() + statistics["logs"]
        return (logs - statistics["energy"] / self.squares).sum()

    def maximize(self, statistics):
        rows = statistics["rows"]
        return {"weights": rows / rows.sum(), "squares": statistics["energy"] / rows}


def speeds():
    def log_joint(model, x):
        theta = numpy_of(model)
        return np.log(theta["weights"]) + stats.rayleigh.logpdf(
            x[:, None], scale=theta["squares"] ** 0.5
        )

    rng, labels = np.random.default_rng(0), np.repeat([0, 1], [33_000, 77_000])
    truth = Speeds().assign(weights=[0.3, 0.7], squares=[1.0, 4.0])
    return Problem(Speeds, truth, rng.rayleigh(1.0 + labels), labels, log_joint)


def answers():
    def log_joint(model, x):
        theta = numpy_of(model)
        yes = theta["probs"][..., 1]
        return np.log(theta["weights"]) + stats.bernoulli.logpmf(x[:, None], yes).sum(2)

    rng, labels = np.random.default_rng(0), np.repeat(np.arange(4), 1500)
    yes, build = rng.uniform(0.2, 0.8, (4, 24)), functools.partial(dh.LatentClass, 4, [2] * 24)
    truth = build().assign(probs=np.stack([1 - yes, yes], axis=-1))
    return Problem(build, truth, (rng.random((6000, 24)) < yes[labels]) * 1.0, labels, log_joint)


def lifetimes():
    def log_joint(model, data):
        theta = numpy_of(model)
        law, time = stats.weibull_min(theta["shapes"], scale=theta["scales"]), data["time"][:, None]
        fates = np.where(data["event"][:, None], law.logpdf(time), law.logsf(time))
        return np.log(theta["weights"]) + fates

    rng, labels = np.random.default_rng(0), np.repeat([0, 1], 35_000)
    shapes, scales = np.array([0.9, 5.0]), np.array([1.0, 8.0])
    time, end = rng.weibull(shapes[labels]) * scales[labels], rng.uniform(6, 14, len(labels))
    data = {"time": np.minimum(time, end), "event": 1.0 * (time < end)}
    build = functools.partial(dh.WeibullMixture, 2, constraints=[Ordered("shapes")])
    return Problem(build, build().assign(shapes=shapes, scales=scales), data, labels, log_joint)


LONG, DIAGONAL = (130_000, 1, 3), (7000, 16, 32, "diag", 9.0, "float32")
TIED, FULL = (5000, 24, 6, "tied", 5.0, "float32"), (2700, 40, 3, "full", 9.0, "float32")
FREE = {
    "long": lambda: gaussians(*LONG, "full", 3.0),
    "long, weighted": lambda: gaussians(*LONG, "tied", 3.0, "float32", weighted=True),
    "diagonal": lambda: gaussians(*DIAGONAL),
    "diagonal, weighted": lambda: gaussians(*DIAGONAL, weighted=True),
    "spherical": lambda: gaussians(17_000, 16, 8, "spherical", 5.0),
    "tied": lambda: gaussians(*TIED),
    "tied, weighted": lambda: gaussians(*TIED, weighted=True),
    "tied, many": lambda: gaussians(17_000, 12, 16, "tied", 7.0),
    "full": lambda: gaussians(*FULL),
    "full, many": lambda: gaussians(9000, 12, 10, "full", 9.0),
    "missing": lambda: gaussians(35_000, 3, 3, "full", 4.0, missing=0.15),
    "a user's closed form": speeds,
    "latent classes": answers,
    "lifetimes": lifetimes,
}
BOUND = {
    "long, least weight": lambda: gaussians(
        *LONG, "full", 3.0, constraints=[GreaterThan("weights", 0.3)]
    ),
    "long, separated": lambda: gaussians(*LONG, "tied", 3.0, constraints=[MeanSeparation(80.0)]),
    "diagonal, capped": lambda: gaussians(*DIAGONAL, constraints=[LessThan("weights", 0.038)]),
    "diagonal, fixed weights": lambda: gaussians(
        *DIAGONAL, constraints=[Fixed("weights", [1 / 32] * 32)]
    ),
    "tied, fixed mean": lambda: gaussians(*TIED, constraints=[Fixed("means", 0.25, index=(2, 5))]),
    "full, ratio": lambda: gaussians(*FULL, constraints=[EigenvalueRatio(4.0)]),
}
PROBLEMS = FREE | BOUND
ONWARD = {"init": "current", "scheduler": dh.AdaptiveHomotopy(1.0, xi_init=1e-8)}
every_problem = pytest.mark.parametrize("name", PROBLEMS)


@functools.cache
def problem_of(name):
    return PROBLEMS[name]()


@functools.cache
def fitted(name):
    problem = problem_of(name)
    with shortcuts_taken() as taken:
        result = fit(problem.build(), problem.data, sample_weight=problem.weight)
    return problem, result, taken


def allowance(result):
    return result.n_parameters / 10


def assert_never_falls(history):
    for before, after in itertools.pairwise(history):
        if before.rows == after.rows:
            assert after.log_likelihood >= before.log_likelihood - 1e-7 * abs(before.log_likelihood)


@pytest.mark.parametrize("names", [FREE, BOUND], ids=["free", "bound"])
def test_these_problems_take_every_shortcut(names):
    assert set().union(*(fitted(name)[2] for name in names)) == {*SHORTCUTS}


@every_problem
def test_the_likelihood_is_that_of_the_returned_parameters_on_all_rows(name):
    problem, result, _ = fitted(name)
    assert result.log_likelihood == pytest.approx(problem.log_likelihood(result.model), rel=3e-7)
    assert result.history[-1].log_likelihood == result.log_likelihood


@every_problem
def test_the_history_is_of_all_rows_and_never_falls(name):
    problem, result, _ = fitted(name)
    rows = [step.rows for step in result.history]
    everything = len(problem.labels) if problem.weight is None else (problem.weight > 0).sum()
    assert set(rows) == {everything}
    assert_never_falls(result.history)
    assert result.history[0].log_likelihood == pytest.approx(result.log_likelihood, rel=0.05)


@every_problem
def test_a_tenth_of_the_parameters_at_most_is_left_to_gain(name):
    problem, result, _ = fitted(name)
    onward = fit(
        copy.deepcopy(result.model),
        problem.data,
        **ONWARD,
        sample_weight=problem.weight,
        tol=0.01 * allowance(result) / result.n_rows,
    )
    assert result.converged
    assert onward.log_likelihood - result.log_likelihood < allowance(result)


@pytest.mark.parametrize("shape", [(110_000, 1, 3, "full"), (60_000, 2, 4, "diag")], ids=str)
def test_slow_steps_on_overlapping_clusters_do_not_pass_for_the_end(shape):
    problem = gaussians(*shape, gap=2.0)
    result = dh.fit(problem.build(), problem.data)
    assert result.log_likelihood > problem.log_likelihood(problem.truth) - allowance(result)
    onward = fit(copy.deepcopy(result.model), problem.data, **ONWARD, tol=0, max_steps=60)
    assert onward.log_likelihood - result.log_likelihood < allowance(result)


@pytest.mark.parametrize("name", FREE)
def test_the_fit_is_at_least_as_likely_as_the_truth(name):
    problem, result, _ = fitted(name)
    assert result.log_likelihood > problem.log_likelihood(problem.truth)


@pytest.mark.filterwarnings("ignore::sklearn.exceptions.ConvergenceWarning")
@pytest.mark.parametrize("name", ["diagonal", "spherical", "tied", "full", "full, many"])
def test_scikit_learn_from_the_truth_ends_no_higher(name):
    problem, result, _ = fitted(name)
    theta, form = numpy_of(problem.truth), problem.truth.covariance
    invert = np.linalg.inv if form in ("full", "tied") else np.reciprocal
    peer = Sklearn(
        len(theta["means"]),
        covariance_type=form,
        init_params="random",
        random_state=0,
        weights_init=theta["weights"],
        means_init=theta["means"],
        precisions_init=invert(theta["covariances"]),
        tol=1e-4,
    )
    x = problem.data.astype(float)
    assert result.log_likelihood > peer.fit(x).score(x) * len(x) - allowance(result)


def test_a_closed_form_may_leave_out_a_fixed_parameter():
    class Halves(Speeds):
        component_parameters = ("weights", "squares")

        def maximize(self, statistics):
            return {"squares": super().maximize(statistics)["squares"]}

    problem, models = problem_of("a user's closed form"), (Halves(), Speeds())
    for model in models:
        model.constraints = (Fixed("weights"),)
    short, whole = (dh.fit(model, problem.data, init="search") for model in models)
    assert short.log_likelihood == pytest.approx(whole.log_likelihood, abs=1)


@pytest.mark.parametrize("name", BOUND)
def test_constraints_hold_at_every_step_and_bind_at_the_last(name):
    _, result, _ = fitted(name)
    (constraint,) = result.model.constraints
    assert result.feasible and all(step.min_slack > 0 for step in result.history)
    if isinstance(constraint, Fixed):
        held = result.model.estimates()[constraint.name][constraint.index or ...]
        np.testing.assert_allclose(held, constraint.value, rtol=1e-12)
    else:
        assert result.active_constraints == [str(constraint)]


def memmap_of(x, folder):
    np.save(folder / "rows.npy", x)
    return np.load(folder / "rows.npy", mmap_mode="r")


def loader_of(problem):
    """In order of cluster, and its last batch has one row."""
    n, data = len(problem.labels), problem.data
    if problem.weight is not None:
        data = {"x": data, "sample_weight": problem.weight}
    edges = [*range(0, n - 1, n // 7), n - 1, n]
    batches = [rows_of(data, slice(*pair)) for pair in itertools.pairwise(edges)]
    return DataLoader(batches, batch_size=None)


@pytest.mark.parametrize(
    ("name", "form"),
    [
        *itertools.product(["long", "diagonal", "tied"], ["memmap", "loader"]),
        *((name, "loader") for name in ["full", "diagonal, weighted", "latent classes"]),
    ],
)
def test_rows_from_a_file_or_a_sorted_loader_give_the_fit_in_memory(name, form, tmp_path):
    problem, in_memory, _ = fitted(name)
    data = memmap_of(problem.data, tmp_path) if form == "memmap" else loader_of(problem)
    result = fit(problem.build(), data)
    assert result.converged
    assert result.log_likelihood == pytest.approx(problem.log_likelihood(result.model), rel=3e-7)
    assert result.log_likelihood == pytest.approx(in_memory.log_likelihood, abs=allowance(result))


SHARED = ["long", "diagonal, weighted", "diagonal, capped", "tied", "latent classes"]


def _work(rank, folder):
    """The first rank has a fifth of the rows, and so only some of the clusters."""
    torch.set_num_threads(1)
    dist.init_process_group("gloo", f"file://{folder}/store", timedelta(minutes=15), 2, rank)
    out = {}
    for name in SHARED:
        problem = problem_of(name)
        cut = len(problem.labels) // 5
        mine = [slice(cut), slice(cut, None)][rank]
        result = fit(
            problem.build(),
            problem.data[mine],
            sample_weight=None if problem.weight is None else problem.weight[mine],
            process_group=dist.group.WORLD,
        )
        out[name] = result.model.estimates(), result.log_likelihood, result.status
    sized = dh.GaussianMixture(4, 3, constraints=[ClusterSizes(0.24, 0.251)])
    rows = gaussians(80_000, 3, 4, "full", 2.0).data[rank::2]
    result = fit(sized, rows, max_steps=3, process_group=dist.group.WORLD)
    out["sizes"] = sized.estimates(), result.log_likelihood
    torch.save(out, folder / f"{rank}.pt")
    leave_the_group()


@pytest.fixture(scope="module")
def ranks(tmp_path_factory):
    folder = tmp_path_factory.mktemp("ranks")
    run_ranks("tests.fitting.test_large", folder, 2)
    return [torch.load(folder / f"{rank}.pt") for rank in range(2)]


def test_two_ranks_agree_and_give_the_fit_of_one_process(ranks):
    for name in SHARED:
        problem, alone, _ = fitted(name)
        (estimates, log_likelihood, status), other = (out[name] for out in ranks)
        assert_same(estimates, other[0], 0)
        assert (log_likelihood, "converged") == other[1:] and status == "converged", name
        model = problem.build().assign(**estimates)
        assert log_likelihood == pytest.approx(problem.log_likelihood(model), rel=3e-7), name
        assert log_likelihood == pytest.approx(alone.log_likelihood, abs=allowance(alone)), name


def test_ranks_keep_together_after_the_first_has_balanced_sizes_on_a_sample(ranks):
    (estimates, log_likelihood), other = (out["sizes"] for out in ranks)
    assert_same(estimates, other[0], 0)
    assert log_likelihood == other[1]
    np.testing.assert_allclose(estimates["weights"], 0.25, atol=0.004)


@pytest.mark.parametrize("name", ["long", "diagonal"])
@pytest.mark.parametrize(
    "options",
    [{"scheduler": "em"}, {"scheduler": "adaptive"}, {"scheduler": "dhem"}, {"tol": 0}],
    ids=str,
)
def test_other_schedulers_and_tol_0_step_on_all_rows(name, options):
    problem = problem_of(name)
    with shortcuts_taken() as taken:
        result = fit(problem.build(), problem.data, init="quick", max_steps=4, **options)
    assert {step.rows for step in result.history} == {len(problem.data)}
    assert "annealing" not in taken


@pytest.mark.filterwarnings("ignore::sklearn.exceptions.ConvergenceWarning")
@pytest.mark.parametrize("name", ["diagonal", "spherical", "tied", "full"])
def test_a_wide_kernel_takes_the_steps_of_scikit_learn(name):
    problem = problem_of(name)
    x, form = problem.data, problem.truth.covariance
    start = problem.build().assign(means=numpy_of(problem.truth)["means"] / 2)
    theta = numpy_of(start)
    peer = Sklearn(
        len(theta["means"]),
        covariance_type=form,
        init_params="random",
        random_state=0,
        weights_init=theta["weights"],
        means_init=theta["means"],
        precisions_init=theta["covariances"],  # which are their own inverses
        max_iter=2,
        tol=0,
        reg_covar=0,
    ).fit(x.astype(float))
    ours = numpy_of(fit(start, x, scheduler="em", tol=0, max_steps=2).model)
    for parameter, value in ours.items():
        np.testing.assert_allclose(value, getattr(peer, f"{parameter}_"), atol=1e-4)


def test_very_long_data_take_few_passes_to_their_maximum_and_resume(tmp_path):
    problem = gaussians(600_000, 2, 4, "diag", gap=3.0)
    result = dh.fit(problem.build(), problem.data)
    assert len(result.history) <= 8 and result.history[0].accelerated
    assert_never_falls(result.history)
    onward = fit(copy.deepcopy(result.model), problem.data, **ONWARD, tol=0, max_steps=30)
    assert onward.log_likelihood - result.log_likelihood < allowance(result)
    fit(problem.build(), problem.data, max_steps=1, checkpoint=tmp_path / "fit")
    resumed = dh.fit(problem.build(), problem.data, checkpoint=tmp_path / "fit")
    assert resumed.log_likelihood == pytest.approx(result.log_likelihood, abs=1e-3)


def test_a_tolerance_that_is_given_means_the_same_at_this_size():
    problem = problem_of("a user's closed form")
    result = dh.fit(problem.build(), problem.data, tol=1e-10)
    z = special.softmax(problem.log_joint(result.model, problem.data), axis=1)
    stepped = Speeds().assign(weights=z.mean(0), squares=problem.data**2 @ z / (2 * z.sum(0)))
    assert problem.log_likelihood(stepped) - result.log_likelihood < 1e-10 * len(z)


def _shifted(x, labels):
    return x + 1e9, labels


def _in_odd_units(x, labels):
    return x * np.logspace(-8, 8, x.shape[1]), labels


def _with_a_constant_and_a_copy(x, labels):
    return np.c_[x, np.full(len(x), 7.0), x[:, 0]], labels


def _with_outliers(x, labels):
    """They are a group of their own, which is given a component."""
    far = 1e6 + np.random.default_rng(0).normal(size=(5, x.shape[1]))
    return np.r_[x, far], np.r_[labels, [labels.max() + 1] * 5]


def _half_identical(x, labels):
    return np.r_[x, np.full_like(x, -9.0)], np.r_[labels, np.full_like(labels, labels.max() + 1)]


def _narrow_and_far_in_float32(x, labels):
    return (0.05 * x + 30_000 * (labels[:, None] == 0)).astype("f"), labels


SHAPES = {
    "long": (52_000, 2, 3, "full", 9.0),
    "raced": (125_000, 2, 2, "diag", 9.0),
    "diagonal": (7000, 16, 5, "diag", 14.0),
    "tied": (5000, 24, 4, "tied", 14.0),
    "full": (2700, 40, 2, "full", 14.0),
}
HARD = [
    _shifted,
    _in_odd_units,
    _with_a_constant_and_a_copy,
    _with_outliers,
    _half_identical,
    _narrow_and_far_in_float32,
]


@pytest.mark.parametrize("shape", SHAPES)
@pytest.mark.parametrize("change", HARD, ids=lambda change: change.__name__[1:])
def test_hard_data_keeps_its_clusters(change, shape):
    problem = gaussians(*SHAPES[shape])
    x, labels = change(problem.data, problem.labels)
    model = dh.GaussianMixture(labels.max() + 1, x.shape[1], problem.truth.covariance)
    result = fit(model, x)
    log_joint = gaussian_log_joint(model, x)
    assert result.converged
    assert adjusted_rand_score(labels, log_joint.argmax(1)) > 0.99
    expected = special.logsumexp(log_joint, axis=1).sum()
    assert result.log_likelihood == pytest.approx(expected, abs=1e-5 * len(x))
    assert_never_falls(result.history)


def test_wide_rows_that_are_mostly_zero_keep_their_clusters():
    rng, labels = np.random.default_rng(0), np.arange(17_000) % 4
    chances = np.where(np.arange(600) % 4 == labels[:, None], 0.12, 0.0005)
    x = (rng.gamma(4.0, size=chances.shape) * (rng.random(chances.shape) < chances)).astype("f")
    result = fit(dh.GaussianMixture(4, 600, "diag"), x)
    assert {step.rows for step in result.history} == {len(x)}
    assert adjusted_rand_score(labels, result.model.predict(x)) > 0.95


def test_a_few_scattered_outliers_share_the_spare_component():
    problem = gaussians(*SHAPES["long"])
    x = np.r_[problem.data, 1e6 * np.random.default_rng(1).normal(size=(3, 2))]
    model = fit(dh.GaussianMixture(4, 2), x).model
    assert model.weights.min().item() * len(x) == pytest.approx(3, abs=0.01)
    assert adjusted_rand_score(problem.labels, model.predict(problem.data)) > 0.99


def test_copies_of_an_ordinary_row_that_are_half_of_the_data_get_a_component():
    problem = gaussians(*SHAPES["long"])
    x = np.r_[problem.data, problem.data[[5] * len(problem.data)]]
    model = fit(dh.GaussianMixture(4, 2), x).model
    assert adjusted_rand_score(problem.labels, model.predict(problem.data)) > 0.99


if __name__ == "__main__":
    _work(int(sys.argv[2]), Path(sys.argv[1]))
