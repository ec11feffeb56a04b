"""Ties, equalities and fixed parts of covariances, against SLSQP and the models that they imply."""

import numpy as np
import pytest
import torch
from scipy import optimize

import torchdhem as dh
from tests.stand_in import on_a_gpu
from tests.support import CASES, blobs, seed, started
from torchdhem.constraints import (
    EigenvalueFloor,
    EigenvalueRatio,
    Equality,
    Fixed,
    GreaterThan,
    Inequality,
    LessThan,
    MeanSeparation,
    Ordered,
    Tied,
)

ALL = slice(None)
X = torch.tensor(blobs(300, 3)[0])
COUNTS = dh.PoissonMixture(3).assign(rates=[2, 12, 40]).sample(200, seed(0))
OFF_DIAGONAL = (ALL, ~torch.eye(3, dtype=torch.bool))


def _slsqp(model, data, residual, slack=None):
    """The maximum in the raw parameters, from where the model stands."""
    raws = list(model.parameters())

    def of(fn):
        def value(v):
            with torch.no_grad():
                for raw, part in zip(
                    raws, torch.tensor(v).split([r.numel() for r in raws]), strict=True
                ):
                    raw.copy_(part.view_as(raw))
            return fn(model).reshape(-1)

        def jacobian(v):
            rows = [
                torch.autograd.grad(e, raws, retain_graph=True, materialize_grads=True)
                for e in value(v)
            ]
            return np.array([torch.cat([g.flatten() for g in row]).numpy() for row in rows])

        return {"fun": lambda v: value(v).detach().numpy(), "jac": jacobian}

    loss, n = of(lambda m: -m.log_prob(data).mean()), len(model.log_prob(data))
    found = optimize.minimize(
        lambda v: loss["fun"](v)[0],
        torch.cat([raw.detach().flatten() for raw in raws]).numpy(),
        jac=lambda v: loss["jac"](v)[0],
        method="SLSQP",
        constraints=[{"type": "eq", **of(residual)}]
        + [{"type": "ineq", **of(s)} for s in [slack] if s],
        options={"ftol": 1e-13, "maxiter": 1000},
    )
    assert found.success
    return -found.fun * n


def _equal(fn):
    return [Equality(fn)], fn


def _tie(name, index=None, distinct=lambda gaps: gaps):
    def residual(model):
        value = model
        for part in name.split("."):
            value = getattr(value, part)
        return distinct((value if index is None else value[index]).diff(dim=0)).reshape(-1)

    return [Tied(name, index)], residual


def _lower(matrices):
    return matrices[..., torch.ones(matrices.shape[-2:]).tril().bool()]


# The family, its constraints, and their independent residuals.
PROBLEMS = {
    "two covariances": ("full", *_tie("covariances", [0, 1], _lower)),
    "one variance": ("full", *_tie("covariances", (ALL, 0, 0))),
    "one centre": ("full", *_tie("means", [0, 1])),
    "one column of the means": ("full", *_tie("means", ([0, 1], 1))),
    "two weights": ("diag", *_tie("weights", [0, 1])),
    "a round component": ("diag", *_tie("covariances", 0)),
    "diagonal centre": ("diag", *_tie("means", ([0, 1], 1))),
    "a covariance": (
        "full",
        [Fixed("covariances", 0.3, (0, 0, 1))],
        lambda m: m.covariances[0, 1, 0] - 0.3,
    ),
    "a variance": (
        "tied",
        [Fixed("covariances", 1.5, (1, 1))],
        lambda m: m.covariances[1, 1] - 1.5,
    ),
    "a distance": ("full", *_equal(lambda m: (m.means[0] - m.means[1]).norm() - 3)),
    "a determinant": ("full", *_equal(lambda m: m.covariances.logdet().diff())),
    "a mean count": ("poisson", *_equal(lambda m: m.weights @ m.rates - 4)),
    "a ratio": ("poisson", *_equal(lambda m: m.rates[1] - 4 * m.rates[0])),
    "zeros": ("zero-inflated", *_equal(lambda m: m.zero_prob * m.rate - 1.2)),
    "dispersion": ("negative-binomial", *_tie("dispersions")),
    "shape": ("right-censored", *_tie("shapes")),
    "tails": ("student", *_tie("dof")),
    "scales": ("student", *_tie("scales", None, _lower)),
    "concentration": ("directions", *_tie("concentrations")),
    "noise": ("factors", *_tie("noise")),
    "parallel lines": ("experts", *_tie("coef", (ALL, 1))),
    "slopes": ("regression", *_equal(lambda m: m.count_coef[1] + m.count_coef[2])),
    "an item": ("latent-class", *_tie("probs", (ALL, 0), lambda gaps: gaps[:, :1])),
    "rate": ("gamma", *_tie("rate")),
    "block": ("joint", *_equal(lambda m: m.visits.rates.sum() - 9)),
    "spread": ("custom", *_tie("spreads")),
    "circle": ("custom", *_equal(lambda m: m.means.square().sum() - 8)),
}


