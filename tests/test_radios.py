"""Whole runs with free clocks, aligned responses, station arrays and antenna patterns."""

import dataclasses

import numpy as np
import pytest
import torch

import aislam
from aislam.evaluation import scores
from aislam.radio import changed
from aislam.simulation import random_deployment, simulate

from .support import assert_resumes_with_the_same_bits, deployment, errors, quick

NANOSECOND = 1e-9


def settings(clock="synchronised", **changes):
    return quick(**{"particles": 1000, "features": 20, "clock": clock} | changes)


def offset_errors(offsets, recording):
    """[K, J] seconds, modulo the unambiguous delay."""
    period = 1 / np.median(np.diff(recording.frequencies))
    return np.abs((offsets - recording.true_clock_offsets + period / 2) % period - period / 2)


def later(recording, seconds):
    """The recording with its paths later by [K, J] seconds."""
    turns = np.exp(-2j * np.pi * seconds[..., None] * recording.frequencies)
    z = np.einsum("kjf...,kjf->kjf...", recording.z, turns)
    return dataclasses.replace(recording, z=z, true_clock_offsets=recording.true_clock_offsets + seconds)


@pytest.mark.parametrize("clock", ["common", "station", "packet"])
def test_each_clock_is_followed_through_a_blockage(clock):
    recording = deployment("ceiling", 1, clock=clock, blockage=(2.9, 3.6))
    track, _ = aislam.run(recording, settings(clock))
    assert scores(track, recording)["rmse"] < 0.15 and not track.lost.any()
    for offsets in (track.clock_offsets, track.smoothed_clock_offsets):
        assert np.median(offset_errors(offsets, recording)) < 0.4 * NANOSECOND
    assert not np.array_equal(track.clock_offsets, track.smoothed_clock_offsets)


def test_a_clock_may_jump_and_drift_past_the_unambiguous_range():
    recording = deployment("ceiling", 1, steps=30, clock="common")
    seconds = 200 * NANOSECOND * recording.times + 40 * NANOSECOND * (recording.times > 1.8)
    recording = later(recording, seconds[:, None] * np.ones(2))
    track, _ = aislam.run(recording, settings("common"))
    assert errors(track, recording)[10:].max() < 0.3
    assert offset_errors(track.clock_offsets, recording)[-5:].max() < NANOSECOND


def test_a_station_that_does_not_match_its_map_sits_the_step_out():
    recording = deployment("ceiling", steps=22, clock="packet")
    noise = np.random.default_rng(0).normal(size=(*recording.z.shape[2:], 2)) @ [1, 1j]
    recording.z[20, 1] = np.sqrt(recording.true_noise_variance / 2) * noise
    track, slam = aislam.run(recording, settings("packet"))
    assert slam.state_dict()["window.heard"][19:].tolist() == [[True, True], [True, False], [True, True]]
    assert errors(track, recording)[-1] < 0.3


def test_delay_offsets_put_aligned_responses_back():
    plain = deployment("ceiling", steps=8)
    offsets = np.random.default_rng(0).uniform(0, 50 * NANOSECOND, (8, 2))
    z = plain.z * np.exp(2j * np.pi * offsets[..., None] * plain.frequencies)[..., None]
    offsets[5, 1] = np.nan
    plain.z[5, 1] = np.nan
    aligned, _ = aislam.run(dataclasses.replace(plain, z=z, delay_offsets=offsets), settings(method="los-only"))
    wanted, _ = aislam.run(plain, settings(method="los-only"))
    np.testing.assert_allclose(aligned.positions, wanted.positions, atol=0.05)
    assert not aligned.clock_offsets.any()


def test_an_uplink_finds_and_follows_a_phone_with_a_free_clock():
    recording = dataclasses.replace(deployment("uplink", 2, steps=25), initial_position=None, initial_velocity=None)
    track, slam = aislam.run(recording, settings("common"))
    assert scores(track, recording)["rmse"] < 0.3 and not track.lost[2:].any()
    assert slam.features.mirrors.shape == (2, 20, 3)


def test_the_start_waits_until_enough_stations_are_heard():
    recording = dataclasses.replace(deployment("uplink", 2, steps=4), initial_position=None, initial_velocity=None)
    recording.z[:2, 0] = np.nan
    track, _ = aislam.run(recording, settings("common"))
    assert np.isnan(track.positions[:2]).all() and errors(track, recording)[2:].max() < 1


