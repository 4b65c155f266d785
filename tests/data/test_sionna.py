import importlib.util
import os

import numpy as np
import pytest

import aislam
from aislam.evaluation.diagnosis import survey

from ..support import ROOT, errors, python, quick


@pytest.mark.slow
@pytest.mark.skipif(not importlib.util.find_spec("sionna"), reason="needs the sionna extra")
@pytest.mark.skipif(not os.environ.get("DRJIT_LIBLLVM_PATH"), reason="needs DRJIT_LIBLLVM_PATH set to LLVM 19")
def test_a_traced_room_has_true_delays_and_bearings(tmp_path):
    python(ROOT / "examples" / "trace_with_sionna.py", cwd=tmp_path)
    recording = aislam.load_recording(tmp_path / "traced.npz")
    seen = survey(recording, 100)
    distances = np.hypot(*(recording.true_positions - recording.station_positions).T)
    assert not seen.warnings and np.median(np.abs(seen.first[:, 0] - distances)) < 0.15
    assert errors(aislam.run(recording, quick(features=30))[0], recording)[10:].max() < 0.3