def _holds(model, residual, tol=1e-10):
    assert residual(model).abs().max() < tol


@pytest.mark.parametrize(("family", "constraints", "residual"), PROBLEMS.values(), ids=PROBLEMS)
def test_a_fit_reaches_the_maximum_of_slsqp(family, constraints, residual):
    case = CASES[family]
    data = case.data(300)
    # With one centre, equal covariances would be a saddle.
    start = (
        {"covariances": torch.eye(2) * torch.tensor([1, 3]).view(2, 1, 1)}
        if family == "full"
        else {}
    )
    result = dh.fit(case.build(constraints).assign(**start), data, init="current", tol=1e-11)
    _holds(result.model, residual)
    assert result.converged and result.feasible
    free = case.build(()).assign(**start)
    taken = residual(free).numel()
    assert (
        result.n_parameters
        == dh.fit(case.build(()), data, init="current", tol=1).n_parameters - taken
    )
    assert result.log_likelihood == pytest.approx(_slsqp(free, data, residual), abs=1e-4)


M_STEPS = {"lbfgs": "lbfgs", "adam": lambda p: torch.optim.Adam(p, lr=0.02)}
WAYS = [{"scheduler": s} for s in ("em", "daem", "dhem", "barrier")]
WAYS += [{"m_step": m_step} for m_step in M_STEPS.values()] + [{"init": "search"}]


@pytest.mark.slow
@pytest.mark.parametrize("options", WAYS, ids=["em", "daem", "dhem", "barrier", *M_STEPS, "search"])
@pytest.mark.parametrize("name", ["two covariances", "a covariance", "a ratio"])
def test_every_method_keeps_them_at_every_step(name, options):
    family, constraints, residual = PROBLEMS[name]
    data, model = CASES[family].data(300), CASES[family].build(constraints)
    options = {"init": "current", "tol": 1e-7} | options
    result = dh.fit(model, data, callbacks=[lambda *_: _holds(model, residual)], **options)
    _holds(model, residual)
    wanted = _slsqp(CASES[family].build(()), data, residual)
    # Annealing draws the means together, and with one covariance nothing parts them again.
    if result.status != "plateau" or options.get("scheduler") not in ("daem", "dhem"):
        assert result.converged and result.log_likelihood > wanted - 1e-3


def _mean_slack(model):
    return 2.5 - model.means[:, 0]


def _separation(model):
    gap = model.means[0] - model.means[1]
    return gap @ model.covariances.inverse() @ gap - 20


@pytest.mark.slow
@pytest.mark.parametrize("name", ["two covariances", "a covariance", "a determinant"])
@pytest.mark.parametrize(
    ("inequality", "slack"),
    [
        (LessThan("means", 2.5, (ALL, 0)), _mean_slack),
        (MeanSeparation(20.0), _separation),
        (EigenvalueFloor(1.2), lambda m: torch.linalg.eigvalsh(m.covariances) - 1.2),
    ],
    ids=["bound", "separation", "floor"],
)
def test_they_hold_beside_an_active_inequality(name, inequality, slack):
    family, constraints, residual = PROBLEMS[name]
    data = CASES[family].data(300)
    result = dh.fit(CASES[family].build([*constraints, inequality]), data, init="current")
    _holds(result.model, residual)
    assert result.converged and result.feasible and result.active_constraints == [str(inequality)]
    start = CASES[family].build(()).assign(covariances=[[[2, 0.3], [0.3, 1.5]]] * 2)
    assert result.log_likelihood == pytest.approx(_slsqp(start, data, residual, slack), abs=1e-4)


