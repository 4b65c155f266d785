"""A track is right, or says that it is not: whole runs under the simulator's faults."""

import dataclasses
import warnings

import numpy as np
import pytest

import aislam
from aislam.cli import main
from aislam.evaluation.experiment import simulated
from aislam.evaluation.metrics import in_ellipse
from aislam.learning import smoother
from aislam.simulation import FloorPlan, disturbed, simulate
from aislam.simulation import corner as full_corner

from .support import assert_resumes_with_the_same_bits, errors, quick, short_corner

THREE = [(4, 6), (-2, -4), (8, -4.5)]


def tracked(recording, **changes):
    with warnings.catch_warnings(record=True) as said:
        warnings.simplefilter("always")
        track, _ = aislam.run(recording, quick(**{"particles": 1000, "features": 10} | changes))
    return track, " ".join(str(warning.message) for warning in said)


def silently_wrong(track, recording):
    error = errors(track, recording)
    spread = np.sqrt(track.covariances.trace(axis1=1, axis2=2))
    return int(((error > 1) & (error > 4 * spread) & ~track.lost).sum())


def spoiled(recording, change):
    z = recording.z.copy()
    change(z)
    return dataclasses.replace(recording, z=z)


def noise_like(z, variance):
    draws = np.random.default_rng(0).standard_normal((2, *z.shape))
    return np.sqrt(variance / 2) * (draws[0] + 1j * draws[1])


def test_a_sound_run_is_never_lost_gets_no_warning_and_tells_its_fit_and_evidence(corner):
    track, said = tracked(corner)
    visible = corner.true_visible[:, 0]
    assert not said and not track.lost.any() and in_ellipse(track, corner.true_positions)[10:].mean() > 0.9
    assert track.fit[visible].min() > 0.8 and track.fit[~visible].max() < 0.1
    alone, _ = tracked(corner, method="los-only")
    assert track.log_evidence[~visible].mean() > alone.log_evidence[~visible].mean() + 30


def test_the_evidence_does_not_depend_on_the_scale_and_is_zero_in_silence(corner):
    recording = spoiled(corner[:4], lambda z: z[2].fill(np.nan))
    track, louder = (tracked(dataclasses.replace(recording, z=scale * recording.z))[0] for scale in (1, 1024))
    np.testing.assert_allclose(track.log_evidence, louder.log_evidence, rtol=1e-3)
    assert track.log_evidence[2] == 0 and track.fit[2] == 0 and track.log_evidence[3] > 100


@pytest.mark.parametrize(
    "fault", ["tone", "bursts", "dead-antenna", "pause", "noise-alone", "blocked-start", "no-initial-position"]
)
def test_a_disturbance_is_ridden_out_or_flagged_and_recovered_from(fault):
    recording = simulated("corner", 1, 70, {"fault": fault})
    track, said = tracked(recording)
    assert silently_wrong(track, recording) <= 3
    assert errors(track, recording)[-5:].max() < 0.5 and not track.lost[-5:].any()
    assert ("hears nothing" in said) == (fault == "dead-antenna")


def test_noise_alone_is_flagged_once_the_track_has_spread(corner):
    def silence(z):
        z[15:] = noise_like(z[15:], corner.true_noise_variance)

    track, _ = tracked(spoiled(corner[:50], silence))
    assert not track.lost[:18].any() and track.lost[40:].all()


def test_a_diffuse_tail_is_learned_and_leaves_the_map_to_the_paths():
    figures = []
    for seed in range(3):
        recording = simulated("corner", seed, 30, {"fault": "diffuse-tail"})
        track, slam = aislam.run(recording, quick(features=20))
        inside = in_ellipse(track, recording.true_positions)[10:].mean()
        figures.append([int((slam.features.variances > 0).sum()), errors(track, recording)[10:].max(), inside])
    features, worst, inside = np.median(figures, axis=0)
    _, white = aislam.run(recording, quick(features=20, diffuse_tail=False))
    assert features < 12 and (white.features.variances > 0).sum() > 15
    assert worst < 0.4 and inside > 0.9


