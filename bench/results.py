"""Runs the studies behind the manual's tables, and rewrites those in place: `python -m bench.results --out DIR`.

It resumes, and shards under `torchrun --nproc-per-node 2 -m bench.results -- --out DIR`. The folder keeps its trials
whatever the estimator becomes, so take an empty one after a change.
"""

import argparse
import shutil
from dataclasses import dataclass
from pathlib import Path

from aislam.commands.arguments import build_parser, group
from aislam.distributed import ranks
from aislam.evaluation import compare
from aislam.evaluation.methods import built_in_methods
from aislam.evaluation.names import file_name

from .pages import DOCS, page_of, publish
from .result_tables import TABLES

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


def make_tables(tables, studies):
    """Prints each table as its studies end, and puts it into its page. `tables` has the function of each by name."""
    if studies.docs:
        for name in tables:
            page_of(name, studies.docs)  # a missing marker should stop the command before any work
    for name, make in tables.items():
        lines = make(studies)
        if ranks()[0] == 0:
            publish(name, lines, studies.docs)


def main(argv=None):
    parser = argparse.ArgumentParser(prog="python -m bench.results", description=__doc__)
    parser.add_argument("tables", nargs="*", metavar="TABLE", help=f"default: {', '.join(TABLES)}")
    parser.add_argument("--out", type=Path, required=True, help="folder for the trials")
    parser.add_argument("--rehearse", action="store_true", help=f"with {REHEARSAL}, and write no page")
    arguments = parser.parse_args(argv)
    for name in set(arguments.tables).difference(TABLES):
        parser.error(f"unknown table {name!r}; the tables are {', '.join(TABLES)}")
    studies = Studies(arguments.out, None, REHEARSAL) if arguments.rehearse else Studies(arguments.out, DOCS)
    make_tables({name: TABLES[name] for name in arguments.tables or TABLES}, studies)


if __name__ == "__main__":
    main()
