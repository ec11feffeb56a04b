import numpy as np
import pytest
import torch

import torchdhem as dh
from tests.support import COVARIANCES, blobs, fit
from torchdhem.constraints import EigenvalueFloor, Inequality, Interval


@pytest.mark.parametrize("covariance", COVARIANCES)
def test_the_floor_s_barrier_is_that_of_the_eigenvalues(covariance):
    fitted = fit(dh.GaussianMixture(2, 3, covariance), blobs(d=3, k=2)[0], init="quick").model
    floor = EigenvalueFloor(0.05)
    model = dh.GaussianMixture(2, 3, covariance, constraints=[floor]).assign(**fitted.estimates())
    values = model.covariances.detach().numpy()
    values = np.linalg.eigvalsh(values) if covariance in ("full", "tied") else values
    assert model.barrier().item() == pytest.approx(np.log(values - 0.05).sum())
    both = model.barrier(), floor.slack(model).log().sum()
    torch.testing.assert_close(*(torch.autograd.grad(b, model.raw_covariances) for b in both))
    floor.bound = 1.01 * values.min()
    assert model.barrier() == -torch.inf


@pytest.mark.parametrize("dtype", [torch.float32, torch.float64])
def test_the_barrier_has_the_model_s_dtype_whatever_that_of_the_bounds(dtype):
    wide = torch.tensor([3.0, 4.0], dtype=torch.float64)
    bounds = [Interval("rates", [0.5, 1.0], wide), Inequality(lambda model: wide - model.rates)]
    barrier = dh.PoissonMixture(2, bounds).to(dtype).barrier()
    assert barrier.dtype == dtype and barrier.item() == pytest.approx(np.log(0.5 * 2**4))
