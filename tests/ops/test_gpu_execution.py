"""The compiled PTX of both GPU backends, executed on the CPU, equals the dense covariance within its budgets.

Compiling takes most of the time, so neighbouring cases are chosen to share their Triton kernels.
"""

import contextlib
import shutil
from unittest import mock

import pytest
import torch

from aislam.evaluation.verification import dense_log_likelihood, dense_low_rank, example
from aislam.ops import gpu
from aislam.ops.inputs import PROJECTED, UNPROJECTED
from aislam.ops.triton import interpreted
from aislam.simulation.scenarios import paper_radio

from . import scenes
from .cases import (
    PARTICLE,
    TOLERANCE,
    assert_amplitudes_match_twin,
    assert_matches_twin,
    assert_same,
    at_precision,
    call,
    log_prob,
    make,
    make_low_rank,
    with_gradients,
)
from .preparation import assert_equals_reference, prepared

pytest.importorskip("triton", minversion="3.6")
import triton

from .ptx import backends, cost
from .ptx.clouds import Cloud, assert_matches_dense
from .ptx.launches import assert_sound

pytestmark = [pytest.mark.slow, pytest.mark.skipif(interpreted(), reason="needs the real Triton compiler")]

# Warp instructions for a particle. The limits above 7000 have about a tenth to spare.
INSTRUCTIONS = {
    "forward": {"triton": 7000, "cuda": 7000},
    "geometry, forward": {"triton": 7000, "cuda": 7000},
    "forward, uneven band": {"triton": 9000, "cuda": 9000},
    "backward": {"triton": 19_500, "cuda": 19_000},
    "geometry, backward": {"triton": 20_000, "cuda": 19_500},
    "backward + z": {"triton": 25_000, "cuda": 24_000},
    "backward + z + radio": {"triton": 42_500, "cuda": 52_000},
}
FEWEST_INSTRUCTIONS = 3000  # that the arithmetic alone takes, so a lower count has missed something
FORWARD_LINES = 2000
# Bytes, in single precision. The assembler of Triton 3.6 gives the smallest kernel a few registers too few.
FORWARD_SPILLS = 32 if triton.__version__.startswith("3.6.") else 0

HARD = {"wide": True, "illegal": True, "even": False, "stations": 2, "particles": 5, "rows": 4}
SMALL = {"antennas": 3, "dims": 3, "dtype": torch.cdouble, "project_los": False}
CLOUDS = {
    "paper": Cloud(31, bins=81, calibrated=False),
    "paper, the paths' gradients": Cloud(31, bins=81, calibrated=False, gradients=PARTICLE),
    "paper, and z's": Cloud(31, bins=81, calibrated=False, gradients=(*PARTICLE, "z")),
    "R=17 unprojected": Cloud(17, bins=41, project_los=False, gradients=(*PARTICLE, "antenna_positions")),
    "R=32": Cloud(32, gradients=(*PARTICLE, "spectrum")),
    "R=31 hard": Cloud(31, **HARD),
    "R=1 A=1 unprojected": Cloud(1, 1, project_los=False),
    "R=4 A=1 unprojected hard": Cloud(4, 1, project_los=False, **HARD),
    "R=12 A=7 3-D": Cloud(12, 7, 3),
    "R=12 A=7 3-D unprojected hard": Cloud(12, 7, 3, project_los=False, **HARD),
    "R=33": Cloud(33),
    "R=64 wide": Cloud(64, bins=8, wide=True, illegal=True, gradients=(*PARTICLE, "z")),
    "float64 R=1 A=3 3-D unprojected": Cloud(1, **SMALL),
    "float64 R=4 A=3 3-D unprojected hard": Cloud(4, **SMALL, **HARD),
    "float64 R=31": Cloud(31, dtype=torch.cdouble, bins=81),
    "float64 R=32 wide": Cloud(32, dtype=torch.cdouble, bins=8, wide=True, illegal=True),
}

