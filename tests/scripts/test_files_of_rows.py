"""A user's file gives the same numbers however it was saved, or the cause is named."""

import argparse
import sys

import numpy as np
import pytest

from tests.support import ROOT

sys.path.append(str(ROOT / "scripts"))

from benchmarks import sparse  # noqa: E402
from paper.times_file import read_times  # noqa: E402
from rows_file import read_rows  # noqa: E402


@pytest.fixture
def file(tmp_path):
    return tmp_path / "rows.csv"


@pytest.mark.parametrize(
    ("text", "encoding"),
    [
        ("a,b\n1250,0.5\n-7,\n", "utf-8-sig"),
        ("Durée;b\r\n1.250;0,5\r\n;\r\n-7;NA\r\n", "cp1252"),
        ("a\tb\n1\xa0250\t0,5\n\n\u22127\t\n", "utf-16"),
        ('Pumps, by site\n\na,b,\n"1,250",0.5,\n-7,,\n', "ascii"),
        ("sep=|\na|b\n1'250.0|5e-1\n-7|#N/A\n", "ascii"),
        (',"a\n(h)",b\n0,1250,.5\n1,-7,\n', "ascii"),
        ("# a,b\n1250,0.5\n-7,nan\n", "ascii"),
        ("a b\n1250 0.5\n-7 NA\n", "ascii"),
    ],
)
def test_rows_are_read_however_they_were_saved(file, text, encoding):
    file.write_bytes(text.encode(encoding))
    np.testing.assert_array_equal(read_rows(file), [[1250, 0.5], [-7, np.nan]])


@pytest.mark.parametrize(
    "text",
    [
        "hours\n0.5\n1,250\n12,000.25\n",
        "hours\n0,5\n1.250\n12.000,25\n",
        "unit;time\n1;0,5\n2;1 250\n3;12 000,25\n",
    ],
)
def test_thousands_are_told_by_the_other_cells(file, text):
    file.write_text(text)
    assert read_times(file).tolist() == [0.5, 1250, 12000.25]


@pytest.mark.parametrize(
    ("read", "text", "message"),
    [
        (read_times, "1\n2\n3\n4\n", "only row numbers"),
        (read_times, "unit,event\n1,1\n2,1\n3,1\n", "only row numbers"),
        (read_times, "hours\n95\n1.250\n2.300\n", "line 3: .*decimals or thousands"),
        (read_times, "1 250\n2 310\n3 400\n", "columns or thousands"),
        (read_times, "unit,time\na,4\nb,5\nc,7\nTotal,16\n", "line 5 is a 'Total'"),
        (read_rows, "a;b\n1,250;3\n2,300;4\n", "line 2: .*decimals or thousands"),
        (read_rows, "a,b\n1,2\n3,soon\n", "line 3: b must be a number"),
    ],
)
def test_a_doubtful_file_is_refused_with_the_cause(file, read, text, message):
    file.write_text(text)
    with pytest.raises((ValueError, argparse.ArgumentTypeError), match=f"rows.csv: .*{message}"):
        read(file)


def test_the_sparse_study_sets_one_cell_in_a_hundred():
    assert (sparse.matrix(50).toarray() != 0).mean() == 0.01
