"""Links lead somewhere, and the README's figures are those of the pages."""

import re

import pytest

from .pages import DOCS, PAGES, README, anchors, links, prose

FIGURE = re.compile(r"(?<![\d.,])\d[\d.,]*(?: to [\d.,]+)?(?: (?:cm|ms|m|s)\b| of \d+|[%×])")


@pytest.mark.parametrize("page", PAGES, ids=lambda page: page.name)
def test_links_and_anchors_resolve(page):
    for target, anchor in links(prose(page), page):
        assert target.is_file(), f"{page.name} links to {target}"
        assert not anchor or anchors(target).count(anchor) == 1, f"{page.name} links to {target.name}#{anchor}"


def test_the_readme_lists_every_page():
    table = prose(README).partition("## Manual")[2]
    assert sorted(page for page, _ in links(table, README)) == sorted(DOCS.glob("*.md"))


def test_each_figure_of_the_readme_stands_on_a_page_that_it_links_to():
    claims = [" ".join(item.split()) for item in re.findall(r"^- .*(?:\n  .*)*", prose(README), re.MULTILINE)]
    assert sum(len(FIGURE.findall(claim)) for claim in claims) > 10
    for claim in claims:
        on_pages = {figure for page, _ in links(claim, README) for figure in FIGURE.findall(prose(page))}
        assert not set(FIGURE.findall(claim)) - on_pages, claim
