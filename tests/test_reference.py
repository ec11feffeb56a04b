"""Every public name is documented in full, and the site builds only when nothing is amiss."""

import ast
import dataclasses
import doctest
import inspect
import json
import pkgutil
import re
import shutil
import subprocess
import sys
import textwrap

import pytest
import yaml

import torchdhem as dh
import torchdhem.plot
import torchdhem.sklearn
from tests.support import ROOT

MODULES = [dh, dh.constraints, dh.plot, dh.sklearn]
PUBLIC = {f"{m.__name__}.{name}": getattr(m, name) for m in MODULES for name in m.__all__}
CALLABLE = [name for name, thing in PUBLIC.items() if not inspect.ismodule(thing)]


def _entries():
    """For each `::: name` of the reference, the members that it lists."""
    text = "\n".join(page.read_text("utf-8") for page in ROOT.glob("docs/reference/*.md"))
    found = re.findall(r"^::: (\S+)\n((?:    .*\n)*)", text, re.M)
    return {
        name: (yaml.safe_load(below) or {}).get("options", {}).get("members", [])
        for name, below in found
    }


ENTRIES = _entries()
MEMBERS = [f"{name}.{member}" for name, members in ENTRIES.items() for member in members]


def _own_docstring(thing):
    """From the source, since a class can inherit one and a dataclass makes one up."""
    thing = thing.fget if isinstance(thing, property) else thing
    if inspect.ismodule(thing) or inspect.isfunction(thing):
        return inspect.cleandoc(thing.__doc__ or "")
    return ast.get_docstring(ast.parse(textwrap.dedent(inspect.getsource(thing))).body[0]) or ""


def _section(thing, title):
    found = re.search(rf"^{title}:\n((?:    .*\n|\n)*)", _own_docstring(thing) + "\n", re.M)
    return found[1] if found else ""


def _named_under(thing, title):
    entries = re.findall(r"^    ([\w*, ]+?)(?: \(.*?\))?:", _section(thing, title), re.M)
    return [name.lstrip("*") for e in entries if not e.startswith(" ") for name in e.split(", ")]


def _arguments(thing):
    if (
        thing is dh.Scheduler
        or inspect.isclass(thing)
        and not inspect.isfunction(thing.__init__)
        and not hasattr(thing, "_fields")
    ):
        return []
    return [name for name in inspect.signature(thing).parameters if not name.startswith("_")]


@pytest.mark.parametrize("name", PUBLIC)
def test_a_public_name_has_its_own_docstring_and_an_entry(name):
    assert _own_docstring(PUBLIC[name])
    assert name in ENTRIES


@pytest.mark.parametrize("name", CALLABLE)
def test_its_docstring_names_each_argument_and_no_other(name):
    thing = PUBLIC[name]
    is_record = dataclasses.is_dataclass(thing) or hasattr(thing, "_fields")
    named = _named_under(thing, "Attributes" if is_record else "Args")
    if is_record:
        named = [n for n in named if not isinstance(getattr(thing, n, None), property)]
    assert sorted(named) == sorted(_arguments(thing))


@pytest.mark.parametrize("name", CALLABLE)
def test_its_docstring_has_an_example_that_shows_a_result(name):
    examples = doctest.DocTestParser().get_examples(_section(PUBLIC[name], "Examples"))
    assert any(example.want for example in examples)


@pytest.mark.parametrize("name", MEMBERS)
def test_a_member_in_the_reference_has_a_docstring(name):
    member = pkgutil.resolve_name(name)
    assert _own_docstring(member)
    if not isinstance(member, property):
        assert set(_named_under(member, "Args")) <= set(_arguments(member))


def test_the_reference_shows_the_members_that_releases_must_keep():
    """On their class, or on a base of it."""
    kept = re.findall(
        r'"(torchdhem\.[\w.]+)":', (ROOT / "tests/release/interface.json").read_text()
    )
    shown = {name: ENTRIES.get(name, []) for name in CALLABLE if inspect.isclass(PUBLIC[name])}
    members = [name.rsplit(".", 1) for name in kept if name not in PUBLIC]
    assert members
    for owner, member in members:
        bases = [name for name in shown if PUBLIC[name] in PUBLIC[owner].__mro__]
        assert any(member in shown[base] for base in bases), f"{owner}.{member}"


