"""The `triton` backend. Triton itself is imported at the first launch.

`launch.py` chooses what to compile and starts it. The kernels are in `band_forward.py`, `band_backward.py`,
`low_rank_forward.py` and `low_rank_backward.py`, and the other modules hold their steps.
"""

import importlib
import os

import torch

from .. import gpu
from ..inputs import Inputs, Outputs, Sizes

TILE = 4  # elements of an axis that a lane holds at once


def interpreted() -> bool:
    """Whether Triton runs kernels with NumPy."""
    return os.environ.get("TRITON_INTERPRET", "0").lower() in ("1", "true", "on", "yes")


def unavailable(device: torch.device) -> str | None:
    """Why this backend cannot run on the device, or None."""
    if device.type != "cuda" and not (device.type == "cpu" and interpreted()):
        return f"it needs CUDA tensors, or TRITON_INTERPRET=1, and z is on {device}"
    try:
        importlib.import_module("triton")
    except ImportError as error:
        return f"Triton cannot be imported ({error})"
    return None


def run(x: Inputs, sizes: Sizes, outputs: Outputs) -> None:
    """Fills the outputs."""
    from . import launch

    longest = max((axis.length for axis in sizes.axes[1:]), default=TILE)
    gpu.run(x, sizes, outputs, launch.band, launch.low_rank, min(TILE, longest))
