import dataclasses
import json
import shutil
from types import SimpleNamespace

import numpy as np
import pytest

from aislam import load_recording
from aislam.cli import main
from aislam.evaluation import methods, scores
from aislam.evaluation.experiment import simulated_with_faults
from aislam.evaluation.metrics import silently_wrong
from aislam.track import empty_track

from ..support import FIXTURES, deployment, short_corner


def track_off_by(recording, errors, sigma=0.1):
    """A track that is `errors` metres off along x, and never lost."""
    track = empty_track(recording.times, len(recording.station_positions))
    track.positions[:] = recording.true_positions[:, :2]
    track.positions[:, 0] += errors
    track.smoothed[:, :2] = track.positions
    track.covariances[:] = np.eye(2) * sigma**2 / 2
    track.lost[:] = False
    return track


def study(folder, *flags):
    assert main(["experiment", "--methods", "genie", "--out", str(folder), *map(str, flags)]) == 0
    return json.loads((folder / "summary.json").read_text())


def test_a_step_is_silently_wrong_if_far_off_and_sure_and_not_lost():
    recording = short_corner()[:20]
    track = track_off_by(recording, [5] * 10 + [0.9, 1.1, 1.1, 5, np.nan, np.nan, 5, 0, 0, 0])
    track.covariances[12] = np.eye(2) * 0.3**2 / 2
    track.lost[[13, 14]] = True
    truth = recording.true_positions.copy()
    truth[16] = np.nan
    assert np.flatnonzero(silently_wrong(track, truth))[10:].tolist() == [11, 15]
    found = scores(track, dataclasses.replace(recording, true_positions=truth))
    assert (found["lost"], found["silently_wrong"]) == (2 / 10, 2 / 9)


def test_in_flight_the_heights_spread_excuses_its_error():
    recording = deployment("drone", steps=2)
    track = track_off_by(recording, 0)
    track.heights[:] = recording.true_positions[:, 2] + 2
    track.height_variances[:] = 0.01, 1
    assert silently_wrong(track, recording.true_positions).tolist() == [True, False]


def test_simulate_says_what_it_drew(tmp_path, capsys):
    out = tmp_path / "a.npz"
    assert main(["simulate", "--fault", "disturbances", "--steps", "20", "--seed", "3", "--out", str(out)]) == 0
    recording, faults = simulated_with_faults("corner", 3, 20, {"fault": "disturbances"})
    assert capsys.readouterr().out.splitlines()[1:] == [f"Fault: {fault}" for fault in faults]
    assert np.array_equal(load_recording(out).z, recording.z, equal_nan=True)
    assert main(["simulate", "--fault", "swapped-stations", "--out", str(tmp_path / "b.npz")]) == 1
    assert "needs two stations or more" in capsys.readouterr().err


def test_a_study_counts_gaps_refusals_and_silent_errors(tmp_path, monkeypatch, capsys):
    def scripted(recording, settings):
        if settings.seed == 0:
            raise ValueError("the clock is free")
        track = track_off_by(recording, 2 if settings.seed == 1 else 0.2)
        if settings.seed == 2:
            track.positions[:15] = track.smoothed[:15] = np.nan
            track.lost[:15] = True
        return SimpleNamespace(done=len(track.times), track=track, slam=SimpleNamespace(settings=settings))

    monkeypatch.setattr(methods, "Tracker", scripted)
    summary = study(tmp_path, "--runs", 4, "--steps", 30, "--fault", "disturbances")
    found = summary["results"]["genie"]
    assert found["rmse"] == found["rmse_smoothed"] == pytest.approx(np.sqrt((20 * 4 + 35 * 0.04) / 55))
    assert (found["lost"], found["no_estimate"], found["silently_wrong"]) == (25 / 80, 25 / 80, 20 / 80)
    assert [found[key] for key in ("refused", "honest_runs", "ends_right", "under_35_cm")] == [1, 3, 2, 1]
    assert summary["refusals"] == [{"method": "genie", "seed": 0, "message": "the clock is free"}]
    printed = capsys.readouterr()
    assert "| 31.2% | 25.0% | 3 of 4 | 2 of 4 |" in printed.out and "seed 0: the clock is free" in printed.err

    stored = [json.loads(str(np.load(tmp_path / "runs" / f"genie-{seed}.npz")["faults"])) for seed in range(4)]
    names = [fault["name"] for faults in stored for fault in faults]
    by_fault = summary["by_fault"]["genie"]
    assert {name: own["runs"] for name, own in by_fault.items()} == {name: names.count(name) for name in names}
    assert {name for name, own in by_fault.items() if own["silently_wrong"]} == {fault["name"] for fault in stored[1]}
    assert main(["experiment", "--methods", "genie", "--runs", "4", "--steps", "30", "--out", str(tmp_path)]) == 1


@pytest.mark.parametrize("fault", ["missing-heights", "swapped-stations", "no-initial-position"])
def test_a_study_of_refusals_alone_has_the_bound_of_the_sound_file(tmp_path, monkeypatch, fault):
    def refusing(*_):
        raise ValueError("no")

    monkeypatch.setattr(methods, "Tracker", refusing)
    flags = "--scenario", "ceiling", "--runs", 1, "--steps", 12
    summary = study(tmp_path / "faulty", *flags, "--fault", fault)
    assert summary["results"]["genie"]["rmse"] is None and summary["results"]["genie"]["lost"] == 1
    assert summary["bound"]["rmse"] == pytest.approx(study(tmp_path / "sound", *flags)["bound"]["rmse"], rel=0.01)


@pytest.mark.parametrize("version", [1, 2, 3])
def test_a_trial_without_flags_counts_for_accuracy_alone(tmp_path, version):
    (tmp_path / "runs").mkdir()
    shutil.copy(FIXTURES / f"version-{version}" / "trial.npz", tmp_path / "runs" / "genie-0.npz")
    alone = study(tmp_path, "--runs", 1, "--steps", 12)["results"]["genie"]
    assert alone["rmse"] > 0 and (alone["judged"], alone["lost"], alone["silently_wrong"]) == (0, None, None)
    both = study(tmp_path, "--runs", 2, "--steps", 12)["results"]["genie"]
    assert [both[key] for key in ("runs", "judged", "honest_runs", "silently_wrong")] == [2, 1, 1, 0]
