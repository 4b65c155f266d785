"""Stored files stay whole, and those of every format version keep opening."""

import json
import shutil

import numpy as np
import pytest

import aislam
from aislam.cli import main
from aislam.data.storage import atomic, read_arrays

from ..support import FIXTURES, errors, quick

OLD = FIXTURES / "version-1"
FLAGS = ["--particles", "200", "--features", "4", "--map", "points"]


def test_a_failed_write_leaves_the_old_file(tmp_path):
    (path := tmp_path / "a.txt").write_text("old")
    with pytest.raises(KeyboardInterrupt), atomic(path) as draft:
        draft.write_text("half")
        raise KeyboardInterrupt
    assert [file.read_text() for file in tmp_path.iterdir()] == ["old"]


@pytest.mark.parametrize("kind", ["map", "checkpoint", "result", "trial"])
def test_a_newer_version_or_another_kind_is_refused(tmp_path, kind):
    np.savez(path := tmp_path / "a.npz", **dict(np.load(OLD / f"{kind}.npz")) | {"format_version": 99})
    with pytest.raises(ValueError, match="format_version is 99.*upgrade"):
        read_arrays(path, kind)
    with pytest.raises(ValueError, match=f"not an aislam {kind}"):
        read_arrays(OLD / "recording.npz", kind)


def test_version_1_recording_and_map():
    recording = aislam.load_recording(OLD / "recording.npz")
    track, slam = aislam.run(recording, quick(features=4, frozen=True), map=OLD / "map.npz")
    assert errors(track, recording)[5:].max() < 0.5
    np.testing.assert_allclose(slam.features.positions, np.load(OLD / "map.npz")["features"][..., :2], atol=1e-9)


def test_version_1_checkpoint(tmp_path):
    shutil.copy(OLD / "checkpoint.npz", tmp_path)
    assert main(["run", str(OLD / "recording.npz"), "--out", str(tmp_path), "--resume", *FLAGS]) == 0
    rows = np.loadtxt(tmp_path / "track.csv", delimiter=",", skiprows=1)
    assert np.array_equal(rows[:14, 1:3], np.load(OLD / "checkpoint.npz")["track.positions"][:14])
    summary, old = (json.loads((folder / "summary.json").read_text()) for folder in (tmp_path, OLD))
    assert summary["scores"]["worst"] < 0.5 and old.keys() <= summary.keys()


def test_version_1_result_and_trial(tmp_path):
    shutil.copy(OLD / "result.npz", tmp_path)
    assert main(["plot", str(tmp_path)]) == 0 and (tmp_path / "figure.png").exists()
    (tmp_path / "runs").mkdir()
    shutil.copy(OLD / "trial.npz", tmp_path / "runs" / "genie-0.npz")
    assert main(["experiment", "--runs", "1", "--steps", "12", "--methods", "genie", "--out", str(tmp_path)]) == 0
    worst = json.loads((tmp_path / "summary.json").read_text())["results"]["genie"]["worst"]
    assert worst == np.load(OLD / "trial.npz")["errors"][10:].max()
