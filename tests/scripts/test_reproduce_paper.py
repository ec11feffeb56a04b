"""The script that reproduces the paper: its studies, its cache, its reader and its output."""

import importlib
import subprocess
import sys
from pathlib import Path

import numpy as np
import pytest
import torch
from scipy.optimize import brentq

import torchdhem as dh
from torchdhem.constraints import MeanSeparation

ROOT = Path(__file__).resolve().parents[2]
AARSET = ROOT.parent / "shared" / "data" / "aarset.csv"
sys.path.append(str(ROOT / "scripts"))

from pages import rewrite_block  # noqa: E402
from paper import aarset, command, gaussian, methods, runner, tables, zero_inflated  # noqa: E402
from paper.times_file import read_times  # noqa: E402


@pytest.fixture(autouse=True, scope="module")
def one_thread():
    threads = torch.get_num_threads()
    torch.set_num_threads(1)
    yield
    torch.set_num_threads(threads)


@pytest.fixture
def short_paths(monkeypatch):
    monkeypatch.setattr(methods, "LEVELS", 4)


@pytest.fixture
def docs(tmp_path, monkeypatch):
    """A copy of the page, for --update-docs to write to."""
    directory = tmp_path / "docs"
    (directory / "images").mkdir(parents=True)
    (directory / "paper.md").write_bytes((ROOT / "docs" / "paper.md").read_bytes())
    monkeypatch.setattr(command, "DOCS", directory)
    return directory


def run(out, *arguments):
    return command.main([*map(str, arguments), "--out", str(out), "--jobs", "1"])


def cells(text, name):
    """The first table row with this name."""
    line = next(line for line in text.splitlines() if line.startswith(f"| {name} |"))
    return [cell.strip() for cell in line.split("|")[2:-1]]


# The Gaussian study


def test_gaussian_samples_are_seeded_and_their_starts_feasible():
    x, start = gaussian.draw(0, 1)
    assert np.array_equal(x, gaussian.draw(0, 1)[0])
    assert not np.array_equal(x, gaussian.draw(1, 0)[0])
    draws = [gaussian.draw(0, index) for index in range(100)]
    for _, start in draws:
        model = dh.GaussianMixture(3, 3, constraints=[MeanSeparation(1.0, mode="sum")])
        assert model.assign(**start).barrier().isfinite()
        assert start["weights"].min() >= 0.05
    centre = gaussian.TRUTH["weights"] @ gaussian.TRUTH["means"]
    assert np.vstack([x for x, _ in draws]).mean(0) == pytest.approx(centre, abs=0.06)


def test_gaussian_errors_do_not_depend_on_the_labels():
    estimates = {name: value[[2, 0, 1]] for name, value in gaussian.TRUTH.items()}
    estimates["means"][0] += [0.3, 0, 0.4]
    assert gaussian.errors(estimates) == pytest.approx([0, 0.5 / 3, 0])


def test_a_collapse_is_not_a_success():
    x, start = gaussian.draw(0, 0)
    x[:2] = start["means"][2] = 30
    assert gaussian.run_method("EM", x, start)["errors"] is None


def test_a_component_that_the_barrier_carries_off_is_not_a_success():
    x, start = gaussian.draw(0, 20)  # the second component starts with 0.07 rows
    assert gaussian.run_method("Barrier", x, start)["errors"] is None
    assert gaussian.run_method("EM", x, start)["errors"] is not None


def test_gaussian_study(tmp_path, docs, short_paths, capsys):
    assert run(tmp_path, "gaussian", "--reps", 2, "--update-docs") == 0
    printed = capsys.readouterr().out
    assert printed.removeprefix("## gaussian\n\n").strip() in (docs / "paper.md").read_text("utf-8")
    assert cells(printed, "Adaptive DHEM")[1::2] == ["0.066", "0.589", "1.376", "0.960"]
    records = runner.run_study(gaussian, 0, 2, tmp_path, 1)
    for name in (*methods.METHODS, gaussian.OUR_DEFAULT, gaussian.SKLEARN_DEFAULT):
        a, b = (record[name]["errors"][1] for record in records)
        assert cells(printed, name)[2].startswith(f"{(a + b) / 2:.3f} ± {abs(a - b) / 2:.3f}")
    assert all(record[gaussian.OUR_DEFAULT]["errors"][1] < 0.7 for record in records)


