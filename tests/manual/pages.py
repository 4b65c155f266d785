"""The manual's pages, and what they hold."""

import re

from ..support import ROOT

README = ROOT / "README.md"
DOCS = ROOT / "docs"
PAGES = [README, *sorted(DOCS.glob("*.md"))]


def prose(page):
    """The page's text without its blocks of code."""
    return re.sub(r"```.*?```", "", page.read_text("utf-8"), flags=re.DOTALL)


def code_spans(text):
    return re.findall(r"`([^`]+)`", text)


def links(text, page):
    """The file and the anchor of each relative link in a text of this page. Either may be left out in the link."""
    without_code = re.sub(r"`[^`]+`", "", text)
    targets = re.findall(r"\]\(([^)\s]+)\)", without_code)
    parts = [target.partition("#") for target in targets if "://" not in target]
    return [((page.parent / name).resolve() if name else page, anchor) for name, _, anchor in parts]


def anchors(page):
    """Of the page's headings, as GitHub makes them."""
    titles = re.findall(r"^#+ (.*)$", prose(page), re.MULTILINE)
    return [re.sub(r"[^\w\- ]", "", title.lower()).replace(" ", "-") for title in titles]
