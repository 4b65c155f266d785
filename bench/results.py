"""Runs the studies behind the manual's tables, and rewrites those in place: `python -m bench.results --out DIR`.

It resumes, and shards under `torchrun --nproc-per-node 2 -m bench.results -- --out DIR`. The folder keeps its trials
whatever the estimator becomes, so take an empty one after a change.
"""

import argparse
import re
import shutil
from dataclasses import dataclass
from pathlib import Path

from aislam.commands.arguments import build_parser, group
from aislam.data.storage import atomic
from aislam.distributed import ranks
from aislam.evaluation import compare
from aislam.evaluation.methods import built_in_methods
from aislam.evaluation.names import file_name

from .result_tables import ON_REQUEST, TABLES

DOCS = Path(__file__).parents[1] / "docs"
REHEARSAL = "--runs 1 --steps 12 --particles 100 --iterations 2"


@dataclass(frozen=True)
class Studies:
    """Runs what `aislam experiment` would with some flags. Tables that need the same trial find it in the same file.

    Attributes:
        out: holds a folder for each scenario and its conditions.
        docs: holds the pages, or is None if they are to stay as they are.
        last_flags: win over those of every study.
    """

    out: Path
    docs: Path | None
    last_flags: str = ""

    def __call__(self, flags, bound=False, figure=None):
        """The study's summary, with `results` and `by_fault` under the built-in methods' names."""
        words = ["experiment", "--out", str(self.out), "--methods", "learned", *f"{flags} {self.last_flags}".split()]
        asked = build_parser().parse_args(words)
        scenario = asked.scenario or "corner"
        conditions = group(asked, "conditions")
        changes = group(asked, "settings")
        names = {method: _named(method, changes) for method in asked.methods}
        methods = {name: built_in_methods()[method] | changes for method, name in names.items()}
        folder = self.out / file_name(_named(scenario, conditions | ({"steps": asked.steps} if asked.steps else {})))

        extent = {"runs": asked.runs, "seed": asked.seed, "steps": asked.steps}
        summary = compare(methods, scenario, folder, **extent, conditions=conditions, bound=bound).summary
        if figure and self.docs and ranks()[0] == 0:
            shutil.copyfile(folder / "study.png", self.docs / figure)
        for key in ("results", "by_fault"):
            summary[key] = {method: summary[key][name] for method, name in names.items()}
        return summary


def _named(base, changes):
    return ",".join([base, *(f"{name}={value}" for name, value in sorted(changes.items()))])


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


def make_tables(tables, studies):
    """Prints each table as its studies end, and puts it into its page. `tables` has the function of each by name."""
    pages = {name: page_of(name, studies.docs) for name in tables} if studies.docs else {}
    for name, make in tables.items():
        text = "\n".join(make(studies))
        if ranks()[0] != 0:
            continue
        print(f"\n{name}\n\n{text}", flush=True)
        if name in pages:
            before, after = _marked(name).split(pages[name].read_text("utf-8"))
            with atomic(pages[name]) as draft:
                draft.write_text(f"{before}\n{text}\n\n{after}", "utf-8")


def main(argv=None):
    usual = [name for name in TABLES if name not in ON_REQUEST]
    parser = argparse.ArgumentParser(prog="python -m bench.results", description=__doc__)
    choices = f"default: {', '.join(usual)}; on request: {', '.join(ON_REQUEST)}"
    parser.add_argument("tables", nargs="*", metavar="TABLE", help=choices)
    parser.add_argument("--out", type=Path, required=True, help="folder for the trials")
    parser.add_argument("--rehearse", action="store_true", help=f"with {REHEARSAL}, and write no page")
    arguments = parser.parse_args(argv)
    for name in set(arguments.tables).difference(TABLES):
        parser.error(f"unknown table {name!r}; the tables are {', '.join(TABLES)}")
    studies = Studies(arguments.out, None, REHEARSAL) if arguments.rehearse else Studies(arguments.out, DOCS)
    make_tables({name: TABLES[name] for name in arguments.tables or usual}, studies)


if __name__ == "__main__":
    main()
