"""mclust's covariance structures and its prior, against SciPy on a parameterisation of its own."""

import itertools
import pickle

import numpy as np
import pytest
import torch
from scipy import stats
from scipy.spatial.transform import Rotation

import torchdhem as dh
from tests.stand_in import on_stand_in, stand_in
from tests.support import METHODS, assert_same, fit, maximum, real
from torchdhem.constraints import EigenvalueFloor, EigenvalueRatio, Fixed, MeanSeparation, Ordered
from torchdhem.parameters.structures import STRUCTURES

every_structure = pytest.mark.parametrize("name", STRUCTURES)
MEANS = np.array([[0.0, 0.0, 0.0], [4.0, -3.0, 2.0]])
TURNS = Rotation.from_rotvec([[0.2, -0.3, 0.1], [0.4, -0.1, 0.3]]).as_matrix()
NOISE = np.random.default_rng(0).normal(size=(2, 60, 3)) * [[[2, 1, 0.4]], [[2.2, 1.5, 0.8]]]
X = (MEANS[:, None] + NOISE @ TURNS.transpose(0, 2, 1)).reshape(-1, 3)[:100]


def model_of(name, *constraints, **options):
    return dh.GaussianMixture(2, 3, name, constraints=constraints, **options).assign(means=MEANS)


def unpack(name, v):
    """Weights, means, covariances and their eigenvalues, from a vector of free parameters."""
    copies = ["IEV".index(letter) for letter in name]
    parts = np.split(v, np.cumsum([1, 6, copies[0], 2 * copies[1], 3 * copies[2]]))
    shapes, turns = (np.resize(part, (2, n)) for part, n in zip(parts[3:5], (2, 3), strict=True))
    values = np.exp(np.resize(parts[2], (2, 1)) + np.c_[shapes, -shapes.sum(1)])
    axes = Rotation.from_rotvec(turns).as_matrix()
    weights = np.array([1, np.exp(v[0])]) / (1 + np.exp(v[0]))
    return weights, parts[1].reshape(2, 3), axes * values[:, None] @ axes.transpose(0, 2, 1), values


def pack(name, model):
    """The inverse of `unpack`, which fails if the covariances lack the structure."""
    weights, means, matrices = (value.numpy() for value in model.estimates().values())
    matrices = model.form.expand(torch.tensor(matrices), 3)
    matrices = (matrices if model.form.matrices else matrices.diag_embed()).expand(2, 3, 3).numpy()
    sources = {"I": np.diag([1.0, 2, 3]), "E": matrices[0] + matrices[1] / 3, "V": matrices}
    axes = np.linalg.eigh(np.broadcast_to(sources[name[2]], (2, 3, 3)))[1]
    logs = np.log((axes * (matrices @ axes)).sum(1))
    turns = Rotation.from_matrix(axes * np.linalg.det(axes)[:, None, None]).as_rotvec()
    parts = logs.mean(1), (logs - logs.mean(1, keepdims=True))[:, :2], turns
    kept = (part[: "IEV".index(letter)].ravel() for part, letter in zip(parts, name, strict=True))
    v = np.concatenate([np.diff(np.log(weights)), means.ravel(), *kept])
    assert unpack(name, v)[2] == pytest.approx(matrices, abs=1e-7)
    return v


def log_likelihood(weights, means, covariances, _=None, x=X):
    gaps = x - means[:, None]
    distances = (gaps @ np.linalg.inv(covariances) * gaps).sum(-1)
    peaks = np.log(weights) - np.linalg.slogdet(2 * np.pi * covariances)[1] / 2
    return np.logaddexp(*(peaks[:, None] - distances / 2)).sum()


def assert_maximum(name, model, slack=None, extra=lambda *_: 0, x=X):
    """The model has the structure, and from there SciPy gets no higher within it."""

    def objective(v):
        theta = unpack(name, v)
        return (log_likelihood(*theta, x=x) + extra(*theta)) / len(x)

    start, slacks = pack(name, model), slack and (lambda v: slack(*unpack(name, v)).ravel())
    assert maximum(objective, start, slacks)[0] == pytest.approx(objective(start), abs=1e-6)


