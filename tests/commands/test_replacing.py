"""A command replaces only what its kind wrote, and a write that fails loses nothing."""

import dataclasses
import errno
import json
import os
import resource
import shutil
from pathlib import Path
from unittest import mock

import numpy as np
import pytest
from matplotlib.figure import Figure
from PIL import Image

import aislam
from aislam.commands.folder import NAMES
from aislam.data.marks import PICTURES, kind_of
from aislam.evaluation.pictures import save_picture

from ..support import fields
from .folders import FEW, RUN, STUDY, after_step, cli, contents, files_of_at_most, refused


def make_own(path):
    """A user's file of the format that the name suggests."""
    path = Path(path)
    path.parent.mkdir(parents=True, exist_ok=True)
    if path.suffix == ".npz":
        np.savez(path, features=np.ones(3))
    elif path.suffix in (".png", ".gif"):
        Image.new("RGB", (640, 480)).save(path)
    else:
        texts = {".json": '{"study": "mine"}', ".csv": "x1,y1,x2,y2\n0,0,1,1\n", ".md": "| Method | Mine |\n"}
        path.write_text(texts.get(path.suffix, "0.0 1.0 2.0 0 0 0 0 1\n"))


@pytest.mark.parametrize("name", NAMES)
def test_a_run_keeps_a_users_file_of_any_of_its_names(here, name):
    for folder in ("new", "done"):
        make_own(f"{folder}/{name}")
        refused(f"{RUN} {folder} --overwrite --animate", f"{folder}/{name} exists", "move it")


@pytest.mark.parametrize("name", ["summary.json", "table.md", "study.png", "runs/los-only-0.npz"])
def test_a_study_keeps_a_users_file_of_any_of_its_names(here, name):
    make_own(f"study/{name}")
    refused(f"{STUDY} study --overwrite", f"study/{name} exists")


@pytest.mark.parametrize(
    ("line", "words"),
    [
        (f"{RUN} done", "use --overwrite"),
        (f"{RUN} stopped", "--resume to go on"),
        (f"{RUN} done --overwrite --load-map done/map.npz", "done/map.npz is an input"),
        (f"{RUN} done --overwrite --load-map soft.npz", "is an input of this command, as soft.npz"),
        (f"{RUN} done --overwrite --load-map hard.npz", "is an input of this command, as hard.npz"),
        (f"{RUN} maps --overwrite", "maps/map.npz exists"),
        ("run data/result.npz --out data --overwrite", "data/result.npz is an input"),
        (f"{RUN} data --overwrite", "aislam's recording, not its result"),
        ("learn a.npz --out done/../a.npz --overwrite", "is an input"),
        ("learn a.npz --out data/result.npz --overwrite", "aislam's recording, not its map"),
        ("simulate --out soft.npz --overwrite", "aislam's map, not its recording"),
        ("simulate --out mine.npz --overwrite", "mine.npz exists, and is no recording"),
        ("simulate --out measured.npz --overwrite", "measured.npz exists, and is no simulated recording"),
        ("simulate --out measured.npz", "Not even --overwrite"),
        ("simulate --out pipe --overwrite", "pipe is a pipe"),
        ("simulate --out done --overwrite", "done is a folder"),
        ("inspect a.npz", "a-profile.png exists"),
        ("inspect a.npz --out done/figure.png --overwrite", "aislam's figure, not its delay profile"),
        ("plot done --out a-profile.png --overwrite", "a-profile.png exists"),
        ("check --report done/summary.json --overwrite", "not its report"),
        (f"{STUDY} done --overwrite", "aislam's run summary, not its study summary"),
        (f"{STUDY} stopped --overwrite", "stopped/checkpoint.npz is of a run"),
    ],
)
def test_what_is_in_the_way_is_named_before_any_work(here, line, words):
    os.symlink("done/map.npz", "soft.npz")
    os.link("done/map.npz", "hard.npz")
    os.mkfifo("pipe")
    for source, copy in (("a.npz", "data/result.npz"), ("done/map.npz", "maps/map.npz")):
        Path(copy).parent.mkdir()
        shutil.copy(source, copy)
    dataclasses.replace(aislam.load_recording("a.npz"), true_features=None).save("measured.npz")
    make_own("mine.npz")
    make_own("a-profile.png")
    refused(line, words)


