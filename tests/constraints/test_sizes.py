"""`ClusterSizes`, against EM with Sinkhorn's scaling and the objective as SciPy finds it."""

import copy

import numpy as np
import pytest
import torch
from scipy import optimize, special, stats
from torch.utils.data import DataLoader

import torchdhem as dh
from tests.stand_in import on_a_gpu
from tests.support import Normals, assert_same, every_case, seed
from torchdhem.constraints import ClusterSizes, Ordered, Tied
from torchdhem.engine.passes import sizes
from torchdhem.sklearn import GaussianMixture

TRUTH = {"weights": [0.7, 0.2, 0.1], "means": [[-2.0], [1.0], [4.0]]}
X = dh.GaussianMixture(3, 1).assign(**TRUTH).sample(400, seed(0))
BOUNDS = {"equal": (1 / 3, 1 / 3), "least": (0.25, 1.0), "each": ([0, 0.3, 0], [0.5, 1, 1])}


def _model(*constraints):
    return dh.GaussianMixture(3, 1, "diag", constraints=constraints).assign(**TRUTH)


def _shares(model, data=X):
    return model.posterior(data).mean(0).tolist()


def _reference(low, high):
    """The means and the offsets at which plain EM ends, with its E-step solved by scaling."""
    x, weights, means, spreads = X.numpy(), np.array(TRUTH["weights"]), np.ravel(TRUTH["means"]), 1
    offsets = np.zeros(3)
    for _ in range(1500):
        log_joint = np.log(weights) + stats.norm.logpdf(x, means, spreads)
        for _ in range(3):
            free = offsets - np.log(special.softmax(log_joint + offsets, 1).mean(0))
            offsets = (free + np.log(np.add(low, 1e-300))).clip(0) + (free + np.log(high)).clip(
                max=0
            )
        z = special.softmax(log_joint + offsets, 1)
        weights, means = z.mean(0), (z * x).sum(0) / z.sum(0)
        spreads = np.sqrt((z * (x - means) ** 2).sum(0) / z.sum(0))
    return weights, means, z


def _objective(model, low, high):
    log_joint = model.log_joint(X).detach().numpy()

    def dual(v):
        found = special.logsumexp(log_joint + v[:3] - v[3:], 1).mean()
        shares = special.softmax(log_joint + v[:3] - v[3:], 1).mean(0)
        return found - (v[:3] * low - v[3:] * high).sum(), np.r_[shares - low, high - shares]

    options = {"ftol": 1e-15, "gtol": 1e-10}
    return optimize.minimize(
        dual, np.zeros(6), jac=True, bounds=[(0, None)] * 6, options=options
    ).fun


@pytest.mark.parametrize("bounds", BOUNDS.values(), ids=BOUNDS)
def test_a_fit_ends_where_em_with_scaling_does(bounds):
    weights, means, z = _reference(*bounds)
    result = dh.fit(model := _model(ClusterSizes(*bounds)), X, init="current", tol=1e-10)
    assert result.converged and result.feasible and result.n_parameters == 8
    assert result.active_constraints == [str(model.constraints[0])]
    assert model.weights.tolist() == pytest.approx(weights, abs=1e-4)
    assert model.means.flatten().tolist() == pytest.approx(means, abs=1e-3)
    assert model.posterior(X).detach().numpy() == pytest.approx(z, abs=1e-3)
    assert result.log_likelihood == pytest.approx(model.log_prob(X).sum().item(), abs=1e-8)
    plain = _model().assign(**model.estimates())
    assert model.log_prob(X).equal(plain.log_prob(X))


@pytest.mark.parametrize("custom", [False, True])
@pytest.mark.parametrize("bounds", BOUNDS.values(), ids=BOUNDS)
def test_the_objective_never_falls(bounds, custom):
    model = (
        Normals((-2.0, 1.0, 4.0), [ClusterSizes(*bounds)])
        if custom
        else _model(ClusterSizes(*bounds))
    )
    data, heights = X[:, 0] if custom else X, []

    def note(*_):
        shown = copy.copy(model)
        shown.log_joint = lambda _: type(model).log_joint(model, data)
        heights.append(_objective(shown, *map(np.array, bounds)))

    dh.fit(model, data, init="current", scheduler="adaptive", max_steps=25, callbacks=[note])
    assert min(np.diff(heights)) > -1e-9 and heights[-1] > heights[0] + 1e-3


