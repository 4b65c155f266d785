"""docs/architecture.md against the package."""

import re

from aislam.data.storage import VERSIONS

from ..support import ROOT
from .pages import DOCS, code_spans, prose

TEXT = prose(DOCS / "architecture.md")


def test_it_names_each_part_of_the_package():
    parts = [path for path in (ROOT / "aislam").glob("[a-z]*") if path.suffix == ".py" or path.is_dir()]
    assert {path.name + "/" * path.is_dir() for path in parts} <= set(code_spans(TEXT))


def test_each_file_that_it_names_exists():
    folders = [ROOT / name for name in ("aislam", "csrc", "tests")]
    paths = folders + [path for folder in folders for path in folder.rglob("*")]
    for name in re.findall(r"`([a-z_0-9/]+(?:\.py|\.h|/))`", TEXT):
        assert any(path.match(name) for path in paths), name


def test_it_gives_the_version_of_each_format():
    for kind, version in VERSIONS.items():
        (cells,) = re.findall(rf"^\| {kind.capitalize()} (\|.*)$", TEXT.partition("## Stored formats")[2], re.MULTILINE)
        assert 1 + len(cells.strip("| ").split("|")) == version, kind
