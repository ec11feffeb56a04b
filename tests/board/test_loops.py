"""TensorBoard in loops of one's own."""

import copy
import io
import math
import pickle
import sys

import numpy as np
import pytest
import torch
from matplotlib import colors, image
from scipy import stats
from tensorboard.plugins.custom_scalar.layout_pb2 import Layout
from torch.utils.tensorboard import SummaryWriter

import torchdhem as dh
from tests.board.events import curve, read
from tests.stand_in import on_stand_in, stand_in
from tests.support import CASES, assert_same, blobs, every_case, started
from torchdhem.constraints import GreaterThan

X = torch.tensor(blobs(120)[0])


def bounded():
    return started(X, constraints=[GreaterThan("weights", 0.1)]).assign(weights=[0.2, 0.3, 0.5])


def coloured(events, count):
    """For each component, how many pixels of the last picture's rows have its hue."""
    pixels = image.imread(io.BytesIO(events.Images("components/picture")[-1].encoded_image_string))
    hue, saturation, _ = colors.rgb_to_hsv(pixels[: int(0.8 * len(pixels)), :, :3]).T
    wanted = colors.rgb_to_hsv([colors.to_rgb(f"C{k}") for k in range(count)])[:, 0]
    return np.array([((abs(hue - own) < 0.01) & (saturation > 0.3)).sum() for own in wanted])


def test_a_logger_writes_the_model_the_batch_and_the_path(tmp_path):
    model, schedule = bounded(), dh.FixedHomotopy(0.5, xi_init=0.01)
    with dh.TensorBoardLogger(tmp_path, model) as logger:
        logger.log(7, X.view(4, 30, 2).requires_grad_(), schedule)
        wanted = {
            "likelihood/per_row": model.log_prob(X).mean().item(),
            "components/posterior_entropy": stats.entropy(model.posterior(X).detach().T).mean(),
            "components/least_share": 0.2,
            "components/effective": math.exp(stats.entropy([0.2, 0.3, 0.5])),
            "constraints/min_slack": 0.1,
            "log10_slack/GreaterThan_weights_0.1": -1,
            "homotopy/r": 0.5,
            "homotopy/log10_xi": -2,
            "parameters/means/1_0": X[1, 0].item(),
            "data/rows": 120,
        }
        events = read(tmp_path)  # before it is closed
        for tag, value in wanted.items():
            assert curve(events, tag) == pytest.approx({7: value}, 1e-5), tag
        logger.log(9, X)
    events = read(tmp_path)
    assert [picture.step for picture in events.Images("components/picture")] == [7, 9]
    config = events.Tensors("custom_scalars__config__")[0].tensor_proto.string_val[0]
    charts = [chart for group in Layout.FromString(config).category for chart in group.chart]
    assert {chart.multiline.tag[0].strip("^$") for chart in charts} <= {*events.Tags()["scalars"]}


def test_a_logger_weights_rows_and_finds_shares_that_are_no_parameter(tmp_path):
    model = dh.ZeroInflatedPoisson().assign(zero_prob=0.5, rate=30.0)
    with dh.TensorBoardLogger(tmp_path, model) as logger:
        logger.log(0)
        logger.log(1, {"x": [0, 28], "sample_weight": [9, 1]})
    assert curve(read(tmp_path), "components/least_share") == pytest.approx({1: 0.1})


def test_a_logger_survives_an_overflow_and_leaves_a_user_s_writer_open(tmp_path):
    model = dh.GaussianMixture(3, 8, "diag")
    with SummaryWriter(tmp_path) as writer:
        with dh.TensorBoardLogger(writer, model) as logger, torch.autocast("cpu"):
            logger.log(0, torch.full((5, 8), math.inf))
            model.raw_means.data.fill_(math.nan)
            logger.log(1, torch.zeros(5, 8))
        writer.add_scalar("mine", 1.0)
    events = read(tmp_path)
    assert len([*tmp_path.iterdir()]) == 1 and model.training
    assert "likelihood/per_row" not in events.Tags()["scalars"]
    assert [*curve(events, "components/effective")] == [0, 1]


