"""A file in other units gets one message, and its flags give back the numbers in SI."""

import dataclasses
import re

import numpy as np
import pytest

import aislam
from aislam import Settings
from aislam.radio import SPEED_OF_LIGHT

from ..support import deployment, quick
from .rooms import CARRIER, STEPS, mended, moving, room, said, spoilt, without

WAVELENGTH = SPEED_OF_LIGHT / CARRIER
PLACES = ("station_positions", "initial_position")


def scaled(recording, factor, *names):
    return spoilt(recording, **dict.fromkeys(names, lambda values: factor * values))


def at_carrier(recording, carrier):
    """The same phases across the array, at another wavelength."""
    return scaled(dataclasses.replace(recording, carrier_frequency=carrier), CARRIER / carrier, "antenna_positions")


def in_degrees(recording, columns):
    def degrees(metres):
        return (np.array([16.4, 48.2]) + metres / [74_340, 111_190])[..., columns]

    return spoilt(recording, **{name: degrees for name in PLACES if getattr(recording, name) is not None})


def shaped():
    pulse = np.cos(np.linspace(-1.4, 1.4, 49))
    return dataclasses.replace(room(), z=room().z * pulse[:, None], spectrum=pulse)


SLIPS = {  # a sound recording, the factor by which its fields are spoilt, and the flags that must be named
    "wavelengths": (lambda: room(1), 1 / WAVELENGTH, ["antenna_positions"], "antenna_positions=wavelengths"),
    "long wavelengths": (lambda: at_carrier(room(), 7e8), 7e8 / SPEED_OF_LIGHT, ["antenna_positions"], "=wavelengths"),
    "wavelengths, few": (lambda: at_carrier(room(1), 2e9), 2e9 / SPEED_OF_LIGHT, ["antenna_positions"], "=wavelengths"),
    "half wavelengths": (lambda: room(1), 2 / WAVELENGTH, ["antenna_positions"], "--unit antenna_positions=0.02498"),
    "stations' arrays": (lambda: deployment("uplink"), 1e3, ["station_antenna_positions"], "=mm"),
    "millimetres": (room, 1e3, PLACES, "positions=mm"),
    "stations alone": (room, 1e3, PLACES[:1], "station_positions=mm"),
    "the start alone": (lambda: room(1), 1e3, PLACES[1:], "initial_position=mm"),
    "centimetres, one station": (lambda: room(1), 100, PLACES, "positions=cm"),
    "feet, one station": (lambda: room(1), 1 / 0.3048, PLACES, "positions=ft"),
    "feet, no start": (lambda: without(room(), "initial_position"), 1 / 0.3048, PLACES[:1], "positions=ft"),
    "all in feet": (room, 1 / 0.3048, [*PLACES, "antenna_positions"], "positions=ft --unit antenna_positions=ft"),
    "kilometres": (lambda: room(4, "one"), 1e-3, PLACES, "positions=km"),
    "days": (room, 1 / 86400, ["times"], "times=days"),
    "microseconds": (room, 1e6, ["times"], "times=us"),
    "hours": (lambda: moving(room(1)), 1 / 3600, ["times"], "times=h"),
    "kilohertz": (room, 1e-3, ["frequencies"], "frequencies=kHz"),
    "all in kilohertz": (lambda: room(1), 1e-3, ["frequencies", "carrier_frequency"], "=kHz --unit carrier_frequency"),
    "kilohertz, one antenna": (lambda: room(4, "one"), 1e-3, ["frequencies"], "frequencies=kHz"),
    "carrier": (room, 1e-3, ["carrier_frequency"], "carrier_frequency=kHz"),
    "odometry": (lambda: moving(room()), 3.6, ["odometry"], "odometry=km/h"),
    "both speeds": (lambda: moving(room(1)), 3.6, ["odometry", "initial_velocity"], "=km/h --unit initial_velocity"),
    "millimetres a second": (lambda: moving(room()), 1e3, ["initial_velocity"], "initial_velocity=mm/s"),
}


def flags_in(message):
    first = message.split("They fit as well")[0]
    return [word.rstrip(".,") for pair in re.findall(r"(--unit|--value) (\S+)", first) for word in pair]


