"""Bins in another order, taps, a compass, a constant delay, and NaN: one message each, whose flag mends the file."""

import dataclasses
import re

import numpy as np
import pytest

from aislam import Recording, Settings
from aislam.signs import glance
from aislam.signs import survey as surveys
from aislam.signs.band_signs import band_sign

from ..support import deployment, short_corner
from .rooms import STEPS, later, mended, moving, room, said, spoilt, without


def swapped(values, axis=2):
    return np.fft.ifftshift(values, axis)


@pytest.mark.parametrize(
    "make",
    [short_corner, lambda: without(short_corner(), "spectrum"), lambda: room(1), lambda: room(3, "one")],
    ids=["a pulse", "a pulse that is not given", "flat", "one antenna"],
)
def test_bins_in_fft_order(make, tmp_path):
    sound = make()
    recording = spoilt(sound, z=swapped)
    (message,) = said(recording)
    assert "use --bin-order fft" in message and not said(sound)
    np.testing.assert_array_equal(mended(recording, ["--bin-order", "fft"], tmp_path)[0].z, sound.z)


def test_sorted_bins_beside_frequencies_in_fft_order(tmp_path):
    recording = spoilt(room(), frequencies=lambda own: swapped(own, 0))
    (message,) = said(*mended(recording, [], tmp_path))
    assert "use --bin-order ascending" in message
    assert not said(*mended(recording, ["--bin-order", "ascending"], tmp_path))


def test_bins_in_fft_order_whose_guard_bands_were_dropped(tmp_path):
    z = np.pad(room().z, [(0, 0), (0, 0), (8, 7), (0, 0)])
    z[:, :, 32] = 0
    recording = dataclasses.replace(room(), z=swapped(z), frequencies=1e7 * np.arange(-32, 32))
    (message,) = said(*mended(recording, [], tmp_path))
    assert "--bin-order fft" in message
    assert not said(*mended(recording, ["--bin-order", "fft"], tmp_path))


def test_a_spectrum_in_fft_order_is_not_blamed_on_z():
    (message,) = said(spoilt(short_corner(), spectrum=lambda pulse: swapped(pulse, 0)))
    assert "spectrum seems to have its halves swapped" in message and "--bin-order" not in message


def test_a_spectrum_that_masks_the_bands_middle_is_in_order():
    assert band_sign(dataclasses.replace(room(), spectrum=1.0 * (np.abs(np.arange(-24, 25)) > 3))) is None


def test_two_bands_with_a_gap_between_are_in_order():
    kept = np.r_[:16, 33:49]
    assert band_sign(spoilt(room(), z=lambda z: z[:, :, kept], frequencies=lambda own: own[kept])) is None


@pytest.mark.parametrize(
    ("spoil", "flags"),
    [(lambda z: z[:, :, ::-1], "--bin-order descending"), (lambda z: z.imag + 1j * z.real, "--conjugate")],
)
@pytest.mark.parametrize("stations", [1, 3])
def test_descending_bins_are_told_from_swapped_parts(spoil, flags, stations, tmp_path):
    recording = spoilt(room(stations), z=spoil)
    (message,) = said(recording)
    assert f"try {flags}" in message and "as well" not in message
    assert not said(*mended(recording, flags.split(), tmp_path))


@pytest.mark.parametrize("transform", [np.fft.ifft, np.fft.fft], ids=["taps as bins", "bins as taps"])
def test_taps_and_bins_are_not_taken_for_each_other(transform):
    (message,) = said(spoilt(room(), z=lambda z: transform(swapped(z), axis=2)))
    assert "--domain taps" in message


def test_a_strong_tone_is_no_tap():
    tone = 30 * (np.arange(49) == 11)[:, None] * np.exp(1j * np.arange(4))
    assert not any("taps" in message for message in said(spoilt(room(), z=lambda z: z + tone)))


def as_compass(recording):
    return spoilt(recording, orientations=lambda yaws: np.pi / 2 - yaws)


def test_a_compass_that_meets_the_start_sets_off_the_wrong_way():
    """The station is nearly along the array's axis, where half a wavelength's spacing hears both ends alike."""
    (message,) = said(as_compass(short_corner()[:40]))
    assert "try --clockwise --heading-offset 90" in message and "Only initial_velocity" in message


