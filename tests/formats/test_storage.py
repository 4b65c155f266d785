"""Stored files stay whole, and those of every format version keep opening."""

import dataclasses
import json
import shutil
from importlib.metadata import version

import numpy as np
import pytest
import torch

import aislam
from aislam.cli import main
from aislam.data.storage import VERSIONS, atomic, read_arrays
from aislam.model.features import pack
from aislam.model.polar import Polar

from ..support import FIXTURES, assert_resumes_with_the_same_bits, deployment, draw, errors, quick, tensor
from ..walls.rooms import WALK, crooked_room

OLD = FIXTURES / "version-1"


def clock_of(recording):
    """The fixtures from version 3 on have a drifting clock, an array at the station, and antenna patterns."""
    return "synchronised" if recording.true_clock_offsets is None else "common"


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


@pytest.fixture(params=range(1, VERSIONS["checkpoint"] + 1))
def stored(request):
    """The folder of each version's files."""
    return FIXTURES / f"version-{request.param}"


def test_a_stored_recording_and_map_serve(stored):
    recording = aislam.load_recording(stored / "recording.npz")
    track, slam = aislam.run(
        recording, quick(features=4, frozen=True, clock=clock_of(recording)), map=stored / "map.npz"
    )
    assert errors(track, recording)[5:].max() < 0.5
    features = np.load(stored / "map.npz")["features"]
    np.testing.assert_allclose(pack(slam.features)[..., :4], features[..., :4], atol=1e-9)


def test_a_stored_map_with_walls_serves_a_new_station():
    """It is of `crooked_room()`, with six point features."""
    path = FIXTURES / "version-5" / "map-with-walls.npz"
    recording = crooked_room([(4.5, 3)], track=WALK[20:45], blockage=(-1, 9))
    track, slam = aislam.run(recording, quick(features=12, frozen=True), map=path)
    assert errors(track, recording)[10:].max() < 0.3 and len(slam.walls) >= 4
    np.testing.assert_allclose(slam.walls, np.load(path)["walls"], atol=1e-12)


def test_a_stored_checkpoint_resumes_with_its_own_settings(stored, tmp_path):
    shutil.copy(stored / "checkpoint.npz", tmp_path)
    assert main(["run", str(stored / "recording.npz"), "--out", str(tmp_path), "--resume"]) == 0
    rows = np.genfromtxt(tmp_path / "track.csv", delimiter=",", names=True)
    before = np.load(stored / "checkpoint.npz")["track.positions"]
    assert np.array_equal(np.c_[rows["x"], rows["y"]][:14], before[:14])
    unrecorded = ("log_evidence", "fit_0")  # before version 4
    assert np.isfinite(rows[14:].tolist()).all()
    assert all(np.isfinite(rows[name]).all() for name in rows.dtype.names if name not in unrecorded)
    summary, old = (json.loads((folder / "summary.json").read_text()) for folder in (tmp_path, stored))
    assert summary["scores"]["worst"] < 0.5 and old.keys() <= summary.keys()
    assert old["settings"].items() <= summary["settings"].items()


def test_a_stored_result_and_trial_serve(stored, tmp_path):
    shutil.copy(stored / "result.npz", tmp_path)
    assert main(["plot", str(tmp_path)]) == 0 and (tmp_path / "figure.png").exists()
    (tmp_path / "runs").mkdir()
    shutil.copy(stored / "trial.npz", tmp_path / "runs" / "genie-0.npz")
    assert main(["experiment", "--runs", "2", "--steps", "12", "--methods", "genie", "--out", str(tmp_path)]) == 0
    old, new = (np.load(tmp_path / "runs" / f"genie-{seed}.npz") for seed in (0, 1))
    worst = json.loads((tmp_path / "summary.json").read_text())["results"]["genie"]["worst"]
    assert worst == max(np.load(stored / "trial.npz")["errors"][10:].max(), new["errors"][10:].max())
    before, after = (json.loads(str(trial["description"])) for trial in (old, new))
    assert (before | {"seed": 1}).items() <= after.items() and new["aislam"] == version("aislam")


def slam_for(recording, **changes):
    """As the fixtures' `state.npz` was made: 15 steps with a short window and a calibration, one of them supervised."""
    settings = aislam.Settings(**{"particles": 200, "features": 4, "window": 6, "calibrate": True} | changes)
    settings = dataclasses.replace(settings, clock=clock_of(recording))
    start = {"initial_position": recording.initial_position, "mobile_height": recording.mobile_height}
    return aislam.Slam(recording.radio(), recording.station_positions, settings, **start)


def test_a_stored_state_goes_on(stored):
    recording = aislam.load_recording(stored / "recording.npz")
    slam = slam_for(recording)
    slam.load_state_dict(dict(np.load(stored / "state.npz")))
    steps, poses = slam.smoothed()
    assert len(steps) and np.abs(poses[:, :2] - recording.true_positions[steps]).max() < 0.3
    later = range(15, len(recording.times))
    positions = [slam.step(recording.z[k], recording.times[k], recording.orientations[k]).position for k in later]
    assert np.median(np.linalg.norm(positions - recording.true_positions[15:], axis=1)) < 0.2


