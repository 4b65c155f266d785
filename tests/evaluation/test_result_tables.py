"""The command that writes the manual's tables."""

import pytest
from matplotlib.figure import Figure
from PIL import Image

from aislam.evaluation import study_figure
from aislam.evaluation.pictures import save_picture
from bench.pages import DOCS, page_of
from bench.result_tables import TABLES, learned, length, table
from bench.results import Studies, main, make_tables

PAGE = (
    "Before\n\n<!-- table: one -->\nold\n<!-- end of table -->\n\n<!-- table: two -->\n<!-- end of table -->\nAfter\n"
)


def tiny(flags):
    def make(studies):
        summary = studies(f"--methods los-only --steps 12 --particles 100 {flags}", figure="study.png")
        return table(["Flags"], ["Runs", "RMSE", "GOSPA"], {flags: summary["results"]["los-only"]})

    return make


def test_tables_are_rewritten_in_place_and_share_their_trials(tmp_path, monkeypatch):
    def draw(done, _, path):
        save_picture(Figure(figsize=(len(done), 1)), path, "study figure")

    monkeypatch.setattr(study_figure, "draw_comparison", draw)
    (page := tmp_path / "page.md").write_text(PAGE)
    studies = Studies(tmp_path / "out", tmp_path)
    make_tables({"two": tiny("--runs 1")}, studies)
    assert page.read_text().startswith(PAGE[: PAGE.index("two")]) and "\n| --runs 1 | 1 | " in page.read_text()
    (first,) = studies.out.rglob("*.npz")
    written = first.stat().st_mtime_ns

    tables = {"one": tiny("--runs 2"), "two": tiny("--runs 1 --acceleration 1")}
    make_tables(tables, studies)
    text = page.read_text()
    assert "old" not in text and text.endswith(" cm | |\n\n<!-- end of table -->\nAfter\n")
    assert len(list(studies.out.rglob("*.npz"))) == 3 and first.stat().st_mtime_ns == written
    make_tables(tables, studies)
    assert page.read_text() == text and Image.open(tmp_path / "study.png").size == (100, 100)


def test_a_missing_marker_stops_the_command_before_any_work(tmp_path):
    (tmp_path / "page.md").write_text(PAGE.replace("<!-- end of table -->", "", 1))
    with pytest.raises(ValueError, match="<!-- table: one --> .* not 0 times"):
        make_tables({"two": lambda studies: learned(studies, ""), "one": tiny("")}, Studies(tmp_path / "out", tmp_path))
    assert not (tmp_path / "out").exists()


@pytest.mark.parametrize("name", TABLES)
def test_the_manual_has_a_place_for_each_table(name):
    assert page_of(name, DOCS).name == ("method.md" if name == "ablations" else "results.md")


def test_lengths_have_a_fitting_unit():
    assert [length(own) for own in (None, 0.0554, 0.9999, 2.934, 23.71, 123.4)] == [
        *("", "5.5 cm", "1.00 m", "2.93 m", "23.7 m", "123 m")
    ]


@pytest.mark.slow
def test_every_table_can_be_made(tmp_path, capsys):
    main([*TABLES, "--out", str(tmp_path), "--rehearse"])
    tables = capsys.readouterr().out.split("\n\n")[1::2]
    assert len(tables) == len(TABLES)
    for lines in map(str.splitlines, tables):
        assert len(lines) > 2 and len({line.count("|") for line in lines}) == 1
