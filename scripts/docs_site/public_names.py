"""MkDocs hook: every public name must have an entry in the reference."""

import re
from pathlib import Path
from typing import Any

import griffe
from mkdocs.config.defaults import MkDocsConfig
from mkdocs.plugins import get_plugin_logger
from mkdocs.structure.files import Files

log = get_plugin_logger("reference")

MODULES = ("torchdhem", "torchdhem.constraints", "torchdhem.plot", "torchdhem.sklearn")


def _exported(root: Path, module: str) -> list[str]:
    """A module's `__all__`, from its source: importing torch would slow every build."""
    path = root.joinpath(*module.split("."), "__init__.py")
    return [
        f"{module}.{name}" for name in griffe.visit(module, path, path.read_text("utf-8")).exports
    ]


def on_env(_: Any, config: MkDocsConfig, files: Files) -> None:
    pages = [f.page for f in files.documentation_pages() if f.src_uri.startswith("reference/")]
    shown = {name for page in pages for name in re.findall(r'<h\d id="([^"]+)"', page.content)}
    for module in MODULES:
        for name in _exported(Path(config.config_file_path).parent, module):
            if name not in shown:
                log.warning(f"{name} is public, and missing from docs/reference/")