@pytest.mark.slow
@pytest.mark.parametrize(
    "options",
    [{"scheduler": s} for s in ("em", "daem", "dhem")] + [{"m_step": "lbfgs"}, {"init": "search"}],
    ids=str,
)
def test_every_method_honours_them(options):
    model = _model(ClusterSizes(0.3), Tied("covariances", [1, 2]))
    result = dh.fit(model, X, **{"init": "current"} | options)
    assert result.feasible and min(_shares(model)) > 0.2999
    assert result.converged or options["scheduler"] in ("daem", "dhem")  # which merge components


@pytest.mark.slow
@every_case
def test_every_family_honours_them(case):
    data = case.data()
    free = case.build(()).posterior(data).mean(0)
    most = torch.ones_like(free).index_fill(0, free.argmax(), 0.97 * free.max().item())
    result = dh.fit(model := case.build([ClusterSizes(high=most)]), data, init="current", tol=1e-7)
    assert result.converged and result.feasible
    assert (model.posterior(data).mean(0) < 1.001 * most).all()


def test_a_bound_that_does_not_bind_changes_nothing():
    loose, free = (dh.fit(_model(*c), X, init="current") for c in ([ClusterSizes(0.01)], []))
    assert_same(loose.model, free.model)
    assert not loose.active_constraints
    torch.testing.assert_close(*(dh.standard_errors(r.model, X) for r in (loose, free)))


def test_a_start_has_its_offsets():
    model = dh.initialize(dh.GaussianMixture(3, 1, constraints=[ClusterSizes(1 / 3)]), X)
    assert _shares(model) == pytest.approx([1 / 3] * 3, abs=1e-3)


def test_far_clusters_give_up_rows():
    x = torch.cat([X[:300] + 1000, X[300:380] - 1000, X[380:]])
    result = dh.fit(
        model := dh.GaussianMixture(3, 1, constraints=[ClusterSizes(0.3)]), x, init="quick"
    )
    assert result.converged and min(_shares(model, x)) > 0.299


SHORT = {"init": "current", "scheduler": "em", "accelerate": False, "max_steps": 4}


def test_weights_loaders_and_memory_change_nothing(monkeypatch):
    counts = torch.arange(len(X)) % 3
    rows = X.repeat_interleave(counts, 0)
    wanted = dh.fit(_model(ClusterSizes(0.3)), rows, **SHORT).model
    found = [dh.fit(_model(ClusterSizes(0.3)), X, sample_weight=counts, **SHORT).model]
    monkeypatch.setattr(sizes, "_KEPT_CELLS", 0)
    loader = DataLoader(rows, batch_size=150, shuffle=True)
    found.append(dh.fit(_model(ClusterSizes(0.3)), loader, **SHORT).model)
    for model in found:
        torch.testing.assert_close(model.state_dict(), wanted.state_dict())


def test_labelled_rows_count_toward_their_component():
    label, model = torch.where(X[:, 0] > 3, 2, -1), _model(ClusterSizes(1 / 3))
    result = dh.fit(model, {"x": X, "label": label}, init="current")
    own = model.posterior(X[label < 0]).sum(0)[2] + (label == 2).sum()
    assert result.converged and own.item() == pytest.approx(len(X) / 3, rel=1e-4)


@pytest.mark.parametrize(
    ("constraints", "label"),
    [
        ([ClusterSizes(0.4)], -1),
        ([ClusterSizes(high=0.3)], -1),
        ([ClusterSizes([0.5, 0, 0]), ClusterSizes(high=0.45)], -1),
        ([ClusterSizes(0.3)], 0),
    ],
    ids=str,
)
def test_sizes_that_cannot_be_met_are_named_before_any_step(constraints, label):
    data = {"x": X, "label": torch.where(X[:, 0] < 0, label, -1)}
    with pytest.raises(dh.InfeasibleError) as refusal:
        dh.fit(_model(*constraints), data, callbacks=[lambda *_: pytest.fail("it took a step")])
    assert all(str(constraint) in str(refusal.value) for constraint in constraints)


def _in_a_block():
    return dh.JointMixture({"a": (dh.PoissonMixture(2, [ClusterSizes(0.4)]), [0])})


@pytest.mark.parametrize(
    "act",
    [
        lambda: ClusterSizes(0.5, 0.4),
        lambda: ClusterSizes(high=0),
        lambda: dh.fit(_model(ClusterSizes([0.1, 0.1])), X),
        lambda: dh.fit_many(_model(ClusterSizes(0.3)), X[None]),
        lambda: dh.fit(_in_a_block(), X.abs().round()),
        lambda: dh.standard_errors(dh.fit(_model(ClusterSizes(1 / 3)), X, init="current").model, X),
    ],
)
def test_what_is_not_supported_is_refused_by_name(act):
    with pytest.raises(ValueError, match="ClusterSizes"):
        act()


