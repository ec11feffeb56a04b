"""MkDocs hook: files from outside docs/ as pages, and links that lead to them.

Links are written for a git host. A file that one leads to becomes a page that shows its source.
"""

import posixpath
import re
from pathlib import Path

from mkdocs.config.defaults import MkDocsConfig
from mkdocs.structure.files import File, Files
from mkdocs.structure.pages import Page

NAMED = {"README.md": "index.md", "CHANGELOG.md": "changelog.md", "LICENSE": "license.md"}
LANGUAGES = {".py": "python", ".toml": "toml", ".yml": "yaml", ".json": "json", "": "sh"}
# Code is matched too, so that what looks like a link inside it is passed over.
LINK = re.compile(
    r"(?P<ticks>`+).*?(?P=ticks)|(?<=\]\()(?P<path>[\w.][^\s():#]*)(?=[#)])", re.DOTALL
)


def _root(config: MkDocsConfig) -> Path:
    return Path(config.config_file_path).parent


def _examples(root: Path) -> list[str]:
    return sorted(f"examples/{path.name}" for path in root.glob("examples/*.py"))


def _in_site(path: str) -> str:
    """Where a file of the repository is among the site's sources."""
    if path.startswith("docs/"):
        return path.removeprefix("docs/")
    return NAMED.get(path, f"source/{path}.md")


def _target(uri: str, link: str) -> str:
    """The path in the repository that a link on a page leads to."""
    folder = "" if uri in NAMED.values() else posixpath.dirname(f"docs/{uri}")
    return posixpath.normpath(posixpath.join(folder, link))


def _page(root: Path, path: str, config: MkDocsConfig) -> File:
    text = (root / path).read_text("utf-8")
    if path == "LICENSE":
        text = f"# Licence\n\n{text}"
    elif path not in NAMED:
        language = LANGUAGES.get(Path(path).suffix, "text")
        text = f"# {path}\n\n`````{language}\n{text.rstrip()}\n`````\n"
    return File.generated(config, _in_site(path), content=text)


def on_config(config: MkDocsConfig) -> None:
    for section in config.nav:
        if isinstance(section, dict) and "Examples" in section:
            paths = _examples(_root(config))
            section["Examples"] = [{Path(path).name: _in_site(path)} for path in paths]


def on_files(files: Files, config: MkDocsConfig) -> None:
    root = _root(config)
    for path in NAMED:
        files.append(_page(root, path, config))
    linked = {
        _target(file.src_uri, match["path"])
        for file in files.documentation_pages()
        for match in LINK.finditer(file.content_string)
        if match["path"]
    }
    for path in sorted({*linked, *_examples(root)} - NAMED.keys()):
        if not path.startswith(("docs/", "../")) and (root / path).is_file():
            files.append(_page(root, path, config))


def on_page_markdown(markdown: str, page: Page, config: MkDocsConfig, files: Files) -> str:
    uri = page.file.src_uri

    def relink(match: re.Match[str]) -> str:
        if not match["path"]:
            return match[0]
        target = _in_site(_target(uri, match["path"]))
        return posixpath.relpath(target, posixpath.dirname(uri) or ".")

    return markdown if uri.startswith("source/") else LINK.sub(relink, markdown)