def test_a_clockwise_yaw_swings_the_course_round_a_lone_station():
    recording = without(spoilt(room(1, blocked=()), orientations=np.negative), "initial_position")
    (message,) = said(recording)
    assert "--clockwise" in message and "Only the mobile's motion" in message


def test_a_long_recording_is_looked_at_closely_at_its_start():
    sound = moving(room(1, blocked=()))
    there_and_back = np.resize(np.r_[:STEPS, STEPS - 2 : 0 : -1], 2000)
    long = Recording(
        **vars(without(sound, "odometry"))
        | {"z": sound.z[there_and_back], "orientations": sound.orientations[there_and_back]}
        | {"times": 0.2 * np.arange(2000)}
    )
    (message,) = said(spoilt(long, initial_velocity=lambda velocity: 3.6 * velocity))
    assert "initial_velocity=km/h" in message and not said(long)


def test_taps_before_zero_delay_show_against_the_start(tmp_path):
    exact = spoilt(room(1), initial_position=lambda start: start - 0.2)
    (message,) = said(later(exact, 4 / 0.49))  # four taps at 490 MHz
    assert "--first-tap with their count, some -3 to -6" in message

    early = later(exact, -7)
    (message,) = said(early)
    assert "first-tap" not in message
    loaded, _ = mended(early, re.search(r"use (--value \S+)\.", message)[1].split(), tmp_path)
    assert loaded.delay_offsets[0, 0] == pytest.approx(7e-9, abs=5e-10) and not said(loaded)


def test_a_delay_within_the_starts_spread_is_not_named():
    assert not said(later(room(1), 8), Settings(position_spread=1.0))


def with_nan(recording, index):
    z = recording.z.copy()
    z[index] = np.nan
    return dataclasses.replace(recording, z=z)


@pytest.mark.parametrize(
    ("make", "index", "words"),
    [
        (room, np.s_[..., 3], "the mobile's antenna 3, .* 100% of those of station 0, 1, 2"),
        (room, np.s_[12:, 1, 24], "bin 24, .* 75% of those of station 1\\."),
        (lambda: deployment("uplink"), np.s_[:, 0, :, :, 5], "the stations' antenna 5, .* station 0\\."),
        (room, (np.arange(STEPS), 0, np.arange(STEPS), 0), "scattered samples"),
    ],
)
def test_the_part_whose_nan_costs_whole_snapshots_is_named(make, index, words):
    recording = with_nan(make(), index)
    (message,) = surveys.survey(recording, 30).slips
    assert re.search(words, message)
    assert not surveys.survey(spoilt(recording, z=np.nan_to_num), 30).slips


def test_stations_that_are_never_heard_are_named_only_if_too_few_are_left():
    assert not said(with_nan(room(4, "one"), np.s_[:, 1]))
    assert not said(with_nan(room(3, "one"), np.s_[:-1, 1]))
    (message,) = said(with_nan(room(3, "one"), np.s_[:, 1]))
    assert message.startswith("station 1 is never heard")
    (message,) = said(with_nan(room(), np.s_[:]))
    assert message.startswith("station 0, 1, 2 is never heard")


def test_a_set_up_too_large_to_hold_is_judged_by_some_stations_and_shown_whole(monkeypatch):
    gains = np.array([0.01, 0.01, 1, 1, 1, 1])[:, None, None]
    recording = spoilt(room(6), station_positions=lambda places: places[[0, 1, 2, 3, 5, 4]], z=lambda z: z * gains)
    whole = surveys.survey(recording, 30)
    monkeypatch.setattr(glance, "MOST_CELLS", 4 * 24 * len(whole.lengths))
    monkeypatch.setattr(surveys, "MOST_CELLS", whole.profiles.size // 2)
    pooled = surveys.survey(recording, 30)
    np.testing.assert_allclose(pooled.snr, whole.snr)
    np.testing.assert_allclose(pooled.profiles, whole.profiles.reshape(*pooled.profiles.shape, 2).max(3))
    assert "--station-order 0,1,2,3,5,4" in said(recording)[-1]
