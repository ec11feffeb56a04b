import pytest
import torch
from torch.distributions import constraints

import torchdhem as dh
from tests.support import assert_same, seed

DOMAINS = [
    (constraints.positive, [0.1, 3]),
    (constraints.unit_interval, [0.2, 0.9]),
    (constraints.simplex, [0.2, 0.8]),
    (constraints.positive_definite, [[2, 1], [1, 3]]),
    (constraints.interval(2, 5), [3, 4]),
    (constraints.greater_than(-1), [0, 4]),
    (constraints.lower_cholesky, [[2, 0], [1, 3]]),
    (constraints.corr_cholesky, [[1, 0], [0.6, 0.8]]),
]


@pytest.mark.parametrize(("domain", "value"), DOMAINS, ids=str)
def test_a_domain_holds_wherever_the_raw_parameter_goes(domain, value):
    model = dh.LatentModel()
    model.register_constrained("noise", value, domain)
    torch.testing.assert_close(model.noise, torch.tensor(value, dtype=torch.float64))
    assert list(model.state_dict()) == ["raw_noise"] and list(model.estimates()) == ["noise"]
    with torch.no_grad():
        model.raw_noise.normal_(0, 2, generator=seed(0))
    assert domain.check(model.noise).all()


@pytest.mark.parametrize(
    ("values", "message"),
    [
        ({"weights": [0.5, 0.6]}, "Simplex"),
        ({"covariances": [[[1.0]], [[-1.0]]]}, "PositiveDefinite"),
        ({"weights": [1.0]}, r"shape \(2,\); got \(1,\)"),
        ({"sigma": 1}, "'weights', 'means', 'covariances'"),
    ],
)
def test_assign_sets_all_or_nothing(values, message):
    model = dh.GaussianMixture(2, 1)
    with pytest.raises(ValueError, match=message):
        model.assign(means=[[7.0], [8.0]], **values)
    assert_same(model, dh.GaussianMixture(2, 1), 0)


@pytest.mark.parametrize(("domain", "value"), DOMAINS[:-1], ids=str)
@pytest.mark.parametrize("dtype", [torch.float16, torch.bfloat16], ids=str)
def test_a_parameter_stored_in_16_bits_reads_in_32_and_can_be_assigned_back(domain, value, dtype):
    model = dh.LatentModel()
    model.register_constrained("noise", value, domain)
    narrow = model.to(dtype).estimates()
    assert model.assign(**narrow).raw_noise.dtype == dtype
    exact = model.double().estimates()["noise"].float()
    torch.testing.assert_close(narrow["noise"], exact, rtol=0.01, atol=0)
