"""Walls from whole runs, and the maps that carry them to other stations."""

import dataclasses

import numpy as np
import pytest
import torch

import aislam
from aislam.cli import main
from aislam.evaluation import plots
from aislam.model.features import pack
from aislam.radio import changed
from aislam.simulation import FloorPlan, random_deployment, random_room, simulate
from aislam.simulation.lines import mirror
from aislam.simulation.scenarios import ARRAYS, paper_radio
from aislam.tracking import Tracker

from ..support import errors, quick
from .rooms import CROOKED, WALK, crooked_room, score

KNOWN = (2, 4), (7.2, 0.9)
NEW = 4.5, 3
SETTINGS = quick(features=14)


def rmse(track, recording):
    return np.sqrt(np.mean(errors(track, recording)[10:] ** 2))


def blocked(stations, **changes):
    """3 s with no LOS at all."""
    return crooked_room(stations, seed=1, **{"track": WALK[20:50], "blockage": (-1, 9)} | changes)


def loaded(recording, path, settings=SETTINGS):
    return Tracker(recording, settings, map=path).slam


@pytest.fixture(scope="module")
def folder(tmp_path_factory):
    """Of a finished run that hears the KNOWN stations."""
    folder = tmp_path_factory.mktemp("walls")
    crooked_room(KNOWN).save(folder / "recording.npz")
    flags = ["--particles", "500", "--features", "14"]
    assert main(["run", str(folder / "recording.npz"), "--out", str(folder), *flags]) == 0
    return folder


@pytest.fixture(scope="module")
def walls(folder):
    return np.load(folder / "map.npz")["walls"]


def test_a_run_writes_its_walls(folder, walls):
    table = np.genfromtxt(folder / "walls.csv", delimiter=",", names=True)
    assert table.dtype.names == ("x1", "y1", "x2", "y2") and np.array_equal(table.tolist(), walls)
    right, covered = score(walls, CROOKED)
    assert right > 0.9 and covered > 15


def test_the_figure_is_redrawn_with_found_walls_and_true_images(folder, walls, monkeypatch):
    figures = []
    monkeypatch.setattr(plots, "save_picture", lambda figure, *_: figures.append(figure))
    assert main(["plot", str(folder)]) == 0
    drawn = {part.get_label(): part for part in figures[0].axes[1].collections}
    np.testing.assert_allclose(np.reshape(drawn["found wall"].get_segments(), (-1, 4)), walls)
    assert drawn["found wall"].zorder > drawn["true wall"].zorder
    assert (
        np.linalg.norm(drawn["true image"].get_offsets() - mirror(np.array(KNOWN[0]), CROOKED[0]), axis=1).min() < 1e-6
    )


@pytest.mark.parametrize(
    ("scene", "changes"),
    [
        ({"plan": FloorPlan(), "floor_and_ceiling": (1.2, 1.6), "track": WALK[:40]}, {}),
        ({"track": WALK[:1].repeat(25, 0), "angles": np.zeros(25)}, {}),
        ({"track": WALK[:3]}, {}),
        ({"track": WALK[:25], "blockage": (-1, 9)}, {}),
        ({"track": WALK[:15], "snr_db": -30}, {}),
        ({"track": WALK[:25]}, {"method": "los-only"}),
        ({"track": WALK[:12]}, {"search": False, "refine": False, "local_variance": False, "iterations": 2}),
        ({"track": WALK[:12]}, {"refine": False, "iterations": 2}),
    ],
    ids=["floor and ceiling", "standing", "brief", "never in sight", "noise", "los-only", "adam", "adam and search"],
)
def test_too_little_evidence_gives_no_walls(scene, changes):
    _, slam = aislam.run(crooked_room(**scene), quick(**changes))
    assert slam.walls.shape == (0, 4)


def test_no_walls_leave_a_header_and_a_map_that_refuses_new_stations(tmp_path):
    crooked_room(KNOWN, track=WALK[:3]).save(tmp_path / "recording.npz")
    assert main(["run", str(tmp_path / "recording.npz"), "--out", str(tmp_path), "--features", "14"]) == 0
    assert (tmp_path / "walls.csv").read_text() == "x1,y1,x2,y2\n"
    assert loaded(blocked(KNOWN[1:]), tmp_path / "map.npz").features.variances.shape == (1, 14)
    with pytest.raises(ValueError, match="never heard station 1, and has no walls"):
        loaded(blocked([KNOWN[0], NEW]), tmp_path / "map.npz")
    with pytest.raises(ValueError, match="station_positions are at heights of"):
        loaded(blocked([(*KNOWN[0], 2)], mobile_height=0), tmp_path / "map.npz")


