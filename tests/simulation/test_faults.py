import dataclasses
import json
from functools import cache

import numpy as np
import pytest

from aislam.data.recording import SHAPES
from aislam.radio import SPEED_OF_LIGHT
from aislam.simulation import FloorPlan, corner, disturbed, random_deployment, simulate
from aislam.simulation.faults import CONTRADICTIONS, DISTURBANCES

STEPS = 30
OF_ARRAYS = {"dead-antenna", "antenna-order", "chain-phases"}
OF_HEADINGS = {"compass-offset", "clockwise-headings"}
OF_STATIONS = {"hidden-station", "swapped-stations"}
OF_SYNCHRONY = {"late-clock", "drifting-clock"}
UNFIT = {
    "corner": OF_STATIONS | {"missing-heights"},
    "drone": set(),
    "sounder": OF_STATIONS,
    "uwb": OF_ARRAYS | OF_HEADINGS,
    "wifi": OF_SYNCHRONY | {"packet-offsets"},
    "uplink": OF_HEADINGS | OF_SYNCHRONY,
}


@cache
def base(kind):
    return corner() if kind == "corner" else random_deployment(kind, 0)


def scenario(kind="corner", **changes):
    whole = base(kind)
    angles = None if whole.angles is None else whole.angles[:STEPS]
    return dataclasses.replace(whole, **{"track": whole.track[:STEPS], "angles": angles, "bounces": 1} | changes)


def pair(scene, name, seed=0):
    """The sound recording, the faulty one, and what was drawn."""
    faulty, (fault,) = disturbed(scene, name, seed)
    return simulate(scene, seed), faulty, fault.details


def differing(first, second):
    def same(a, b):
        return a is b if a is None or b is None else np.array_equal(a, b, equal_nan=True)

    return {name for name in SHAPES if not same(getattr(first, name), getattr(second, name))}


def energies(z):
    """[K, J]."""
    return (abs(z) ** 2).reshape(*z.shape[:2], -1).sum(2)


def profile(recording, z, lengths):
    """[K, J, N] power of z at path lengths [K, J, N], once the true lateness and the delay offsets are allowed for."""
    delays = lengths / SPEED_OF_LIGHT
    if recording.true_clock_offsets is not None:
        delays = delays + recording.true_clock_offsets[..., None]
    if recording.delay_offsets is not None:
        delays = delays - recording.delay_offsets[..., None]
    filters = np.exp(2j * np.pi * delays[..., None] * recording.frequencies)
    return (abs(filters @ z.reshape(*z.shape[:3], -1)) ** 2).sum(-1)


def distances(recording):
    """[K, J]."""
    positions = recording.true_positions
    if recording.mobile_height is not None:
        positions = np.c_[positions, np.full(len(positions), recording.mobile_height)]
    return np.linalg.norm(positions[:, None] - recording.station_positions, axis=-1)


@pytest.mark.parametrize("kind", UNFIT)
def test_each_fault_changes_the_recording_but_not_the_walk_or_is_refused(kind):
    scene = scenario(kind, odometry_noise=0.05)
    sound = simulate(scene, 1)
    for name in DISTURBANCES | CONTRADICTIONS:
        if name in UNFIT[kind]:
            with pytest.raises(ValueError, match=f"the fault {name} does not fit .* it needs"):
                disturbed(scene, name, 1)
            continue
        faulty, (fault,) = disturbed(scene, name, 1)
        changed = differing(sound, faulty)
        assert (faulty.z.shape, faulty.z.dtype) == (sound.z.shape, sound.z.dtype)
        assert any(not field.startswith("true_") for field in changed), name
        assert name == "pause" or not changed & {"true_positions", "true_orientations", "true_features", "times"}
        assert json.loads(json.dumps(fault.details)) == fault.details


@pytest.mark.parametrize("kind", ["corner", "uwb", "wifi"])
def test_the_mixes_draw_all_that_fits_and_nothing_else(kind):
    sound = simulate(scenario(kind), 0)[:10]
    of_scenarios = {"pause", "blocked-start", "hidden-station"}
    for mix, names, counts in ("disturbances", DISTURBANCES, {1, 2}), ("contradictions", CONTRADICTIONS, {1}):
        draws = [disturbed(sound, mix, seed)[1] for seed in range(50)]
        assert {fault.name for faults in draws for fault in faults} == set(names) - UNFIT[kind] - of_scenarios
        assert set(map(len, draws)) == counts
    assert not differing(sound, simulate(scenario(kind), 0)[:10])


def test_the_seed_settles_the_draw_and_a_name_repeats_that_of_a_mix():
    mixed, (fault,) = disturbed(scenario(), "contradictions", 3)
    named, again = disturbed(scenario(), fault.name, 3)
    assert again == (fault,) and not differing(mixed, named)
    assert disturbed(scenario(), "tone", 3)[1] != disturbed(scenario(), "tone", 4)[1]


