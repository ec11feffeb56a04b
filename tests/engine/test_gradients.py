import pytest
import torch

from torchdhem.engine.gradients import pull_back


@pytest.mark.parametrize("size", [20, 1200, 5000])  # all rows at once, in batches, and one by one
def test_pulled_back_rows_are_the_same_in_batches_of_any_size(size):
    x = torch.linspace(0, 1, size, dtype=torch.float64, requires_grad=True)
    unused = torch.zeros(2, dtype=torch.float64, requires_grad=True)
    rows = torch.randn(30, size, dtype=torch.float64, generator=torch.Generator().manual_seed(0))
    found, nothing = pull_back(x.sin(), [x, unused], rows)
    assert torch.allclose(found, rows * x.cos())
    assert torch.equal(nothing, unused.new_zeros(30, 2))