@pytest.mark.parametrize(
    "beside", [[], [EigenvalueRatio(1.2)], [Ordered("weights", 0.05)]], ids=str
)
@pytest.mark.parametrize(
    ("covariance", "constraint"),
    [("tied", Tied("covariances")), ("diag", Fixed("covariances", 0, OFF_DIAGONAL))],
    ids=["tied", "diag"],
)
def test_they_give_the_model_that_they_imply(covariance, constraint, beside):
    start = {name: started(X).estimates()[name] for name in ("weights", "means")}
    own = dh.GaussianMixture(3, 3, covariance, constraints=beside).assign(**start)
    full = dh.GaussianMixture(3, 3, constraints=[constraint, *beside]).assign(**start)
    wanted, found = (dh.fit(model, X, init="current", tol=1e-12) for model in (own, full))
    assert found.converged and found.n_parameters == wanted.n_parameters
    assert found.log_likelihood == pytest.approx(wanted.log_likelihood, abs=1e-6)
    if not beside:
        errors, theirs = dh.standard_errors(full, X), dh.standard_errors(own, X)
        spread = theirs["covariances"]
        theirs["covariances"] = (
            spread.diag_embed() if covariance == "diag" else spread.expand(3, 3, 3)
        )
        torch.testing.assert_close(errors, theirs, atol=1e-6, rtol=1e-4)


@pytest.mark.slow
def test_many_ties_beside_a_constraint_with_no_exact_step():
    x = torch.tensor(blobs(600, 16, 6, gap=1.5)[0])
    start = {name: started(x, 6).estimates()[name] for name in ("weights", "means")}
    far = Inequality(lambda m: m.means.square().sum(1) - m.covariances.sum((-2, -1)) - 25)
    own = dh.GaussianMixture(6, 16, "tied", constraints=[far]).assign(**start)
    full = dh.GaussianMixture(6, 16, constraints=[far, Tied("covariances")]).assign(**start)
    wanted, found = (dh.fit(model, x, init="current") for model in (own, full))
    assert found.converged and found.active_constraints
    assert found.log_likelihood == pytest.approx(wanted.log_likelihood, abs=1e-3)


def test_standard_errors_on_a_curve_are_those_of_its_own_parameter():
    y = CASES["poisson"].data(300)
    model = CASES["poisson"].build([Equality(lambda m: m.rates[1] - m.rates[0] ** 3)])
    dh.fit(model, y, init="current", tol=1e-13)

    def log_likelihood(v):
        rates, weights = torch.stack([v[1], v[1] ** 3]), torch.stack([v[0], 1 - v[0]])
        return (y[:, None] * rates.log() - rates + weights.log()).logsumexp(1).sum()

    at = torch.stack([model.weights[0], model.rates[0]]).detach()
    weight, rate = (
        (-torch.autograd.functional.hessian(log_likelihood, at)).inverse().diag().sqrt().tolist()
    )
    errors = dh.standard_errors(model, y)
    assert errors["weights"].tolist() == pytest.approx([weight, weight], rel=1e-4)
    assert errors["rates"].tolist() == pytest.approx([rate, 3 * at[1].item() ** 2 * rate], rel=1e-4)


def test_an_entry_that_the_equalities_determine_has_no_error():
    y = CASES["poisson"].data(300)
    model = CASES["poisson"].build([Equality(lambda m: m.rates[0] - 2), Tied("weights")])
    errors = dh.standard_errors(dh.fit(model, y, init="current").model, y)
    assert errors["rates"][0] == 0 < errors["rates"][1] and errors["weights"].max() < 1e-12


def _gap(model):
    return model.rates[0] - model.rates[1]


@pytest.mark.parametrize(
    ("constraints", "free"),
    [
        ([Tied("rates", [0, 1]), Tied("rates", [1, 2]), Tied("rates")], 3),
        ([Tied("rates", [0, 1]), Equality(_gap)], 4),
        ([Equality(_gap), Equality(lambda m: m.rates[0] ** 2 - m.rates[1] ** 2)], 4),
        ([Equality(lambda m: m.weights.sum() - 1)], 5),
        ([Equality(lambda m: m.rates[:0])], 5),
        ([Equality(lambda m: m.weights - 1 / 3)], 3),
        ([Tied("rates", [0, 1]), Fixed("rates", 2.0, 0)], 3),
        ([Tied("weights", [0, 1]), Fixed("weights", 0.2, 2)], 3),
        ([Fixed("rates", 2.0), Equality(_gap)], 2),
    ],
    ids=str,
)
def test_redundant_equalities_count_once(constraints, free):
    result = dh.fit(dh.PoissonMixture(3, constraints), COUNTS, init="quick")
    assert result.n_parameters == free and result.converged


