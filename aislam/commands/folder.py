"""Which files in a folder are a run's. A user's own may have the same names.

Tables keep their plain standard form, which has no room for a mark, and a map may as well come from `aislam learn`.
So the summary lists their checksums, and the checkpoint does while a run is under way.
"""

import contextlib
import json
from collections.abc import Collection, Sequence
from pathlib import Path

import numpy as np

from ..data.claims import check_replaceable
from ..data.drafts import Pathlike
from ..data.marks import kind_of
from ..data.storage import interpreting, read_arrays, read_json
from .identity import file_checksum

CHECKPOINT = "checkpoint.npz"
SUMMARY = "summary.json"
RESULT = "result.npz"
MARKED = {
    CHECKPOINT: "checkpoint",
    SUMMARY: "run summary",
    RESULT: "result",
    "figure.png": "figure",
    "animation.gif": "animation",
}
# With the field of a result that each file shows.
LISTED = {
    "track.csv": "positions",
    "track.tum": "positions",
    "smoothed.csv": "smoothed",
    "smoothed.tum": "smoothed",
    "truth.tum": "true_positions",
    "walls.csv": "found_walls",
    "map.npz": "features",
}
NAMES = (*MARKED, *LISTED)


def own_files(folder: Path, wanted: Collection[str], inputs: Sequence[Pathlike]) -> list[str]:
    """The names of the files that runs have left in the folder. Raises if another file has a name that is `wanted`."""
    listed = _listed_checksums(folder)
    has_list = _lists_files(folder)

    def is_listed(path: Path) -> bool:
        return file_checksum(path) in listed or (not has_list and _shows_the_result(path))

    own = []
    for name in NAMES:
        kind, test = (MARKED[name], None) if name in MARKED else ("file of this folder's run", is_listed)
        try:
            if check_replaceable(folder / name, kind, inputs, test):
                own.append(name)
        except OSError:
            if name in wanted:
                raise
    return own


def holds(folder: Path, name: str) -> bool:
    """Whether the folder has a file of this name with the mark that a run gives it."""
    return (folder / name).is_file() and kind_of(folder / name) == MARKED[name]


def _lists_files(folder: Path) -> bool:
    with contextlib.suppress(ValueError):
        return holds(folder, SUMMARY) and "files" in read_json(folder / SUMMARY, "summary")
    return False


def _listed_checksums(folder: Path) -> set[str]:
    """A damaged file lists none."""
    listed: set[str] = set()
    with contextlib.suppress(ValueError), interpreting(folder):
        if holds(folder, SUMMARY):
            listed.update(read_json(folder / SUMMARY, "summary")["files"].values())
    with contextlib.suppress(ValueError), interpreting(folder):
        if holds(folder, CHECKPOINT):
            listed.update(json.loads(str(read_arrays(folder / CHECKPOINT, "checkpoint")["files"])))
    return listed


def _shows_the_result(path: Path) -> bool:
    """Whether a file holds the numbers of the result beside it. That is the test where no summary lists the files."""
    with contextlib.suppress(ValueError), interpreting(path):
        if not holds(path.parent, RESULT):
            return False
        result = read_arrays(path.with_name(RESULT), "result")
        field = result[LISTED[path.name]]
        if path.name == "map.npz":
            return np.array_equal(read_arrays(path, "map")["features"], field)
        rows = field if path.name == "walls.csv" else np.column_stack([result["times"], field])
        starts = {tuple(map(repr, row)) for row in rows[:, :3].tolist()}
        lines = path.read_text(encoding="ascii").splitlines()
        if path.suffix == ".tum":
            return all(tuple(line.split(" ")[:3]) in starts for line in lines)
        return len(lines) == 1 + len(rows) and all(tuple(line.split(",")[:3]) in starts for line in lines[1:])
    return False
