import numpy as np
import pytest

from torchdhem.engine.solver.multipliers import multipliers


@pytest.mark.parametrize("xi", [1.0, 1e-4, 1e-8])
@pytest.mark.parametrize("slacks", [3, 40, 200])
@pytest.mark.parametrize("trial", range(4))
def test_each_multiplier_times_its_slack_is_xi(xi, slacks, trial):
    """With 12 parameters, most of the slacks depend on the others."""
    rng = np.random.default_rng(trial)
    jacobian = rng.normal(size=(slacks, 12)) * 10 ** rng.uniform(-2, 2, (slacks, 1))
    inside = rng.uniform(0.1, 1, slacks) * np.linalg.norm(jacobian, axis=1)
    gram, offset = jacobian @ jacobian.T, inside + jacobian @ rng.normal(size=12)
    poor_guess = rng.exponential(size=slacks) if trial % 2 else None
    found = multipliers(gram, offset, xi, poor_guess)
    assert (found > 0).all()
    assert found * (offset + gram @ found) == pytest.approx(xi, rel=1e-3)
