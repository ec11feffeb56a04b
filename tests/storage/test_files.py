import json
import os
import pickle
from pathlib import Path
from unittest import mock

import numpy as np
import pytest
import safetensors.torch
import torch

import torchdhem as dh
from tests.support import CASES, Normals, assert_same, every_case
from torchdhem.constraints import (
    EigenvalueFloor,
    EigenvalueRatio,
    Fixed,
    GreaterThan,
    Inequality,
    Interval,
)
from torchdhem.storage import container
from torchdhem.storage.files import content_of

RELEASED = Path(__file__).parent / "version_1"


@pytest.fixture
def path(tmp_path):
    return tmp_path / "model.safetensors"


@pytest.mark.parametrize("name", json.loads((RELEASED / "expected.json").read_text()))
def test_files_of_format_version_1_still_open(name):
    expected = json.loads((RELEASED / "expected.json").read_text())[name]
    model = dh.load(RELEASED / f"{name}.safetensors")
    assert model.log_prob(expected["data"]).tolist() == pytest.approx(expected["log_prob"], 1e-12)
    assert model.barrier().item() == pytest.approx(expected["barrier"], 1e-9)
    assert [type(c).__name__ for c in model.constraints] == expected["constraints"]


@every_case
def test_a_built_in_model_comes_back_whole(case, path):
    model, data = case.build([case.constraint()]), case.data()
    dh.save(model, path)
    if isinstance(model, Normals) or isinstance(model.constraints[0], Inequality):
        with pytest.raises(ValueError, match=r"your own code.*load\(path, model\)"):
            dh.load(path)
        return
    loaded = dh.load(path)
    assert repr(loaded) == repr(model) and loaded.barrier() == model.barrier()
    assert loaded.log_prob(data).equal(model.log_prob(data))


def test_dtypes_frozen_parameters_and_any_index_come_back(path):
    constraints = [
        Interval("means", [-5, -6], 7.5, index=(np.int64(0), ...)),
        GreaterThan("means", -9, index=(torch.tensor([True, False]), slice(None, None, 2))),
        GreaterThan("weights", 0.1, index=np.array([0, 1])),
        Fixed("covariances", torch.eye(2), index=[1]),
        EigenvalueFloor(0.1),
        EigenvalueRatio(9),
    ]
    model = dh.GaussianMixture(2, 2, floor=1e-3, constraints=constraints).float()
    model.raw_weights.requires_grad_(False)
    dh.save(model, path)
    loaded = dh.load(path)
    assert_same(loaded, model, 0)
    assert loaded.barrier() == model.barrier() and loaded.floor == 1e-3
    assert [raw.requires_grad for raw in loaded.parameters()] == [False, True, True]
    assert dh.load(path, model) is model


@pytest.mark.parametrize(
    ("other", "message"),
    [
        (lambda constraint: Normals(), "constraint Inequality"),
        (lambda constraint: Normals((0.0, 1.0, 2.0), [constraint]), "shape"),
        (lambda constraint: dh.PoissonMixture(2, [constraint]), "holds a Normals"),
    ],
)
def test_nothing_is_dropped_silently(other, message, path):
    constraint = Inequality(lambda model: model.weights, "positive")
    dh.save(Normals((5.0, 6.0), [constraint]), path)
    model = other(constraint)
    with pytest.raises(ValueError, match=message):
        dh.load(path, model)
    assert_same(model, other(constraint), 0)
    assert dh.load(path, Normals(constraints=[constraint])).means.tolist() == [5, 6]


def test_every_truncation_is_called_that(path):
    dh.save(CASES["full"].build(()), path)
    whole = path.read_bytes()
    for size in [0, 3, 8, 9, 100, *range(len(whole) - 130, len(whole), 9)]:
        path.write_bytes(whole[:size])
        with pytest.raises(ValueError, match=f"{path.name} is truncated"):
            dh.load(path)


def test_foreign_damaged_and_later_files(path):
    dh.save(CASES["full"].build(()), path)
    whole = path.read_bytes()
    for data, message in [
        (b"time,event\n1,2\n", "foreign"),
        (b"hello", "foreign"),
        (pickle.dumps({"weights": [1.0] * 9}), "foreign"),
        (safetensors.torch.save({"weight": torch.ones(2)}), "foreign"),
        (whole[:-1] + bytes([whole[-1] ^ 1]), "damaged"),
        (whole.replace(b'"version":"1"', b'"version":"2"'), "later format"),
    ]:
        path.write_bytes(data)
        with pytest.raises(ValueError, match=f"{path.name}.*{message}"):
            dh.load(path)


def test_a_failed_save_leaves_the_old_file_and_nothing_else(path):
    dh.save(dh.PoissonMixture(1), path)
    with mock.patch.object(os, "fsync", side_effect=OSError("disk full")), pytest.raises(OSError):
        dh.save(dh.PoissonMixture(2), path)
    assert dh.load(path).n_components == 1 and list(path.parent.iterdir()) == [path]


@pytest.mark.parametrize(
    ("name", "claim"),
    [
        ("full", {"n_components": 500_000}),
        ("tied", {"n_features": 20_000}),
        ("latent-class", {"n_levels": [2, 2, 2, 10**7]}),
        ("dina", {"q_matrix": [[1] * 16] * 9}),
        ("regression", {"n_zero_features": 10**8}),
        ("gamma", {"rate": torch.empty(10**7, 0)}),
    ],
)
def test_settings_that_claim_more_than_is_stored_build_nothing(name, claim, path):
    content = content_of(CASES[name].build(()))
    content["model"]["settings"] |= claim
    container.write(path, content)
    with mock.patch("torchdhem.storage.files.build") as build:
        with pytest.raises(ValueError, match=f"{path.name}.*claim.*shapes"):
            dh.load(path)
        build.assert_not_called()


def test_names_are_an_optional_key(path):
    model = dh.GaussianMixture(2, 2)
    dh.save(model, path)
    assert set(container.read(path)) == {"model", "state", "frozen"}
    model.feature_names = ["a", "b"]
    dh.save(model, path)
    assert dh.load(path, dh.GaussianMixture(2, 2)).feature_names == ["a", "b"]
    container.write(path, content_of(model) | {"names": 3})
    with pytest.raises(ValueError, match="names cannot be read"):
        dh.load(path)


@pytest.mark.parametrize("k", [1, 2])
@pytest.mark.parametrize(
    "build",
    [
        lambda k: dh.RegressionMixture(k, 1, n_gate_features=50),
        lambda k: dh.ZeroInflatedPoissonRegression(k, 50),
        lambda k: dh.FactorMixture(k, 50, 49),
        lambda k: dh.MixtureDensity(50, k, 9, "tied"),
        lambda k: dh.LatentClass(k, [2, 50]),
        lambda k: dh.GaussianMixture(k, 50, "EII"),
    ],
)
def test_a_lopsided_model_is_not_taken_for_a_damaged_one(build, k, tmp_path):
    dh.save(model := build(k), tmp_path / "model")
    assert_same(dh.load(tmp_path / "model"), model)