def test_a_study_replaces_its_reports_but_no_run_does_and_notes_in_its_table_stay(here):
    make_own("study/runs/mine.npz")
    assert cli(f"{STUDY} study")[0] == 0 and cli(f"{STUDY} study --runs 2")[0] == 0
    assert "of 2" in Path("study/table.md").read_text()
    for flag in ("--overwrite", "--resume"):
        refused(f"{RUN} study {flag}", "aislam's study summary, not its run summary")
    with open("study/table.md", "a") as table:
        table.write("\nMy notes.\n")
    refused(f"{STUDY} study --overwrite", "study/table.md exists")


def test_a_run_removes_its_stale_truth_and_leaves_a_users(here, corner):
    np.savez("a.npz", **{name: value for name, value in fields(corner[:3]).items() if "true" not in name})
    make_own("done/animation.gif")
    os.mkdir("elsewhere")
    os.rename("done/track.csv", "elsewhere/kept.csv")
    os.chmod("elsewhere/kept.csv", 0o640)
    os.symlink("../elsewhere/kept.csv", "done/track.csv")
    assert cli(f"{RUN} done --overwrite")[0] == 0
    assert not Path("done/truth.tum").exists() and Image.open("done/animation.gif").size == (640, 480)
    assert Path("done/track.csv").is_symlink() and os.stat("elsewhere/kept.csv").st_mode & 0o777 == 0o640
    assert len(Path("elsewhere/kept.csv").read_text().splitlines()) == 4


@pytest.mark.slow
def test_a_file_that_a_user_adds_during_the_run_stays_and_so_do_the_steps(here):
    with after_step(2, lambda: make_own("new/truth.tum")):
        status, said = cli(f"{RUN} new")
    assert status == 1 and "new/truth.tum exists" in said and np.load("new/checkpoint.npz")["done"] == 8
    os.rename("new/truth.tum", "mine.tum")
    assert cli(f"{RUN} new --resume")[0] == 0
    for name in ("track.csv", "smoothed.csv", "map.npz", "result.npz"):
        assert Path("new", name).read_bytes() == Path("done", name).read_bytes()


def test_a_folder_with_no_list_and_no_marks_is_known_by_its_numbers_and_sizes(here):
    summary = json.loads(Path("done/summary.json").read_text())
    del summary["files"], summary["inputs"]
    Path("done/summary.json").write_text(json.dumps(summary | {"format_version": 1}, sort_keys=True))
    Figure(figsize=(13, 6)).savefig("done/figure.png", dpi=100)
    for name in ("truth.tum", "walls.csv", "map.npz"):
        shutil.copytree("done", f"with-{name}")
        make_own(f"with-{name}/{name}")
        refused(f"{RUN} with-{name} --overwrite", f"{name} exists")
    assert cli(f"{RUN} done --overwrite")[0] == 0


@pytest.mark.parametrize("suffix", [".png", ".pdf", ".svg", ".JPG"])
def test_a_picture_is_known_in_every_format(tmp_path, suffix):
    path = tmp_path / f"a{suffix}"
    for kind in PICTURES:
        save_picture(Figure(), path, kind)
        assert kind_of(path) == kind
    for size in (6.4, 4.8), (13, 6), (11, 4), (6.5, 3.6):
        Figure(figsize=size).savefig(path, dpi=100)
        assert kind_of(path) is None


def test_a_users_picture_of_the_same_name_and_size_stays(here):
    Figure(figsize=(13, 6)).savefig("done/figure.png", dpi=100)
    refused("plot done", "done/figure.png exists")
    Figure(figsize=(11, 4)).savefig("study.png", dpi=100)
    refused("experiment --runs 1 --steps 4 --methods los-only --out .", "study.png exists")
    Figure(figsize=(6.5, 3.6)).savefig("a-profile.png", dpi=100)
    assert kind_of(Path("a-profile.png")) == "delay profile"