@every_structure
def test_the_maximum_and_the_count_are_those_of_scipy(name, tmp_path):
    for m_step in ("auto", "lbfgs")[: 2 if name in ("VEI", "EVV", "VVE", "EEV") else 1]:
        result = dh.fit(model_of(name), X, scheduler="em", accelerate=True, m_step=m_step)
        v = pack(name, result.model)
        assert result.converged and result.n_parameters == len(v)
        assert result.log_likelihood == pytest.approx(log_likelihood(*unpack(name, v)), abs=1e-6)
        assert_maximum(name, result.model)
    dh.save(result.model, tmp_path / "model")
    for twin in dh.load(tmp_path / "model"), pickle.loads(pickle.dumps(result.model)):
        assert twin.covariance == name and twin.log_prob(X).equal(result.model.log_prob(X))


IRIS = {"EVE": -233.3326, "VVE": -214.0532, "EEV": -214.8504, "EVV": -205.5359}


@pytest.mark.parametrize("name", IRIS)  # where mclust stops far short
def test_the_default_fit_of_iris(name):
    result = dh.fit(dh.GaussianMixture(3, 4, name), real("iris"))
    higher = 0.4 * (name == "EEV")  # its highest maximum, which few starts reach
    assert result.converged and -0.01 < result.log_likelihood - IRIS[name] < 0.01 + higher


@pytest.mark.parametrize(("name", "method"), [*zip(STRUCTURES[7:12], METHODS, strict=True)])
def test_every_method_keeps_the_structure_and_the_rules_never_fall(name, method):
    model = model_of(name, MeanSeparation(2.0))
    result = fit(model, X, scheduler=method, max_steps=15, callbacks=lambda m, _: pack(name, m))
    assert result.log_likelihood > model_of(name).log_prob(X).sum() + 50
    if method in ("em", "adaptive"):
        assert np.diff([step.log_likelihood for step in result.history]).min() > -1e-9


def _separation(weights, means, covariances, values):
    return (means[0] - means[1]) @ np.linalg.inv(covariances) @ (means[0] - means[1]) - 40


BINDING = {
    "floor": (EigenvalueFloor(0.7), lambda *theta: theta[3] - 0.7),
    "ratio": (EigenvalueRatio(5), lambda *theta: np.log(5 * theta[3] / theta[3].reshape(-1, 1, 1))),
    "separation": (MeanSeparation(40), _separation),
}


@pytest.mark.parametrize(
    ("name", "kind"),
    [*zip(STRUCTURES[3:13], itertools.cycle(BINDING), strict=False), ("VEV", "ratio")],
)
def test_a_constraint_that_binds(name, kind):
    constraint, slack = BINDING[kind]
    result = dh.fit(model_of(name, constraint), X, scheduler=dh.AdaptiveHomotopy(1.0, levels=4))
    assert result.converged and result.feasible
    assert_maximum(name, result.model, slack)


@every_structure
def test_the_floor_gives_the_constrained_maximum(name):
    x = np.c_[X[:, :2], np.linspace(0, 1, 100)]
    windows = np.sort(x, 0)[9:] - np.sort(x, 0)[:-9]
    floor = 30 if name[1] == "I" else 4
    least = floor * windows.min(0) ** 2
    if name[1] == "I" or name[2] not in ("I", name[1]):
        least = np.full(3, least.max() if name[1] == "I" else least.min())

    def slack(weights, means, covariances, values):
        return np.linalg.eigvalsh(covariances / np.sqrt(np.outer(least, least))) - 1

    model = model_of(name, floor=floor).assign(means=MEANS * [1, 1, 0])
    with pytest.warns(dh.FitWarning, match="rest on the floor"):
        result = dh.fit(model, x, scheduler="em", accelerate=True)
    assert result.converged and slack(0, 0, model.covariances.detach().numpy(), 0).min() > -1e-8
    assert_maximum(name, model, slack, x=x)