@pytest.mark.parametrize(
    "constraints",
    [
        [Tied("means"), Fixed("means", [[0.0] * 3, [1.0] * 3], [0, 1])],
        [Tied("weights"), Fixed("weights", 0.5, 0)],
        [Tied("weights"), Ordered("weights")],
        [Tied("weights", [0, 1]), GreaterThan("weights", 0.3, 0), LessThan("weights", 0.2, 1)],
        [Tied("means", [0, 1]), MeanSeparation(1.0)],
        [Equality(lambda m: m.weights[0] - 0.2, "a"), Equality(lambda m: m.weights[0] - 0.3, "b")],
        [Equality(lambda m: m.weights[0] - 0.2), GreaterThan("weights", 0.25)],
        [Equality(lambda m: m.means.square().sum() + 1)],
        [Fixed("covariances", 1.0, (0, [0, 1], [0, 1])), Fixed("covariances", 1.5, (0, 0, 1))],
        [Fixed("covariances", 0.1, (0, 1, 0)), Fixed("covariances", 0.2, (0, 0, 1))],
        [Fixed("covariances", 1.0, (0, 0, 0)), EigenvalueFloor(2.0)],
    ],
    ids=str,
)
def test_a_contradiction_is_named_and_the_model_is_kept(constraints):
    model = dh.GaussianMixture(3, 3, constraints=constraints)
    before = model.estimates()
    with pytest.raises(dh.InfeasibleError) as refusal:
        dh.fit(model, X)
    assert all(str(constraint) in str(refusal.value) for constraint in constraints)
    torch.testing.assert_close(model.estimates(), before, rtol=0, atol=0)


@pytest.mark.parametrize(
    ("build", "message"),
    [
        (lambda: dh.GaussianMixture(3, 3, "tied", constraints=[Tied("covariances")]), "no axis"),
        (lambda: dh.ZeroInflatedPoisson([Tied("rate")]), "no axis"),
        (lambda: dh.GaussianMixture(3, 3, constraints=[Tied("weights", 0)]), "1 number"),
        (lambda: dh.GaussianMixture(3, 3, constraints=[Tied("mean")]), "valid names"),
        (lambda: dh.GaussianMixture(3, 3, constraints=[Tied("means", [0, 7])]), "does not fit"),
        (
            lambda: dh.GaussianMixture(
                3, 3, "VEV", constraints=[Fixed("covariances", 0, (ALL, 0, 1))]
            ),
            "or none",
        ),
    ],
)
def test_what_does_not_fit_the_model_is_refused(build, message):
    with pytest.raises(ValueError, match=message):
        dh.fit(build(), X)


@pytest.mark.parametrize(
    "constraint", [Tied("covariances", (ALL, 0, 0)), Fixed("covariances", 0, OFF_DIAGONAL)], ids=str
)
def test_they_win_over_the_floor_which_still_bounds_the_likelihood(constraint):
    x = X.clone()
    x[:, 2] = 1
    with pytest.warns(dh.FitWarning, match="floor"):
        result = dh.fit(dh.GaussianMixture(3, 3, constraints=[constraint]), x, init="quick")
    covariances = result.model.covariances
    held = (
        covariances[:, 0, 0].diff() if isinstance(constraint, Tied) else covariances[OFF_DIAGONAL]
    )
    assert held.abs().max() < 1e-12 and covariances[:, 2, 2].min() > 1e-12


@pytest.mark.parametrize("dtype", [torch.float64, torch.float32])
@pytest.mark.parametrize("name", ["two covariances", "a covariance", "a distance"])
def test_an_optimizer_keeps_them(name, dtype):
    family, constraints, residual = PROBLEMS[name]
    model = CASES[family].build([*constraints, LessThan("means", 2.5, (ALL, 0))]).to(dtype)
    data = CASES[family].data(300)
    dh.initialize(model, data.to(dtype))
    optimizer = torch.optim.Adam(model.parameters(), lr=0.03)
    with dh.keep_feasible(optimizer, model):
        for step in range(150):
            optimizer.param_groups[0]["lr"] = 0.05 * 0.975**step
            optimizer.zero_grad()
            model.loss(data.to(dtype)).backward()
            optimizer.step()
            _holds(model, residual, 1000 * torch.finfo(dtype).eps)
            assert _mean_slack(model).min() > 0
    free = CASES[family].build(()).assign(**model.estimates())
    wanted = _slsqp(free, data, residual, _mean_slack)
    assert model.log_prob(data.to(dtype)).sum().item() == pytest.approx(wanted, abs=0.1)