def test_a_jpeg_that_is_written_in_part_is_an_error(tmp_path):
    before = resource.getrlimit(resource.RLIMIT_FSIZE)
    resource.setrlimit(resource.RLIMIT_FSIZE, (3000, before[1]))
    try:
        with pytest.raises(OSError, match="a.jpg"):
            save_picture(Figure(), tmp_path / "a.jpg", "figure")
    finally:
        resource.setrlimit(resource.RLIMIT_FSIZE, before)
    assert not list(tmp_path.iterdir())


@pytest.mark.slow
def test_inspect_and_plot_replace_their_own_picture_with_no_flag(here):
    assert [cli(line)[0] for line in ("inspect a.npz", "inspect a.npz", "plot done")] == [0, 0, 0]
    make_own("done/figure.png")
    refused("plot done --overwrite", "done/figure.png exists")


def test_python_writes_over_an_empty_file_and_its_own_kind_through_a_link(here, corner):
    slam = aislam.Slam(corner.radio(), corner.station_positions)
    Path("empty").touch()
    os.symlink("empty", "link")
    for steps in (2, 3):
        corner[:steps].save("link", overwrite=True)
    assert Path("link").is_symlink() and len(aislam.load_recording("empty").times) == 3
    os.truncate("done/map.npz", 1000)
    slam.save_map("done/map.npz", overwrite=True)
    corner[:2].save("n" * 250 + ".npz")

    before = contents()
    with pytest.raises(FileExistsError, match="recording, not its map"):
        slam.save_map("a.npz", overwrite=True)
    with pytest.raises(FileExistsError, match="recording, not its map"):
        aislam.learn_map([corner], "a.npz", overwrite=True)
    with pytest.raises(FileExistsError, match="map, not its recording"):
        corner.save("done/map.npz", overwrite=True)
    assert contents() == before


@pytest.mark.parametrize(
    ("line", "name"),
    [
        ("simulate --steps 3 --out a.npz --overwrite", "a.npz"),
        ("plot done", "done/figure.png"),
        ("inspect a.npz --out a.svg", "a.svg"),
        (f"{RUN} stopped --resume", "stopped/checkpoint.npz"),
        (f"{STUDY} study", "study/runs/los-only-0.npz"),
    ],
)
def test_a_full_disk_names_the_file_and_changes_nothing(here, line, name):
    before = contents()
    with files_of_at_most(2000):
        status, said = cli(line)
    assert status == 1 and f"error: {name}: cannot be written: File too large" in said
    assert contents() == before


def test_an_earlier_result_stays_whole_if_the_last_picture_fails(here):
    before = contents("done")
    with mock.patch("matplotlib.animation.PillowWriter.finish", side_effect=OSError(errno.ENOSPC, "full")):
        status, said = cli(f"{RUN} done --overwrite --animate --seed 1")
    assert status == 1 and "done/animation.gif: cannot be written: No space left" in said
    after = contents("done")
    assert after.pop("done/checkpoint.npz") and after == before


@pytest.mark.slow
def test_a_run_that_dies_among_its_renames_goes_on_and_clears_its_drafts(here):
    replace = os.replace

    def die_at_the_map(source, target):
        if Path(target).name == "map.npz":
            raise KeyboardInterrupt
        replace(source, target)

    names = sorted(os.listdir("done"))
    with mock.patch("os.replace", die_at_the_map), mock.patch("aislam.data.drafts.Drafts.__exit__", return_value=None):
        assert cli(f"{RUN} done --overwrite --seed 1")[0] == 130
    assert any(".part." in name for name in os.listdir("done"))
    assert cli(f"{RUN} done --resume")[0] == 0 and sorted(os.listdir("done")) == names


@pytest.mark.slow
def test_a_nan_among_the_flags_does_not_cost_the_result(here):
    assert cli(f"run a.npz {FEW} --value orientations=[NaN{',-1.5' * 7}] --out new")[0] == 0
    assert json.loads(Path("new/summary.json").read_text())["input"]["values"]["orientations"][:2] == [None, -1.5]
