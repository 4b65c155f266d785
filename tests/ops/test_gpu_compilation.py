"""The Triton kernels that cannot be executed here, or would take too long, at least compile soundly.

Those are AMD's, the low-rank ones in float64, which use tensor cores, and the largest.
"""

import re

import pytest
import torch

from aislam.ops.triton import interpreted

from . import scenes
from .cases import make, make_low_rank, with_gradients

pytest.importorskip("triton", minversion="3.6")
from triton import OutOfResources

from .ptx.backends import available
from .ptx.launches import assert_sound, resources
from .ptx.triton_driver import compiling

pytestmark = [pytest.mark.slow, pytest.mark.skipif(interpreted(), reason="needs the real Triton compiler")]


def compile_soundly(function, x, target):
    """The kernels of a call and of its backward pass, by name. Each fits the target's shared memory."""
    with compiling(target) as launched, available():
        function(x, backend="triton")
    kernels = {kernel.name: kernel for kernel in launched}
    assert {"forward", "backward"} <= kernels.keys()
    for name, kernel in kernels.items():
        if target.startswith("sm_"):
            assert_sound(kernel.asm["ptx"], resources(kernel.asm["cubin"], name))
        else:
            assert not re.search(r"xf32|_atomic_", kernel.asm["amdgcn"])
        if x["z"].dtype == torch.cdouble:
            assert "f32" not in kernel.asm["ttir"]  # no constant passed through single precision
    return kernels


def assert_a_lane_is_a_thread(kernels, lanes):
    for name in ("forward", "backward"):
        assert kernels[name].metadata.warp_size == lanes
        assert set(re.findall(r"tensor<(\d+)x", kernels[name].asm["ttir"])) == {str(lanes)}


def test_cdna_at_the_papers_size():
    kernels = compile_soundly(with_gradients, make(paths=31, antennas=4, dtype=torch.cfloat), "gfx942")
    assert_a_lane_is_a_thread(kernels, 64)


def test_rdna_with_a_geometry():
    kernels = compile_soundly(scenes.fused, scenes.make_scene(station_antennas=2), "gfx1100")
    assert_a_lane_is_a_thread(kernels, 32)


def test_64_paths_in_double_precision_with_two_tiles():
    compile_soundly(with_gradients, make(paths=64, antennas=7), "sm_80")


def test_low_rank_on_cdna():
    compile_soundly(with_gradients, make_low_rank(paths=9, samples=70, dtype=torch.cfloat), "gfx942")


@pytest.mark.parametrize(("paths", "samples"), [(64, 70), (70, 64)])
@pytest.mark.parametrize("target", ["sm_80", "sm_120", "gfx942"])
def test_low_rank_at_its_largest(paths, samples, target):
    compile_soundly(with_gradients, make_low_rank(paths=paths, samples=samples), target)


def test_low_rank_in_the_64_kb_of_sm_75():
    compile_soundly(with_gradients, make_low_rank(paths=64, samples=70, dtype=torch.cfloat), "sm_75")
    compile_soundly(with_gradients, make_low_rank(paths=32, samples=70), "sm_75")
    with pytest.raises(OutOfResources, match="shared memory"):
        compile_soundly(with_gradients, make_low_rank(paths=33, samples=70), "sm_75")
