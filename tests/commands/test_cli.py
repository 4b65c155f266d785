import json
import re
import signal
import subprocess
import sys
import time

import numpy as np
import pytest
from PIL import Image

from aislam.cli import main

from ..support import QUICK, deployment, fields


@pytest.fixture(scope="module")
def file(corner, tmp_path_factory):
    corner[:20].save(path := tmp_path_factory.mktemp("input") / "walk.npz")
    return str(path)


@pytest.fixture(scope="module")
def finished(file, tmp_path_factory):
    folder = tmp_path_factory.mktemp("run")
    assert main(["run", file, "--out", str(folder), "--animate", *QUICK]) == 0
    return folder


def test_the_demo_tracks_through_its_blockage(tmp_path):
    assert main(["demo", "--out", str(tmp_path)]) == 0
    scores = json.loads((tmp_path / "summary.json").read_text())["scores"]
    assert scores["rmse"] < 0.12 and scores["worst"] < 0.45 and scores["rmse_blocked"] < 0.2


def test_a_run_writes_its_files(finished, corner):
    table = np.genfromtxt(finished / "track.csv", delimiter=",", names=True)
    assert np.array_equal(table["time"], corner.times[:20])
    assert np.abs(table["x"] - corner.true_positions[:20, 0])[10:].max() < 0.3
    assert json.loads((finished / "summary.json").read_text())["settings"]["particles"] == 500
    assert Image.open(finished / "animation.gif").n_frames == 20 and not (finished / "checkpoint.npz").exists()


def test_evo_scores_the_tum_track_as_we_do(finished):
    from evo.core import metrics
    from evo.tools.file_interface import read_tum_trajectory_file

    pair = [read_tum_trajectory_file(finished / f"{name}.tum") for name in ("truth", "track")]
    assert pair[1].check()[0]
    (error := metrics.APE(metrics.PoseRelation.translation_part)).process_data(pair)
    ours = json.loads((finished / "summary.json").read_text())["scores"]["rmse"]
    assert np.sqrt(np.mean(error.error[10:] ** 2)) == pytest.approx(ours)


def test_a_flight_is_written_with_heights_and_three_angles(tmp_path):
    from evo.tools.file_interface import read_tum_trajectory_file
    from scipy.spatial.transform import Rotation

    recording = deployment("drone", steps=15)
    recording.save(tmp_path / "a.npz")
    assert main(["run", str(tmp_path / "a.npz"), "--out", str(tmp_path), *QUICK]) == 0
    table, smoothed = (np.genfromtxt(tmp_path / f"{n}.csv", delimiter=",", names=True) for n in ("track", "smoothed"))
    assert " ".join(table.dtype.names[9:18]) == "lost visibility_0 visibility_1 z vz var_z pitch roll compass_bias"
    for rows in (table, smoothed):
        assert np.abs(rows["z"] - recording.true_positions[:, 2])[5:].max() < 0.4
        assert np.abs(np.c_[rows["pitch"], rows["roll"]] - recording.true_orientations[:, 1:]).max() < 0.08
    truth, track = (read_tum_trajectory_file(tmp_path / f"{name}.tum") for name in ("truth", "track"))
    turns = Rotation.from_euler("ZYX", recording.true_orientations).as_matrix()
    np.testing.assert_allclose(np.array(truth.poses_se3)[:, :3, :3], turns, atol=1e-9)
    error = np.linalg.norm(truth.positions_xyz - track.positions_xyz, axis=1)[10:]
    summary = json.loads((tmp_path / "summary.json").read_text())
    assert summary["space"] == "3d" and summary["scores"]["rmse"] == pytest.approx(np.sqrt(np.mean(error**2)))
    assert main(["plot", str(tmp_path), "--out", str(tmp_path / "again.png")]) == 0
    assert (tmp_path / "again.png").read_bytes() == (tmp_path / "figure.png").read_bytes()


def test_heights_that_settle_nothing_get_one_line_and_no_folder(tmp_path, monkeypatch, capsys):
    monkeypatch.chdir(tmp_path)
    content = fields(deployment("ceiling", steps=12))
    height = content.pop("mobile_height")
    np.savez("a.npz", **content)
    assert main(["run", "a.npz", "--out", "o", *QUICK]) == 1 and not (tmp_path / "o").exists()
    (line,) = capsys.readouterr().err.splitlines()
    assert "a.npz: station_positions are at heights" in line and "--value mobile_height=" in line
    assert main(["inspect", "a.npz"]) == 0 and "unsettled: station_positions" in capsys.readouterr().out
    assert main(["run", "a.npz", "--out", "o", "--value", f"mobile_height={height}", *QUICK]) == 0
    assert np.loadtxt("o/track.tum")[:, 3] == pytest.approx(height) == np.loadtxt("o/truth.tum")[:, 3]


