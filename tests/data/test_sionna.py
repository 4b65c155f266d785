import importlib.util
import os
from types import SimpleNamespace

import numpy as np
import pytest
import torch
from scipy.spatial.transform import Rotation

import aislam
from aislam.data.recording import three_angles
from aislam.evaluation.diagnosis import survey
from aislam.heights import at_height
from aislam.radio import SPEED_OF_LIGHT

from ..support import ROOT, errors, python, quick


def needs_sionna(test):
    installed = pytest.mark.skipif(not importlib.util.find_spec("sionna"), reason="needs the sionna extra")
    runs = pytest.mark.skipif(
        not os.environ.get("DRJIT_LIBLLVM_PATH"), reason="needs DRJIT_LIBLLVM_PATH set to LLVM 19"
    )
    return pytest.mark.slow(installed(runs(test)))


@needs_sionna
def test_a_traced_room_has_true_delays_heights_and_angles(tmp_path):
    python(ROOT / "examples" / "trace_with_sionna.py", cwd=tmp_path)
    recording = aislam.load_recording(tmp_path / "traced.npz")
    seen = survey(recording, 100)
    distances = np.linalg.norm(recording.true_positions - recording.station_positions, axis=1)
    assert not seen.warnings and np.median(np.abs(seen.first[:, 0] - distances)) < 0.15
    track, slam = aislam.run(recording, quick(features=30, particles=2000))
    assert slam.space == "3d" and errors(track, recording)[10:].max() < 0.3


@pytest.fixture(scope="module")
def traced(tmp_path_factory):
    """The folder of the recordings that `free_space.py` makes. Sionna stays in a process of its own."""
    folder = tmp_path_factory.mktemp("traced")
    (folder / "said.txt").write_text(python(ROOT / "tests" / "data" / "free_space.py", cwd=folder))
    return folder


def direct_paths(recording):
    """z [K, J, F, A, B] by Friis's formula and `Radio.response`, for the true geometry."""
    radio = recording.radio()
    mobile = at_height(recording.true_positions, recording.mobile_height or 0)
    offsets = at_height(recording.station_positions, mobile[0, 2]) - mobile[:, None]
    lengths = np.linalg.norm(offsets, axis=-1)
    towards = offsets / lengths[..., None]
    rotations = Rotation.from_euler("ZYX", three_angles(recording.true_orientations)).as_matrix()
    delays, arrivals, departures = map(torch.from_numpy, (lengths / SPEED_OF_LIGHT, towards @ rotations, -towards))
    responses = radio.response(delays, arrivals, departures=departures, station_axis=-1).numpy()
    amplitudes = radio.wavelength / (4 * np.pi * lengths) * np.exp(-2j * np.pi * lengths / radio.wavelength)
    return amplitudes[..., None, None, None] * responses


@needs_sionna
def test_both_arrays_are_turned_and_raised_as_in_the_scene(traced):
    recording = aislam.load_recording(traced / "tilted.npz")
    assert recording.z.shape == (5, 2, 16, 4, 6) and recording.antenna_patterns is None
    found = recording.z.reshape(10, -1)
    wanted = direct_paths(recording).reshape(10, -1)

    # Tilted antennas lose some of each path to polarisation, which is one real factor for all its samples.
    factors = (wanted.conj() * found).sum(1) / (np.abs(wanted) ** 2).sum(1)
    assert (np.abs(factors.real) > 0.3).all() and np.abs(factors.imag).max() < 1e-3
    np.testing.assert_allclose(found, factors[:, None] * wanted, atol=1e-3 * np.abs(wanted).min())


@needs_sionna
@pytest.mark.parametrize("name", ["sector", "complex"])
def test_the_receive_pattern_gives_each_paths_gain(traced, name):
    recording = aislam.load_recording(traced / f"{name}.npz")
    wanted = direct_paths(recording)
    assert np.abs(wanted).max() > 3 * np.abs(wanted).min()
    np.testing.assert_allclose(recording.z, wanted, rtol=5e-3)


@needs_sionna
def test_what_a_recording_cannot_express_is_said(traced):
    warning, *refusals = (traced / "said.txt").read_text().splitlines()
    assert "polarisation changes with azimuth" in warning
    assert aislam.load_recording(traced / "twisting.npz").antenna_patterns is None
    assert refusals == [f"scene must have a single-polarised {end} array" for end in ("receive", "transmit")]


def stand_in(stations, places, angles, array):
    """What `from_sionna` makes of a scene with these positions. The samples do not matter here."""

    def devices(points, turns):
        return {
            str(n): SimpleNamespace(position=p, orientation=t)
            for n, (p, t) in enumerate(zip(points, turns, strict=False))
        }

    response = np.ones((len(places), len(array), len(stations), 1, 1, 5), complex)
    scene = SimpleNamespace(
        frequency=7e9,
        wavelength=0.04,
        receivers=devices(places, angles),
        transmitters=devices(stations, angles),
        rx_array=SimpleNamespace(normalized_positions=np.transpose(array)),
    )
    return aislam.from_sionna(SimpleNamespace(cfr=lambda *_, **__: response), scene, 1e7 * np.arange(5), [0, 1])


@pytest.mark.filterwarnings("error")
def test_heights_and_angles_come_from_the_scene():
    level = [(0, 0, 1), (1, 0, 1)]
    yaw = [(0.1, 0, 0), (0.2, 0, 0)]
    flat = [(0, 0, 0), (0, 0.5, 0)]
    planar = stand_in([(4, 6, 1)], level, yaw, flat)
    assert planar.station_positions.shape == (1, 2) and planar.antenna_positions.shape == (2, 2)
    assert planar.mobile_height == 1 and planar.orientations.tolist() == [0.1, 0.2]

    raised = stand_in([(4, 6, 4.5)], level, yaw, [(0, 0, 0), (0, 0, 0.5)])
    assert raised.station_positions.tolist() == [[4, 6, 4.5]] and raised.mobile_height == 1
    assert raised.antenna_positions[1].tolist() == [0, 0, 0.02]

    flying = stand_in([(4, 6, 1)], [(0, 0, 1), (1, 0, 2)], yaw, flat)
    assert flying.mobile_height is None and flying.angles == 3 and flying.true_positions[:, 2].tolist() == [1, 2]
    assert stand_in([(4, 6, 1)], level, [(0, 0.3, 0)] * 2, flat).orientations[0].tolist() == [0, 0.3, 0]
