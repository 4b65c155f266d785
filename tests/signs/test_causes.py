"""The likely cause of a contradiction is named, and the flags in its message mend the file."""

import dataclasses
import json
import re

import numpy as np
import pytest

from aislam import Settings
from aislam.cli import main
from aislam.evaluation import likely_cause
from aislam.evaluation.diagnosis import survey
from aislam.simulation.deployments import KINDS, clock_of

from ..support import deployment
from .rooms import STEPS, later, mended, room, spoilt


def scattered(most, shape):
    return np.random.default_rng(1).uniform(0, most, shape)


CHAINS = np.exp(1j * np.radians([25, -20, -15, 10]))
SHUFFLE = [5, 2, 7, 0, 3, 6, 1, 4]
FAULTS = {  # the recording, and what its message must say
    "late": (lambda: later(room(), 5), r"5\.0 ns late: try --clock common"),
    "early, one antenna": (lambda: later(room(4, "one"), -8), r"8\.0 ns early: try --clock common"),
    "drift": (lambda: later(room(), 10 * room().times[:, None]), "10 ppb or more: try --clock common"),
    "cables": (lambda: later(room(), [-4, 0, 9]), r"by -4\.0,-?0\.0,9\.0 ns: try --clock station"),
    "drifts": (lambda: later(room(), room().times[:, None] * [9, -5, 2]), "try --clock station"),
    "packets": (lambda: later(room(), scattered(50, (STEPS, 3))), "try --clock packet"),
    "clockwise": (lambda: spoilt(room(), orientations=np.negative), "try --clockwise$"),
    "compass": (lambda: spoilt(room(2), orientations=lambda o: np.pi / 2 - o), "--clockwise --heading-offset 90"),
    "turned": (lambda: spoilt(room(), orientations=lambda o: o + np.radians(50)), "try --heading-offset -(49|50|51)"),
    "half turn": (lambda: spoilt(room(), orientations=lambda o: o + np.pi), "offset 180.*as well.*order 3,2,1,0"),
    "degrees": (lambda: spoilt(room(), orientations=np.degrees), "try --degrees$"),
    "mirror": (lambda: spoilt(room(), antenna_positions=lambda a: a * [1, -1]), "try --mirror y"),
    "antennas": (lambda: spoilt(room(), z=lambda z: z[..., [1, 2, 0, 3]]), "try --antenna-order 1,2,0,3"),
    "eight antennas": (lambda: spoilt(room(3, "panel"), z=lambda z: z[..., SHUFFLE]), "order 5,2,7,0,3,6,1,4"),
    "antennas, one station": (lambda: spoilt(room(1), z=lambda z: z[..., [0, 1, 3, 2]]), "--antenna-order 0,1,3,2"),
    "turned, one station": (lambda: spoilt(room(1), orientations=lambda o: o + np.pi / 2), "Only initial_position"),
    "chains": (lambda: spoilt(room(), z=lambda z: z * CHAINS), r"2\d,-(19|2\d),-1\d,(9|1\d) degrees: try --calibrate"),
    "chains, one station": (lambda: spoilt(room(1), z=lambda z: z * CHAINS.conj() ** [1, -2, -2, 1]), "--calibrate"),
    "heights": (lambda: room(height=2.0), r"2\.0 m above .* --value mobile_height=0"),
    "stations": (lambda: spoilt(room(), station_positions=lambda p: p[[1, 2, 0]]), "try --station-order 2,0,1"),
    "six stations": (lambda: spoilt(room(6), station_positions=lambda p: p[[0, 4, 2, 3, 1, 5]]), "order 0,4,2,3,1,5"),
}


@pytest.mark.parametrize("fault", FAULTS)
def test_a_cause_is_named_and_its_flags_mend_the_file(fault, tmp_path):
    make, expected = FAULTS[fault]
    recording = make()
    message = likely_cause(recording, Settings())
    assert re.search(expected, message)

    flags = re.search(r"try (.*?)(\. |$)", message)[1].split()
    assert likely_cause(*mended(recording, flags, tmp_path)) is None


SOUND = {
    "three stations": room,
    "one station": lambda: room(1),
    "one antenna": lambda: room(3, "one"),
    "a hidden station": lambda: room(hidden=(1,)),
    "a blocked start": lambda: room(1, blocked=range(10)),
    "a compass that the run corrects": lambda: spoilt(room(), orientations=lambda o: o + np.radians(15)),
    "no compass": lambda: dataclasses.replace(room(), orientations=None),
    "a dead antenna": lambda: spoilt(room(), z=lambda z: z * [1, 0, 1, 1]),
    "an unheard station": lambda: spoilt(room(), z=lambda z: z * np.array([1, np.nan, 1])[:, None, None]),
    "one step": lambda: room()[:1],
}


@pytest.mark.parametrize("case", SOUND)
def test_a_sound_file_gets_no_warning(case):
    recording = SOUND[case]()
    assert likely_cause(recording) is None
    assert not survey(recording, 30).warnings


@pytest.mark.parametrize("kind", KINDS)
def test_a_sound_deployment_has_no_cause(kind):
    assert likely_cause(deployment(kind), Settings(clock=clock_of(kind))) is None


def test_arrays_are_checked_in_flight_and_with_patterns():
    for kind in ("drone", "sounder"):
        assert "--antenna-order 1,0,2,3" in likely_cause(spoilt(deployment(kind), z=lambda z: z[:, :, :, [1, 0, 2, 3]]))


def test_a_reversed_phase_is_not_taken_for_a_half_turn():
    assert "--conjugate" in likely_cause(spoilt(room(), z=np.conj), Settings(clock="packet"))


def test_a_compass_bias_is_named_if_the_run_would_not_estimate_it():
    biased = spoilt(room(), orientations=lambda o: o + np.radians(15))
    assert "--heading-offset -15" in likely_cause(biased, Settings(compass_bias_scale=0))


def test_a_mobile_that_stands_still_is_not_taken_for_aligned_delays():
    still = spoilt(room(1), z=lambda z: z[[0] * STEPS], orientations=lambda o: o[[0] * STEPS])
    assert not survey(still, 30).warnings and likely_cause(still) is None


def test_run_and_inspect_end_with_the_cause_and_say_it_once(tmp_path, capsys):
    path = str(tmp_path / "file.npz")
    spoilt(room()[:12], orientations=lambda o: np.degrees(o)).save(path)
    assert main(["inspect", path, "--out", str(tmp_path / "profile.png")]) == 0
    (line,) = capsys.readouterr().err.splitlines()
    assert "try --degrees" in line

    assert main(["run", path, "--out", str(tmp_path / "out"), "--particles", "100", "--method", "los-only"]) == 0
    said = capsys.readouterr().err
    assert said.splitlines()[-1] == line and said.count("try --degrees") == 1 and "use --degrees" not in said
    assert line.endswith(json.loads((tmp_path / "out" / "summary.json").read_text())["warnings"][-1])
