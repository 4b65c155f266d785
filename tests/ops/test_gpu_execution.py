"""The compiled PTX of both GPU backends, executed on the CPU, equals the dense covariance within its budgets."""

import shutil

import pytest
import torch

from aislam.ops.triton import interpreted

from .cases import PARTICLE

pytest.importorskip("triton")
from .ptx.backends import executing
from .ptx.clouds import Cloud, assert_matches_dense

pytestmark = [pytest.mark.slow, pytest.mark.skipif(interpreted(), reason="needs the real Triton compiler")]

HARD = {"wide": True, "illegal": True, "even": False, "stations": 2, "particles": 5, "rows": 4}
SMALL = {"antennas": 3, "dims": 3, "dtype": torch.cdouble, "project_los": False}
# Neighbours share their Triton kernels, since compiling those takes most of the time.
CLOUDS = {
    "paper": Cloud(31, bins=81, calibrated=False),
    "paper, the paths' gradients": Cloud(31, bins=81, calibrated=False, gradients=PARTICLE),
    "paper, and z's": Cloud(31, bins=81, calibrated=False, gradients=(*PARTICLE, "z")),
    "R=17": Cloud(17, bins=41),
    "R=32": Cloud(32),
    "R=31 hard": Cloud(31, **HARD),
    "R=1 A=1 unprojected": Cloud(1, 1, project_los=False),
    "R=4 A=1 unprojected hard": Cloud(4, 1, project_los=False, **HARD),
    "R=12 A=7 3-D unprojected": Cloud(12, 7, 3, project_los=False),
    "R=12 A=7 3-D unprojected hard": Cloud(12, 7, 3, project_los=False, **HARD),
    "R=33": Cloud(33),
    "R=64 wide": Cloud(64, bins=8, wide=True, illegal=True),
    "float64 R=1 A=3 3-D unprojected": Cloud(1, **SMALL),
    "float64 R=4 A=3 3-D unprojected hard": Cloud(4, **SMALL, **HARD),
    "float64 R=31": Cloud(31, dtype=torch.cdouble, bins=81),
    "float64 R=32 wide": Cloud(32, dtype=torch.cdouble, bins=8, wide=True, illegal=True),
}


@pytest.fixture(params=["triton", "cuda"])
def backend(request):
    if request.param == "cuda" and not shutil.which("nvcc"):
        pytest.skip("needs nvcc")
    return request.param


@pytest.mark.parametrize("name", CLOUDS)
def test_value_and_gradients(name, backend):
    with executing(backend) as launches:
        assert_matches_dense(CLOUDS[name], backend)
    assert any("forward" in launch.kernel.name for launch in launches)
    assert any("backward" in launch.kernel.name for launch in launches)
