import pytest
import torch

from aislam.ops import backends, cpu, triton

from . import shim

KERNELS = [
    *(f"cpu-{name}" for name in ("avx512", "avx2", "portable")),
    "cuda-shim",
    "triton-interpreted",
    *(pytest.param(f"{name}-gpu", marks=pytest.mark.gpu) for name in ("triton", "cuda")),
]


@pytest.fixture(params=KERNELS)
def kernel(request, monkeypatch):
    """The backend and device of each fused kernel that can run here."""
    backend, how = request.param.split("-")
    if backend == "cpu":
        if how not in cpu.instruction_sets():
            pytest.skip(f"this processor lacks {how}")
        monkeypatch.setenv("AISLAM_ISA", how)
    elif how == "interpreted":
        if not triton.interpreted():
            pytest.skip("needs TRITON_INTERPRET=1")
    elif how == "gpu" and (reason := backends.unavailable(backend, torch.device("cuda", 0))):
        pytest.skip(reason)
    options = {"backend": backend, "device": "cuda" if how == "gpu" else "cpu"}
    if how == "shim":
        with shim.installed(request.getfixturevalue("shim_program")):
            yield options
    else:
        yield options
