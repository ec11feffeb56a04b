"""Each line in the manual's table of what users want fits a model, and then holds."""

import re

import pytest

import torchdhem as dh
from tests.support import CASES, ROOT

PAGE = (ROOT / "docs" / "constraints.md").read_text("utf-8")
TABLE = PAGE.partition("| You want")[2].partition("\n\n")[0]
FAMILIES = {"rates": "poisson", "coef": "experts"}


@pytest.mark.parametrize("line", re.findall(r"`(.*?)`", TABLE))
def test_a_line_of_the_table(line):
    case = CASES[next((family for name, family in FAMILIES.items() if name in line), "full")]
    model = case.build([eval(line, vars(dh.constraints) | {"k": 2})])
    assert dh.fit(model, case.data(100), init="current", scheduler="barrier", max_steps=3).feasible
