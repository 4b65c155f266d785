"""The `cpu` backend: hands addresses to the C++ kernel in csrc/cpu."""

import functools
import importlib
import os
from typing import Any

import torch

from .inputs import Geometry, Inputs, Outputs, Sizes
from .precision import LOUDEST, warn_of_loud_signal
from .threads import kernel_threads


@functools.cache
def extension() -> Any:
    """The compiled module. Raises ImportError with the reason if there is none."""
    return importlib.import_module("aislam._cpu")


@functools.cache
def instruction_sets() -> list[str]:
    """The builds that this processor can run, fastest first."""
    return list(extension().instruction_sets())


def instruction_set() -> str:
    """The build in use: the fastest, unless AISLAM_ISA names another."""
    return str(extension().instruction_set())


def unavailable(device: torch.device) -> str | None:
    """Why this backend cannot run on the device, or None."""
    if device.type != "cpu":
        return f"it needs CPU tensors, and z is on {device}"
    try:
        extension()
    except ModuleNotFoundError:
        return f"{os.path.dirname(os.path.dirname(__file__))} holds no compiled extension"
    except ImportError as error:
        return str(error)
    return None


def run(x: Inputs, sizes: Sizes, outputs: Outputs, geometry: Geometry | None = None) -> None:
    """Fills the outputs. With a geometry, the kernel makes the paths itself, and those of x are None.

    AISLAM_WAY, for tests and benchmarks, forces one of its ways: "particles", "factored" or "formed".
    """
    threads = kernel_threads(sizes.batch * sizes.particles * sizes.paths**2)
    loudness = extension().run(threads, x, sizes, outputs, geometry)
    if loudness > LOUDEST and x.z.dtype == torch.complex64:
        warn_of_loud_signal()
