"""Which space a run gets, and what it says when heights contradict each other."""

import numpy as np
import pytest

import aislam
from aislam.heights import Heights

from .support import quick

FLAT = [[0, 0], [5, 0]]
EVEN = [[0, 0, 2], [5, 0, 2]]
UNEVEN = [[0, 0, 3], [5, 0, 2]]


def settle(stations, start=None, height=None, three_angles=False, space="auto", velocity=None):
    points = (None if value is None else np.array(value, float) for value in (stations, start, velocity))
    return Heights(*points, height).settle(space, three_angles, 0.5, 0.1)


@pytest.mark.filterwarnings("error")
@pytest.mark.parametrize(
    ("given", "space", "level", "stations"),
    [
        ({"stations": FLAT}, "planar", 0, [0, 0]),
        ({"stations": FLAT, "start": [1, 1, 1.2]}, "planar", 1.2, [1.2, 1.2]),
        ({"stations": EVEN, "start": [1, 1, 2]}, "planar", 2, [2, 2]),
        ({"stations": FLAT, "height": 1.1}, "level", 1.1, [1.1, 1.1]),
        ({"stations": UNEVEN, "height": 1.1, "three_angles": True}, "level", 1.1, [3, 2]),
        ({"stations": UNEVEN, "height": 1.1, "start": [1, 1, 1.3]}, "level", 1.1, [3, 2]),
        ({"stations": EVEN, "start": [1, 1, 1.2]}, "level", 1.2, [2, 2]),
        ({"stations": UNEVEN, "three_angles": True}, "3d", None, [3, 2]),
    ],
)
def test_the_space_follows_from_what_is_given(given, space, level, stations):
    site = settle(**given)
    assert (site.space, site.level, site.stations[:, 2].tolist()) == (space, level, stations)


def test_a_start_with_no_height_is_left_open_in_flight():
    assert np.isnan(settle(UNEVEN, [1, 1], space="3d").initial_position[2])
    assert settle(UNEVEN, [1, 1], height=1.1, space="3d").initial_position[2] == 1.1


@pytest.mark.parametrize(
    ("given", "message"),
    [
        (
            {"stations": UNEVEN},
            "station_positions are at heights from 2 to 3 m.*mobile_height.*--space 3d.*--space planar",
        ),
        ({"stations": EVEN, "space": "level"}, "station_positions are at 2 m.*mobile_height"),
        (
            {"stations": EVEN, "start": [1, 1, 2.5], "height": 1},
            "initial_position is at .* 2.5 m, but mobile_height is 1",
        ),
        ({"stations": EVEN, "height": 1, "velocity": [0, 0, 1]}, "initial_velocity climbs.*--space 3d"),
    ],
)
def test_a_contradiction_names_the_field_and_what_settles_it(given, message):
    with pytest.raises(ValueError, match=message):
        settle(**given)


@pytest.mark.parametrize(
    ("given", "message"),
    [
        ({"stations": UNEVEN, "height": 1, "space": "planar"}, "ignores the heights in station_positions.*up to 2 m"),
        ({"stations": UNEVEN, "space": "planar"}, "ignores the heights.*from 2 to 3 m; with mobile_height"),
        ({"stations": EVEN}, "the mobile is taken to be there too.*mobile_height"),
    ],
)
def test_no_height_is_dropped_or_assumed_in_silence(given, message):
    with pytest.warns(UserWarning, match=message) as said:
        site = settle(**given)
    assert len(said) == 1 and (site.stations[:, 2] == site.level).all()


def test_stations_with_no_heights_are_pointed_out_in_flight():
    with pytest.warns(UserWarning, match="station_positions have no heights, so they are put at 1.2 m"):
        assert settle(FLAT, [1, 1, 1.2], space="3d").stations[:, 2].tolist() == [1.2, 1.2]


