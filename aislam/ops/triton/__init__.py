"""The `triton` backend. Triton itself is imported at the first launch.

The kernels are in `preparation.py`, `band_forward.py`, `band_backward.py`, `low_rank_forward.py` and
`low_rank_backward.py`. The modules named `*_launch.py` choose what they are compiled for, `launch.py` starts them, and
the other modules hold their steps.
"""

import importlib
import os
import re
from typing import Any, NamedTuple

import torch

from .. import gpu, gpu_preparation
from ..inputs import Geometry, Inputs, Outputs, Sizes

TILE = 4  # elements of an axis that a lane holds at once
SHORTEST_TILE = 2  # which fills one load of 128 bits
OLDEST_TRITON = (3, 6)


class Variant(NamedTuple):
    """One compilation. On one device, two launches share their compiled kernel exactly if their variants are equal."""

    kernel: str  # its module
    compiled_in: tuple[tuple[str, Any], ...]  # the arrays' types, the constants and the compiler's options, by name


def interpreted() -> bool:
    """Whether Triton runs kernels with NumPy."""
    return os.environ.get("TRITON_INTERPRET", "0").lower() in ("1", "true", "on", "yes")


def unavailable(device: torch.device) -> str | None:
    """Why this backend cannot run on the device, or None."""
    if device.type != "cuda" and not (device.type == "cpu" and interpreted()):
        return f"it needs CUDA tensors, or TRITON_INTERPRET=1, and z is on {device}"
    try:
        version = importlib.import_module("triton").__version__
    except ImportError as error:
        if error.name != "triton":
            return f"Triton cannot be imported ({error})"
        return "Triton is not installed. On Linux it comes with a GPU build of torch; on Windows it does not"
    if tuple(int(number) for number in re.findall(r"\d+", version)) < OLDEST_TRITON:
        return f"it needs Triton {'.'.join(map(str, OLDEST_TRITON))} or later, and has {version}"
    return None


def run(x: Inputs, sizes: Sizes, outputs: Outputs, geometry: Geometry | None = None) -> None:
    """Fills the outputs."""
    from . import band_launch, low_rank_launch, preparation_launch

    gpu.run(
        x,
        sizes,
        outputs,
        launch_preparation=lambda given: preparation_launch.plan(given).start(),
        launch_band=lambda given: band_launch.plan(given).start(),
        launch_low_rank=lambda given: low_rank_launch.plan(given).start(),
        tile=_tile(sizes),
        geometry=geometry,
    )


def variants(x: Inputs, sizes: Sizes, outputs: Outputs, geometry: Geometry | None = None) -> list[Variant]:
    """The compilations that `run` would need for these arguments. It needs no GPU, and nothing is compiled or run."""
    from . import band_launch, low_rank_launch, preparation_launch

    if len(sizes.axes) == 1:
        return [low_rank_launch.plan(gpu.low_rank_arguments(x, sizes, outputs)).variant()]
    prepared = gpu_preparation.preparation_arguments(x, sizes, _tile(sizes))
    band = gpu.band_arguments(x, sizes, outputs, prepared, geometry)
    return [preparation_launch.plan(prepared).variant(), band_launch.plan(band).variant()]


def _tile(sizes: Sizes) -> int:
    return TILE if any(axis.length > SHORTEST_TILE for axis in sizes.axes[1:]) else SHORTEST_TILE
