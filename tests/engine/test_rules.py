"""The guarantee, with every quantity recomputed from its definition."""

import pytest
import torch

import torchdhem as dh
from tests.support import CASES, blobs, every_case, quiet, seed, started
from torchdhem.constraints import (
    EigenvalueFloor,
    EigenvalueRatio,
    GreaterThan,
    Inequality,
    MeanSeparation,
)
from torchdhem.homotopy import Change


def _state(model, data):
    with torch.no_grad():
        return model.log_joint(data).double(), model.barrier().item()


def _expect(z, values):
    return torch.where(z > 0, z * values, 0).sum().item()


def check_run(model, data, complete_latent=True, steps=150, **options):
    """Step adaptively, and return the steps. Missing cells add to the latent variable."""
    em, history = dh.DHEM(model, data, dh.AdaptiveHomotopy(levels=12), **options), []
    old, old_barrier = _state(model, data)
    while not em.done and len(history) < steps:
        step = em.step()
        history.append(step)
        new, barrier = _state(model, data)
        assert step.log_likelihood == pytest.approx(new.logsumexp(1).sum().item(), abs=1e-7)
        assert step.accepted == (step.reason is None)
        if not step.accepted:
            assert new.equal(old)
            continue
        assert barrier > -torch.inf and step.min_slack > 0
        assert (new.logsumexp(1) - old.logsumexp(1)).sum() > -1e-8
        assert step.delta_barrier == pytest.approx(barrier - old_barrier, abs=1e-3, rel=1e-3)
        if step.accelerated:
            assert step.r == 1
        elif complete_latent:
            log_ratio = old.log_softmax(1) - new.log_softmax(1)
            tempered = (step.r * old).softmax(1)
            kl, delta_kl = _expect(old.softmax(1), log_ratio), _expect(tempered, log_ratio)
            assert (step.kl, step.delta_kl) == pytest.approx((kl, delta_kl), abs=1e-7)
            assert delta_kl >= 0.1 * kl - 1e-8
            assert step.xi <= 1e-8 or 0.1 * kl >= step.xi * abs(barrier - old_barrier) - 1e-8
            assert _expect(tempered, new - old) + step.xi * (barrier - old_barrier) > -1e-7
        old, old_barrier = new, barrier
    assert any(step.accepted for step in history)
    return history


@every_case
@pytest.mark.parametrize("random_state", range(2))
def test_accepted_steps_keep_the_rules(case, random_state):
    model, generator = case.build([case.constraint()]), seed(random_state)
    with torch.no_grad():
        for raw in model.parameters():
            raw += 0.4 * torch.randn(raw.shape, generator=generator)
    data = case.data(150, random_state)
    check_run(
        model,
        data,
        case not in [CASES[n] for n in ("missing", "student", "factors")],
        accelerate=bool(random_state),
    )


ACTIVE = {
    "separation": lambda: MeanSeparation(30.0),
    "sum": lambda: MeanSeparation(90.0, "sum"),
    "weights": lambda: GreaterThan("weights", 0.32),
    "floor": lambda: EigenvalueFloor(1.0),
    "ratio": lambda: EigenvalueRatio(1.5),
    "ball": lambda: Inequality(lambda model: 36 - model.means.square().sum(1)),
}


@pytest.mark.parametrize("constraint", ACTIVE.values(), ids=ACTIVE)
@pytest.mark.parametrize("m_step", ["auto", "lbfgs"])
def test_the_rules_hold_against_an_active_constraint(constraint, m_step):
    x = torch.tensor(blobs(120, gap=3.0, random_state=3)[0]) * 1.2
    check_run(started(x, constraints=[constraint()]), x, m_step=m_step, steps=40)


def test_both_rules_reject_and_move_the_path():
    x = torch.tensor(blobs(120, gap=2.0)[0])
    history = check_run(started(x, constraints=[MeanSeparation(0.01)]), x, accelerate=False)
    assert {"rule 1", "rule 2"} <= {step.reason for step in history}
    for step, following in zip(history, history[1:], strict=False):
        assert following.r >= step.r and following.xi <= step.xi
        if step.reason == "rule 1":
            assert following.r > step.r
        if step.reason == "rule 2":
            half = 0.05 * step.kl / abs(step.delta_barrier)
            assert (following.r, following.xi) == (step.r, pytest.approx(max(half, 1e-8)))


def test_a_falling_likelihood_is_rejected_at_the_last_xi():
    scheduler = dh.AdaptiveHomotopy(r_init=1.0, xi_init=1e-8)
    assert scheduler.judge(Change(-1e-6, 0.0, 0.0, 500.0, 1e-9)) == "likelihood"
    assert scheduler.judge(Change(1e-6, 0.0, 0.0, 500.0, 1e-9)) is None


def test_rule_1_at_a_lower_r_end_has_its_own_status():
    x = blobs(gap=1.5)[0]
    model = dh.fit(dh.GaussianMixture(3, 2), x).model
    with pytest.warns(dh.FitWarning, match="rule 1"):
        result = dh.fit(model, x, scheduler=dh.AdaptiveHomotopy(r_end=0.3))
    assert (result.status, result.converged) == ("rule_1", False)


def test_an_annealed_step_uses_the_tempered_posterior():
    x = torch.tensor(blobs()[0])
    model = started(x)
    z = model.posterior(x, r=0.4).detach()
    dh.DHEM(model, x, dh.FixedHomotopy(r_init=0.4, xi_init=0)).step()
    torch.testing.assert_close(model.means, z.T @ x / z.sum(0)[:, None])


def test_the_automatic_xi_is_tau_times_the_ratio_of_gradients():
    case = CASES["custom"]
    model, data = case.build([GreaterThan("weights", 0.1)]), case.data()

    def norm(value):
        parts = torch.autograd.grad(value, list(model.parameters()), materialize_grads=True)
        return torch.cat(parts).norm().item()

    slope = norm(200 * model.loss(data, r=0.1))
    barrier = sum(norm((model.weights[k] - 0.1).log()) for k in range(2))
    assert dh.DHEM(model, data, "dhem").step().xi == pytest.approx(0.1 * slope / barrier)


def test_a_run_resumes_from_its_state_and_notices_edits():
    x = blobs(gap=2.0)[0]

    def make():
        return dh.DHEM(started(x, constraints=[MeanSeparation(1.0)]), x, dh.AdaptiveHomotopy())

    first, second = make(), make()
    for _ in range(25):
        first.step()
    second.load_state_dict(first.state_dict())
    while not first.done:
        assert first.step() == second.step()
    best = first.step().log_likelihood
    first.model.assign(weights=[0.1, 0.1, 0.8])
    assert not first.done and first.status is None
    with quiet():
        step = first.step()
    assert step.log_likelihood == pytest.approx(first.model.log_prob(x).sum().item())
    assert step.log_likelihood < best - 0.01


def test_a_run_takes_up_constraints_that_are_given_between_steps():
    run = dh.DHEM(dh.PoissonMixture(1), [1, 2, 3])
    run.step()
    run.model.constraints = (dh.constraints.GreaterThan("rates", 5.0),)
    while not run.done:
        run.step()
    assert run.model.rates.item() == pytest.approx(5, abs=1e-4)
