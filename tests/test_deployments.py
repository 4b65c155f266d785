"""Whole runs with heights, three angles, a poor compass or none, odometry, one antenna, and a street."""

import dataclasses

import numpy as np
import pytest
from scipy.spatial.transform import Rotation

import aislam
from aislam.evaluation import scores
from aislam.simulation.scenarios import paper_radio

from .support import deployment, errors, quick, short_corner

SETTINGS = quick(particles=1000, features=30)


def rmse(track, recording):
    return scores(track, recording)["rmse"]


def heading_errors(track, recording):
    return np.abs(np.angle(np.exp(1j * (track.orientations - recording.true_orientations))))[10:]


def test_stations_under_a_ceiling_need_their_heights():
    recording = deployment("ceiling", 2)  # its stations are near, so their heights add much to the ranges
    track, slam = aislam.run(recording, SETTINGS)
    assert slam.space == "level" and rmse(track, recording) < 0.08
    assert (track.heights == pytest.approx(recording.mobile_height)) and not track.height_variances.any()
    with pytest.warns(UserWarning, match="ignores the heights"):
        flattened, _ = aislam.run(recording, dataclasses.replace(SETTINGS, space="planar"))
    assert rmse(flattened, recording) > 0.2


def test_the_start_is_at_the_first_path_though_floor_and_ceiling_together_are_stronger():
    recording = deployment("ceiling", 1000, steps=3)
    assert errors(aislam.run(recording)[0], recording).max() < 0.3


def test_a_path_that_has_wrapped_round_does_not_move_the_start(corner):
    recording = corner[:3]
    early = np.exp(-2j * np.pi * recording.frequencies * 2e-9)[:, None] * np.abs(recording.z).mean() * 0.7
    recording = dataclasses.replace(recording, z=recording.z + early)
    assert errors(aislam.run(recording)[0], recording).max() < 0.3


@pytest.mark.parametrize(
    ("changes", "bias"), [({"compass": False}, 0), ({"compass_bias": -0.3}, -0.3), ({"compass_gap": (1, 3)}, 0)]
)
def test_the_heading_is_found_where_the_compass_fails(changes, bias):
    recording = deployment("ceiling", **changes)
    track, _ = aislam.run(recording, SETTINGS)
    assert rmse(track, recording) < 0.1 and np.median(heading_errors(track, recording)) < 0.03
    assert track.compass_biases[-1] == pytest.approx(bias, abs=0.02) and not track.lost.any()


def test_one_station_and_no_compass_owns_up_to_the_unknown_bearing():
    recording = short_corner(compass=False, blockage=None, radio=paper_radio(array="triangle"))[:40]
    track, _ = aislam.run(recording, quick(particles=1000))
    ranges = [
        np.linalg.norm(x - recording.station_positions, axis=1) for x in (track.positions, recording.true_positions)
    ]
    assert np.abs(ranges[0] - ranges[1])[10:].max() < 0.1
    assert 0.3 < np.sqrt(track.covariances[-1].trace()) < 1.2


def test_one_station_cannot_show_a_bias_so_a_rough_start_makes_none(corner):
    turned = dataclasses.replace(corner[:30], initial_position=corner.true_positions[0] + np.array([0.6, -0.6]))
    track, _ = aislam.run(turned, quick())
    assert np.abs(track.compass_biases).max() < 0.003 and rmse(track, turned) < 0.1


def test_a_frozen_map_serves_a_biased_compass(tmp_path):
    aislam.run(deployment("ceiling"), SETTINGS)[1].save_map(tmp_path / "map.npz")
    recording = deployment("ceiling", compass_bias=0.2, blockage=(2.5, 4))
    track, _ = aislam.run(recording, dataclasses.replace(SETTINGS, frozen=True), map=tmp_path / "map.npz")
    assert rmse(track, recording) < 0.1 and track.compass_biases[-1] == pytest.approx(0.2, abs=0.02)
    with pytest.raises(ValueError, match="flat, level array at a mobile_height of"):
        aislam.run(dataclasses.replace(recording, mobile_height=0.1), SETTINGS, map=tmp_path / "map.npz")
    with pytest.warns(UserWarning, match="taken for new stations"):
        raised = recording.station_positions + np.array([0, 0, 1])
        aislam.run(dataclasses.replace(recording[:3], station_positions=raised), SETTINGS, map=tmp_path / "map.npz")


