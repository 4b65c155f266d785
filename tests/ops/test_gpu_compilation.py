"""The Triton kernels compile for real targets. test_gpu_execution.py has those for sm_80 that are also executed."""

import re
from unittest import mock

import pytest
import torch

from aislam.ops.triton import interpreted

from .cases import make_low_rank, with_gradients

pytest.importorskip("triton")
from .ptx import cost
from .ptx.backends import available
from .ptx.launches import resources
from .ptx.triton_driver import compiling

pytestmark = [pytest.mark.slow, pytest.mark.skipif(interpreted(), reason="needs the real Triton compiler")]
SPILLED_BYTES = 8 << 10  # a driver sets them aside for every thread that the GPU can hold


def compile_soundly(call, target="sm_80"):
    """Within a GPU's memory, with no atomics, and with no tensor cores but those that are exact in float64."""
    with compiling(target) as kernels, available(), mock.patch("torch.version.hip", target.startswith("gfx")):
        call()
    assert {"forward", "backward"} <= {kernel.name for kernel in kernels}
    for kernel in kernels:
        if "cubin" in kernel.asm:
            assert resources(kernel.asm["cubin"], kernel.name).spilled <= SPILLED_BYTES
            assert not re.search(r"tf32|mma\.(?!\S*f64)|\batom\.|\bred\.", kernel.asm["ptx"])
        else:
            assert not re.search(r"xf32|_atomic_", kernel.asm["amdgcn"])
    return kernels


@pytest.mark.parametrize("target", ["sm_90", "sm_120", "gfx942"])
def test_targets(target):
    compile_soundly(lambda: cost.call_at_papers_size("backward + z + radio", "triton"), target)


@pytest.mark.parametrize(("paths", "samples"), [(64, 70), (70, 64)])
@pytest.mark.parametrize("target", ["sm_80", "sm_120", "gfx942"])
def test_low_rank_at_its_largest(paths, samples, target):
    x = make_low_rank(paths=paths, samples=samples, dtype=torch.cdouble)
    compile_soundly(lambda: with_gradients(x, backend="triton"), target)
