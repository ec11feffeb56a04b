"""The shell scripts, copied beside an interpreter that installs nothing and notes its arguments."""

import os
import shutil
import subprocess

import pytest

from tests.support import ROOT

PYTHON = """#!/usr/bin/env bash
{ printf '<%s>' "$@"; echo; } >> calls
if [ "${2:-}" = venv ]; then
    mkdir -p .venv/bin
    for tool in python ruff mypy; do cp "$0" ".venv/bin/$tool"; done
fi
"""


@pytest.fixture
def run(tmp_path):
    for name in ("scripts/setup", "scripts/demo", "scripts/test", ".ci/run", "pyproject.toml"):
        (tmp_path / name).parent.mkdir(exist_ok=True)
        shutil.copy(ROOT / name, tmp_path / name)
    (tmp_path / "python").write_text(PYTHON)
    (tmp_path / "python").chmod(0o755)

    def calls_of(script, *arguments):
        (tmp_path / "calls").write_text("")
        environment = os.environ | {"PYTHON": str(tmp_path / "python")}
        subprocess.run([tmp_path / script, *arguments], env=environment, check=True)
        return (tmp_path / "calls").read_text()

    return calls_of


def test_the_demo_installs_little_and_the_tests_add_the_rest(run, tmp_path):
    first = run("scripts/demo")
    assert "<.[sklearn]>" in first and "[dev]" not in first
    assert run("scripts/demo") == "<examples/iris.py>\n"
    assert "<.[dev]>" in run("scripts/test")
    assert "<pip>" not in run("scripts/demo") + run("scripts/test") + run("scripts/setup")
    (tmp_path / "pyproject.toml").write_text("changed")
    assert "<.[dev]>" in run("scripts/setup")


def test_the_slow_tests_run_when_asked_for_and_in_ci(run):
    assert run("scripts/test").endswith("<worksteal>\n")
    assert run("scripts/test", "-k", "a or b", "--all").endswith("<-k><a or b><-m><>\n")
    assert run("scripts/test", "-m", "") == run(".ci/run")