def test_a_file_keeps_a_tie_and_asks_for_an_equality(tmp_path):
    model = dh.GaussianMixture(3, 3, constraints=[Tied("means", ([0, 1], slice(2)))])
    dh.save(model, path := tmp_path / "model.safetensors")
    assert str(dh.load(path).constraints) == str(model.constraints)
    dh.save(dh.PoissonMixture(2, [Equality(_gap)]), path)
    with pytest.raises(ValueError, match=r"Equality\('_gap'\)"):
        dh.load(path)
    dh.load(path, dh.PoissonMixture(2, [Equality(_gap)]))


def test_those_of_a_block_see_the_block():
    blocks = {
        "size": (dh.GaussianMixture(2, 1, "diag", constraints=[Tied("covariances")]), [0]),
        "visits": (dh.PoissonMixture(2, [Equality(lambda m: m.rates.sum() - 9)]), [1]),
    }
    result = dh.fit(dh.JointMixture(blocks), CASES["joint"].data()[:, [0, 2]], init="quick")
    found = result.model.estimates()
    assert found["size.covariances"].diff(dim=0) == 0 and result.n_parameters == 5
    assert found["visits.rates"].sum() == pytest.approx(9, abs=1e-12) and result.converged


@pytest.mark.parametrize("name", ["two covariances", "a ratio"])
def test_fit_many_and_a_stream_keep_them(name):
    family, constraints, residual = PROBLEMS[name]
    data = torch.stack([CASES[family].data(100, seed) for seed in range(2)])
    for model in dh.fit_many(CASES[family].build(constraints), data):
        _holds(model, residual)
    online = dh.OnlineDHEM(model := CASES[family].build(constraints), 200)
    for batch in data:
        online.step(batch)
        _holds(model, residual)


@pytest.mark.slow
@on_a_gpu
def test_they_hold_on_a_device(device):
    pair = torch.tensor([1.0, -1.0], device=device)
    for build in (
        lambda *given: CASES["full"].build(
            [Tied("covariances"), Fixed("covariances", 0.3, (0, 0, 1)), *given]
        ),
        lambda *given: CASES["custom"].build([Tied("spreads"), *given]),
    ):
        model = build(Equality(lambda m: (m.means.reshape(2, -1)[:, 0] * pair).sum() + 3))
        twin = build(Equality(lambda m: m.means.reshape(2, -1)[:, 0].diff() - 3))
        data = CASES["full" if hasattr(model, "covariances") else "custom"].data().float()
        options = {"init": "current", "scheduler": "em", "max_steps": 3}
        found = dh.fit(model.float().to(device), data, **options)
        wanted = dh.fit(twin, data, **options)
        assert found.log_likelihood == pytest.approx(wanted.log_likelihood, abs=0.05)
        optimizer = torch.optim.SGD(model.parameters(), lr=0.1)
        with dh.keep_feasible(optimizer, model):
            model.loss(data.to(device)).backward()
            optimizer.step()
        assert model.means.reshape(2, -1)[:, 0].diff().item() == pytest.approx(3, abs=1e-5)


@pytest.mark.parametrize(
    ("constraint", "wanted"),
    [
        (Equality(lambda m: m.covariances[0, 0] - 100 * m.covariances[1, 0]), [[100, 1], [1, 1]]),
        (Tied("covariances", 0), [[9, 1], [1, 1]]),
    ],
    ids=str,
)
def test_the_floor_acts_as_an_inequality_beside_them(constraint, wanted):
    x = torch.tensor([[0.0, 0.0], [10.0, 30.0]] * 20, dtype=torch.float64)
    with pytest.warns(dh.FitWarning, match="floor"):
        floor, found = (
            dh.fit(dh.GaussianMixture(2, 2, "diag", constraints=given), x, init="quick")
            for given in ([], [constraint])
        )
    ratios = found.model.covariances / floor.model.covariances
    assert found.converged and ratios.numpy(force=True) == pytest.approx(np.array(wanted), rel=1e-4)
