"""What this machine has: versions, hardware, and any checkout of aislam."""

import importlib.metadata
import os
import platform
import re
from pathlib import Path

import numpy as np
import torch

from ...evaluation.backend_check import CPU
from ...ops import cpu

PACKAGE = Path(__file__).resolve().parents[2]
OPENMP_CALLS = (b"GOMP_parallel", b"__kmpc_fork_call")  # by which GCC's code and Clang's start their threads
LONE_THREAD = (
    "backend 'cpu' runs on one thread, because its compiler had no OpenMP, as Apple's clang has none;"
    " install aislam again with CXX set to one that has"
)


def is_single_threaded() -> bool:
    """Whether the `cpu` backend is there, and was built without OpenMP."""
    if cpu.unavailable(CPU):
        return False
    binary = Path(cpu.extension().__file__).read_bytes()
    return not any(call in binary for call in OPENMP_CALLS)


def why_no_gpu() -> str | None:
    """None if torch has a CUDA or ROCm device."""
    if torch.cuda.is_available():
        return None
    return "torch finds no GPU" if _toolkit() else "this build of torch has no CUDA or ROCm"


def find_checkout() -> Path | None:
    """The folder with the tests and the benchmarks: the one that aislam runs from, or else the current one."""
    for folder in (PACKAGE.parent, Path.cwd()):
        if all((folder / name).exists() for name in ("aislam", "tests", "bench", "pyproject.toml")):
            return folder
    return None


def facts() -> dict[str, str]:
    """Versions and hardware, by name."""
    found = {
        "aislam": f"{importlib.metadata.version('aislam')} in {PACKAGE}",
        "Python": platform.python_version(),
        "torch": ", ".join(filter(None, [torch.__version__, _toolkit()])),
        "Triton": _triton_version(),
        "NumPy": np.__version__,
        "System": platform.platform(),
        "CPU": f"{_processor()}, {os.cpu_count()} cores, {torch.get_num_threads()} threads for torch",
        "CPU kernel": cpu.unavailable(CPU) or cpu.instruction_set(),
    }
    if is_single_threaded():
        found["CPU kernel"] += f"; {LONE_THREAD}"
    if reason := why_no_gpu():
        return found | {"GPU": f"absent: {reason}"}
    return found | {f"GPU {index}": _gpu(index) for index in range(torch.cuda.device_count())}


def _toolkit() -> str | None:
    if torch.version.hip:
        return f"ROCm {torch.version.hip}"
    return f"CUDA {torch.version.cuda}" if torch.version.cuda else None


def _triton_version() -> str:
    """From the module, since its builds are installed under several names."""
    try:
        return str(importlib.import_module("triton").__version__)
    except ImportError as error:
        return f"absent: {error}"


def _processor() -> str:
    description = Path("/proc/cpuinfo")
    model = re.search(r"model name\s*: (.+)", description.read_text()) if description.exists() else None
    return model[1] if model else platform.processor() or platform.machine()


def _gpu(index: int) -> str:
    try:
        gpu = torch.cuda.get_device_properties(index)
    except RuntimeError as error:  # the parts that use it will fail, and the others can still run
        return f"cannot be read: {str(error).splitlines()[0]}"
    memory = f"{gpu.total_memory / 2**30:.0f} GiB"
    return f"{gpu.name}, capability {gpu.major}.{gpu.minor}, {gpu.multi_processor_count} multiprocessors, {memory}"
