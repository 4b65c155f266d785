import dataclasses

import numpy as np
import pytest

from aislam.simulation import FloorPlan, corner, random_deployment, random_room, simulate
from aislam.simulation.floorplan import image_sources

from ..support import short_corner

BOX = [(0, 0, 4, 0), (4, 0, 4, 3), (4, 3, 0, 3), (0, 3, 0, 0)]


@pytest.mark.parametrize("bounces", [1, 2, 3])
def test_a_box_has_4n_images_of_order_n(bounces):
    images = list(image_sources(FloorPlan(walls=BOX), np.array([1.0, 1.1]), np.array([[2.7, 2.2]]), bounces))
    assert sum(order == bounces for _, order, _ in images) == 4 * bounces


@pytest.mark.parametrize(("kind", "count"), [("obstacles", 0), ("screens", 1)])
def test_obstacles_block_reflections_and_screens_do_not(kind, count):
    plan = FloorPlan(walls=BOX[:1], **{kind: [(1, 0.5, 3, 0.5)]})
    assert len(list(image_sources(plan, np.array([1.0, 1]), np.array([[3.0, 1]]), 1))) == count


def test_the_corner_has_the_stated_features_and_levels():
    recording = simulate(corner(), 0)
    rows = sorted(map(tuple, recording.true_features[0][:, [0, 1, 4]].round(2)))
    assert rows == [(-10, 6, 0.5), (-10, 12, 0.25), (4, 12, 0.5)]
    assert recording.z.shape == (190, 1, 81, 4) and (~recording.true_visible).sum() == 57
    assert np.mean(np.abs(recording.z[:, :, [0, -1]]) ** 2) == pytest.approx(4 * 10**-4.2, rel=0.1)


def test_random_rooms_repeat_and_are_blocked_for_seconds():
    first, again, other = (simulate(random_room(seed), seed) for seed in (1, 1, 3))
    assert np.array_equal(first.z, again.z) and not np.array_equal(first.walls[0], other.walls[0])
    assert first.true_visible[:40].any(1).all() and (~first.true_visible.any(1)).sum() >= 20


def test_a_tilted_array_under_a_station_hears_what_the_formula_says():
    from scipy.spatial.transform import Rotation

    radio = random_deployment("drone", 0).radio
    angles = np.array([[0.3, 0.4, -0.5]] * 2)
    given = {"stations": [(1, 2, 5)], "track": [(4, 6, 1), (4, 6, 2)], "angles": angles, "floor_and_ceiling": (1,)}
    recording = short_corner(plan=FloorPlan(), radio=radio, snr_db=200, bounce_loss_db=20, **given)
    wanted = 0
    for offset, amplitude in (([-3, -4, 3], 1), ([-3, -4, -7], 0.1)):  # the LOS, and the image in the floor
        length = np.linalg.norm(offset)
        direction = Rotation.from_euler("ZYX", angles[0]).inv().apply(offset) / length
        over_f = np.exp(-2j * np.pi * (6.5e9 + recording.frequencies) * length / 299792458) * recording.spectrum
        over_a = np.exp(2j * np.pi * recording.antenna_positions @ direction / radio.wavelength)
        wanted = wanted + amplitude / length * np.outer(over_f, over_a)
    np.testing.assert_allclose(recording.z[1, 0], wanted, atol=1e-7)
    assert recording.true_features[0, 0, :3].tolist() == [1, 2, -5]


def test_the_sensors_have_their_bias_gaps_and_frame():
    changes = {"compass_bias": 0.2, "compass_gap": (0.95, 1.95), "odometry_noise": 0.0, "silence": (2.95, 3.45)}
    recording = short_corner(heading_noise=0, angles=np.full(70, np.pi / 2), **changes)
    assert np.flatnonzero(np.isnan(recording.orientations)).tolist() == list(range(10, 20))
    assert np.nanmax(np.abs(recording.orientations - np.pi / 2 - 0.2)) < 1e-12
    assert np.flatnonzero(np.isnan(recording.z).all((1, 2, 3))).tolist() == list(range(30, 35))
    east, north = np.diff(recording.true_positions, axis=0).T / 0.1
    np.testing.assert_allclose(recording.odometry[1:], np.c_[north, -east], atol=1e-9)
    assert np.isnan(recording.odometry[0]).all() and recording[::2].odometry is None


@pytest.mark.parametrize(("kind", "sighted"), [("ceiling", 0), ("tags", 1), ("drone", 0), ("street", 0)])
@pytest.mark.slow
def test_deployments_repeat_start_in_sight_and_are_blocked(kind, sighted):
    first, again, other = (random_deployment(kind, seed) for seed in (1, 1, 2))
    assert np.array_equal(first.track, again.track) and not np.array_equal(first.stations, other.stations)
    recording = simulate(first, 1)
    assert recording.true_visible[:40].all() and (recording.true_visible.sum(1) <= sighted).sum() >= 20
    assert recording.station_positions.shape[1] == 3 and (recording.mobile_height is None) == (kind == "drone")


def test_a_scenario_that_contradicts_itself_is_refused():
    with pytest.raises(ValueError, match="mobile_height contradicts a track"):
        simulate(dataclasses.replace(random_deployment("drone", 0), mobile_height=1), 0)
    with pytest.raises(ValueError, match="kind must be one of"):
        random_deployment("cave", 0)
