"""Finds the manual's pages, and the code blocks and prose in each."""

import re
import textwrap
from typing import NamedTuple

from tests.conftest import ROOT

PAGES = [ROOT / "README.md", ROOT / "examples" / "README.md", *sorted((ROOT / "docs").glob("*.md"))]
_FENCE = re.compile(r"^( *)```(\w*)\n(.*?)^\1```$", re.M | re.S)


class Block(NamedTuple):
    """One fenced code block, and its place as `docs/page.md:line`."""

    place: str
    language: str
    text: str


def name_of(page):
    return str(page.relative_to(ROOT))


def blocks_of(page, *languages):
    text = page.read_text()
    return [
        Block(
            f"{name_of(page)}:{text.count(chr(10), 0, match.start()) + 1}",
            match[2],
            textwrap.dedent(match[3]),
        )
        for match in _FENCE.finditer(text)
        if match[2] in languages
    ]


def blocks(*languages):
    return [block for page in PAGES for block in blocks_of(page, *languages)]


def prose_of(page):
    """The page without its code blocks."""
    return _FENCE.sub("", page.read_text())


def first_column(page):
    """Every `name` in the first column of the page's tables."""
    cells = re.findall(r"^\|(.*?)\|", prose_of(page), re.M)
    return {name for cell in cells for name in re.findall(r"`([^`]+)`", cell)}
