"""MkDocs hook: `$…$` and `$$…$$` become MathML, which a browser draws with no script."""

import html
import re
from typing import Any

from latex2mathml.converter import convert
from mkdocs.plugins import get_plugin_logger
from mkdocs.structure.pages import Page

log = get_plugin_logger("formulas")

MARKED = re.compile(r'<(span|div) class="arithmatex">\\[(\[](.*?)\\[)\]]</\1>', re.DOTALL)
# MathML leaves no room between the name of a function and an argument without brackets.
FUNCTION = re.compile(r'<m[io]>(log|exp|max|min)</m[io]>(?!<mo stretchy="false">)')


def on_page_content(content: str, page: Page, **_: Any) -> str:
    def draw(match: re.Match[str]) -> str:
        tag, latex = match[1], html.unescape(match[2]).strip()
        try:
            mathml = convert(latex, display="block" if tag == "div" else "inline")
        except Exception:  # latex2mathml's errors have no common base
            mathml = None
        if mathml is None or "\\" in mathml:  # it passes an unknown command through as text
            log.warning(f"{page.file.src_uri} has a formula that cannot be drawn: {latex}")
            return match[0]
        mathml = FUNCTION.sub(r'<mo lspace="0.17em" rspace="0.17em">\1</mo>', mathml)
        return f'<{tag} class="arithmatex">{mathml}</{tag}>'

    return MARKED.sub(draw, content)
