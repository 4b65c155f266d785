"""The commands, on recordings with free clocks, station arrays, antenna patterns and delay offsets."""

import dataclasses
import json

import numpy as np
import pytest

from aislam.cli import main
from aislam.commands.job import Job
from aislam.evaluation import plots
from aislam.evaluation.metrics import delay_period
from aislam.tracking import Tracker

from ..support import QUICK, deployment, quick


def table(path):
    return np.genfromtxt(path, delimiter=",", names=True)


def panels(folder, monkeypatch):
    """The axes of a finished run's figure, by their titles."""
    figures = []
    monkeypatch.setattr(plots, "save_picture", lambda figure, *_: figures.append(figure))
    assert main(["plot", str(folder)]) == 0
    return {axes.get_title(): axes for axes in figures[0].axes}


@pytest.mark.parametrize(
    ("kind", "clock", "title"),
    [("uplink", "common", "Clock offset"), ("wifi", "packet", "Clock offset, by station")],
)
def test_offsets_are_written_scored_and_drawn_modulo_the_period(tmp_path, monkeypatch, kind, clock, title):
    recording = deployment(kind, steps=14)
    truth = recording.true_clock_offsets
    aliased = dataclasses.replace(recording, true_clock_offsets=truth + 2 * delay_period(recording))
    aliased.save(tmp_path / "a.npz")
    assert main(["run", str(tmp_path / "a.npz"), "--out", str(tmp_path), "--clock", clock, *QUICK]) == 0

    names = [f"clock_offset_{j}" for j in range(len(recording.station_positions))]
    offsets = {}
    for name, last_of_the_others in (("track", "compass_bias"), ("smoothed", "roll")):
        rows = table(tmp_path / f"{name}.csv")
        start = rows.dtype.names.index(last_of_the_others) + 1
        assert rows.dtype.names[start : start + len(names)] == tuple(names)
        offsets[name] = np.column_stack([rows[column] for column in names])
        assert np.abs(offsets[name] - truth)[10:].max() < 3e-9
    assert not np.array_equal(offsets["track"], offsets["smoothed"])
    score = json.loads((tmp_path / "summary.json").read_text())["scores"]["rmse_clock"]
    assert 1e9 * score == pytest.approx(1e9 * np.sqrt(np.mean((offsets["track"] - truth)[10:] ** 2)))

    drawn = {line.get_label(): line.get_ydata() for line in panels(tmp_path, monkeypatch)[title].lines}
    for label, seconds in {"truth": truth, "filtered": offsets["track"], "smoothed": offsets["smoothed"]}.items():
        np.testing.assert_allclose(drawn[label], 1e9 * seconds[:, 0])


def test_a_synchronised_run_with_patterns_has_zero_offsets_and_no_panel(tmp_path, monkeypatch):
    deployment("sounder", steps=4).save(tmp_path / "a.npz")
    assert main(["run", str(tmp_path / "a.npz"), "--out", str(tmp_path), "--animate", *QUICK]) == 0
    assert not table(tmp_path / "track.csv")["clock_offset_0"].any()
    assert len(panels(tmp_path, monkeypatch)) == 5 and (tmp_path / "animation.gif").exists()


@pytest.mark.parametrize("name", ["antenna_patterns", "station_antenna_positions", "delay_offsets", "mobile_height"])
def test_a_run_resumes_with_the_same_hardware_only(tmp_path, name):
    def job(recording):
        return Job(Tracker(recording, quick()), tmp_path, animate=False, resume=True, overwrite=False)

    def interrupt(*_, **__):
        raise KeyboardInterrupt

    recording = deployment("sounder", steps=3, aligned=True)
    with pytest.raises(KeyboardInterrupt):
        job(recording).run(30, {}, interrupt)
    job(recording)
    with pytest.raises(ValueError, match=f"the recording's {name} differs"):
        job(dataclasses.replace(recording, **{name: 1.01 * getattr(recording, name)}))


def test_inspect_tells_of_both_arrays_and_the_patterns(tmp_path, monkeypatch, capsys):
    monkeypatch.chdir(tmp_path)
    deployment("sounder", steps=6).save("a.npz")
    assert main(["inspect", "a.npz"]) == 0
    out, err = capsys.readouterr()
    assert "A = 4 antennas, B = 4 antennas at each station" in out and not err
    assert "N = 72 azimuths, from -20 to 0 dB" in out and "each a plane of 0.707 wavelengths" in out


def test_inspect_tells_of_delay_offsets_and_of_a_clock_that_cannot_be_tracked(tmp_path, monkeypatch, capsys):
    monkeypatch.chdir(tmp_path)
    recording = deployment("uwb", steps=10, silence=(0.75, 2))
    recording.save("a.npz")
    assert main(["inspect", "a.npz", "--clock", "packet"]) == 0
    out = capsys.readouterr().out
    assert f"to {1e9 * np.nanmax(recording.delay_offsets):.1f} ns, given for 80% of the snapshots" in out
    assert "packet: a new offset" in out and "give ranges as delay_offsets" in out


def test_inspect_suggests_a_clock_unless_it_is_given(tmp_path, monkeypatch, capsys):
    monkeypatch.chdir(tmp_path)
    deployment("wifi", steps=14).save("a.npz")
    assert main(["inspect", "a.npz"]) == 0 and "try --clock packet" in capsys.readouterr().err
    assert main(["inspect", "a.npz", "--clock", "packet"]) == 0 and not capsys.readouterr().err
