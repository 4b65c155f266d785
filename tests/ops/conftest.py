import pytest
import torch

from aislam.ops import backends, cpu, triton

from . import shim
from .cases import ENTRIES

INSTRUCTION_SETS = ("avx512", "avx2", "portable")
GPU_KERNELS = [
    "cuda-shim",
    "triton-interpreted",
    *(pytest.param(f"{name}-gpu", marks=pytest.mark.gpu) for name in ("triton", "cuda")),
]
BY_PATH = [f"cpu-{name}-{way}" for name in INSTRUCTION_SETS for way in ("factored", "formed")]
LOW_RANK_KERNELS = [*BY_PATH, *GPU_KERNELS]
KERNELS = [*(f"cpu-{name}-particles" for name in INSTRUCTION_SETS), *LOW_RANK_KERNELS]


def _selected(request, monkeypatch):
    backend, how, *way = request.param.split("-")
    if backend == "cpu":
        if how not in cpu.instruction_sets():
            pytest.skip(f"this processor lacks {how}")
        monkeypatch.setenv("AISLAM_ISA", how)
        monkeypatch.setenv("AISLAM_WAY", *way)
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


@pytest.fixture(params=KERNELS)
def kernel(request, monkeypatch):
    """The backend and device of each fused kernel for band calls that can run here."""
    yield from _selected(request, monkeypatch)


@pytest.fixture(params=LOW_RANK_KERNELS)
def low_rank_kernel(request, monkeypatch):
    """The same for low-rank calls."""
    yield from _selected(request, monkeypatch)


@pytest.fixture(params=GPU_KERNELS)
def gpu_kernel(request, monkeypatch):
    """The same for the GPU backends alone."""
    yield from _selected(request, monkeypatch)


@pytest.fixture(params=["cpu", pytest.param("cuda", marks=pytest.mark.gpu)])
def device(request):
    return request.param


@pytest.fixture(params=ENTRIES)
def entry(request):
    """Each way into the op."""
    return ENTRIES[request.param]


@pytest.fixture(params=[name for name in ENTRIES if name != "amplitudes"])
def likelihood(request):
    """Those that have gradients."""
    return ENTRIES[request.param]