def test_an_offset_beyond_the_scan_is_found_when_its_station_is_first_heard():
    radio = aislam.Radio(
        2e9 / 1024 * np.arange(-512, 512), 7e9, random_deployment("ceiling", 1).radio.antenna_positions
    )
    plain = deployment("ceiling", 1, steps=5, radio=radio, start_error=0.0)
    recording = later(dataclasses.replace(plain, true_clock_offsets=np.zeros((5, 2))), np.full((5, 2), 90 * NANOSECOND))
    recording.z[:2, 0] = np.nan
    track, _ = aislam.run(recording, settings("station", position_spread=0.1))
    assert offset_errors(track.clock_offsets, recording)[-1].max() < 2 * NANOSECOND


def test_the_clocks_names_are_its_own():
    class Mine:
        extras = (aislam.model.Extra("clock_offset", 0.1, constant=True),)

        def residual(self, state, aiding):
            return state.extra["clock_offset"]

    with pytest.raises(ValueError, match="'clock_offset' has the name of the built-in clock's"):
        aislam.run(deployment("ceiling", steps=2), quick(), factors=[Mine()])


def test_one_station_tracks_a_mobile_with_patterns_no_clock_and_no_compass():
    recording = deployment("sounder", steps=30, clock="packet", compass=False, blockage=(2.2, 3))
    track, _ = aislam.run(recording, settings("packet"))
    assert scores(track, recording)["rmse"] < 0.15
    assert np.abs(np.angle(np.exp(1j * (track.orientations - recording.true_orientations))))[10:].max() < 0.1


def test_patterns_are_needed_where_the_antennas_have_them():
    scenario = random_deployment("sounder", 0)
    radio = changed(scenario.radio, station_antenna_positions=None, station_antenna_gains=None)
    recording = simulate(dataclasses.replace(scenario, radio=radio), 0)[:25]
    told, untold = (dataclasses.replace(recording, antenna_patterns=x) for x in (recording.antenna_patterns, None))
    assert scores(aislam.run(told, settings())[0], recording)["rmse"] < 0.1
    assert scores(aislam.run(untold, settings())[0], recording)["rmse"] > 0.15


def test_clocks_and_station_arrays_combine_with_flight():
    scenario = random_deployment("drone", 0)
    square = scenario.radio.wavelength * torch.tensor([[0, 0, 0], [0.5, 0, 0], [0, 0.5, 0], [0, 0, 0.5]]).double()
    radio = changed(scenario.radio, station_antenna_positions=square)
    recording = simulate(dataclasses.replace(scenario, radio=radio, clock="station"), 0)[:20]
    track, slam = aislam.run(recording, settings("station"))
    assert slam.space == "3d" and scores(track, recording)["rmse"] < 0.2


@pytest.mark.parametrize("clock", ["station", "packet"])
def test_a_state_goes_on_with_the_same_bits(clock):
    recording = deployment("uplink", steps=20, clock=clock)
    assert_resumes_with_the_same_bits(recording, quick(clock=clock, window=6), stop=14)


@pytest.mark.slow
def test_a_map_keeps_its_departures_and_serves_another_clock(tmp_path):
    recording = deployment("sounder", steps=20)
    _, slam = aislam.run(recording, settings())
    slam.save_map(tmp_path / "own.npz")
    aislam.learn_map([recording[:10], recording], tmp_path / "joint.npz", settings(iterations=2))
    blocked = deployment("sounder", steps=20, clock="packet", blockage=(0.5, 9))
    for name in ("joint", "own"):
        track, frozen = aislam.run(blocked, settings("packet", frozen=True), map=tmp_path / f"{name}.npz")
        assert scores(track, blocked)["rmse"] < 0.2
    torch.testing.assert_close(frozen.features.mirrors, slam.features.mirrors)

    plain = dataclasses.replace(recording, z=recording.z[..., 0], station_antenna_positions=None)
    with pytest.raises(ValueError, match="made with station_antenna_positions, which this run lacks"):
        aislam.run(plain, settings(), map=tmp_path / "own.npz")


@pytest.mark.parametrize(
    "changes", [{"method": "genie"}, {"calibrate": True}, {"refine": False, "iterations": 2, "learning_particles": 2}]
)
def test_the_other_ways_to_learn_take_them_all(changes):
    recording = deployment("sounder", steps=8, clock="common", start_error=0.0)
    track, _ = aislam.run(recording, settings("common", position_spread=0.1, **changes))
    assert errors(track, recording).max() < 0.4