def test_a_method_that_always_collapsed_has_no_mean():
    record = {name: {"errors": [0.1, 0.5, 1.0]} for name in methods.METHODS}
    record |= dict.fromkeys([gaussian.OUR_DEFAULT, gaussian.SKLEARN_DEFAULT], record["EM"])
    table = tables.gaussian_table([record | {"EM": {"errors": None}}] * 2)
    assert cells(table, "EM")[::2] == ["–", "–", "–", "0.000 ± 0.306 †"]


# The zero-inflated study


def test_zero_inflated_methods_reach_the_maximum_once_uncapped(short_paths):
    positives, total = 27, 33
    rate = brentq(lambda rate: rate / -np.expm1(-rate) - total / positives, 0.01, 5)
    best = [1 - total / rate / 10_000 - 0.99, rate - 0.3]
    record = zero_inflated.run_sample(positives, total)
    for name in (*methods.METHODS, zero_inflated.ACCELERATED):
        assert record[name]["converged"]["status"] == "converged"
        assert record[name]["converged"]["errors"] == pytest.approx(best, abs=1e-3)
    assert record[zero_inflated.ACCELERATED]["converged"]["passes"] <= 300
    for name in ("DAEM", "DHEM"):
        assert record[name]["capped"]["errors"] == pytest.approx([-0.431, -0.293], abs=0.06)


def test_samples_with_equal_statistics_have_equal_fits():
    y = zero_inflated.draw(0, 1)
    twin = zero_inflated.counts_with(*zero_inflated.tasks(0, 2)[1])
    assert sorted(y) != sorted(twin)
    ours, theirs = (zero_inflated.run_method("EM", data)["capped"]["errors"] for data in (y, twin))
    assert ours == pytest.approx(theirs, abs=1e-9)


def test_zero_inflated_study(tmp_path, docs, short_paths, capsys):
    assert run(tmp_path, "zero-inflated", "--reps", 2, "--seed", 3, "--update-docs") == 0
    daem = cells(capsys.readouterr().out, "DAEM")
    assert float(daem[2].split()[0]) == pytest.approx(float(daem[3]), abs=0.01)
    assert "over 2 samples" in (docs / "paper.md").read_text("utf-8")
    assert (docs / "images" / "paper_zero_inflated.png").read_bytes().startswith(b"\x89PNG")


# Aarset's bathtub


@pytest.fixture(scope="module")
def times():
    if not AARSET.exists():
        pytest.skip("Aarset's failure times are not distributed with the repository")
    return read_times(AARSET)


@pytest.fixture(scope="module")
def runs(times):
    return aarset.run(times)


def test_aarset_start(times):
    assert aarset.is_published_sample(times)
    assert aarset.new_model().log_prob(times).sum().item() == pytest.approx(-251.52824, abs=1e-5)
    assert aarset.xi_init(times) == pytest.approx(1.03713, abs=1e-5)


BATHTUB = ([0.1267, 0.6178, 0.2555], [1, 1, 78.5699], -209.15875)


@pytest.mark.parametrize(
    ("name", "weights", "shapes", "log_likelihood"),
    [
        ("EM", [0.1254, 0.6191, 0.2555], [1.5562, 1, 78.5737], -208.68804),
        ("DHEM", *BATHTUB),
        ("Adaptive DHEM", *BATHTUB),
        (aarset.SMALL_BARRIER, *BATHTUB),
        (aarset.TEMPERED, [0.2405, 0.5055, 0.2540], [0.566, 1, 78.092], -211.48874),
    ],
)
def test_aarset_rows(runs, name, weights, shapes, log_likelihood):
    result = runs[name].result
    assert result.converged
    assert result.feasible == (name != "EM")
    assert result.model.weights.tolist() == pytest.approx(weights, abs=1e-4)
    assert result.model.shapes.tolist() == pytest.approx(shapes, abs=1e-3)
    assert result.log_likelihood == pytest.approx(log_likelihood, abs=1e-3)


