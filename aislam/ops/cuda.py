"""The `cuda` backend: hands addresses and the current stream to the kernels in csrc/cuda."""

import importlib

import torch
from torch import Tensor

from . import gpu
from .gpu_arguments import Band, LowRank
from .inputs import Inputs, Outputs, Sizes

TILE = 4  # kTile in csrc/cuda/problem.h
Fields = dict[str, Tensor | int]  # by the names in csrc/cuda/fields.h


def unavailable(device: torch.device) -> str | None:
    """Why this backend cannot run on the device, or None."""
    try:
        extension = importlib.import_module("aislam._cuda")
    except ImportError as error:
        return str(error)
    if device.type != "cuda" or torch.version.hip:
        return f"it needs tensors on an NVIDIA GPU, and z is on {device}"
    return extension.unavailable(device.index or 0) or None


def run(x: Inputs, sizes: Sizes, outputs: Outputs) -> None:
    """Fills the outputs."""
    gpu.run(x, sizes, outputs, _launch, _launch, TILE)


def _launch(arguments: Band | LowRank) -> None:
    launch(flatten(arguments))


def flatten(arguments: Band | LowRank) -> Fields:
    """The arguments under flat names such as `axes[1].paths`, without those that are None."""
    fields = arguments._asdict()
    fields["is_double"] = arguments.noise.dtype == torch.float64
    fields["is_low_rank"] = isinstance(arguments, LowRank)
    if isinstance(arguments, Band):
        del fields["tile"], fields["terms"], fields["matched_odd"]
        fields["axis_count"] = len(fields.pop("axes"))
        for number, axis in enumerate(arguments.axes):
            fields |= {f"axes[{number}].{name}": value for name, value in axis._asdict().items()}
    return {name: value for name, value in fields.items() if value is not None}


def addresses(fields: Fields) -> dict[str, int]:
    """The fields as the extension takes them."""
    return {name: value.data_ptr() if isinstance(value, Tensor) else int(value) for name, value in fields.items()}


def launch(fields: Fields) -> None:
    """Queues one kernel on the current stream of the tensors' device."""
    extension = importlib.import_module("aislam._cuda")
    noise = fields["noise"]
    assert isinstance(noise, Tensor)
    with torch.cuda.device(noise.device):
        extension.run(addresses(fields), noise.device.index, torch.cuda.current_stream(noise.device).cuda_stream)
