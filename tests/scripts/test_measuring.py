"""The measuring scripts run, at a size at which their figures mean nothing."""

import argparse
import sys

import numpy as np
import pytest

from tests.support import ROOT, blobs

sys.path.append(str(ROOT / "scripts"))

import check_statistics  # noqa: E402
import compare_search  # noqa: E402
import mutate  # noqa: E402
from benchmarks import libraries, problems, timing, workers  # noqa: E402
from rows_file import read_rows  # noqa: E402


@pytest.mark.filterwarnings("ignore")
@pytest.mark.parametrize("covariance", ["full", "diag"])
def test_the_benchmark_gives_both_libraries_the_same_problem(covariance):
    shape = problems.Shape(2000, 3, 4, covariance)
    problem = problems.rows(shape), problems.start(shape, "float32"), covariance, "cpu"
    ours, theirs = libraries.torchdhem(*problem), libraries.scikit_learn(*problem)
    assert ours(3)() == pytest.approx(theirs(3)(), abs=1e-5) != ours(1)()


def test_a_worker_is_stopped_at_its_memory_cap():
    options = argparse.Namespace(memory_cap=1, threads=1)
    assert 1 < workers.apart(options, timing.peak_megabytes) < 1000
    options.memory_cap = 0.001
    with pytest.raises(workers.WorkerError, match="over 0.001 GB"):
        workers.apart(options, timing.peak_megabytes)


def test_the_search_is_compared_on_a_named_file(tmp_path):
    np.savetxt(tmp_path / "rows.csv", blobs(90, k=2)[0], delimiter=",", header="a,b", comments="")
    table = compare_search.real_data([compare_search.problem(f"{tmp_path}/rows.csv:2")], seeds=2)
    assert "| rows, 2 |" in table and "| 2 of 2 |" in table


@pytest.mark.parametrize(
    "text", ["1,2\n3,4\n", "a;b\n1.250;2\n", "a,b\n1,x\n", ",a\n7,1\n", "a,b\n1,2,3\n", "a,b\n", ""]
)
def test_a_file_that_could_be_misread_is_refused(text, tmp_path):
    (tmp_path / "rows.csv").write_text(text)
    with pytest.raises(argparse.ArgumentTypeError, match="rows.csv"):
        read_rows(str(tmp_path / "rows.csv"))


def test_coverage_has_a_row_for_each_parameter():
    rows = check_statistics.coverage("W", check_statistics.weibull, check_statistics.lifetimes, 3)
    assert [row[0] for row in rows] == ["W: `weights`", "W: `shapes`", "W: `scales`"]
    assert all(float(row[2][:-1]) > 60 for row in rows)


def test_every_mutation_still_finds_its_line():
    for mutation in mutate.MUTATIONS:
        source = (ROOT / "torchdhem" / mutation.file).read_text("utf-8")
        assert source.count(mutation.right) == 1, mutation.name