@every_case
def test_every_family_has_a_picture_of_its_components(case, tmp_path):
    with dh.TensorBoardLogger(tmp_path, case.build([case.constraint()])) as logger:
        logger.log(0, case.data())
    assert coloured(read(tmp_path), 2).min() > 20


def test_a_histogram_gives_each_component_its_share_of_the_area(tmp_path):
    with dh.TensorBoardLogger(tmp_path, CASES["poisson"].build(())) as logger:
        logger.log(0, [0] * 30 + [20] * 10)
    first, second = coloured(read(tmp_path), 2)
    assert first / second == pytest.approx(3, rel=0.15)


def test_without_matplotlib_there_is_no_picture(tmp_path, monkeypatch):
    monkeypatch.setitem(sys.modules, "matplotlib", None)
    dh.fit(started(X), X, log_dir=tmp_path)
    tags = read(tmp_path).Tags()
    assert "components/effective" in tags["scalars"] and not tags["images"]


def test_an_engine_logs_what_fit_does_and_goes_on_from_its_state(tmp_path):
    result = dh.fit(bounded(), X, scheduler="adaptive", log_dir=tmp_path / "fit")
    first, second = (dh.DHEM(bounded(), X, log_dir=tmp_path / "own") for _ in range(2))
    for _ in range(5):
        first.step()
    assert pickle.loads(pickle.dumps(first)).step() == result.history[5]
    second.load_state_dict(first.state_dict())
    while not second.done:
        second.step()
    wanted, events = read(tmp_path / "fit"), read(tmp_path / "own")
    assert sorted(events.Tags()["scalars"]) == sorted(wanted.Tags()["scalars"])
    for tag in ("likelihood/per_row", "likelihood/gain", "homotopy/r", "components/effective"):
        assert curve(events, tag) == pytest.approx(curve(wanted, tag), abs=1e-5)
    assert events.Images("components/picture")[-1].step == len(result.history) - 1


def test_a_stream_logs_each_batch_and_is_not_changed_by_it(tmp_path):
    logged, plain = (dh.OnlineDHEM(bounded(), 120, log_dir=path) for path in (tmp_path, None))
    steps = [logged.step(batch) for batch in X.split(30)]
    assert steps == [plain.step(batch) for batch in X.split(30)]
    assert_same(logged.model, plain.model, 0)
    copy.deepcopy(logged).step(X)
    events = read(tmp_path)
    wanted = dict(enumerate(step.log_likelihood / 30 for step in steps))
    assert curve(events, "likelihood/per_row") == pytest.approx(wanted)
    assert events.Images("components/picture")


@on_stand_in
def test_every_logger_works_on_a_device_without_float64(gpu, tmp_path):
    x, models = X.float().to(gpu), [bounded().float().to(gpu) for _ in range(4)]
    with stand_in().without_float64():
        dh.fit(models[0], x, scheduler="barrier", tol=0, max_steps=1, log_dir=tmp_path / "fit")
        dh.DHEM(models[1], x, log_dir=tmp_path / "engine").step()
        dh.OnlineDHEM(models[2], 120, log_dir=tmp_path / "stream").step(x)
        dh.TensorBoardLogger(tmp_path / "own", models[3]).log(0, x)
    for name, model in zip(["fit", "engine", "stream", "own"], models, strict=True):
        events, wanted = read(tmp_path / name), model.cpu().log_prob(X).mean().item()
        assert curve(events, "likelihood/per_row") == pytest.approx({0: wanted}, 1e-4), name
        assert coloured(events, 3).min() > 20


@pytest.mark.parametrize(
    "make",
    [
        lambda: dh.TensorBoardLogger(None, bounded()),
        lambda: dh.DHEM(bounded(), X, log_dir=3),
        lambda: dh.OnlineDHEM(bounded(), 10, log_dir=3),
    ],
)
def test_a_log_dir_of_another_kind_is_refused(make):
    with pytest.raises(TypeError, match="log_dir"):
        make()