def _build(root, site):
    command = [sys.executable, "-m", "mkdocs", "build", "--site-dir", str(site)]
    return subprocess.run(command, cwd=root, capture_output=True, text=True)


def test_the_site_builds_and_needs_no_network(tmp_path):
    built = _build(ROOT, tmp_path)
    assert built.returncode == 0, built.stderr

    pages = {
        p.relative_to(tmp_path).as_posix(): p.read_text("utf-8") for p in tmp_path.rglob("*.html")
    }
    for name, page in pages.items():
        assert not re.findall(r'<(?:script|link|img)\b[^>]*"(?:https?:)?//', page), name
    assert "<mfrac>" in pages["method.html"] and "$" not in pages["method.html"]
    assert 'href="license.html"' in pages["index.html"]
    assert 'href="bathtub.py.html"' in pages["source/examples/iris.py.html"]

    index = json.loads((tmp_path / "search/search_index.json").read_text("utf-8"))
    anchors = {entry["location"].partition("#")[2] for entry in index["docs"]}
    assert {name for name in anchors if name.startswith("torchdhem.")} == {*ENTRIES, *MEMBERS}


@pytest.fixture
def project(tmp_path):
    """The real settings and hooks, around a package of one name."""
    shutil.copytree(ROOT / "scripts/docs_site", tmp_path / "scripts/docs_site")
    shutil.copy(ROOT / "mkdocs.yml", tmp_path / "real.yml")
    files = {
        "mkdocs.yml": "INHERIT: real.yml\n"
        "nav: [index.md, changelog.md, license.md, reference/a.md]",
        "README.md": "# Home\n\n[fit](docs/reference/a.md#torchdhem.fit), `[no](link.md)`, $x^2$",
        "CHANGELOG.md": "# Changelog",
        "LICENSE": "",
        "examples/one.py": "print(1)",
        "docs/reference/a.md": "[Home](../../README.md#home), [one](../../examples/one.py)\n\n"
        "::: torchdhem.fit",
        **{f"{m.__name__.replace('.', '/')}/__init__.py": "__all__ = []" for m in MODULES},
        "torchdhem/__init__.py": '__all__ = ["fit"]\ndef fit(a, b):\n    """Fit.\n\n'
        '    Args:\n        a, b: two things.\n    """',
    }
    for path, text in files.items():
        (tmp_path / path).parent.mkdir(parents=True, exist_ok=True)
        (tmp_path / path).write_text(text + "\n", "utf-8")
    return tmp_path


def test_a_sound_project_builds(project):
    built = _build(project, project / "site")
    assert built.returncode == 0, built.stderr
    page = (project / "site/reference/a.html").read_text("utf-8")
    assert 'href="../source/examples/one.py.html"' in page and "a,\N{NO-BREAK SPACE}b" in page
    assert "[no](link.md)" in (project / "site/index.html").read_text("utf-8")


@pytest.mark.parametrize(
    ("path", "text", "complaint"),
    [
        ("CHANGELOG.md", "[gone](examples/gone.py)", "gone.py"),
        ("CHANGELOG.md", "[gone](README.md#gone)", "#gone"),
        ("CHANGELOG.md", r"$\gone x$", "cannot be drawn"),
        ("docs/stray.md", "# Stray", 'not included in the "nav"'),
        ("torchdhem/plot/__init__.py", '__all__ = ["new"]', "torchdhem.plot.new is public"),
    ],
    ids=["link", "anchor", "formula", "nav", "name"],
)
def test_a_fault_fails_the_build(project, path, text, complaint):
    (project / path).write_text(text, "utf-8")
    built = _build(project, project / "site")
    assert built.returncode != 0 and "Aborted with 1 warnings" in built.stdout + built.stderr
    assert complaint in built.stderr
