"""The `cuda` backend: hands addresses and the current stream to the kernels in csrc/cuda."""

import importlib
import struct
from typing import Any

import torch
from torch import Tensor

from . import gpu
from .gpu_arguments import Band, LowRank, Preparation, RadioAxis
from .inputs import Geometry, Inputs, Outputs, Sizes

TILE = 4  # kTile in csrc/cuda/problem.h
KINDS = (Preparation, Band, LowRank)  # as `Kind` there numbers them
COMPILED_IN = ("tile", "terms")  # fields that the kernels have as constants
DOUBLES = ("scale", "near_field")  # fields that are no whole numbers
Arguments = Preparation | Band | LowRank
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


def run(x: Inputs, sizes: Sizes, outputs: Outputs, geometry: Geometry | None = None) -> None:
    """Fills the outputs. With a geometry, the kernels make the paths themselves, and those of x are None."""
    gpu.run(x, sizes, outputs, _launch, _launch, TILE, _launch, geometry)


def _launch(arguments: Arguments) -> None:
    launch(flatten(arguments))


def flatten(arguments: Arguments) -> Fields:
    """The arguments under flat names such as `axes[1].paths`, without those that are None."""
    working = arguments.table if isinstance(arguments, Preparation) else arguments.noise
    fields: Fields = {"kind": KINDS.index(type(arguments)), "is_double": working.dtype == torch.float64}
    _add_fields(fields, "", arguments)
    return fields


def _add_fields(fields: Fields, prefix: str, group: Any) -> None:
    """Adds those of a named tuple, and of the ones inside it."""
    for name, value in zip(group._fields, group, strict=True):
        if value is None or name in COMPILED_IN:
            continue
        if name == "axes":
            fields["axis_count"] = len(value)
            for number, axis in enumerate(value):
                _add_fields(fields, f"axes[{number}].", axis)
        elif isinstance(value, tuple):
            _add_fields(fields, f"{name}.", value)
        else:
            fields[prefix + name] = _bits(value) if name in DOUBLES else value
    if isinstance(group, RadioAxis) and group.positions is not None and group.gains is not None:
        fields[prefix + "double_positions"] = group.positions.dtype == torch.float64
        fields[prefix + "double_gains"] = group.gains.dtype.to_real() == torch.float64
        fields[prefix + "complex_gains"] = group.gains.dtype.is_complex


def _bits(number: float) -> int:
    """A double, as the integer with the same bits."""
    return struct.unpack("q", struct.pack("d", number))[0]


def addresses(fields: Fields) -> dict[str, int]:
    """The fields as the extension takes them."""
    return {name: value.data_ptr() if isinstance(value, Tensor) else int(value) for name, value in fields.items()}


def launch(fields: Fields) -> None:
    """Queues one kernel on the current stream of the tensors' device."""
    extension = importlib.import_module("aislam._cuda")
    device = next(value.device for value in fields.values() if isinstance(value, Tensor))
    with torch.cuda.device(device):
        extension.run(addresses(fields), device.index, torch.cuda.current_stream(device).cuda_stream)