@pytest.mark.parametrize("name", ["EVI", "VEE", "EVE", "VEV", "EVV"])
def test_degenerate_rows_give_a_finite_fit_and_a_warning(name):
    x = np.c_[X[:, :2], np.ones(100)]
    with pytest.warns(dh.FitWarning, match="rest on the floor"):
        result = dh.fit(dh.GaussianMixture(2, 3, name), x, init="quick")
    assert result.converged and np.isfinite(result.log_likelihood)


def test_axes_that_too_few_rows_leave_open_are_no_stall():
    x = np.random.default_rng(0).normal(size=(20, 30))
    assert fit(dh.GaussianMixture(2, 30, "VEV"), x, init="quick").converged


@pytest.mark.parametrize("name", ["VEI", "EVE"])
def test_missing_cells_reach_a_stationary_point(name):
    x = np.where(np.random.default_rng(1).random(X.shape) < 0.1, np.nan, X)
    model = dh.fit(model_of(name, missing=True), x, scheduler="em").model
    model.log_prob(x).mean().backward()
    assert max(raw.grad.abs().max() for raw in model.parameters()) < 1e-4


@pytest.mark.parametrize("name", ["EVI", "VEE", "VVE", "EEV"])
def test_gradient_training_reaches_the_maximum(name):
    model = model_of(name)
    optimizer = torch.optim.LBFGS(model.parameters(), max_iter=150, line_search_fn="strong_wolfe")

    def closure():
        optimizer.zero_grad()
        model.loss(X).backward()
        return -model.log_prob(X).mean().detach()

    optimizer.step(closure)
    assert_maximum(name, model)


@pytest.mark.parametrize("name", ["EVI", "EVE", "VEV"])
def test_standard_errors_are_those_of_finite_differences(name):
    model = dh.fit(model_of(name), X, scheduler="em").model
    v = pack(name, model)
    steps = 1e-4 * np.eye(len(v))

    def slopes(fn, v):
        return np.array([fn(v + step) - fn(v - step) for step in steps]) / 2e-4

    hessian = slopes(lambda v: slopes(lambda v: log_likelihood(*unpack(name, v)), v), v)
    jacobian = slopes(lambda v: unpack(name, v)[2].ravel(), v)
    wanted = np.sqrt((jacobian * np.linalg.solve(-hessian, jacobian)).sum(0))
    errors = dh.standard_errors(model, X)
    assert errors["covariances"].flatten().numpy() == pytest.approx(wanted, rel=2e-3)


def test_standard_errors_on_the_floor_are_void():
    x = np.c_[X[:, :2], np.ones(100)]
    model = fit(dh.GaussianMixture(2, 3, "VEI"), x, init="quick").model
    with pytest.warns(dh.FitWarning, match="safeguard"):
        errors = dh.standard_errors(model, x)
    assert errors["covariances"][:, 2, 2].isnan().all() and errors["weights"].isfinite().all()


@pytest.mark.parametrize("m_step", ["auto", "lbfgs"])
def test_fixed_entries(m_step):
    options = {"scheduler": "em", "accelerate": True, "m_step": m_step}
    own, diagonal = (
        dh.fit(model_of(name, Fixed("covariances", index=0)), X, **options)
        for name in ("VVI", "diag")
    )
    assert own.log_likelihood == pytest.approx(diagonal.log_likelihood, abs=1e-5)
    assert own.n_parameters == diagonal.n_parameters
    held = dh.fit(model_of("EVE", Fixed("means")), X, **options)
    assert held.converged and held.model.means.tolist() == MEANS.tolist()
    held.model.loss(X).backward()
    assert held.model.raw_covariances.grad.abs().max() < 1e-3
    assert dh.fit(model_of("VEV", Fixed("covariances")), X, **options).n_parameters == 7


def test_what_does_not_fit_the_structure_is_refused():
    with pytest.raises(ValueError, match="structure EEV"):
        model_of("EEV").assign(covariances=[np.eye(3), 2 * np.eye(3)])
    with pytest.raises(ValueError, match="fix all covariances or none"):
        dh.fit(model_of("VEV", Fixed("covariances", index=0)), X)
    with pytest.raises(ValueError, match="'VEV'"):
        model_of("VIV")
    with pytest.raises(ValueError, match="'conjugate'"):
        model_of("VVV", prior="flat")