def test_a_flights_truth_with_no_heights_takes_the_tracks(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    flight = deployment("drone", steps=6)
    np.savez("a.npz", **fields(flight) | {"true_positions": flight.true_positions[:, :2]})
    assert main(["run", "a.npz", "--out", "o", *QUICK]) == 0
    heights = np.loadtxt("o/track.tum")[:, 3]
    assert np.ptp(heights) > 0.01 and np.loadtxt("o/truth.tum")[:, 3] == pytest.approx(heights)


@pytest.mark.filterwarnings("always")
def test_an_assumed_height_is_in_the_summary_and_yields_to_a_named_space(corner, tmp_path, monkeypatch, capsys):
    monkeypatch.chdir(tmp_path)
    np.savez("a.npz", **fields(corner[:3]) | {"station_positions": [[4, 6, 4.5]]})
    assert main(["run", "a.npz", "--out", "o", *QUICK]) == 0
    (warning,) = json.loads((tmp_path / "o" / "summary.json").read_text())["warnings"]
    assert "taken to be there too" in warning and warning in capsys.readouterr().err
    assert main(["run", "a.npz", "--out", "p", "--space", "level", *QUICK]) == 1
    assert "nothing says how high" in capsys.readouterr().err
    assert main(["inspect", "a.npz", "--space", "3d"]) == 0 and "the mobile flies" in capsys.readouterr().out


def test_inspect_tells_of_heights_gaps_and_odometry(tmp_path, monkeypatch, capsys):
    monkeypatch.chdir(tmp_path)
    sensors = "--compass-gap 0.95 1.95 --compass-bias -0.05 --odometry-noise 0.03"
    assert main(f"simulate --out a.npz --scenario ceiling --steps 20 {sensors}".split()) == 0
    assert main(["inspect", "a.npz"]) == 0
    out, err = capsys.readouterr()
    assert re.search("space +level: the mobile is at a height of", out) and not err
    assert re.search("orientations +yaw, measured in 50%", out) and re.search("odometry +measured in 95%", out)


def test_plot_redraws_the_same_figure(finished, tmp_path):
    assert main(["plot", str(finished), "--out", str(tmp_path / "again.png")]) == 0
    assert (tmp_path / "again.png").read_bytes() == (finished / "figure.png").read_bytes()


def test_toml_holds_names_and_settings_and_flags_win(corner, finished, tmp_path):
    content = fields(corner[:20])
    np.savez(tmp_path / "odd.npz", H=content.pop("z").T, **content)
    (tmp_path / "a.toml").write_text('[settings]\nparticles = 500\nfeatures = 9\n[input]\nnames = {z = "H"}\n')
    flags = ["--config", str(tmp_path / "a.toml"), "--features", "6"]
    assert main(["run", str(tmp_path / "odd.npz"), "--out", str(tmp_path), *flags]) == 0
    assert (tmp_path / "track.csv").read_text() == (finished / "track.csv").read_text()


def test_simulate_then_inspect(tmp_path, monkeypatch, capsys):
    monkeypatch.chdir(tmp_path)
    assert main(["simulate", "--out", "a.npz", "--steps", "60"]) == 0 and main(["inspect", "a.npz"]) == 0
    out, err = capsys.readouterr()
    assert "K = 60 steps" in out and "29.98 m" in out and re.search("median SNR 2[56] dB", out) and not err
    assert (tmp_path / "a-profile.png").exists()


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        ("run absent.npz --out o", "absent.npz: No such file"),
        ("run a.toml --out o", "a.toml: this is not an .npz"),
        ("run FILE --out a.toml/o", "cannot write"),
        ("run FILE --out o --config a.toml", "a.toml: unknown setting 'partcles'; did you mean 'particles'"),
        ("run FILE --out o --particles -1", "setting particles"),
        ("run FILE --out o --device nothing", "device 'nothing'"),
        ("run FILE --out o --frozen", "--load-map"),
        ("run FILE --out o --load-map FILE", "not an aislam map"),
        ("run FILE --out o --backend cuda", "backend 'cuda' cannot run"),
        ("plot o", "result.npz: No such file"),
        ("simulate --out a.toml", "a.toml exists"),
    ],
)
def test_a_mistake_gets_one_line(file, tmp_path, monkeypatch, capsys, arguments, message):
    monkeypatch.chdir(tmp_path)
    (tmp_path / "a.toml").write_text("[settings]\npartcles = 5\n")
    assert main([file if word == "FILE" else word for word in arguments.split()]) == 1
    (line,) = capsys.readouterr().err.splitlines()
    assert message in line and not list(tmp_path.glob("o/*"))


@pytest.mark.parametrize("number", [signal.SIGINT, signal.SIGKILL])
@pytest.mark.slow
def test_resume_gives_the_bits_of_an_unbroken_run(corner, tmp_path, capsys, number):
    corner.save(tmp_path / "a.npz")
    run, checkpoint = (
        ["run", str(tmp_path / "a.npz"), *QUICK, "--window", "12", "--out"],
        tmp_path / "cut" / "checkpoint.npz",
    )
    command = [sys.executable, "-m", "aislam", *run, tmp_path / "cut", "--checkpoint-seconds", "0"]
    with subprocess.Popen(command, stderr=subprocess.PIPE, text=True) as process:
        while process.poll() is None and not (checkpoint.exists() and np.load(checkpoint)["done"] > 20):
            time.sleep(0.01)
        process.send_signal(number)
        assert "Traceback" not in process.communicate()[1] and process.returncode in (130, -9)
    assert (
        main([*run, str(tmp_path / "cut"), "--resume", "--seed", "5"]) == 1
        and "seed differs" in capsys.readouterr().err
    )
    assert main([*run, str(tmp_path / "cut"), "--resume"]) == 0 and main([*run, str(tmp_path / "whole")]) == 0
    for name in ("track.csv", "smoothed.csv"):
        assert (tmp_path / "cut" / name).read_bytes() == (tmp_path / "whole" / name).read_bytes()
