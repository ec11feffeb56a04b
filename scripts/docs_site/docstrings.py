"""Griffe extension: an entry of a docstring's section may name several things, as in `a, b: …`."""

import re
from typing import Any

import griffe

SEVERAL = re.compile(r"^    \*{0,2}\w+(?:, \*{0,2}\w+)+(?=:)", re.MULTILINE)


class SharedEntries(griffe.Extension):
    """Joins such names by no-break spaces, since Griffe reads what follows a space as a type."""

    def on_instance(self, *, obj: griffe.Object, **_: Any) -> None:
        if obj.docstring is not None:
            obj.docstring.value = SEVERAL.sub(
                lambda names: names[0].replace(", ", ",\N{NO-BREAK SPACE}"), obj.docstring.value
            )