def test_one_column_leaves_only_the_volume():
    steps = {"scheduler": "em", "tol": 0, "max_steps": 5}
    for name, same in ("EVE", "tied"), ("VEV", "full"):
        own, wanted = (
            dh.fit(dh.GaussianMixture(2, 1, c).assign(means=[[0], [4]]), X[:, 0], **steps)
            for c in (name, same)
        )
        assert own.bic == pytest.approx(wanted.bic, abs=1e-5)


def log_prior(copies):
    scale = np.cov(X.T) / 2 ** (2 / 3)

    def density(weights, means, covariances, values):
        normals = map(stats.multivariate_normal.logpdf, means, [X.mean(0)] * 2, 100 * covariances)
        return sum(normals) + sum(
            stats.invwishart.logpdf(c, 5, scale) for c in covariances[:copies]
        )

    return density


@pytest.mark.parametrize(
    ("name", "structure"), [("full", "VVV"), ("tied", "EEE"), ("diag", "VVI"), ("VEV", "VEV")]
)
def test_the_conjugate_mode_is_that_of_scipy(name, structure):
    for m_step in "auto", "lbfgs":
        model = model_of(name, prior="conjugate")
        result = dh.fit(model, X, scheduler="em", accelerate=True, m_step=m_step)
        assert result.converged
        assert_maximum(structure, model, extra=log_prior(1 if name == "tied" else 2))
    model.loss(X).backward()
    assert max(raw.grad.abs().max() for raw in model.parameters()) < 1e-4


def test_the_conjugate_mode_under_a_constraint_and_weights():
    path = dh.AdaptiveHomotopy(1.0, levels=4)
    result = dh.fit(model_of("full", MeanSeparation(40), prior="conjugate"), X, scheduler=path)
    assert result.converged and result.active_constraints
    assert_maximum("VVV", result.model, _separation, log_prior(2))
    counts, steps = np.arange(100) % 3, {"scheduler": "em", "tol": 0, "max_steps": 3}
    weighted = fit(model_of("EEE", prior="conjugate"), X, sample_weight=counts, **steps).model
    repeated = fit(model_of("tied", prior="conjugate"), X.repeat(counts, 0), **steps).model
    assert_same({"": weighted.covariances[1]}, {"": repeated.covariances})


def test_the_conjugate_modes_of_mclust():
    result = dh.fit(dh.GaussianMixture(2, 2, prior="conjugate"), real("faithful"))
    assert result.log_likelihood == pytest.approx(-1130.50926, abs=1e-3)
    species = real("iris").to_numpy().reshape(3, 50, 4)
    model = dh.GaussianMixture(3, 4, prior="conjugate")
    model.assign(means=species.mean(1), covariances=[np.cov(rows.T) for rows in species])
    assert dh.fit(model, real("iris")).log_likelihood == pytest.approx(-192.69528, abs=1e-3)


@on_stand_in
def test_on_a_device_without_float64(gpu):
    for name in "VEE", "VEV":
        wanted = dh.fit(model_of(name, prior="conjugate"), X, scheduler="em").log_likelihood
        with stand_in().without_float64():
            model, x = model_of(name, prior="conjugate").float().to(gpu), torch.tensor(X).float()
            result, x = dh.fit(model, x, scheduler="em"), x.to(gpu)
            with stand_in().counting() as counts:
                model.loss(x).backward()
        assert result.converged and result.log_likelihood == pytest.approx(wanted, abs=0.05)
        assert counts.syncs + counts.uploads == 0


@pytest.mark.parametrize("name", ["VEV", "EVI"])
def test_many_components_are_sorted_for_an_order(name):
    centres = np.c_[8.0 * np.arange(12), np.zeros(12)]
    x = centres.repeat(20, 0) + np.random.default_rng(0).normal(size=(240, 2))
    free, ordered = (
        dh.initialize(dh.GaussianMixture(12, 2, name, constraints=given), x, "quick").means
        for given in ([], [Ordered("means", index=(slice(None), 0))])
    )
    torch.testing.assert_close(ordered, free[free[:, 0].argsort()])
