"""The manual's measured tables. Each stands between two markers, and the command that measures it rewrites it."""

import re
from pathlib import Path

from aislam.data.storage import atomic

DOCS = Path(__file__).parents[1] / "docs"


def _marked(name):
    """Matches what stands between a table's two markers."""
    return re.compile(rf"(?<=<!-- table: {re.escape(name)} -->\n)(?:(?!<!--).)*(?=<!-- end of table -->)", re.DOTALL)


def page_of(name, docs):
    """The one page that has the table's markers."""
    pages = [page for page in sorted(docs.glob("*.md")) for _ in _marked(name).finditer(page.read_text("utf-8"))]
    if len(pages) != 1:
        markers = f"<!-- table: {name} --> and <!-- end of table -->"
        raise ValueError(f"the pages in {docs} must have the lines {markers} once, not {len(pages)} times")
    return pages[0]


def publish(name, lines, docs):
    """Prints a table's lines as they come, and then puts them into their page in `docs`, unless that is None."""
    page = page_of(name, docs) if docs else None
    print(f"\n{name}\n")
    text = ""
    for line in lines:
        print(line, flush=True)
        text += f"{line}\n"
    if page:
        before, after = _marked(name).split(page.read_text("utf-8"))
        with atomic(page) as draft:
            draft.write_text(f"{before}\n{text}\n{after}", "utf-8")
