"""A set-up that cannot fix a position is refused by its cause."""

import numpy as np
import pytest

import aislam
from aislam import Radio
from aislam.model.observability import unlocatable

from ..support import deployment, parts, quick

ONE = [[0, 0]]
LINE = [[0, 0], [0.02, 0]]
FLAT = [[0, 0], [0.02, 0], [0, 0.02]]
STATIONS = np.array([[0, 0], [9, 0], [9, 7], [0, 8]])


@pytest.mark.parametrize(
    ("kind", "antennas", "stations", "oriented", "reason"),
    [
        ("tags", [[0, 0]], 3, False, None),
        ("tags", [[0, 0]], 2, False, "three stations"),
        ("drone", [[0, 0]], 2, True, "four stations"),
        ("drone", [[0, 0], [0.02, 0], [0, 0.02]], 1, True, "a flat array"),
        ("ceiling", [[0, 0], [0.02, 0], [0, 0.02]], 1, False, "without orientations"),
        ("ceiling", [[0, 0], [0.02, 0], [0, 0.02]], 2, False, None),
    ],
)
def test_what_cannot_be_located_says_why(kind, antennas, stations, oriented, reason):
    model = parts(deployment(kind, steps=2)).model
    radio = Radio(model.radio.frequencies, 7e9, np.array(antennas, float))
    found = unlocatable(model.replace(radio=radio, stations=model.stations[:stations]), oriented)
    assert found is None if reason is None else reason in found


def slam(clock, mobile, station, stations, angles=1, position=None, patterns=None, **settings):
    radio = Radio(1e7 * np.arange(16), 7e9, mobile, station_antenna_positions=station, antenna_patterns=patterns)
    settings = quick(clock=clock, **settings)
    return aislam.Slam(radio, STATIONS[:stations], settings, angles=angles, initial_position=position)


@pytest.mark.parametrize(
    ("clock", "stations", "cause"),
    [
        ("packet", 4, "an offset for each station takes them all"),
        ("station", 4, "an offset for each station takes them all"),
        ("common", 2, "needs 3 stations apart, not 2"),
        ("station", 1, "needs 3 stations apart, not 1"),
    ],
)
def test_ranges_alone_cannot_spare_what_a_clock_takes(clock, stations, cause):
    with pytest.raises(ValueError, match=f"the clock '{clock}' cannot be tracked here: .*{cause}"):
        slam(clock, ONE, None, stations, position=[3, 3])
    assert slam(clock, ONE, None, stations, position=[3, 3], method="genie").space == "planar"


@pytest.mark.parametrize(
    ("clock", "mobile", "station", "stations", "angles", "cause"),
    [
        ("common", ONE, None, 4, 0, None),
        ("common", ONE, None, 3, 0, "too few ranges and bearings"),
        ("synchronised", ONE, FLAT, 1, 0, None),
        ("synchronised", ONE, LINE, 1, 0, "a linear array"),
        ("packet", ONE, LINE, 2, 0, None),
        ("packet", FLAT, None, 2, 1, None),
        ("packet", FLAT, None, 2, 0, "too few ranges and bearings"),
        ("common", FLAT, None, 2, 0, None),
        ("common", FLAT, FLAT, 1, 1, "too few ranges and bearings"),
    ],
)
def test_a_start_is_needed_where_the_los_cannot_give_it(clock, mobile, station, stations, angles, cause):
    assert slam(clock, mobile, station, stations, angles, position=[3, 3]).space == "planar"
    if cause is None:
        assert slam(clock, mobile, station, stations, angles).space == "planar"
    else:
        with pytest.raises(ValueError, match=f"initial_position is needed, because .*{cause}"):
            slam(clock, mobile, station, stations, angles)


def test_the_sectors_of_a_mast_count_as_one_station():
    radio = Radio(1e7 * np.arange(16), 7e9, FLAT)
    with pytest.raises(ValueError, match="too few ranges and bearings"):
        aislam.Slam(radio, [[0, 0], [0.2, 0], [0, 0.2]], quick(clock="common"))


def test_patterns_that_differ_give_a_bearing_from_one_place():
    assert slam("packet", ONE * 2, None, 2, patterns=[[1, 0.5, 0, 0.5], [0.5, 1, 0.5, 0]]).space == "planar"
    with pytest.raises(ValueError, match="cannot be tracked"):
        slam("packet", ONE * 2, None, 2, patterns=[[1, 0.5, 0, 0.5]] * 2)


def test_sizes_and_values_that_cannot_serve_are_named():
    radio = Radio(1e7 * np.arange(16), 7e9, FLAT)
    with pytest.raises(ValueError, match="takes up to 32 stations, not 33"):
        aislam.Slam(radio, np.arange(66).reshape(33, 2) ** 2, quick(clock="packet"))
    with pytest.raises(ValueError, match="has 2 arrays, but there are 3 stations"):
        slam("synchronised", ONE, [FLAT, FLAT], 3)
    with pytest.raises(ValueError, match="antenna_patterns must be finite"):
        slam("synchronised", LINE, None, 3, patterns=[[1, np.nan]] * 2)
    with pytest.raises(ValueError, match="delay_offsets reach 30; they must be in seconds"):
        slam("synchronised", ONE, None, 3).step(np.ones((3, 16, 1), complex), 0, delay_offsets=[30, 20, 10])
