"""The compiled PTX of CUDA's preparation and geometry, executed on the CPU, and what the kernels keep in registers."""

import re
import shutil
from unittest import mock

import pytest
import torch

from aislam.evaluation.verification import example
from aislam.ops import gpu
from aislam.simulation.scenarios import paper_radio

from . import scenes
from .cases import PARTICLE, TOLERANCE, assert_same, at_precision, make, make_low_rank, with_gradients
from .preparation import assert_equals_reference, prepared

pytest.importorskip("triton", minversion="3.6")
from .ptx import cuda_runtime
from .ptx.backends import executing
from .ptx.launches import resources

pytestmark = [pytest.mark.slow, pytest.mark.skipif(not shutil.which("nvcc"), reason="needs nvcc")]

PAPER = {"paths": 31, "bins": 81, "antennas": 4, "even": True, "poses": 1, "dtype": torch.cfloat}
SCENES = {
    "paper": PAPER,
    "3-d, late, two stations": {"dims": 3, "late": True, "stations": 2},
    "mirrors": {"station_antennas": 5, "late": True, "dtype": torch.cfloat},
    "mirrors, two warps": {"station_antennas": 2, "paths": 33, "bins": 3, "poses": 1, "dtype": torch.cfloat},
}
RADIOS = {
    "single": {"even": True, "bins": 8, "dtype": torch.cfloat},
    "every axis": {"antennas": 2, "station_antennas": 5, "own_arrays": True, "symbols": 3},
}


@pytest.mark.parametrize("name", SCENES)
def test_a_geometry_equals_the_dense_covariance(name):
    scene = scenes.make_scene(**SCENES[name])
    with executing("cuda"), mock.patch.object(gpu, "ROWS", 2 * len(scene["z"])):
        found = scenes.fused(scene, "cuda")
    assert_same(found, scenes.unfused(scene, likelihood=scenes.dense_value), TOLERANCE[scene["z"].dtype])


@pytest.mark.parametrize("name", RADIOS)
def test_the_preparation(name):
    with executing("cuda"):
        preparation = prepared(make(particles=1, paths=1, **RADIOS[name]), "cuda", "cpu")
    assert_equals_reference(preparation)


@pytest.mark.parametrize("maker", [make, make_low_rank])
def test_subnormal_noise(maker):
    """The gradients of the variances and the noise are then beyond float32, and may be infinite."""
    x = maker(dtype=torch.cfloat)
    x["z"] *= 1e-22
    x["variances"] *= 1e-44
    x["noise_variance"] = torch.full_like(x["noise_variance"], 1e-44)
    with executing("cuda"):
        found = with_gradients(x, backend="cuda")
    assert not any(tensor.isnan().any() for tensor in found.values())
    wanted = with_gradients(at_precision(x, torch.cdouble), backend="torch")
    torch.testing.assert_close(found["value"].double(), wanted["value"], rtol=1e-6, atol=0)


def test_close_paths_at_a_high_snr_keep_their_digits():
    """They lose about ten times more if `solve` lets a row and its column drift apart."""
    radio = paper_radio()
    x = dict(zip(("z", *PARTICLE), example(8, 31, torch.cfloat, radio), strict=True))
    x["noise_variance"] /= 100
    for name in ("delays", "directions"):
        x[name][:, 16:] = 1.0005 * x[name][:, :15]
    shared = {name: getattr(radio, name) for name in ("frequencies", "spectrum", "antenna_positions")}
    with executing("cuda"):
        found = with_gradients(x | shared, wanted=["z"], backend="cuda")["z"]
    wanted = with_gradients(at_precision(x, torch.cdouble) | shared, wanted=["z"], backend="torch")["z"]
    assert (found - wanted).norm() < 1e-4 * wanted.norm()


def test_the_forward_pass_with_a_geometry_is_within_its_budget():
    scene = scenes.make_scene(**PAPER)
    with executing("cuda") as launches:
        scenes.fused_value(scene, "cuda")
    assert 5000 < launches[-1].counts.instructions.total() / scene["noise"].numel() <= 7000


def test_nothing_spills_in_single_precision():
    """One kernel serves up to 64 paths, with a geometry or not. That for any axes has two arrays on its stack."""
    built = cuda_runtime.build()
    stacks = {name: resources(built.cubin, name).spilled for name in re.findall(r"\.entry (\w+If\w+)", built.ptx)}
    (any_axes_backward,) = (name for name in stacks if "any_axes_backward" in name)
    assert stacks.pop(any_axes_backward) <= 768
    assert len(stacks) == 6 and not any(stacks.values())