@pytest.mark.parametrize("low", [-0.1, 30, float("nan"), [[0.1]]])
def test_a_bound_is_a_share(low):
    with pytest.raises(ValueError, match="share from 0 to 1"):
        ClusterSizes(low)


def test_files_and_states_keep_the_offsets(tmp_path):
    model = dh.fit(_model(ClusterSizes(0.3), Ordered("means")), X, init="current").model
    dh.save(model, path := tmp_path / "model.safetensors")
    assert dh.load(path).posterior(X).equal(model.posterior(X))
    custom = dh.fit(Normals(constraints=[ClusterSizes(0.5)]), X[:, 0], max_steps=3).model
    dh.save(custom, path)
    fresh = Normals(constraints=[ClusterSizes(0.5)])
    assert dh.load(path, fresh).posterior(X[:, 0]).equal(custom.posterior(X[:, 0]))
    assert _shares(fresh, X[:, 0]) == pytest.approx([0.5, 0.5], abs=1e-3)


def test_the_estimator_predicts_with_the_offsets():
    estimator = GaussianMixture(3, constraints=[ClusterSizes(0.3)], means_init=TRUTH["means"])
    assert estimator.fit(X.numpy()).predict_proba(X.numpy()).mean(0).min() > 0.299


@pytest.mark.parametrize("rows", [4, 100])
def test_the_loss_carries_the_offsets_in_training_mode_alone(rows):
    model = _model(ClusterSizes(1 / 3, 1 / 3)).eval()
    plain = _model().loss(X)
    assert model.loss(X) == plain and _shares(model) == _shares(_model())
    model.train()
    for step in range(300):
        model.loss(X[torch.randint(len(X), (rows,), generator=seed(step))])
    assert _shares(model) == pytest.approx([1 / 3] * 3, abs=0.05)
    before = copy.deepcopy(model.state_dict())
    assert model.loss(torch.full_like(X, torch.nan)).isnan()
    wanted = -(model.posterior(X) * model.log_joint(X)).sum(1).mean()
    assert model.eval().loss(X).item() == pytest.approx(wanted.item())
    torch.testing.assert_close(model.state_dict(), before, rtol=0, atol=0)


def test_training_brings_back_a_component_that_has_no_rows():
    model = _model(ClusterSizes(0.25)).assign(means=[[-2.0], [1.0], [30.0]])
    optimizer = torch.optim.Adam(model.parameters(), lr=0.2)
    for _ in range(150):
        optimizer.zero_grad()
        model.loss(X).backward()
        optimizer.step()
    assert min(_shares(model)) > 0.22


def test_a_stream_carries_the_offsets():
    online = dh.OnlineDHEM(model := _model(ClusterSizes(0.3)), len(X))
    for step in range(60):
        online.step(X[torch.randint(len(X), (100,), generator=seed(step))])
    assert min(_shares(model)) > 0.27 and model.weights.min() > 0.27


@on_a_gpu
def test_they_hold_on_a_device(device):
    for build, x in ((_model, X), (lambda c: Normals((-2.0, 1.0, 4.0), [c]), X[:, 0])):
        model = build(ClusterSizes(0.3)).float().to(device)
        dh.fit(model, x.float(), **SHORT)
        assert min(_shares(model, x.float())) == pytest.approx(0.3, abs=2e-3)
        model.loss(x.float().to(device)).backward()
        assert min(_shares(model, x.float())) == pytest.approx(0.3, abs=2e-3)


@pytest.mark.slow
def test_a_large_default_fit_gives_balanced_clusters():
    centres = 0.7 * torch.randn(12, 32, generator=seed(1))
    groups = torch.multinomial(torch.arange(1.0, 13), 12_000, True, generator=seed(2))
    x = centres[groups] + torch.randn(12_000, 32, generator=seed(3))
    model = dh.GaussianMixture(12, 32, "diag", constraints=[ClusterSizes(0.9 / 12, 1.1 / 12)])
    result = dh.fit(model, x)
    assert result.converged and result.feasible
    soft, hard = 12 * model.posterior(x).mean(0), model.predict(x).bincount(minlength=12) / 1000
    assert 0.899 < soft.min() < soft.max() < 1.101
    assert 0.7 < hard.min() < hard.max() < 1.3  # components that share a cluster are not sharp