def test_asking_for_walls_changes_no_estimate():
    recording = crooked_room()[:36]
    asked, left = (Tracker(recording, quick()) for _ in range(2))
    for step in range(36):
        asked.advance()
        left.advance()
        if step % 10 == 0:
            walls = asked.slam.walls
    assert len(walls)
    np.testing.assert_equal(vars(asked.track), vars(left.track))


@pytest.mark.parametrize("changes", [{}, {"frozen": True, "map": "points"}], ids=["learning", "frozen points"])
def test_walls_serve_a_new_station_with_no_los_at_any_scale(folder, walls, changes):
    recording = blocked([NEW])
    recording = dataclasses.replace(recording, z=1e-4 * recording.z)
    track, slam = aislam.run(recording, quick(features=20, **changes), map=folder / "map.npz")
    assert rmse(track, recording) < 0.15 and not track.lost.any()
    assert score(walls, slam.walls, near=0.1)[0] == 1


def test_known_stations_keep_their_features_in_any_order_beside_new_ones(folder):
    saved = np.load(folder / "map.npz")
    recording = blocked([KNOWN[1], NEW, KNOWN[0]])
    state = loaded(recording, folder / "map.npz").state_dict()
    for name in ("atlas.positions", "atlas.variances", "atlas.units", "atlas.poles", "usual_los"):
        np.testing.assert_allclose(state[name][[2, 0]], saved[name], atol=1e-8)
    np.testing.assert_array_equal(state["places.powers"][:, [2, 0]], saved["places.powers"])
    hessian = state["retired.hessian"][1:, 1:].reshape(3, 56, 3, 56)  # after the compass bias
    np.testing.assert_array_equal(hessian[[2, 0]][:, :, [2, 0]].reshape(112, 112), saved["retired.hessian"])
    predicted = state["atlas.positions"][1, state["atlas.used"][1], :2]
    assert len(predicted) > 4
    assert all(np.linalg.norm(predicted - mirror(np.array(NEW), wall), axis=1).min() < 0.3 for wall in CROOKED)
    assert rmse(aislam.run(recording, SETTINGS, map=folder / "map.npz")[0], recording) < 0.15


def test_walls_serve_new_stations_with_arrays_at_other_heights(folder):
    radio = paper_radio()
    radio = changed(radio, station_antenna_positions=torch.from_numpy(ARRAYS["square"] * radio.wavelength)[None])
    recording = blocked([(*KNOWN[0], 2.5)], radio=radio, mobile_height=1.0)
    with pytest.warns(UserWarning, match="taken for new stations"):
        track, _ = aislam.run(recording, dataclasses.replace(SETTINGS, frozen=True), map=folder / "map.npz")
    assert rmse(track, recording) < 0.15


def test_a_station_that_faces_no_wall_is_named(folder, tmp_path):
    saved = dict(np.load(folder / "map.npz"))
    saved["walls.normals"] *= -1
    np.savez(tmp_path / "map.npz", **saved)
    with pytest.warns(UserWarning, match="none of the map's walls faces station 0"):
        assert not loaded(blocked([NEW]), tmp_path / "map.npz").state_dict()["atlas.used"].any()


def test_loaded_walls_outlast_rewiring_a_checkpoint_and_the_next_map(folder, walls, tmp_path):
    recording = blocked([NEW], compass=False)
    first, second = (
        aislam.Slam(recording.radio(), [NEW], SETTINGS, initial_position=recording.initial_position) for _ in range(2)
    )
    first.load_map(folder / "map.npz")
    first.step(recording.z[0], 0.0)  # which shows that there is no compass
    second.load_state_dict(first.state_dict())
    assert (second.features.variances > 0).sum() > 4
    np.testing.assert_array_equal(*(slam.step(recording.z[1], 0.1).position for slam in (first, second)))
    second.save_map(tmp_path / "map.npz")
    np.testing.assert_allclose(np.load(tmp_path / "map.npz")["walls"], walls, atol=1e-9)


