"""--resume knows its own run from any other, and a damaged file from a whole one."""

import dataclasses
import json
import os
import shutil
import signal
from pathlib import Path

import h5py
import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

import aislam
from aislam.commands.job import Job
from aislam.data.storage import read_arrays
from aislam.tracking import Tracker

from ..support import FIXTURES, fields, quick
from .folders import RUN, STOP, after_step, cli, contents, refused, stop


def change(name, index=...):
    """Moves these entries of a field of a.npz a little."""
    content = dict(np.load("a.npz"))
    content[name][index] *= 1.001
    np.savez("a.npz", **content)


@pytest.mark.parametrize("folder", ["stopped", "done"])
@pytest.mark.parametrize("name", ["z", "times", "orientations", "spectrum", "initial_position"])
def test_a_change_to_one_entry_is_named(here, folder, name):
    change(name, 1)
    refused(f"{RUN} {folder} --resume", f"the recording's {name}", "differs", "--overwrite")


@pytest.mark.parametrize("folder", ["stopped", "done"])
@pytest.mark.parametrize(
    ("flags", "name"),
    [
        ("--seed 3", "seed"),
        ("--animate", "animate"),
        ("--supervised-steps 2", "supervised_steps"),
        ("--conjugate", "the recording's"),
        ("--heading-offset 1", "orientations"),
        ("--load-map done/map.npz", "the starting map"),
    ],
)
def test_another_flag_is_named(here, folder, flags, name):
    refused(f"{RUN} {folder} --resume {flags}", name, "differs")


def test_a_finished_run_is_known_under_another_name_and_takes_its_stored_settings(here):
    os.rename("a.npz", "b.npz")
    before = contents()
    assert cli("run b.npz --out done --resume") == (0, "done is already finished\n") and contents() == before


@pytest.mark.slow
def test_what_a_stopped_run_has_not_used_may_change_and_the_result_is_the_new_files(here):
    change("z", STOP)
    change("true_positions")
    refused(f"{RUN} done --resume", "true_positions differs")
    assert cli(f"{RUN} stopped --resume")[0] == 0 and cli(f"{RUN} new")[0] == 0
    for name in ("track.csv", "truth.tum"):
        assert Path("stopped", name).read_text() == Path("new", name).read_text() != Path("done", name).read_text()
    assert cli(f"{RUN} stopped --resume")[1] == "stopped is already finished\n"


@pytest.mark.parametrize(
    ("flags", "name"), [("--supervised-steps 2", "true_positions"), ("--method genie", "true_features")]
)
def test_truth_that_the_estimator_is_given_may_not_change(here, flags, name):
    stop(f"{RUN} new {flags}", steps=1, number=signal.SIGINT)
    change(name, 0)
    refused(f"{RUN} new {flags} --resume", name, "differs")


def test_snapshots_on_disk_are_read_once(corner, tmp_path):
    class Counted(np.ndarray):
        def __getitem__(self, index):
            steps.append(index)
            return np.asarray(self)[index]

    steps = []
    recording = corner[:4]
    object.__setattr__(recording, "z", recording.z.view(Counted))
    job = Job(Tracker(recording, quick(method="los-only")), tmp_path, animate=False, resume=False, overwrite=False)
    assert not steps
    job.run(30, {}, lambda steps, **_: steps)
    assert steps == sorted(steps) and set(steps) == {0, 1, 2, 3}


@pytest.mark.filterwarnings("always")
@pytest.mark.parametrize("number", range(1, 7))
def test_a_finished_run_of_any_version_is_known(tmp_path, monkeypatch, number):
    shutil.copytree(FIXTURES / f"version-{number}", tmp_path, dirs_exist_ok=True)
    monkeypatch.chdir(tmp_path)
    os.remove("checkpoint.npz")
    status, said = cli("run recording.npz --out . --resume")
    assert status == 0 and "already finished" in said and ("too old to tell" in said) == (number < 6)
    refused("run recording.npz --out . --resume --conjugate", "differs from the finished run's")
    aislam.load_recording("recording.npz")[:9].save("short.npz")
    refused("run short.npz --out . --resume", "differs from the finished run's")


@pytest.mark.filterwarnings("always")
def test_a_finished_run_names_a_file_that_is_no_longer_whole(here):
    os.truncate("done/track.csv", 300)
    status, said = cli(f"{RUN} done --resume")
    assert status == 0 and "done/track.csv is missing, or no longer as the run wrote it" in said


@pytest.mark.filterwarnings("always")
def test_a_warning_from_before_the_stop_is_in_the_summary(here, corner):
    dataclasses.replace(corner[:24], z=corner.z[:24] * [1, 1, 0, 1]).save("a.npz", overwrite=True)
    stop(f"{RUN} new --method los-only", steps=22)
    status, said = cli(f"{RUN} new --resume")
    assert status == 0 and "antenna 2 hears nothing, and is left out" not in said
    warnings = json.loads(Path("new/summary.json").read_text())["warnings"]
    assert warnings.count("antenna 2 hears nothing, and is left out while that lasts") == 1


