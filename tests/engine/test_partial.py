"""A pass in blocks gives what one over all rows does, with every kernel."""

import pytest
import torch

import torchdhem as dh
from tests.support import CASES, blobs, seed
from torchdhem.engine.context import open_source, open_space
from torchdhem.engine.partial import BlockPass
from torchdhem.engine.passes.dense import DensePass


def assert_blocks_add_up(model, data, weight=None, rtol=1e-8):
    source = open_source(model, data, weight, None, None)
    space = open_space(model, source)
    theta = space.read()
    with torch.no_grad():
        whole, parts = (kind(space, source)(theta, [1.0]) for kind in (DensePass, BlockPass))
    torch.testing.assert_close(parts.log_likelihood, whole.log_likelihood, rtol=rtol, atol=0)
    torch.testing.assert_close(parts.statistics, whole.statistics, rtol=rtol, atol=rtol)


@pytest.mark.parametrize(
    "name", [name for name, case in CASES.items() if isinstance(case.build(()), dh.ClosedFormModel)]
)
def test_every_closed_form(name):
    assert_blocks_add_up(CASES[name].build(()), CASES[name].data(2000))


@pytest.mark.parametrize("dtype", [torch.float32, torch.float64])
@pytest.mark.parametrize("columns", [3, 60])
@pytest.mark.parametrize("covariance", ["full", "tied", "diag", "spherical"])
def test_gaussians_with_enough_rows_for_their_faster_kernels(covariance, columns, dtype):
    x = torch.tensor(blobs(20_000, d=columns)[0], dtype=dtype)
    model = dh.GaussianMixture(3, columns, covariance).assign(means=x[:3].double())
    assert_blocks_add_up(model, x, torch.rand(len(x), generator=seed(0)), rtol=1e-3)
