import itertools

import pytest
import torch
from torch._subclasses.fake_tensor import FakeTensorMode

from torchdhem import numerics
from torchdhem.numerics import full_precision, readable

CPU, BACKENDS = torch.device("cpu"), torch.backends
LEVELS = (BACKENDS, BACKENDS.cudnn, BACKENDS.cuda.matmul, getattr(BACKENDS.mkldnn, "matmul", None))
has_levels = pytest.mark.skipif(not hasattr(BACKENDS, "fp32_precision"), reason="torch before 2.9")


def _set(values):
    for level, value in zip(LEVELS, values, strict=False):
        level.fp32_precision = value


@pytest.fixture
def default_precision():
    yield
    torch.set_float32_matmul_precision("highest")
    if hasattr(BACKENDS, "fp32_precision"):
        _set(["none"] * 4)


def _behaviour():
    """What each level shows, now and as the levels above it change."""
    shown = []
    for above in ([], ["ieee", "none"], ["tf32", "none"]):
        _set(above)
        shown.append([level.fp32_precision for level in LEVELS])
    return shown


@has_levels
def test_each_level_of_precision_keeps_its_own_or_its_inherited_setting(default_precision):
    for values in itertools.product(["none", "ieee", "tf32"], repeat=4):
        _set(values)
        wanted = _behaviour()
        _set(values)
        with pytest.raises(KeyError), full_precision(CPU):
            assert "tf32" not in [level.fp32_precision for level in LEVELS[2:]]
            raise KeyError
        assert _behaviour() == wanted, values


@pytest.mark.parametrize("precision", ["highest", "high", "medium"])
def test_the_older_setting_is_left_as_found(precision, default_precision, monkeypatch):
    torch.set_float32_matmul_precision(precision)
    with full_precision(CPU):
        pass
    assert torch.get_float32_matmul_precision() == precision
    monkeypatch.setattr(numerics, "_PRODUCTS", ())  # as in a torch that has no other
    with full_precision(CPU):
        assert torch.get_float32_matmul_precision() == "highest"
    assert torch.get_float32_matmul_precision() == precision


def test_only_tensors_with_values_are_readable():
    seen = []
    torch.vmap(lambda row: seen.append(readable(row)) or row)(torch.ones(2, 2))
    with FakeTensorMode():
        seen.append(readable(torch.ones(2)))
    assert seen == [False, False] and not readable(torch.ones(2, device="meta"))
    assert readable(torch.ones(0)) and readable(torch.nn.Parameter(torch.ones(2)))


@pytest.mark.parametrize("precision", ["high", "medium", "flag"])
def test_the_older_flag_can_be_read_at_full_precision(precision, default_precision):
    if precision == "flag":
        BACKENDS.cuda.matmul.allow_tf32 = True
    else:
        torch.set_float32_matmul_precision(precision)
    before = [getattr(level, "fp32_precision", None) for level in LEVELS]
    with full_precision(CPU):
        assert not BACKENDS.cuda.matmul.allow_tf32
        assert torch.get_float32_matmul_precision() == "highest"
    assert BACKENDS.cuda.matmul.allow_tf32
    assert [getattr(level, "fp32_precision", None) for level in LEVELS] == before