def test_migration_keeps_all_that_a_version_1_state_knew():
    old = np.load(OLD / "state.npz")
    slam = slam_for(recording := aislam.load_recording(OLD / "recording.npz"))
    slam.load_state_dict(dict(old))
    new = slam.state_dict()
    origin = recording.station_positions.mean(0)
    np.testing.assert_allclose(slam.particles, old["belief.mobile"][:, :2] + origin)
    np.testing.assert_allclose(new["belief.velocities"][:, :2], old["belief.mobile"][:, 2:4])
    np.testing.assert_allclose(new["waiting.angles"][..., 0], old["waiting.poses"][..., 2])
    assert np.array_equal(np.isfinite(new["window.known_positions"][:, 0]), old["window.known"])
    assert old["window.known"].any() and new["calibration.supervised"]
    same = {"window.weights": "evidence.information", "calibration.lag": "learner.calibration.lag"}
    same |= {"network.variance.weight_3": "learner.map.variance.4.weight", "atlas.gains": "learner.memory.merit"}
    assert all(np.array_equal(new[name], old[was]) and old[was].any() for name, was in same.items())
    np.testing.assert_allclose(new["places.powers"].sum(0), old["learner.memory.heard"][..., 0].sum(0))

    # A small move of the features costs the same in the old coordinates and in the new.
    move = 1e-5 * draw(1, 4, 4).abs() * tensor(1, 0.1, 0.01, 1)
    moved = Polar(False).sources(torch.tensor(new["retired.coordinates"]) + move, torch.tensor(new["atlas.poles"]))
    x, y, height = (moved.position.numpy() - np.append(origin, 0)).T
    old_move = (np.stack([x, y, height**2, moved.excess_length.T]).T - old["learner.memory.anchors"]).ravel()
    new_move = np.append(0, move)
    assert new["retired.gradient"] @ new_move == pytest.approx(old["learner.memory.slope"] @ old_move, rel=1e-2)
    curvature = old_move @ old["learner.memory.information"] @ old_move
    assert curvature > 0 and new_move @ new["retired.hessian"] @ new_move / curvature == pytest.approx(1, rel=1e-2)


def test_migration_unrolls_a_ring_of_places_from_its_oldest():
    old = dict(np.load(OLD / "state.npz"))
    recording = aislam.load_recording(OLD / "recording.npz")
    count = int(old["learner.memory.cursor"])
    oldest_first = old["learner.memory.places"][:count] + recording.station_positions.mean(0)
    for name in ("learner.memory.places", "learner.memory.heard"):
        old[name] = np.roll(old[name], -2, 0)
    old["learner.memory.cursor"] = np.array(count - 2)
    slam = slam_for(recording)
    slam.load_state_dict(old)
    np.testing.assert_allclose(slam.state_dict()["places.positions"][:, :2], oldest_first)


def test_what_is_written_today_is_what_the_newest_fixture_holds():
    """A change to a format needs a new version, a migration and new fixtures."""
    stored = dict(np.load(FIXTURES / f"version-{VERSIONS['checkpoint']}" / "state.npz"))
    slam = slam_for(aislam.load_recording(FIXTURES / f"version-{VERSIONS['checkpoint']}" / "recording.npz"))
    slam.load_state_dict(stored)
    written = slam.state_dict()
    assert {name: x.dtype for name, x in written.items()} == {name: x.dtype for name, x in stored.items()}
    for name, array in stored.items():
        np.testing.assert_allclose(written[name], array, atol=1e-9, err_msg=name)


@pytest.mark.parametrize(
    ("spoil", "message"),
    [
        ({"belief.los": None}, "the field belief.los is missing"),
        ({"window.z": np.zeros((2, 3))}, r"the field window.z is float64 \[2, 3\], but this run needs complex128"),
        ({"network.geometry.bias_3": np.zeros(3)}, "the saved arrays do not fit this NeuralMap"),
        ({"generator": np.zeros(17, np.uint8)}, "the field generator is not the state of a random generator"),
        ({"station_positions": np.zeros((1, 3))}, "station_positions differ"),
        ({"mobile_height": np.array(7.0)}, "it was made in another space, or at another mobile_height"),
    ],
)
def test_a_state_that_does_not_fit_is_named_and_changes_nothing(spoil, message):
    newest = FIXTURES / f"version-{VERSIONS['checkpoint']}"
    slam = slam_for(aislam.load_recording(newest / "recording.npz"))
    before = slam.state_dict()
    state = {name: x for name, x in (dict(np.load(newest / "state.npz")) | spoil).items() if x is not None}
    with pytest.raises(ValueError, match=f"^state: {message}"):
        slam.load_state_dict(state)
    np.testing.assert_equal(slam.state_dict(), before)


@pytest.mark.parametrize("kind", ["drone", "tags"])
def test_a_state_in_any_space_goes_on_with_the_same_bits(kind):
    recording = deployment(kind, steps=24, odometry_noise=0.05)
    assert_resumes_with_the_same_bits(recording, quick(window=9), stop=16)