@pytest.mark.parametrize("steps", [12, STEPS])
def test_a_pause_keeps_the_number_of_steps_and_the_signal_with_its_truth(steps):
    scene = scenario(plan=FloorPlan(), odometry_noise=0.05, clock="common", snr_db=60)
    paused, (fault,) = disturbed(scene, "pause", 2, steps)
    first = fault.details["before_step"]
    gaps = np.diff(paused.times)
    assert len(paused.times) == steps and gaps[first - 1] == fault.details["seconds"] > 3
    assert np.delete(gaps, first - 1) == pytest.approx(0.1)
    strides = np.linalg.norm(np.diff(paused.true_positions, axis=0), axis=1)
    assert strides[first - 1] > 15 * np.median(strides) and np.isnan(paused.odometry[first]).all()

    excess = np.linspace(-1, 1, 41)
    peaks = profile(paused, paused.z, distances(paused)[..., None] + excess).argmax(-1)
    assert (excess[peaks] == 0).all()
    rates = np.diff(paused.true_clock_offsets[:, 0]) / gaps
    assert rates[first - 1] == pytest.approx(rates.mean(), abs=3e-9)  # the clock ran on


def test_hiding_takes_away_the_los_alone():
    scene = scenario("ceiling", fading=True, phase_error=0.3, bounces=0, floor_and_ceiling=())
    sound, hidden, drawn = pair(scene, "hidden-station")
    station = drawn["station"]
    assert not hidden.true_visible[:, station].any() and hidden.true_visible[:, 1 - station].all()
    assert np.array_equal(hidden.z[:, 1 - station], sound.z[:, 1 - station])
    assert np.var(hidden.z[:, station]) == pytest.approx(sound.true_noise_variance, rel=0.05)

    sound, blocked, drawn = pair(scenario(), "blocked-start")
    steps = drawn["steps"]
    assert np.array_equal(blocked.true_visible[:, 0], np.arange(STEPS) >= steps)
    assert np.array_equal(blocked.z[steps:], sound.z[steps:])
    assert np.var(blocked.z[:steps]) > 1.2 * sound.true_noise_variance  # the walls still reflect


def test_noise_alone_has_no_path_and_no_range():
    sound, faulty, drawn = pair(scenario(), "noise-alone")
    span = np.arange(drawn["steps"]) + drawn["first_step"]
    assert np.var(faulty.z[span]) == pytest.approx(sound.true_noise_variance, rel=0.1)
    assert not faulty.true_visible[span].any() and not faulty.true_features_visible[span].any()
    assert np.array_equal(np.delete(faulty.z, span, 0), np.delete(sound.z, span, 0))
    assert np.isnan(pair(scenario("uwb"), "noise-alone")[1].delay_offsets[span]).all()


def test_a_silent_start_and_bursts_touch_their_steps_only():
    _, silent, drawn = pair(scenario(), "silent-start")
    assert np.array_equal(np.isnan(energies(silent.z)[:, 0]), np.arange(STEPS) < drawn["steps"])
    sound, faulty, drawn = pair(scenario(), "bursts")
    added = faulty.z - sound.z
    assert np.flatnonzero(energies(added)).tolist() == drawn["at_steps"]
    level = np.var(added[drawn["at_steps"]]) / sound.true_noise_variance
    assert 10 * np.log10(level) == pytest.approx(drawn["over_noise_db"], abs=0.7)


def test_tones_have_their_bins_level_and_direction():
    widths = set()
    for seed in range(8):
        sound, faulty, drawn = pair(scenario(), "tone", seed)
        added = (faulty.z - sound.z)[:, 0]
        power = (abs(added) ** 2).mean(0).sum(1)
        assert abs(sound.frequencies[power.argmax()] / 1e6 - np.array(drawn["frequencies_mhz"])).min() <= 5
        each = power.sum() / len(drawn["frequencies_mhz"]) / np.median(4 / distances(sound) ** 2)
        assert 10 * np.log10(each) == pytest.approx(drawn["over_los_db"], abs=0.5)
        azimuth = np.radians(drawn["azimuth_degrees"]) - (drawn["frame"] == "world") * sound.true_orientations
        phases = np.c_[np.cos(azimuth), np.sin(azimuth)] @ sound.antenna_positions.T / sound.radio().wavelength
        aligned = added[:, power.argmax()] * np.exp(-2j * np.pi * phases)
        np.testing.assert_allclose(aligned / aligned[:, :1], 1, atol=1e-3)
        widths.add(min(3, int((power > 1e-8 * power.max()).sum())))
    assert 3 in widths and len(widths) > 1  # some leak, and some do not


