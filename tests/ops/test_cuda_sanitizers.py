"""The .cu kernels under sanitizers, and proof that the shim notices faults."""

import shutil

import pytest
import torch

from . import shim
from .cases import assert_matches_twin, make

pytestmark = pytest.mark.slow
SIZES = [
    {},
    {"paths": 1},
    {"paths": 31, "dtype": torch.cfloat},
    {"paths": 35, "antennas": 6, "dims": 3},
    {"reach": 1e-4},
]


def exercise(program, monkeypatch):
    monkeypatch.setattr("aislam.ops.gpu.ROWS", 2)
    with shim.installed(program):
        for sizes in SIZES:
            assert_matches_twin(make(particles=2, **sizes), "cuda")


@pytest.mark.parametrize("sanitizer", ["thread", "address,undefined"])
def test_clean(tmp_path, monkeypatch, sanitizer):
    exercise(shim.build(tmp_path, f"-fsanitize={sanitizer}", "-fno-sanitize-recover=all"), monkeypatch)


@pytest.mark.parametrize(
    ("file", "right", "wrong", "sanitizer", "sign"),
    [
        ("forward.cuh", "__syncthreads();  // row j is complete", "//", "thread", "data race"),
        ("backward.cuh", "__syncthreads();  // row k has been used", "", "thread", "data race"),
        ("responses.cuh", "__syncthreads();  // the last tile has been read", "", "thread", "data race"),
        ("numbers.cuh", "0xffffffff, x, bit)", "0xffffffff, x, bit / 2)", "undefined", "is off by"),
        ("responses.cuh", "(n < p.paths ? n : p.paths - 1)", "n", "address", "heap-buffer-overflow"),
    ],
)
def test_a_planted_fault_is_caught(tmp_path, monkeypatch, file, right, wrong, sanitizer, sign):
    kernels = shutil.copytree(shim.KERNELS.parent, tmp_path / "csrc") / "cuda"
    source = (kernels / file).read_text()
    assert source.count(right) == 1
    (kernels / file).write_text(source.replace(right, wrong))
    program = shim.build(tmp_path, f"-fsanitize={sanitizer}", kernels=kernels)
    with pytest.raises((RuntimeError, AssertionError), match=sign):
        exercise(program, monkeypatch)
