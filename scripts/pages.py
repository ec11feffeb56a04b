"""Markdown tables, and putting fresh ones between the markers of a page."""

import re
from pathlib import Path

DOCS = Path(__file__).resolve().parents[1] / "docs"


def markdown(header: list[str], rows: list[list[str]]) -> str:
    lines = [header, ["---"] + ["--:"] * (len(header) - 1), *rows]
    return "\n".join(f"| {' | '.join(cells)} |" for cells in lines)


def rewrite_block(page: Path, name: str, text: str) -> None:
    """Replace what lies between <!-- name --> and <!-- /name -->.

    Raises:
        ValueError: if the page does not have exactly one such block. It is then unchanged.
    """
    first, last = f"<!-- {name} -->", f"<!-- /{name} -->"
    block = re.compile(f"{re.escape(first)}.*?{re.escape(last)}", re.DOTALL)
    new, found = block.subn(lambda _: f"{first}\n{text}\n{last}", page.read_text(encoding="utf-8"))
    if found != 1:
        raise ValueError(f"{page} must have one block from {first} to {last}; it has {found}")
    page.write_text(new, encoding="utf-8")