@pytest.mark.parametrize("seed", range(4))
def test_a_dead_antenna_gives_zeros_or_noise(seed):
    sound, faulty, drawn = pair(scenario(silence=(2.45, 2.55)), "dead-antenna", seed)
    dead = np.zeros(sound.z.shape, bool)
    dead[drawn["first_step"] :, ..., drawn["antenna"]] = True
    assert np.array_equal(faulty.z[~dead], sound.z[~dead], equal_nan=True) and np.isnan(faulty.z[25]).all()
    variance = sound.true_noise_variance if drawn["gives"] == "noise" else 0
    assert np.nanvar(faulty.z[dead]) == pytest.approx(variance, rel=0.1)


@pytest.mark.parametrize("kind", ["sounder", "uwb", "wifi"])
def test_a_tail_has_its_energy_and_lies_behind_the_direct_path_by_any_clock(kind):
    scene = scenario(kind, bounces=0, floor_and_ceiling=(), snr_db=80)
    sound, faulty, drawn = pair(scene, "diffuse-tail")
    tail = faulty.z - sound.z
    assert np.mean(energies(tail) / energies(sound.z)) == pytest.approx(drawn["times_the_los"], rel=0.15)
    before, behind, far = profile(sound, tail, distances(sound)[..., None] + [-3, 2, 14]).mean((0, 1))
    assert before < 0.05 * behind and far < 0.2 * behind


@pytest.mark.parametrize("kind", ["drone", "uwb", "uplink"])
def test_a_passer_by_has_the_delay_and_the_strength_of_its_detour(kind):
    sound, faulty, drawn = pair(scenario(kind), "passer-by")
    step = drawn["passes_at_step"]
    course = np.radians(drawn["course_degrees"])
    mobile = np.append(sound.true_positions[step], sound.mobile_height or [])
    place = mobile + drawn["gap_metres"] * np.array([-np.sin(course), np.cos(course), 0])
    lengths = drawn["gap_metres"] + np.linalg.norm(place - sound.station_positions, axis=1)
    echo = faulty.z - sound.z
    wanted = 10 ** (drawn["gain_db"] / 10) * echo[0, 0, 0].size / lengths**2
    assert energies(echo)[step] == pytest.approx(wanted, rel=1e-3)
    matched = profile(sound, echo, np.tile(lengths, (STEPS, 1))[..., None])[step, :, 0]
    assert matched == pytest.approx(wanted * len(sound.frequencies), rel=1e-3)


@pytest.mark.parametrize("kind", ["corner", "uwb"])
@pytest.mark.parametrize("name", ["late-clock", "drifting-clock", "packet-offsets"])
def test_a_faulty_clock_is_in_the_truth(kind, name):
    sound, faulty, _ = pair(scenario(kind), name)
    lengths = distances(sound)[..., None] + np.linspace(-1, 1, 5)
    assert abs(faulty.true_clock_offsets).max() > 3e-9
    np.testing.assert_allclose(profile(faulty, faulty.z, lengths), profile(sound, sound.z, lengths), rtol=1e-3)


def test_a_mistake_in_the_file_is_undone_by_what_was_drawn():
    scene = scenario("drone")
    sound, faulty, drawn = pair(scene, "compass-offset")
    np.testing.assert_allclose(np.degrees(faulty.orientations - sound.orientations)[5], [drawn["offset_degrees"], 0, 0])
    assert np.array_equal(pair(scene, "clockwise-headings")[1].orientations * [-1, 1, 1], sound.orientations)
    assert np.array_equal(pair(scene, "swapped-stations")[1].station_positions[::-1], sound.station_positions)
    _, faulty, drawn = pair(scene, "antenna-order")
    assert np.array_equal(faulty.z, sound.z[..., drawn["order"]])

    sound, faulty, drawn = pair(scenario("uplink"), "chain-phases")
    station = int(drawn["array"].removeprefix("station "))
    turns = np.exp(1j * np.radians(drawn["phases_degrees"]))
    np.testing.assert_allclose(faulty.z[:, station], sound.z[:, station] * turns, rtol=1e-5)
    assert np.array_equal(faulty.z[:, 1 - station], sound.z[:, 1 - station])
    _, flat, _ = pair(scenario("uplink"), "missing-heights")
    assert differing(sound, flat) == {"station_positions", "mobile_height"} and flat.station_positions.shape == (2, 2)


def test_what_cannot_be_drawn_is_named():
    sound = simulate(scenario(), 0)
    for arguments, message in [
        ((sound, "gremlins", 0), "fault must be one of disturbances, "),
        ((sound, "pause", 0), "needs a Scenario"),
        ((sound, "tone", -1), "seed must not be negative"),
        ((sound, "tone", 0, 5), "at least 10 steps"),
        ((sound, "tone", 0, 31), "only 30"),
        ((dataclasses.replace(sound, true_noise_variance=None), "tone", 0), "lacks true_noise_variance"),
    ]:
        with pytest.raises(ValueError, match=message):
            disturbed(*arguments)
