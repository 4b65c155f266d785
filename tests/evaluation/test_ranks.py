"""Studies and shared maps, in one process and under torchrun on the loopback interface."""

import json
import os
import socket

import numpy as np
import pytest

import aislam
from aislam.cli import main
from aislam.data.claims import locked

from ..support import QUICK, errors, python, quick, short_corner
from ..walls.rooms import CROOKED, WALK, crooked_room, score

STUDY = ["experiment", "--runs", "2", "--steps", "20", "--methods", "learned", "genie", *QUICK, "--out"]


def two_ranks(*arguments):
    with socket.socket() as free:
        free.bind(("127.0.0.1", 0))
        port = free.getsockname()[1]
    launch = ["-m", "torch.distributed.run", "--nproc-per-node=2", "--master-addr=127.0.0.1", f"--master-port={port}"]
    python(*launch, "-m", "aislam", "--", *arguments, env=os.environ | {"GLOO_SOCKET_IFNAME": "lo"}, timeout=300)


def test_a_study_keeps_finished_runs(tmp_path, capsys):
    assert main([*STUDY, str(tmp_path)]) == 0
    summary, kept = (tmp_path / "summary.json").read_text(), (tmp_path / "runs" / "genie-0.npz").stat().st_mtime_ns
    assert json.loads(summary)["results"]["genie"]["under_35_cm"] == 2 and (tmp_path / "study.png").exists()
    (tmp_path / "runs" / "learned-1.npz").unlink()
    assert main([*STUDY, str(tmp_path)]) == 0
    assert (tmp_path / "summary.json").read_text() == summary
    assert (tmp_path / "runs" / "genie-0.npz").stat().st_mtime_ns == kept
    assert main([*STUDY, str(tmp_path), "--snr-db", "30"]) == 1 and "other settings" in capsys.readouterr().err


@pytest.mark.slow
def test_two_ranks_give_the_same_study(tmp_path):
    assert main([*STUDY, str(tmp_path / "one")]) == 0
    two_ranks(*STUDY, tmp_path / "two")
    assert (tmp_path / "one" / "summary.json").read_text() == (tmp_path / "two" / "summary.json").read_text()


@pytest.mark.slow
def test_two_ranks_stay_out_of_a_folder_that_is_in_use(tmp_path):
    with locked(tmp_path), pytest.raises(AssertionError, match="is in use by another run or study"):
        two_ranks(*STUDY, tmp_path)
    assert not os.listdir(tmp_path)


@pytest.mark.slow
def test_two_ranks_learn_the_same_map_and_it_serves(tmp_path):
    files = [str(tmp_path / f"{seed}.npz") for seed in range(3)]
    for seed, file in enumerate(files):
        short_corner(seed, blockage=None).save(file)
    assert main(["learn", *files, *QUICK, "--out", str(tmp_path / "one.npz")]) == 0
    two_ranks("learn", *files, *QUICK, "--out", tmp_path / "two.npz")
    one, two = (np.load(tmp_path / f"{name}.npz")["features"] for name in ("one", "two"))
    np.testing.assert_allclose(one, two, atol=1e-5)
    blocked = short_corner(9, blockage=(0, 7))
    assert errors(aislam.run(blocked, quick(frozen=True), map=tmp_path / "two.npz")[0], blocked)[10:].max() < 0.4


@pytest.mark.slow
def test_two_ranks_find_the_same_walls_from_different_stations(tmp_path):
    stations = [(2, 4)], [(7.2, 0.9), (2, 4)], [(4.5, 3)]
    files = [str(tmp_path / f"{seed}.npz") for seed in range(3)]
    for seed, file in enumerate(files):
        crooked_room(stations[seed], seed, track=WALK[20 * seed :][:40]).save(file)
    assert main(["learn", *files, *QUICK, "--out", str(tmp_path / "one.npz")]) == 0
    two_ranks("learn", *files, *QUICK, "--out", tmp_path / "two.npz")
    one, two = (np.load(tmp_path / f"{name}.npz") for name in ("one", "two"))
    np.testing.assert_allclose(one["features"], two["features"], atol=1e-5)
    np.testing.assert_array_equal(one["walls"], two["walls"])
    right, covered = score(two["walls"], CROOKED)
    assert len(two["station_positions"]) == 3 and right > 0.9 and covered > 12
