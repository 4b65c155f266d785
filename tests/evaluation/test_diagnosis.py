"""The signs of misfit that `inspect` and `run` warn of."""

import dataclasses

import numpy as np
import pytest

from aislam.evaluation.diagnosis import survey
from aislam.radio import SPEED_OF_LIGHT

from ..support import deployment, short_corner


def aligned(r):
    distances = np.hypot(*(r.true_positions - r.station_positions).T)
    return {"z": r.z * np.exp(2j * np.pi * r.frequencies * distances[:, None] / 299792458)[:, None, :, None]}


@pytest.mark.parametrize(
    ("spoil", "sign"),
    [
        (aligned, "pinned"),
        (lambda r: {"orientations": np.degrees(r.orientations)}, "--degrees"),
        (lambda r: {"initial_position": r.initial_position - 4}, "first path is"),
        (lambda r: {"z": r.z.conj()}, "--conjugate"),
        (lambda r: {"antenna_positions": r.antenna_positions * [1, -1], "orientations": r.orientations}, "--mirror"),
        (lambda r: {"times": 1000 * r.times}, "seconds"),
    ],
)
def test_signs_of_misfit(spoil, sign):
    recording = short_corner(stations=[(5, 2.5)])[:40]
    assert not survey(recording, 30).warnings
    assert any(sign in warning for warning in survey(dataclasses.replace(recording, **spoil(recording)), 30).warnings)


@pytest.mark.parametrize("kind", ["ceiling", "tags", "drone", "street"])
def test_a_sound_deployment_shows_no_sign_of_misfit(kind):
    assert not survey(deployment(kind, steps=150, start_error=0.3), 30).warnings


def test_signs_of_misfit_allow_for_heights():
    flight = deployment("drone")
    mirrored = dataclasses.replace(flight, antenna_positions=flight.antenna_positions * [-1, -1, 1])
    assert any("--mirror xy" in warning for warning in survey(mirrored, 30).warnings)
    street = deployment("street")
    sunk = dataclasses.replace(street, station_positions=street.station_positions + np.array([0, 0, 30]))
    assert any("first path is" in warning for warning in survey(sunk, 30).warnings)


def signs(recording, clock="synchronised", **changes):
    return survey(dataclasses.replace(recording, **changes), 30, clock=clock).warnings


def later(recording, seconds):
    """z [K, J, F, A] with all paths later by seconds that broadcast to [K, J]."""
    turns = np.broadcast_to(seconds, recording.z.shape[:2])[..., None] * recording.frequencies
    return recording.z * np.exp(-2j * np.pi * turns)[..., None]


BLIND = {"true_positions": None, "true_visible": None}


@pytest.mark.parametrize(
    ("kind", "clock"), [("sounder", "synchronised"), ("uwb", "synchronised"), ("wifi", "packet"), ("uplink", "common")]
)
def test_sound_hardware_shows_no_sign_of_misfit_but_a_reversed_phase(kind, clock):
    recording = deployment(kind)
    assert not signs(recording, clock) and not signs(recording, clock, **BLIND)
    (sign,) = signs(recording, clock, z=recording.z.conj())
    assert "use --conjugate" in sign


@pytest.mark.parametrize("truth", [{}, BLIND], ids=["truth", "start"])
@pytest.mark.parametrize("clock", ["common", "station", "packet"])
def test_a_free_clock_is_named_unless_the_run_has_it(clock, truth):
    recording = deployment("ceiling", clock=clock)
    (sign,) = signs(recording, **truth)
    assert f"use --clock {clock}" in sign and not signs(recording, clock, **truth)


def test_a_clock_that_is_not_free_enough_is_named():
    for clock in ("station", "packet"):
        (sign,) = signs(deployment("ceiling", clock=clock), "common")
        assert f"use --clock {clock}" in sign