class Table(torch.nn.Module):
    """A map with no `assign`."""

    def __init__(self):
        super().__init__()
        self.positions = torch.nn.Parameter(torch.linspace(20, 30, 28).view(1, 14, 2))
        self.variances = torch.nn.Parameter(torch.full((1, 14), 1e-4))

    def forward(self, stations):
        return aislam.Features(self.positions, self.variances.abs())


def test_a_module_of_one_s_own_starts_from_the_predicted_images(folder):
    recording = blocked([NEW])[:20]
    tracker = Tracker(recording, SETTINGS, map=Table())
    tracker.slam.load_map(folder / "map.npz")
    for _ in recording.times:
        tracker.advance()
    assert rmse(tracker.track, recording) < 0.15


@pytest.mark.parametrize(
    ("name", "spoil", "message"),
    [
        ("walls.pivots", lambda array: array * np.nan, "walls.pivots is not finite"),
        ("walls.stretch_lines", lambda array: array + 1, "walls.stretch_lines must name each"),
        ("walls.viewpoints", lambda array: array[:0], "walls.viewpoints is empty"),
        ("walls.normals", lambda array: array[1:], "walls.normals is float64"),
    ],
)
def test_spoiled_walls_are_named(folder, tmp_path, name, spoil, message):
    saved = dict(np.load(folder / "map.npz"))
    np.savez(tmp_path / "map.npz", **saved | {name: spoil(saved[name])})
    with pytest.raises(ValueError, match=message):
        loaded(blocked([NEW]), tmp_path / "map.npz")


def test_one_map_is_learned_from_recordings_with_different_stations(tmp_path):
    recordings = [crooked_room(KNOWN[:1], track=WALK[:40]), crooked_room(KNOWN[::-1], 1, track=WALK[40:])]
    aislam.learn_map(recordings, tmp_path / "map.npz", dataclasses.replace(SETTINGS, iterations=3))
    saved = np.load(tmp_path / "map.npz")
    np.testing.assert_array_equal(saved["station_positions"], KNOWN)
    right, covered = score(saved["walls"], CROOKED)
    assert right > 0.9 and covered > 15
    informed = saved["retired.hessian"].diagonal().reshape(2, 14, 4)[..., 0] > 0
    assert (informed <= saved["atlas.used"]).all() and (informed.sum(1) >= 4).all()
    recording = blocked([KNOWN[1], NEW])
    track, slam = aislam.run(recording, dataclasses.replace(SETTINGS, frozen=True), map=tmp_path / "map.npz")
    assert rmse(track, recording) < 0.15
    np.testing.assert_allclose(pack(slam.features)[0, :, :4], saved["features"][1, :, :4], atol=1e-8)


@pytest.mark.parametrize("clock", ["common", "station"])
def test_different_stations_may_have_arrays_and_free_clocks(tmp_path, clock):
    def with_arrays(stations, *scales):
        arrays = torch.tensor([[(0, 0), (0, 0.02 * scale)] for scale in scales], dtype=torch.double)
        radio = changed(paper_radio(), station_antenna_positions=arrays)
        return crooked_room(stations, track=WALK[:8], radio=radio, clock=clock)

    first = with_arrays(KNOWN, 1, 0.9)
    settings = quick(iterations=2, clock=clock)
    aislam.learn_map([first, with_arrays([NEW, KNOWN[0]], 0.8, 1)], tmp_path / "map.npz", settings)
    features = np.load(tmp_path / "map.npz")["features"]
    assert np.isfinite(features).all() and (features[..., 4] > 0).any(1).tolist() == [True] * 3
    with pytest.raises(ValueError, match="recording 2 differs from an earlier one in the station_antenna_positions"):
        aislam.learn_map([first, with_arrays([NEW, KNOWN[0]], 1, 0.5)], tmp_path / "other.npz", settings)
    with pytest.raises(ValueError, match="recording 2 differs from the first in how many antennas"):
        aislam.learn_map([first, crooked_room(KNOWN, track=WALK[:8], clock=clock)], tmp_path / "other.npz", settings)


@pytest.mark.slow
@pytest.mark.parametrize("kind", ["room", "ceiling", "tags", "drone"])
def test_random_rooms_are_found(kind):
    scenario = random_room(5) if kind == "room" else random_deployment(kind, 1)
    _, slam = aislam.run(simulate(scenario, 0), aislam.Settings(particles=1000))
    right, covered = score(slam.walls, scenario.plan.walls)
    assert right > 0.85 and covered > 15