PAPER = {"paths": 31, "bins": 81, "antennas": 4, "even": True, "poses": 1, "dtype": torch.cfloat}
SCENES = {
    "paper": (PAPER, scenes.OF_MAP, PROJECTED),
    "paper, late, no sums": (PAPER | {"late": True, "stations": 2, "bins": 5}, (), UNPROJECTED),
    "3-d, late, two stations": ({"dims": 3, "late": True, "stations": 2}, scenes.SUMS, PROJECTED),
    "mirrors": ({"station_antennas": 5, "late": True, "dtype": torch.cfloat}, scenes.SUMS, PROJECTED),
    "mirrors, two warps": (
        {"station_antennas": 2, "paths": 33, "bins": 3, "poses": 1, "dtype": torch.cfloat},
        scenes.OF_MAP,
        PROJECTED,
    ),
}

ALL_AXES = {
    "given": True,
    "antennas": 3,
    "station_antennas": 6,
    "own_arrays": True,
    "symbols": 2,
    "dtype": torch.cfloat,
}
ONE_ANTENNA = {"antennas": 1, "dtype": torch.cfloat}
WOODBURY = {"paths": 20, "samples": 70, "dtype": torch.cfloat}
DENSE = {"paths": 70, "samples": 9, "dtype": torch.cfloat}


@pytest.fixture(params=["triton", "cuda"])
def backend(request):
    if request.param == "cuda" and not shutil.which("nvcc"):
        pytest.skip("needs nvcc")
    return request.param


@contextlib.contextmanager
def executing(backend, dtype=torch.cfloat, target="sm_80"):
    """Something must be launched, and all that is must be sound. In single precision no forward pass may spill."""
    with backends.executing(backend, target=target) as launches:
        yield launches
    assert launches
    for launch in launches:
        assert_sound(launch.ptx, launch.resources())
        if "forward" in launch.kernel.name and dtype == torch.cfloat:
            assert launch.resources().spilled <= FORWARD_SPILLS


def assert_scene_matches_dense(name, backend, target="sm_80"):
    """Each item has two shares, so programs take several particles in turn."""
    sizes, sums, los = SCENES[name]
    scene = scenes.make_scene(**sizes)
    with executing(backend, scene["z"].dtype, target), mock.patch.object(gpu, "ROWS", 2 * len(scene["z"])):
        found = scenes.fused(scene, backend, sums=sums, los=los)
    assert_same(found, scenes.unfused(scene, sums, los, scenes.dense_value), TOLERANCE[scene["z"].dtype])


@pytest.mark.parametrize("name", INSTRUCTIONS)
def test_budget(name, backend):
    used = cost.cost_of(cost.launch_of(name, backend))
    assert used.spilled == 0
    assert FEWEST_INSTRUCTIONS < used.instructions <= INSTRUCTIONS[name][backend]
    if "forward" in name:
        assert used.lines <= FORWARD_LINES


@pytest.mark.parametrize("name", ["forward", "backward", "geometry, forward", "geometry, backward"])
def test_spills_at_64_paths(name, backend):
    """Triton's backward pass keeps a few numbers on the stack, outside its inner loops."""
    allowed = 64 if backend == "triton" and "backward" in name else 0
    assert cost.launch_of(name, backend, paths=64).resources().spilled <= allowed


@pytest.mark.parametrize("name", CLOUDS)
def test_value_and_gradients(name, backend):
    with executing(backend, CLOUDS[name].dtype):
        assert_matches_dense(CLOUDS[name], backend)


def test_close_paths_at_a_high_snr_keep_their_digits(backend):
    """They lose about ten times more if `solve` lets a row and its column drift apart."""
    radio = paper_radio()
    x = dict(zip(("z", *PARTICLE), example(8, 31, torch.cfloat, radio), strict=True))
    x["noise_variance"] /= 100
    for name in ("delays", "directions"):
        x[name][:, 16:] = 1.0005 * x[name][:, :15]
    shared = {name: getattr(radio, name) for name in ("frequencies", "spectrum", "antenna_positions")}
    with executing(backend):
        found = with_gradients(x | shared, wanted=["z"], backend=backend)["z"]
    wanted = with_gradients(at_precision(x, torch.cdouble) | shared, wanted=["z"], backend="torch")["z"]
    assert (found - wanted).norm() < 1e-4 * wanted.norm()


