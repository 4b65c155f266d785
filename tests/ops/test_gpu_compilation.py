"""The GPU kernels compile for real targets, within their budgets."""

import functools
import re
import shutil

import pytest
import torch

from aislam.ops import triton
from aislam.simulation.scenarios import paper_radio

pytest.importorskip("triton")
from bench import gpu_kernels as kernels

pytestmark = [pytest.mark.slow, pytest.mark.skipif(triton.interpreted(), reason="needs the real Triton compiler")]
BUDGETS = {"forward": 10_000, "backward": 30_000, "backward + z": 30_000}
SM_80, WHOLE = kernels.TARGETS["sm_80"], ["forward", "backward + z + radio"]


def assert_sound(compiled):
    assert compiled.asm.get("cubin") or compiled.asm["hsaco"]
    assert not re.search(r"tf32|\bmma\.|\batom\.", compiled.asm.get("ptx", ""))


@pytest.mark.parametrize("name", kernels.PASSES)
def test_triton_budget(name):
    compiled, _ = kernels.compile_triton(name, SM_80)
    assert_sound(compiled)
    usage = kernels.triton_usage(compiled, name)
    assert usage.spilled == 0 and 5000 < usage.instructions <= BUDGETS.get(name, 50_000)


@pytest.mark.parametrize("name", WHOLE)
@pytest.mark.parametrize("target", ["sm_90", "sm_120", "gfx942"])
def test_triton_targets(name, target):
    assert_sound(kernels.compile_triton(name, kernels.TARGETS[target])[0])


@pytest.mark.parametrize("name", WHOLE)
@pytest.mark.parametrize("paths", [5, 64])
def test_triton_in_double_precision_with_two_tiles(name, paths):
    sizes = {"paths": paths, "dtype": torch.cdouble, "radio": paper_radio(array="hexagon")}
    compiled, _ = kernels.compile_triton(name, SM_80, **sizes)
    assert_sound(compiled)
    assert "f32" not in compiled.asm["ttir"]  # no constant passed through single precision


@pytest.mark.parametrize("name", WHOLE)
def test_counts_of_particles_and_stations_do_not_recompile(name):
    launches = [kernels.launch_arguments(name, SM_80, particles=p, stations=j) for p, j in [(1, 1), (16, 16), (37, 3)]]
    assert len({kernels.specialise(*launch, SM_80)[0].hash() for launch in launches}) == 1


compiled_cuda = functools.cache(kernels.compile_cuda)


@pytest.mark.skipif(not shutil.which("nvcc"), reason="needs nvcc")
@pytest.mark.parametrize("name", BUDGETS)
def test_cuda_budget(name):
    usage = kernels.cuda_usage(compiled_cuda(), name)
    assert usage.spilled == 0 and 5000 < usage.instructions <= BUDGETS[name]
