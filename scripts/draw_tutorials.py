"""Draw docs/images/tutorial_*.png, by running the code of each page in docs/tutorials."""

import argparse
import contextlib
import re
import tempfile
from pathlib import Path

import matplotlib
from pages import DOCS
from PIL import Image

PAGES = {page.stem: page for page in sorted((DOCS / "tutorials").glob("*.md"))}


def draw(page: Path, output: Path) -> None:
    """Run a page in a scratch directory, and keep the picture that it saves, in 256 colours."""
    blocks = re.findall(r"^```python\n(.*?)^```", page.read_text("utf-8"), re.M | re.S)
    namespace = {"__name__": "tutorial"}
    with tempfile.TemporaryDirectory() as scratch, contextlib.chdir(scratch):
        for block in blocks:
            exec(compile(block, page.name, "exec"), namespace)
        namespace.clear()  # closes memmaps, without which Windows cannot remove their files
        with Image.open(f"{page.stem}.png") as picture:
            small = picture.convert("RGB").quantize(256, Image.Quantize.MAXCOVERAGE)
    small.save(output / f"tutorial_{page.stem}.png", optimize=True)


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--only", choices=PAGES, help="one page; by default all")
    parser.add_argument("--output", type=Path, default=DOCS / "images", help="a directory")
    arguments = parser.parse_args()
    matplotlib.use("Agg")
    arguments.output.mkdir(parents=True, exist_ok=True)
    for name in [arguments.only] if arguments.only else PAGES:
        draw(PAGES[name], arguments.output)


if __name__ == "__main__":
    main()