def test_aarset_table(runs, times):
    table = tables.aarset_table(runs, aarset.xi_init(times))
    assert cells(table, "DHEM")[5:9] == ["2.9e-152", "1.000", "78.570", "2.1"]
    assert cells(table, "DHEM")[10] == "-209.159"
    assert "spike" in cells(table, "Barrier")[-1]
    assert "infeasible" in cells(table, "EM")[-1]


def test_aarset_study_on_other_times(tmp_path, docs, short_paths, capsys, monkeypatch):
    monkeypatch.setattr(aarset, "TOLERANCE", 1e-4)
    rng = np.random.default_rng(0)
    file = tmp_path / "times.csv"
    np.savetxt(file, np.r_[rng.weibull(0.7, 15), 30 * rng.weibull(1, 20), 80 * rng.weibull(20, 15)])
    assert run(tmp_path, "aarset", "--aarset", file, "--update-docs") == 2
    assert run(tmp_path, "aarset", "--aarset", file) == 0
    printed = capsys.readouterr()
    assert "are not Aarset's" in printed.err
    assert cells(printed.out, "Adaptive DHEM")[-1] == "converged"
    assert {path.stem for path in tmp_path.glob("*.png")} == {"paper_traces", "paper_hazard"}
    assert not any((docs / "images").iterdir())


# The file of times


@pytest.mark.parametrize(
    ("text", "encoding"),
    [
        ("0.5\n7\n12.25\n7", "ascii"),
        ("0,5\n7\n12,25\n7\n", "ascii"),
        ("hours\n0,5\n7,0\n12,25\n7,0\n", "ascii"),
        ('"0,5"\n"7"\n"12,25"\n"7"\n', "ascii"),
        ("0.5,1\r7,1\r12.25,1\r7,1\r", "ascii"),
        ("time,event\r\n0.5,1\r\n7,1\r\n\r\n12.25,1\r\n7,1\r\n,\r\n", "utf-8-sig"),
        ("time\tevent\r\n0.5\t1\r\n7\t1\r\n12.25\t1\r\n7\t1\r\n", "utf-16"),
        ("time\tevent\n0,5\t1\n7\t1\n12,25\t1\n7\t1\n", "utf-16-be"),
        ("sep=;\nPièce;Durée\na;0,5\nb;7\nc;12,25\nd;7\n", "cp1252"),
        ('"","x"\n"1",0.5\n"2",7\n"3",12.25\n"4",7\n', "ascii"),
        ('Failure times,\n\nload, Time (h)\n9,"0,5"\n3,7\n4,"12,25"\n8,7E+00\n', "ascii"),
    ],
)
def test_times_are_read_as_spreadsheets_save_them(tmp_path, text, encoding):
    file = tmp_path / "times.csv"
    file.write_bytes(text.encode(encoding))
    assert read_times(file).tolist() == [0.5, 7, 12.25, 7]


@pytest.mark.parametrize(
    ("content", "message"),
    [
        (b"", "no numbers"),
        (b"PK\x03\x04\x14\x00\x00\x00", "not a text file"),
        (b"time\n4\nsoon\n9\n", "line 3: .* got 'soon'"),
        (b"NaN\n4\n5\n9\n", "line 1: .* got 'NaN'"),
        (b"time\n4\n0\n9\n", "line 3: a time must be a positive"),
        (b"time;event\n4;1\n5;0\n9;1\n", "line 3: .* every unit to have failed"),
        (b"time,event\n0,5,1\n5,1\n9,1\n", "line 2 has more cells"),
        (b"4,7\n5,3\n9,8\n", "which column"),
        (b'time\n"1,250"\n40\n90\n', "decimals or thousands"),
        (b"time\n4\n4\n", "three different times"),
        (None, "No such file"),
    ],
)
def test_bad_files_are_refused_in_one_line(tmp_path, capsys, content, message):
    file = tmp_path / "times.csv"
    if content is not None:
        file.write_bytes(content)
    with pytest.raises(ValueError, match=message) as refusal:
        read_times(file)
    assert run(tmp_path, "--aarset", file) == 2
    assert capsys.readouterr().err.splitlines() == [f"Error: {refusal.value}"]