@pytest.mark.filterwarnings("error")
def test_a_level_from_the_rough_start_is_pointed_out_once_it_is_sure(corner):
    def slam(settings=None, **options):
        return aislam.Slam(corner.radio(), UNEVEN, settings or quick(), initial_position=[0, 1, 1.2], **options)

    z = corner.z[0].repeat(2, 0)
    slam().step(z, 0, [0.1, 0, 0])
    slam(mobile_height=1.2).step(z, 0, 0.1)
    slam(quick(space="level")).step(z, 0, 0.1)
    message = "held at 1.2 m, the height of initial_position.*mobile_height.*--space 3d"
    undecided = slam()
    with pytest.warns(UserWarning, match=message):
        undecided.step(z, 0, 0.1)
    undecided.step(z, 1, 0.1)
    with pytest.warns(UserWarning, match=message):
        slam(angles=1)


def test_a_level_of_zero_under_raised_stations_is_a_real_height(corner):
    slam = aislam.Slam(corner.radio(), [[4, 6, 3]], quick(), initial_position=[0, 1], mobile_height=0)
    with pytest.warns(UserWarning, match="not at the mobile_height of 0 m"):
        slam.step(corner.z[0], 0, 0.0, known_position=[0, 1, 2])


@pytest.mark.filterwarnings("ignore:station_positions have no heights")
def test_the_first_step_shows_whether_there_are_three_angles(corner):
    def slam(stations, **options):
        return aislam.Slam(corner.radio(), stations, quick(), initial_position=[0, 1], **options)

    z = corner.z[0].repeat(2, 0)
    flying = slam(UNEVEN)
    with pytest.raises(ValueError, match="nothing says how high the mobile is"):
        flying.step(z, 0, 0.1)
    assert flying.step(z, 0, [0.1, 0, 0]).height_variance > 0 and flying.space == "3d"

    planar = slam(FLAT)
    assert planar.step(z, 0, 0.1).height_variance == 0 and planar.space == "planar"
    with pytest.raises(ValueError, match="orientation has three angles.*angles=3"):
        planar.step(z, 1, [0.1, 0, 0])
    told = slam(FLAT, angles=3)
    assert told.step(z, 0).height_variance > 0 and told.step(z, 1, [0.1, 0, 0]).rotation.shape == (3, 3)


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        ({"orientation": [0, 0]}, r"^orientation must be real numbers of shape \[\] or \[1\] or \[3\]"),
        ({"odometry": 1.0}, r"^odometry must be real numbers of shape \[2\] or \[3\]"),
        ({"known_position": [0, np.nan]}, "^known_position must be finite"),
        ({"aiding": {"gps": [0, 0]}}, "^aiding has 'gps', which is in the `inputs` of no part"),
    ],
)
def test_a_wrong_argument_of_a_step_is_named(corner, arguments, message):
    slam = aislam.Slam(corner.radio(), corner.station_positions, quick(), initial_position=[0, 1])
    with pytest.raises(ValueError, match=message):
        slam.step(corner.z[0], 0, **arguments)


@pytest.mark.parametrize(
    ("arguments", "message"),
    [({"known_position": [0, 1, 9]}, "not at the mobile_height of 1 m"), ({"odometry": [1, 0, 1]}, "odometry climbs")],
)
def test_a_step_that_leaves_the_level_is_pointed_out(corner, arguments, message):
    slam = aislam.Slam(corner.radio(), corner.station_positions, quick(), initial_position=[0, 1], mobile_height=1)
    with pytest.warns(UserWarning, match=message):
        assert slam.step(corner.z[0], 0, 0.0, **arguments).height == pytest.approx(1)


def test_a_loaded_map_outlasts_a_saved_state_and_a_first_step_without_a_compass(corner, tmp_path):
    aislam.run(corner[:20], quick())[1].save_map(tmp_path / "map.npz")
    first, second = (
        aislam.Slam(corner.radio(), corner.station_positions, quick(frozen=True), initial_position=[-1, 1])
        for _ in "ab"
    )
    first.load_map(tmp_path / "map.npz")
    second.load_state_dict(first.state_dict())
    second.step(corner.z[0], 0)
    np.testing.assert_allclose(second.features.positions, np.load(tmp_path / "map.npz")["features"][..., :2], atol=1e-9)