@pytest.mark.parametrize("slip", SLIPS)
def test_a_unit_is_named_once_and_its_flags_give_the_sound_file(slip, tmp_path):
    make, factor, names, expected = SLIPS[slip]
    sound = make()
    recording = scaled(sound, factor, *names)
    (message,) = said(recording, Settings(clock="common" if slip == "stations' arrays" else "synchronised"))
    assert expected in message

    loaded, _ = mended(recording, flags_in(message), tmp_path)
    for name in names:
        np.testing.assert_allclose(getattr(loaded, name), getattr(sound, name), rtol=1e-6, atol=1e-6)


@pytest.mark.parametrize(
    ("make", "columns", "unit"),
    [
        (lambda: room(1), [1, 0], "latlon"),
        (lambda: without(room(), "initial_position"), [0, 1], "lonlat"),
        (lambda: room(4, "one"), [1, 0], "latlon"),
    ],
)
def test_degrees_of_latitude_and_longitude_are_named_in_their_order(make, columns, unit, tmp_path):
    recording = in_degrees(make(), columns)
    (message,) = said(recording)
    assert flags_in(message) == ["--unit", f"positions={unit}"]
    assert not said(*mended(recording, flags_in(message), tmp_path))


@pytest.mark.parametrize("peak", [0, 60])
def test_a_spectrum_in_decibels_is_named_whatever_its_peak(peak):
    (message,) = said(spoilt(shaped(), spectrum=lambda pulse: peak + 20 * np.log10(pulse)))
    assert "--unit spectrum=dB" in message and not said(shaped())


def test_times_that_only_the_speed_gives_away():
    quick_steps = scaled(scaled(moving(room()), 1 / 40, "times"), 40, "odometry", "initial_velocity")
    (message,) = said(scaled(quick_steps, 1e3, "times"))
    assert "--unit times=ms" in message
    (message,) = said(dataclasses.replace(moving(room()), times=np.arange(STEPS)))
    assert "times count steps, which would be some 0.2 s apart" in message


def test_a_displacement_is_no_odometry():
    (message,) = said(scaled(moving(room()), 0.2, "odometry"))
    assert "divide a displacement" in message


def test_bearings_alone_leave_the_scale_to_the_speed():
    (message,) = said(scaled(moving(room()), 100, *PLACES), Settings(clock="packet"))
    assert "--unit positions=cm" in message


def test_small_angles_in_degrees_make_a_lone_stations_course_leap():
    sound = deployment("sounder", angles=0.05 * np.sin(np.arange(150) / 3))
    lone = dataclasses.replace(sound, z=sound.z[..., 0], station_antenna_positions=None)
    (message,) = said(spoilt(lone, orientations=np.degrees))
    assert "try --degrees." in message + "." and not said(lone)


def test_two_slips_get_a_message_each_and_no_guess_beside_them():
    first, second = said(scaled(scaled(room(), 1e3, "times"), 1e3, *PLACES))
    assert "--unit times=ms" in first and "--unit positions=mm" in second


def far_away():
    """The station is three unambiguous ranges further off, along the line from the start."""
    sound = room(1)
    towards = sound.station_positions - sound.initial_position
    return spoilt(sound, station_positions=lambda place: place + 3 * 29.98 * towards / np.linalg.norm(towards))


SOUND = {
    "survey coordinates": lambda: spoilt(room(), **dict.fromkeys(PLACES, lambda p: p + np.array([5e5, 5.2e6]))),
    "unix times": lambda: spoilt(moving(room(1)), times=lambda times: times + 1.7e9),
    "whole seconds": lambda: scaled(scaled(moving(room()), 5, "times"), 0.2, "odometry", "initial_velocity"),
    "a start from rest": lambda: scaled(moving(room(1)), 0, "initial_velocity"),
    "a line of antennas": lambda: moving(room(1, "line")),
    "absolute frequencies": lambda: spoilt(room(), frequencies=lambda baseband: baseband + CARRIER),
    "a station past the unambiguous range": far_away,
}


@pytest.mark.parametrize("case", SOUND)
def test_unusual_numbers_in_si_get_no_warning(case):
    assert not said(SOUND[case]())


def test_a_run_in_python_warns_though_no_step_is_lost():
    with pytest.warns(UserWarning, match="--unit antenna_positions=wavelengths") as warnings:
        aislam.run(scaled(room(1)[:3], 1 / WAVELENGTH, "antenna_positions"), quick(method="los-only"))
    assert len(warnings) == 1