def test_odometry_carries_the_track_round_a_bend_in_silence():
    recording = short_corner(silence=(2.5, 7.0), odometry_noise=0.03)
    track, _ = aislam.run(recording, quick())
    assert errors(track, recording)[10:].max() < 0.2 and not track.lost.any()
    assert errors(aislam.run(dataclasses.replace(recording, odometry=None), quick())[0], recording).max() > 1


@pytest.mark.parametrize("changes", [{}, {"compass_gap": (1.5, 2.5), "odometry_noise": 0.05}])
def test_a_drone_is_tracked_in_three_axes_and_three_angles(changes, tmp_path):
    recording = deployment("drone", **changes)
    track, slam = aislam.run(recording, SETTINGS)
    assert slam.space == "3d" and rmse(track, recording) < 0.12 and np.ptp(recording.true_positions[:, 2]) > 0.5
    truth = Rotation.from_euler("ZYX", recording.true_orientations)
    assert np.median((Rotation.from_matrix(track.rotations) * truth.inv()).magnitude()) < 0.04
    assert scores(track, recording)["rmse_smoothed"] < 0.08

    slam.save_map(tmp_path / "map.npz")
    blocked = deployment("drone", steps=25, blockage=(0.5, 9))
    assert (
        rmse(aislam.run(blocked, dataclasses.replace(SETTINGS, frozen=True), map=tmp_path / "map.npz")[0], blocked)
        < 0.2
    )


def test_a_level_mobile_that_tilts_uses_its_pitch_and_roll():
    plain = deployment("ceiling", 1, steps=150)
    angles = np.column_stack([plain.true_orientations, np.full((150, 2), [0.4, -0.3])])
    recording = deployment("ceiling", 1, steps=25, angles=angles)
    track, slam = aislam.run(recording, SETTINGS)
    untold, _ = aislam.run(dataclasses.replace(recording, orientations=recording.orientations[:, 0]), SETTINGS)
    assert slam.space == "level" and rmse(track, recording) < 0.1
    assert rmse(untold, recording) > 2 * rmse(track, recording)
    assert Rotation.from_matrix(track.rotations).as_euler("ZYX")[:, 1:] == pytest.approx(recording.orientations[:, 1:])


@pytest.mark.slow
def test_a_tag_holds_through_a_blockage_of_all_but_one_station():
    """About one run in twelve strays by a metre here, and the processor's rounding decides which: hence the median."""
    recording = deployment("tags", steps=120)
    assert (recording.true_visible.sum(1) <= 1).sum() >= 20
    tracks = [aislam.run(recording, aislam.Settings(seed=seed))[0] for seed in range(5)]
    assert np.median([rmse(track, recording) for track in tracks]) < 0.25
    assert not any(track.orientations.any() for track in tracks)


def test_a_car_is_found_and_followed_with_no_start_given():
    recording = dataclasses.replace(deployment("street", steps=25), initial_position=None, initial_velocity=None)
    track, _ = aislam.run(recording, SETTINGS)
    assert rmse(track, recording) < 0.8 and np.linalg.norm(track.velocities[-1]) > 5


def test_one_map_from_recordings_with_heights(tmp_path):
    recordings = [deployment("ceiling", steps=steps) for steps in (20, 25)]
    aislam.learn_map(recordings, tmp_path / "map.npz", dataclasses.replace(SETTINGS, iterations=3))
    blocked = deployment("ceiling", steps=25, blockage=(0.5, 9))
    assert (
        rmse(aislam.run(blocked, dataclasses.replace(SETTINGS, frozen=True), map=tmp_path / "map.npz")[0], blocked)
        < 0.2
    )
    with pytest.raises(ValueError, match="recording 2 differs from the first in mobile_height"):
        aislam.learn_map([recordings[0], dataclasses.replace(recordings[1], mobile_height=0.1)], tmp_path / "other.npz")
