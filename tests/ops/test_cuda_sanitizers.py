"""The .cu kernels under sanitizers, and proof that the shim notices faults."""

import shutil
from typing import NamedTuple

import pytest
import torch

from . import shim
from .cases import assert_amplitudes_match_twin, assert_matches_twin, make, make_low_rank
from .scenes import assert_matches_trace, make_scene

pytestmark = pytest.mark.slow

# Past 32 rows a block has two warps. No length here is a whole number of tiles.
BAND = {
    "small": {},
    "los alone": {"paths": 1},
    "folded, an even ring": {"even": True, "paths": 6},
    "rows in registers": {"paths": 31, "dtype": torch.cfloat},
    "two warps, two tiles": {"paths": 35, "antennas": 6, "dims": 3},
    "beyond the table": {"reach": 1e-4},
    "given": {"given": True, "antennas": 5, "dtype": torch.cfloat},
    "every axis": {"given": True, "antennas": 5, "station_antennas": 6, "own_arrays": True, "symbols": 2, "bins": 2},
    "two warps, two axes": {"batch": (), "paths": 33, "antennas": 2, "symbols": 2, "bins": 2},
}
LOW_RANK = {
    "woodbury": {"snapshots": (5, 1), "models": (3,), "paths": 3, "samples": 37},
    "covariance": {"snapshots": (5, 1), "models": (3,), "paths": 37, "samples": 3, "dtype": torch.cfloat},
    "woodbury, two warps, shares": {"snapshots": (9,), "models": (), "paths": 33, "samples": 35},
    "covariance, two warps, shares": {"snapshots": (9,), "models": (), "paths": 35, "samples": 33},
}
SCENES = {
    "traced": {"stations": 2, "late": True, "dtype": torch.cfloat},
    "traced, mirrors, two warps": {"poses": 1, "paths": 33, "bins": 2, "station_antennas": 5, "station_dims": 2},
}
WITH_AMPLITUDES = ("los alone", "two warps, two tiles", "given")


def build(folder, sanitizer, kernels=shim.KERNELS):
    # -O0 compiles faster, but there ThreadSanitizer misses the read of a struct that is passed by value.
    level = "-O1" if sanitizer == "thread" else "-O0"
    return shim.build(folder, level, f"-fsanitize={sanitizer}", "-fno-sanitize-recover=all", kernels=kernels)


def exercise(name):
    if name in SCENES:
        assert_matches_trace(make_scene(**SCENES[name]), "cuda")
        return
    if name in LOW_RANK:
        assert_matches_twin(make_low_rank(**LOW_RANK[name]), "cuda")
        return
    x = make(particles=2, **BAND[name])
    assert_matches_twin(x, "cuda")
    if name in WITH_AMPLITUDES:
        assert_amplitudes_match_twin(x, "cuda")


@pytest.fixture(autouse=True)
def _few_rows(monkeypatch):
    """So that a block takes several particles or models in turn."""
    monkeypatch.setattr("aislam.ops.gpu.ROWS", 2)


@pytest.mark.parametrize("sanitizer", ["thread", "address,undefined"])
def test_clean(tmp_path, sanitizer):
    with shim.installed(build(tmp_path, sanitizer)):
        for name in BAND | LOW_RANK | SCENES:
            exercise(name)


class Symptom(NamedTuple):
    sanitizer: str
    message: str


class Fault(NamedTuple):
    file: str
    right: str  # a piece of its text
    wrong: str  # what takes its place
    symptom: Symptom
    case: str  # of BAND, LOW_RANK or SCENES


RACE = Symptom("thread", "data race")
OVERRUN = Symptom("address", "heap-buffer-overflow")
WRONG_RESULT = Symptom("undefined", "is off by")
FAULTS = [
    Fault("forward.cuh", "__syncthreads();  // row j is complete", "//", RACE, "small"),
    Fault("posterior.cuh", "__syncthreads();  // row k has been used", "", RACE, "small"),
    Fault("numbers.cuh", "__syncthreads();  // what was there has been read", "", RACE, "every axis"),
    Fault("numbers.cuh", "x, bit);", "x, bit / 2);", WRONG_RESULT, "small"),
    Fault("path.cuh", "is_spare() ? band.paths - 1 : n", "n", OVERRUN, "small"),
    Fault("axis.cuh", "element < axis->length && inverse_norm > 0", "inverse_norm > 0", OVERRUN, "given"),
    Fault("posterior.cuh", "if (path.is_spare()) return;", "", OVERRUN, "los alone"),
    Fault("responses.cuh", "(paths - 1 + (path.n < paths / 2)) / 2", "paths - 1", RACE, "small"),
    Fault("path_backward.cuh", "path.legal && !path.is_spare()", "path.legal", OVERRUN, "traced"),
    Fault("low_rank_model.cuh", "__syncthreads();  // row j of L is complete", "", RACE, "woodbury"),
    Fault("low_rank_backward.cuh", "__syncthreads();  // X is not read again", "", RACE, "covariance"),
    Fault("low_rank_snapshots.cuh", "= first + s < piece.end_snapshot", "= true", OVERRUN, "woodbury"),
]


@pytest.mark.parametrize("fault", FAULTS, ids=lambda fault: fault.file)
def test_a_planted_fault_is_caught(tmp_path, fault):
    kernels = shutil.copytree(shim.KERNELS, tmp_path / "cuda")
    source = (kernels / fault.file).read_text()
    assert source.count(fault.right) == 1
    (kernels / fault.file).write_text(source.replace(fault.right, fault.wrong))
    program = build(tmp_path, fault.symptom.sanitizer, kernels)
    with shim.installed(program), pytest.raises((RuntimeError, AssertionError), match=fault.symptom.message):
        exercise(fault.case)
