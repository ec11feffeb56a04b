"""Putting fresh tables between the markers of a Markdown page."""

import re
from pathlib import Path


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
