"""The GPU kernels compile for real targets, within their budgets."""

import functools
import re
import shutil

import pytest
import torch

import aislam
from aislam.ops import triton
from aislam.simulation.scenarios import paper_radio

from .cases import call, differentiable, log_prob, make, make_low_rank

pytest.importorskip("triton")
from bench import gpu_kernels as kernels

pytestmark = [pytest.mark.slow, pytest.mark.skipif(triton.interpreted(), reason="needs the real Triton compiler")]
BUDGETS = {"forward": 10_000, "backward": 30_000, "backward + z": 30_000}
SHARED_BYTES = {"cuda": 99 << 10, "hip": 64 << 10}  # that every GPU from sm_80 on, and gfx942, gives a block
SPILLED_BYTES = 8 << 10  # a driver sets them aside for every thread that the GPU can hold
SM_80 = kernels.TARGETS["sm_80"]
WHOLE = ["forward", "backward + z + radio"]
both_kernels = pytest.mark.parametrize("kernel", ["forward", "backward"])


def launch_of(x, kernel, target=SM_80, **options):
    """That of a call on these named tensors. The backward kernel gives every gradient."""
    wanted = differentiable(x) if kernel == "backward" else []
    leaves = {name: tensor.detach().requires_grad_(name in wanted) for name, tensor in x.items()}
    launch = kernels.last_launch(functools.partial(call, leaves, **options), target)
    assert launch.kernel.__name__ == kernel
    return launch


def compile_soundly(launch, target=SM_80):
    """Within a GPU's memory, with no atomics, and with no tensor cores but those that are exact in float64."""
    compiled, _ = kernels.compile_triton(launch, target)
    assert compiled.asm.get("cubin") or compiled.asm["hsaco"]
    assert compiled.metadata.shared <= SHARED_BYTES[target.backend]
    if target.backend == "cuda":
        assert kernels.resources(compiled.asm["cubin"], launch.kernel.__name__).spilled <= SPILLED_BYTES
    assert not re.search(r"tf32|mma\.(?!\S*f64)|\batom\.|\bred\.", compiled.asm.get("ptx", ""))
    assert not re.search(r"xf32|_atomic_", compiled.asm.get("amdgcn", ""))
    return compiled


def assert_double_throughout(compiled):
    assert "f32" not in compiled.asm["ttir"]  # no constant passed through single precision


def compilations(launches):
    return len({kernels.specialise(launch, SM_80)[0].hash() for launch in launches})


@pytest.mark.parametrize("name", kernels.PASSES)
def test_triton_budget(name):
    usage = kernels.triton_usage(compile_soundly(kernels.paper_launch(name, SM_80)), name)
    assert usage.spilled == 0 and 5000 < usage.instructions <= BUDGETS.get(name, 50_000)


@pytest.mark.parametrize("name", WHOLE)
@pytest.mark.parametrize("target", ["sm_90", "sm_120", "gfx942"])
def test_triton_targets(name, target):
    target = kernels.TARGETS[target]
    compile_soundly(kernels.paper_launch(name, target), target)


@pytest.mark.parametrize("name", WHOLE)
@pytest.mark.parametrize("paths", [5, 64])
def test_triton_in_double_precision_with_two_tiles(name, paths):
    launch = kernels.paper_launch(name, SM_80, paths=paths, dtype=torch.cdouble, radio=paper_radio(array="hexagon"))
    assert_double_throughout(compile_soundly(launch))


@both_kernels
def test_triton_with_all_axes_and_one_of_them_given(kernel):
    x = make(given=True, antennas=3, station_antennas=6, own_arrays=True, symbols=2, dtype=torch.cfloat)
    compile_soundly(launch_of(x, kernel, project_los=False))


@both_kernels
def test_triton_with_a_long_given_axis_and_no_los(kernel):
    x = make(given=True, antennas=6)
    x["z"] = x["z"][:, None]
    assert_double_throughout(compile_soundly(launch_of(x, kernel, function=log_prob)))


@pytest.mark.parametrize("project_los", [True, False])
def test_triton_amplitudes(project_los):
    amplitudes = functools.partial(call, make(dtype=torch.cfloat), aislam.path_amplitudes, project_los=project_los)
    compile_soundly(kernels.last_launch(amplitudes, SM_80))


@both_kernels
@pytest.mark.parametrize(("paths", "samples", "target"), [(20, 70, "sm_80"), (70, 9, "sm_80"), (9, 70, "gfx942")])
def test_triton_low_rank(kernel, paths, samples, target):
    target = kernels.TARGETS[target]
    x = make_low_rank(paths=paths, samples=samples, dtype=torch.cfloat)
    compile_soundly(launch_of(x, kernel, target), target)


@both_kernels
@pytest.mark.parametrize(("paths", "samples"), [(64, 70), (70, 64)])
@pytest.mark.parametrize("target", ["sm_80", "sm_120", "gfx942"])
def test_triton_low_rank_at_its_largest(kernel, paths, samples, target):
    target = kernels.TARGETS[target]
    x = make_low_rank(paths=paths, samples=samples, dtype=torch.cdouble)
    assert_double_throughout(compile_soundly(launch_of(x, kernel, target), target))


@pytest.mark.parametrize("name", WHOLE)
def test_counts_of_particles_and_stations_do_not_recompile(name):
    counts = [(1, 1), (16, 16), (37, 3)]
    assert compilations(kernels.paper_launch(name, SM_80, particles=p, stations=j) for p, j in counts) == 1


@both_kernels
def test_counts_of_bins_and_paths_do_not_recompile(kernel):
    sizes = [{"bins": 1, "paths": 1}, {"bins": 48, "paths": 8}, {"bins": 200, "paths": 3}]
    assert compilations(launch_of(make(**size, symbols=5), kernel) for size in sizes) == 1


@both_kernels
def test_a_slice_does_not_recompile(kernel):
    whole = make(batch=(), particles=4, dtype=torch.cfloat)
    sliced = whole | {name: whole[name][1:] for name in ("delays", "directions", "variances", "noise_variance")}
    assert compilations(launch_of(x, kernel) for x in (whole, sliced)) == 1


@both_kernels
def test_low_rank_counts_do_not_recompile(kernel):
    sizes = [((), (), 1, 1), ((16, 1), (16,), 16, 32), ((300,), (), 5, 77), ((3,), (3,), 2, 9)]
    assert compilations(launch_of(make_low_rank(*size), kernel) for size in sizes) == 1


compiled_cuda = functools.cache(kernels.compile_cuda)


@pytest.mark.skipif(not shutil.which("nvcc"), reason="needs nvcc")
@pytest.mark.parametrize("name", BUDGETS)
def test_cuda_budget(name):
    usage = kernels.cuda_usage(compiled_cuda(), name)
    assert usage.spilled == 0 and 5000 < usage.instructions <= BUDGETS[name]
