import importlib.util
import os
from types import SimpleNamespace

import numpy as np
import pytest

import aislam
from aislam.evaluation.diagnosis import survey

from ..support import ROOT, errors, python, quick


@pytest.mark.slow
@pytest.mark.skipif(not importlib.util.find_spec("sionna"), reason="needs the sionna extra")
@pytest.mark.skipif(not os.environ.get("DRJIT_LIBLLVM_PATH"), reason="needs DRJIT_LIBLLVM_PATH set to LLVM 19")
def test_a_traced_room_has_true_delays_heights_and_angles(tmp_path):
    python(ROOT / "examples" / "trace_with_sionna.py", cwd=tmp_path)
    recording = aislam.load_recording(tmp_path / "traced.npz")
    seen = survey(recording, 100)
    distances = np.linalg.norm(recording.true_positions - recording.station_positions, axis=1)
    assert not seen.warnings and np.median(np.abs(seen.first[:, 0] - distances)) < 0.15
    track, slam = aislam.run(recording, quick(features=30, particles=2000))
    assert slam.space == "3d" and errors(track, recording)[10:].max() < 0.3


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
