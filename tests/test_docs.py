"""Every example in the manual runs, its links work, and the source is laid out as it says."""

import ast
import code
import inspect
import re
import textwrap

import matplotlib
import pytest
import torch

from tests.support import ROOT
from torchdhem.engine.step import step

matplotlib.use("Agg")
PAGES = [ROOT / "README.md", *sorted((ROOT / "docs").rglob("*.md"))]


def _name(page):
    return page.relative_to(ROOT).as_posix().removeprefix("docs/")


def _blocks(page, language):
    found = re.findall(rf"^ *```{language}\n(.*?)^ *```", page.read_text("utf-8"), re.M | re.S)
    return list(map(textwrap.dedent, found))


def _without_counters(summary):
    """Rounding on another machine can change these two lines."""
    return re.sub(r"  (steps|KKT).*", "", summary)


@pytest.mark.filterwarnings("error::torchdhem.FitWarning")
@pytest.mark.parametrize("page", [p for p in PAGES if _blocks(p, "python")], ids=_name)
def test_the_examples_run(page, tmp_path, monkeypatch, capsys):
    monkeypatch.chdir(tmp_path)
    namespace = {"__name__": "example"}
    with torch.random.fork_rng(devices=[]):
        for block in _blocks(page, "python"):
            exec(compile(block, page.name, "exec"), namespace)
    if page.name == "README.md":
        (shown,) = _blocks(page, "text")
        assert _without_counters(capsys.readouterr().out) == _without_counters(shown)


@pytest.mark.parametrize("page", [p for p in PAGES if "tutorials" in p.parts], ids=_name)
def test_a_tutorial_can_be_pasted_at_the_prompt(page):
    statement = []
    for line in "\n".join(_blocks(page, "python")).split("\n"):
        statement.append(line)
        if code.compile_command("\n".join(statement)):  # which raises where the prompt would
            statement = []
    assert not statement


@pytest.mark.parametrize("page", PAGES, ids=_name)
def test_links_and_commands_lead_somewhere(page):
    text = page.read_text("utf-8")
    for path, anchor in re.findall(r"\]\((?!https?:)([^)#]*)#?([^)]*)\)", text):
        target = page.parent / (path or page.name)
        assert target.exists(), path
        if anchor.startswith("torchdhem."):  # an entry of the reference: the site's build checks it
            continue
        headings = re.findall(r"^#+ (.*)", target.read_text("utf-8"), re.M) if anchor else [""]
        assert anchor in [re.sub(r"[^\w -]", "", h).lower().replace(" ", "-") for h in headings]
    for path in re.findall(r"\b(?:scripts|examples)/\w+(?:\.py)?", text):
        assert (ROOT / path).exists(), path


def test_the_architecture_page_shows_the_real_step():
    (shown,) = _blocks(ROOT / "docs" / "architecture.md", "py")
    assert shown == inspect.getsource(step)


def test_imports_point_down_the_table():
    section = (ROOT / "docs" / "architecture.md").read_text("utf-8").partition("## Layers")[2]
    table = re.findall(r"^\| (`.*?) \|", section, re.M)
    layers = [re.findall(r"`(\w+)(?:/|\.py)`", row) for row in table]
    depth = {name: i for i, names in reversed(list(enumerate(layers))) for name in names}
    for path in (ROOT / "torchdhem").rglob("*.py"):
        layer = path.relative_to(ROOT / "torchdhem").parts[0].removesuffix(".py")
        for node in ast.walk(ast.parse(path.read_text("utf-8"))) if layer in depth else ():
            if isinstance(node, ast.ImportFrom) and node.module.startswith("torchdhem."):
                _, imported, *rest = node.module.split(".")
                assert depth[imported] >= depth[layer], (path, node.module)
                if layer == "engine" and imported == "models":
                    assert rest[0] in (
                        "base",
                        "parts",
                        "evaluation",
                        "exact",
                        "offsets",
                        "pairs",
                    ), (
                        path,
                        node.module,
                    )
        assert layer in depth or layer == "__init__"