# The cache


@pytest.fixture
def toy(tmp_path, monkeypatch):
    """A study whose samples repeat after four."""
    (tmp_path / "toy_study.py").write_text(
        "SCALE = 10\n"
        "def tasks(seed, reps): return [[seed + i % 4] for i in range(reps)]\n"
        "def run_sample(i): return {'value': SCALE * i}\n"
    )
    monkeypatch.syspath_prepend(tmp_path)
    yield importlib.import_module("toy_study")
    del sys.modules["toy_study"]


def values(study, seed, reps, directory, jobs=1):
    return [record["value"] for record in runner.run_study(study, seed, reps, directory, jobs)]


def test_an_interrupted_study_goes_on_from_its_finished_samples(toy, tmp_path):
    calls = []

    def run_sample(i):
        calls.append(i)
        if calls == [0, 1, 2]:
            raise KeyboardInterrupt
        return {"value": 10 * i}

    toy.run_sample = run_sample
    with pytest.raises(KeyboardInterrupt):
        values(toy, 0, 6, tmp_path)
    path = runner.cache_path(toy, 0, tmp_path)
    path.write_bytes(path.read_bytes()[:-4])  # as if killed while writing the second sample
    assert values(toy, 0, 6, tmp_path) == [0, 10, 20, 30, 0, 10]
    assert values(toy, 0, 4, tmp_path) == [0, 10, 20, 30]
    assert calls == [0, 1, 2, 1, 2, 3]


def test_other_settings_and_seeds_have_their_own_cache(toy, tmp_path, monkeypatch):
    assert values(toy, 0, 2, tmp_path) == [0, 10]
    toy.SCALE = 7
    assert values(toy, 0, 2, tmp_path) == [0, 7]
    assert values(toy, 1, 2, tmp_path) == [7, 14]
    monkeypatch.setattr(methods, "LEVELS", 5)
    values(toy, 0, 2, tmp_path)
    assert len(list(tmp_path.glob("*.jsonl"))) == 4


def test_workers_keep_the_order_of_the_samples(toy, tmp_path):
    assert values(toy, 0, 5, tmp_path, jobs=2) == [0, 10, 20, 30, 0]


# The command


def test_script_skips_aarset_without_a_file(tmp_path):
    script = ROOT / "scripts" / "reproduce_paper.py"
    arguments = [sys.executable, script, "aarset", "barrier-path", "--out", "pictures"]
    done = subprocess.run(arguments, cwd=tmp_path, capture_output=True, text=True, check=True)
    assert "Skipping aarset: it needs --aarset FILE" in done.stderr
    assert (tmp_path / "pictures" / "paper_barrier_path.png").exists()


@pytest.mark.parametrize("arguments", [["weibull"], ["--reps", 0], ["--seed", -1]])
def test_bad_options_are_refused(tmp_path, capsys, arguments):
    assert run(tmp_path, *arguments) == 2
    assert arguments[0] in capsys.readouterr().err


def test_only_the_named_block_is_rewritten(tmp_path):
    page = tmp_path / "page.md"
    page.write_text("a\n<!-- x -->\nold\n<!-- /x -->\n<!-- y -->kept<!-- /y -->\n")
    rewrite_block(page, "x", r"new \1")
    assert page.read_text() == "a\n<!-- x -->\nnew \\1\n<!-- /x -->\n<!-- y -->kept<!-- /y -->\n"
    with pytest.raises(ValueError, match="one block"):
        rewrite_block(page, "z", "")
