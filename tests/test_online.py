import copy

import pytest
import torch

import torchdhem as dh
from tests.support import blobs, every_case, started
from torchdhem.constraints import GreaterThan, MeanSeparation

X = torch.tensor(blobs(200)[0])


def test_online_em_nears_the_batch_fit_in_one_epoch():
    x = torch.tensor(blobs(60_000, gap=2.5)[0])
    model = started(x, constraints=[MeanSeparation(0.01)])
    batch = dh.fit(copy.deepcopy(model), x)
    online = dh.OnlineDHEM(model, n_total=len(x))
    steps = [online.step(rows) for rows in x.split(500)]
    assert model.log_prob(x).mean() > batch.log_likelihood / len(x) - 0.01
    assert steps[0].r < steps[-1].r == 1 and steps[0].xi > steps[-1].xi


def test_online_em_follows_a_moving_stream_inside_its_constraints():
    model = dh.GaussianMixture(3, 2, constraints=[GreaterThan("weights", 0.33)])
    online = dh.OnlineDHEM(model, n_total=1000, rate=0.2)
    for i in range(80):
        assert online.step((X + min(i, 40) / 10).requires_grad_()).min_slack > 0
    torch.testing.assert_close(
        model.means[:, 0].sort()[0], torch.tensor([4.0, 8, 12]).double(), atol=0.3, rtol=0
    )


@every_case
def test_online_em_resumes_and_survives_bad_and_tiny_batches(case):
    model = case.build([case.wall()])
    if not isinstance(model, dh.ClosedFormModel):
        with pytest.raises(TypeError, match="keep_feasible"):
            dh.OnlineDHEM(model, 1000)
        return
    first, second = dh.OnlineDHEM(model, 1000), dh.OnlineDHEM(copy.deepcopy(model), 1000)
    data = case.data(400)
    for rows in data.split([1, 199, 1, 199]):
        first.step(rows)
    with pytest.raises(ValueError, match="row 0"):
        first.step(torch.full_like(data, torch.inf))
    second.load_state_dict(first.state_dict())
    assert first.step(data).log_likelihood == pytest.approx(second.step(data).log_likelihood)
    assert model.log_prob(data).sum() > case.build(()).log_prob(data).sum() - 1
