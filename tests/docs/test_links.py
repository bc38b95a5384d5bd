"""Every link, anchor, path and benchmark that the manual names exists."""

import re

import pytest

from tests.conftest import ROOT
from tests.docs.pages import PAGES, name_of, prose_of


def anchors_of(page):
    """As GitHub makes them from the headings."""
    headings = re.findall(r"^#+ (.*)", prose_of(page), re.M)
    return {re.sub(r"[^\w -]", "", each.lower()).replace(" ", "-") for each in headings}


def targets_of(page):
    """Each link's text, file and anchor."""
    for link in re.findall(r"\]\(([^)\s]+)\)", re.sub(r"`[^`\n]*`", "", prose_of(page))):
        if "://" not in link:
            path, _, anchor = link.partition("#")
            yield link, (page.parent / path).resolve() if path else page, anchor


@pytest.mark.parametrize("page", PAGES, ids=name_of)
def test_links_lead_to_files_and_headings_that_exist(page):
    broken = [
        link
        for link, file, anchor in targets_of(page)
        if not file.exists() or (anchor and anchor not in anchors_of(file))
    ]
    assert broken == []


@pytest.mark.parametrize("page", PAGES, ids=name_of)
def test_paths_and_benchmarks_exist(page):
    text = page.read_text()
    paths = re.findall(r"`((?:controller|simulators|tests|deploy|device_profiles|examples)/[\w./-]*)`", text)
    paths += [
        f"tests/benchmarks/{name}.py"
        for name in re.findall(r"(?:bench NAME=|tests\.benchmarks\.)([a-z_]+)", text)
    ]
    assert [path for path in paths if not (ROOT / path).exists()] == []


def test_the_readme_links_to_every_page():
    linked = {file for _, file, _ in targets_of(PAGES[0])}
    assert [name_of(page) for page in PAGES[1:] if page.resolve() not in linked] == []