@pytest.mark.parametrize(
    ("fault", "flag"),
    [("swapped-stations", "--station-order"), ("clockwise-headings", "--clockwise"), ("late-clock", "--clock")],
)
def test_a_contradiction_is_flagged_and_named(fault, flag):
    # The heading must turn, or a compass bias would explain its sign.
    track = np.c_[2 + 2 * np.cos(np.arange(30) / 20), 2 * np.sin(np.arange(30) / 20)]
    scenario = dataclasses.replace(full_corner(), stations=THREE, track=track, blockage=None)
    recording, _ = disturbed(scenario, fault, seed=1)
    track, said = tracked(recording)
    assert track.lost[10:].mean() > 0.8 and silently_wrong(track, recording) <= 10 and flag in said


def test_a_walk_is_tracked_at_one_step_a_second():
    """Now and then a draw loses its side while it is blocked."""
    recordings = [simulate(full_corner(), seed)[::10] for seed in range(4)]
    runs = np.array([errors(tracked(recording)[0], recording) for recording in recordings])
    assert (np.median(runs, 1) < 0.3).all() and (runs.max(1) < 1.5).sum() >= 3


def test_a_lone_stations_compass_bias_leaps_only_until_a_heading_has_retired(corner, monkeypatch):
    steps = []
    monkeypatch.setattr(smoother, "_leap", lambda problem, *_: steps.append(problem.window.steps.snapshot.step[-1]))
    late = np.where(np.arange(36) < 15, np.nan, corner.orientations[:36])
    tracked(dataclasses.replace(corner[:36], orientations=late), window=9)
    assert 15 < max(steps) < 28


def slow_steps():
    return short_corner(stations=THREE, track=np.c_[np.arange(8) / 2, np.zeros(8)], interval=2.0, blockage=None)


def after_a_pause(recording, gain=1.0):
    later = np.arange(len(recording.times)) >= 6
    z = recording.z * np.where(later, gain, 1)[:, None, None, None]
    return dataclasses.replace(recording, z=z, times=recording.times + 5 * later)


def far_stations():
    plan = FloorPlan(walls=[(-3, -8, 15, -8)])
    return short_corner(stations=[(30, 25), (-25, 30), (5, 40)], plan=plan, snr_db=60)[:14]


@pytest.mark.parametrize(
    "make",
    [
        slow_steps,
        lambda: dataclasses.replace(short_corner(stations=THREE)[:14], initial_position=np.array([3.0, 3.0])),
        lambda: after_a_pause(short_corner(stations=THREE)[:14], gain=0.5),
        lambda: after_a_pause(far_stations()),
        lambda: short_corner(snr_db=27, start_error=0.0)[:14],
    ],
    ids=["steps 2 s apart", "a wrong start", "a drop in gain", "past the unambiguous range", "a faint LOS"],
)
def test_a_right_track_does_not_stay_lost(make):
    recording = make()
    track, said = tracked(recording)
    assert errors(track, recording)[-3:].max() < 0.7 and not track.lost[-3:].any() and not said


def test_a_run_goes_on_with_the_same_bits_amid_faults():
    recording = spoiled(simulated("corner", 2, 16, {"fault": "diffuse-tail"}), lambda z: z[5:, ..., 1].fill(0))
    with pytest.warns(UserWarning, match="antenna 1 hears nothing"):
        assert_resumes_with_the_same_bits(dataclasses.replace(recording, initial_position=None), quick(), stop=9)


def test_the_command_says_why_a_start_was_never_confirmed(tmp_path, capsys):
    recording = short_corner()[:12]
    dataclasses.replace(recording, initial_position=np.array([3.0, 5.0])).save(tmp_path / "a.npz")
    assert main(["run", str(tmp_path / "a.npz"), "--out", str(tmp_path), "--particles", "500"]) == 0
    rows = np.genfromtxt(tmp_path / "track.csv", delimiter=",", names=True)
    assert rows["lost"].all() and rows["fit_0"].max() < 0.1 and np.isfinite(rows["log_evidence"]).all()
    assert "any first path of station 0 fitted the track" in capsys.readouterr().err
