"""The `cuda` backend: hands addresses and the current stream to the kernels in csrc/cuda."""

import importlib
from typing import Any

import torch
from torch import Tensor

from . import gpu
from .cpu import fill
from .inputs import Inputs, Partials

TILE = 4  # kTile in csrc/cuda/problem.h


def unavailable(device: torch.device) -> str | None:
    """Why this backend cannot run on the device, or None."""
    try:
        extension = importlib.import_module("aislam._cuda")
    except ImportError as error:
        return str(error)
    if device.type != "cuda" or torch.version.hip:
        return f"it needs tensors on an NVIDIA GPU, and z is on {device}"
    return extension.unavailable(device.index or 0) or None


def launch(fields: dict[str, Any]) -> None:
    """Runs the kernel on the fields of csrc/cuda/problem.h."""
    extension, device = importlib.import_module("aislam._cuda"), fields["noise"].device
    with torch.cuda.device(device):
        extension.run(fill(extension.Problem(), fields), device.index, torch.cuda.current_stream(device).cuda_stream)


def _arguments(x: Inputs, project_los: bool) -> dict[str, Any]:
    return gpu.arguments(x, project_los, TILE) | {"is_double": x.noise.dtype == torch.float64}


def forward(x: Inputs, project_los: bool) -> Tensor:
    value = x.noise.new_empty((*x.noise.shape, 2))
    if value.numel():
        launch(_arguments(x, project_los) | {"value": value})
    return value


def backward(x: Inputs, project_los: bool, d_value: Tensor, for_z: bool, for_radio: bool) -> Partials:
    fields = _arguments(x, project_los) | {"d_value": d_value}
    fields |= gpu.gradient_arguments(x, fields["matched"], for_z, for_radio)
    if d_value.numel():
        launch(fields)
    return gpu.summed(x, fields)