def test_five_nanoseconds_show_against_the_truth_and_a_drift_against_the_start():
    recording = deployment("ceiling")
    (sign,) = signs(recording, z=later(recording, 5e-9))
    assert "1.5 m (5 ns)" in sign and "--clock common" in sign
    (sign,) = signs(recording, z=later(recording, 1e-7 * recording.times[:, None]), **BLIND)
    assert "--clock common" in sign


def test_a_wrong_start_is_not_blamed_on_a_clock_that_the_truth_confirms():
    recording = deployment("ceiling")
    (sign,) = signs(recording, initial_position=recording.initial_position + 20)
    assert "initial_position" in sign and "--clock" not in sign


def test_delay_offsets_are_added_to_the_profiles():
    recording = deployment("uwb")
    seen = survey(recording, 40)
    mobile = np.c_[recording.true_positions, np.full(40, recording.mobile_height)]
    ranges = np.linalg.norm(mobile[:, None] - recording.station_positions, axis=-1)
    assert np.median(np.abs(seen.first - ranges)) < 0.15
    assert "check delay_offsets" in signs(recording, delay_offsets=-recording.delay_offsets)[0]

    offsets = recording.delay_offsets.copy()
    offsets[:, 1] = np.nan
    unheard = survey(dataclasses.replace(recording, delay_offsets=offsets), 40)
    assert np.isnan(unheard.snr[:, 1]).all() and np.isfinite(unheard.snr[:, 0]).all() and not unheard.warnings


def test_aligned_responses_suit_a_packet_clock():
    recording = short_corner(stations=[(5, 2.5)])[:40]
    (sign,) = signs(recording, **aligned(recording))
    assert "delay_offsets" in sign and "--clock packet" in sign and not signs(recording, "packet", **aligned(recording))


def test_a_mirrored_array_shows_when_a_clock_wraps_the_echoes_round():
    flight = deployment("drone")
    distances = np.linalg.norm(flight.true_positions[:, None] - flight.station_positions, axis=-1)
    z = later(flight, -(distances + 1) / SPEED_OF_LIGHT)
    assert not signs(flight, "packet", z=z)
    (sign,) = signs(flight, "packet", z=z, antenna_positions=flight.antenna_positions * [-1, -1, 1])
    assert "--mirror xy" in sign


def test_arrays_are_checked_at_both_ends_and_with_patterns():
    recording = deployment("sounder")
    flipped = np.roll(recording.antenna_patterns, recording.antenna_patterns.shape[1] // 2, axis=1)
    (sign,) = signs(recording, antenna_positions=-recording.antenna_positions, antenna_patterns=flipped)
    assert "--mirror xy" in sign
    (sign,) = signs(recording, z=recording.z[..., ::-1])
    assert "check station_antenna_positions" in sign


def test_a_station_behind_a_deaf_antenna_says_nothing_of_the_clock():
    """The direct path is missing, and the first is an echo that comes 6 m later."""
    recording = short_corner(stations=[(5, 2.5)])[:12]
    towards = (recording.station_positions[0] - recording.true_positions[0]) @ [1, 1j]
    azimuths = np.radians(np.arange(0, 360, 10))
    gains = np.where(np.cos(azimuths + recording.orientations[0] - np.angle(towards)) > 0, 0.01, 1)
    z = later(recording, 6 / SPEED_OF_LIGHT)
    assert signs(recording, z=z) and not signs(recording, z=z, antenna_patterns=np.tile(gains, (4, 1)))


@pytest.mark.parametrize(
    ("name", "spoil", "sign"),
    [
        ("antenna_patterns", lambda gains: 20 * np.log10(np.abs(gains)) + 6, "not decibels"),
        ("antenna_patterns", lambda gains: np.c_[gains, gains[:, 0]], "if the last is 360°"),
        ("station_antenna_positions", lambda metres: 100 * metres, "must be in metres"),
    ],
)
def test_slips_of_units_in_the_antennas(name, spoil, sign):
    recording = deployment("sounder", steps=3)
    assert sign in signs(recording, **{name: spoil(getattr(recording, name))})[0]
