"""Each example runs as a script, and prints the truth that it simulated or the gain it claims."""

import os
import re
import runpy
import socket
import subprocess
import sys
from pathlib import Path

import pytest
import torch

from tests.support import ROOT

pytestmark = pytest.mark.filterwarnings("error::torchdhem.FitWarning")


@pytest.fixture
def run(capsys, monkeypatch):
    def printed_by(script, *flags):
        monkeypatch.setattr(sys, "argv", [script, *flags])
        with torch.random.fork_rng(devices=[]):
            runpy.run_path(str(ROOT / script), run_name="__main__")
        return capsys.readouterr().out

    return printed_by


def numbers(printed, label):
    """Those after the label, on the lines that begin with it."""
    lines = re.findall(rf"^ *{re.escape(label)}(.*)", printed, re.MULTILINE)
    assert lines, f"no line begins with {label!r} in:\n{printed}"
    return [float(number) for number in re.findall(r"-?\d+\.?\d*", " ".join(lines))]


def test_a_mixture_density_network_beats_a_single_gaussian(run):
    pytest.importorskip("lightning")
    printed = run("examples/mixture_density_network.py", "--steps", "400")
    assert numbers(printed, "mixture of 8")[0] > numbers(printed, "single Gaussian")[0] + 0.05


def test_mixture_of_experts(run):
    printed = run("examples/mixture_of_experts.py")
    assert printed.startswith("converged") and "GreaterThan('noise', 0.05)" in printed
    experts = numbers(printed, "expert:")
    assert experts == pytest.approx([-1, -1, 0.05, 2, 1, 0.3], abs=0.06)
    assert experts[2] == 0.05
    assert numbers(printed, "rows given")[0] > 97


def test_a_density_of_features_notices_strangers_better_than_confidence(run):
    if not Path("/usr/share/datasets/fashion-mnist").is_dir():
        pytest.skip("Debian's package dataset-fashion-mnist is not installed")
    flags = ["--steps", "40", "--rows", "2000", "--components", "4"]
    printed = run("examples/out_of_distribution.py", *flags)
    ours, baseline = numbers(printed, "mixture"), numbers(printed, "softmax confidence")
    assert all(a > b for a, b in zip(ours, baseline, strict=True)) and ours[-1] > 0.9


@pytest.mark.slow
def test_cluster_sizes_keep_a_networks_clusters_in_use_where_a_bound_on_weights_does_not(run):
    printed = run("examples/vade.py", "--steps", "300")
    assert numbers(printed, "bound on weights")[0] < 0.02
    least, most, _ = numbers(printed, "ClusterSizes")
    assert 0.05 < least < most < 0.15


def test_bathtub(run):
    printed = run("examples/bathtub.py")
    for name, truth in {
        "weights[0]": 0.1,
        "shapes[0]": 0.7,
        "shapes[2]": 5,
        "scales[2]": 80,
    }.items():
        estimate, error, *_ = numbers(printed, name)
        assert abs(estimate - truth) < 3 * error < 0.3 * truth
    for name in ("hazard in month 30", "hazard in month 90", "share that lasts 5 years"):
        fitted, truth = numbers(printed, name)
        assert fitted == pytest.approx(truth, rel=0.1)


def test_claims(run):
    printed = run("examples/claims.py")
    for name in ("base rate", "young driver", "city", "engine power"):
        truth, _, low, high = numbers(printed, name)
        assert 0.85 * truth < low < truth < high < 1.15 * truth
    fitted, truth = numbers(printed, "customers who never claim")
    assert fitted == pytest.approx(truth, abs=2)


def test_skill_diagnosis(run):
    printed = run("examples/skill_diagnosis.py")
    for name in ("mean slip", "mean guess"):
        fitted, truth = numbers(printed, name)
        assert fitted == pytest.approx(truth, abs=0.02)
    for name in ("add", "multiply", "simplify"):
        mastered, truth, right = numbers(printed, name)
        assert mastered == pytest.approx(truth, abs=3) and right > 92


def test_the_demo(run, tmp_path):
    printed = run("examples/iris.py", "--log-dir", str(tmp_path))
    assert "converged" in printed and f"tensorboard --logdir {tmp_path}" in printed
    assert numbers(printed, "Adjusted Rand index against the species")[0] > 0.8
    assert list(tmp_path.glob("*/events.*"))


def test_distributed():
    with socket.create_server(("127.0.0.1", 0)) as free:
        port = free.getsockname()[1]
    launcher = [sys.executable, "-m", "torch.distributed.run", "--nproc-per-node=2"]
    address = ["--master-addr=127.0.0.1", f"--master-port={port}"]
    env = os.environ | {"GLOO_SOCKET_IFNAME": "lo0" if sys.platform == "darwin" else "lo"}
    command = [*launcher, *address, ROOT / "examples" / "distributed.py"]
    printed = subprocess.check_output(command, env=env, text=True, timeout=300)
    assert numbers(printed, "found a cluster at") == pytest.approx([0, 0, 6, 0, 12, 6], abs=0.06)
    assert printed.count("30,000 rows") == 1