def test_a_recording_that_is_replaced_during_the_run_is_an_error_that_costs_nothing(here, corner):
    with after_step(2, lambda: corner[:3].save("a.npz", overwrite=True)):
        status, said = cli(f"{RUN} new")
    assert status == 1 and "a.npz: the file has changed" in said
    assert Path("new/track.csv").read_text() == Path("done/track.csv").read_text()


def test_a_snapshot_that_cannot_be_read_leaves_a_checkpoint_of_the_steps_before_it(corner, tmp_path):
    class Failing(np.ndarray):
        def __getitem__(self, index):
            if index == 2:
                raise ValueError("the file has changed")
            return np.asarray(self)[index]

    def job(recording):
        return Job(Tracker(recording, quick(method="los-only")), tmp_path, animate=False, resume=True, overwrite=False)

    recording = corner[:4]
    object.__setattr__(recording, "z", recording.z.view(Failing))
    with pytest.raises(ValueError, match="has changed"):
        job(recording).run(30, {}, lambda steps, **_: steps)
    assert job(corner[:4]).tracker.done == 2


@pytest.mark.slow
def test_a_study_notices_one_changed_snapshot_on_disk(here, corner):
    with h5py.File("a.h5", "w") as file:
        file.update(fields(corner[:12]))
    study = "experiment a.h5 --methods los-only --particles 100 --out study"
    assert cli(study)[0] == 0
    shutil.copy("a.h5", "b.h5")
    with h5py.File("b.h5", "a") as file:
        file["z"][7, 0, 3, 1] = 0
    os.replace("b.h5", "a.h5")
    refused(study, "other settings or input")


@given(st.data())
def test_a_flipped_bit_in_a_stored_file_is_named_or_harmless(tmp_path_factory, data):
    whole = FIXTURES / "version-6" / "result.npz"
    content = bytearray(whole.read_bytes())
    directory = content.index(b"PK\1\2")
    place = data.draw(st.integers(0, len(content) - 1) | st.integers(directory, len(content) - 1))
    content[place] ^= 1 << data.draw(st.integers(0, 7))
    path = tmp_path_factory.getbasetemp() / "flipped.npz"
    path.write_bytes(content)
    try:
        stored = read_arrays(path, "result")
    except ValueError as error:
        assert str(error).startswith(str(path))
    else:
        np.testing.assert_equal(dict(stored), dict(read_arrays(whole, "result")))


def test_members_that_a_damaged_directory_hides_are_missed(here):
    content = bytearray(Path("done/result.npz").read_bytes())
    entry = content.rindex(b"PK\1\2", 0, content.rindex(b"PK\1\2"))  # the last but one
    content[entry + 33] = 1  # its comment grows by 256 bytes, and takes in the last
    Path("done/result.npz").write_bytes(content)
    refused("plot done", "done/result.npz", "damaged")


@pytest.mark.parametrize(
    ("path", "spoil", "line"),
    [
        ("stopped/checkpoint.npz", {"identity": "[]"}, f"{RUN} stopped --resume"),
        ("stopped/checkpoint.npz", {"identity": "{}"}, f"{RUN} stopped --resume"),
        ("stopped/checkpoint.npz", {"inputs": "3"}, f"{RUN} stopped --resume"),
        ("stopped/checkpoint.npz", {"done": [1, 2]}, f"{RUN} stopped --resume"),
        ("done/result.npz", {"features": 1.0}, "plot done"),
        ("done/map.npz", {"features": "none"}, f"{RUN} new --load-map done/map.npz"),
        ("study/runs/genie-0.npz", {"errors": [1.0]}, "experiment --methods genie --steps 12 --out study"),
        ("study/runs/genie-0.npz", {"seconds": "x"}, "experiment --methods genie --steps 12 --out study"),
        ("study/runs/genie-0.npz", {"description": "{"}, "experiment --methods genie --steps 12 --out study"),
    ],
)
def test_a_field_that_makes_no_sense_names_its_file(here, path, spoil, line):
    os.makedirs("study/runs")
    shutil.copy(FIXTURES / "version-6" / "trial.npz", "study/runs/genie-0.npz")
    np.savez(path, **dict(np.load(path)) | spoil)
    refused(line, path)


@pytest.mark.parametrize("path", ["stopped/checkpoint.npz", "done/summary.json"])
def test_a_file_that_was_cut_short_is_named_and_the_way_out_works(here, path):
    os.truncate(path, 700)
    folder = Path(path).parent
    refused(f"{RUN} {folder} --resume", path, "use --overwrite")
    assert cli(f"{RUN} {folder} --overwrite")[0] == 0