@pytest.mark.parametrize("name", SCENES)
def test_a_geometry(name, backend):
    assert_scene_matches_dense(name, backend)


@pytest.mark.parametrize("target", ["sm_75", "sm_90", "sm_120"])
def test_tritons_other_targets(target):
    assert_scene_matches_dense("paper", "triton", target)


@pytest.mark.parametrize("project_los", [True, False])
def test_amplitudes(backend, project_los):
    with executing(backend):
        assert_amplitudes_match_twin(make(paths=19, antennas=4, dtype=torch.cfloat), backend, project_los=project_los)


def test_all_axes_with_one_of_them_given(backend):
    x = make(**ALL_AXES)
    with executing(backend):
        found = with_gradients(x, backend=backend, project_los=False)
    wanted = with_gradients(at_precision(x, torch.cdouble), function=dense_log_likelihood, project_los=False)
    assert_same(found, wanted, TOLERANCE[torch.cfloat])


def test_a_long_given_axis_and_no_los(backend):
    x = make(given=True, antennas=6)
    x["z"] = x["z"][:, None]
    with executing(backend, torch.cdouble):
        assert_matches_twin(x, backend, function=log_prob)


@pytest.mark.parametrize("sizes", [WOODBURY, DENSE], ids=["Woodbury", "dense"])
def test_low_rank(backend, sizes):
    x = make_low_rank((3, 1), (2,), **sizes)
    with executing(backend):
        found = with_gradients(x, backend=backend)
    wanted = with_gradients(at_precision(x, torch.cdouble), function=dense_low_rank)
    assert_same(found, wanted, TOLERANCE[torch.cfloat])


@pytest.mark.parametrize("sizes", [ONE_ANTENNA | {"even": True, "bins": 200}, ALL_AXES], ids=["folded", "all axes"])
def test_the_preparation(backend, sizes):
    with executing(backend):
        preparation = prepared(make(particles=1, paths=1, **sizes), backend, "cpu")
    assert_equals_reference(preparation)


@pytest.mark.parametrize(
    "x", [make(**ONE_ANTENNA), make_low_rank(**WOODBURY), make_low_rank(**DENSE)], ids=["band", "Woodbury", "dense"]
)
def test_a_subnormal_noise(request, backend, x):
    """A GPU's root takes it for zero, and a product rounds it. Its gradient, and the variances', are beyond float32."""
    faint = {
        "z": x["z"] * 1e-22,
        "variances": x["variances"] * 1e-44,
        "noise_variance": torch.full_like(x["noise_variance"], 3e-45),
    }
    with executing(backend):
        found = with_gradients(x | faint, backend=backend)
    wanted = call(at_precision(x | faint, torch.cdouble), backend="torch")
    torch.testing.assert_close(found["value"].double(), wanted, rtol=1e-6, atol=0)
    if request.node.callspec.id == "cuda-dense":
        request.applymarker(pytest.mark.xfail(strict=True, reason="`paths_backward` adds terms that have overflowed"))
    assert not any(tensor.isnan().any() for tensor in found.values())


@pytest.mark.parametrize(
    ("x", "name"),
    [(make(**ALL_AXES), "array_responses"), (make_low_rank(**WOODBURY), "responses")],
    ids=["band", "low rank"],
)
def test_responses_of_subnormal_energy(backend, x, name):
    faint = {name: x[name] * 1e-20, "variances": x["variances"] * 1e38}
    with executing(backend):
        found = call(x | faint, backend=backend)
    wanted = call(at_precision(x | faint, torch.cdouble), backend="torch")
    assert_same({"value": found}, {"value": wanted}, TOLERANCE[torch.cfloat])
