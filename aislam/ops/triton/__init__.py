"""The `triton` backend: chooses sizes, and launches the kernels. Triton is imported at the first launch."""

import contextlib
import importlib
import os
from typing import Any

import torch
from torch import Tensor

from .. import gpu
from ..inputs import Inputs, Partials

OPTIONS = {"num_warps": 1, "num_stages": 1}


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


def constants(fields: dict[str, Any], block: int) -> dict[str, Any]:
    """What a kernel is compiled for. A program has `block` lanes or more, and gives a particle N of them."""
    lanes = max(8, 1 << (fields["paths"] - 1).bit_length())
    return {
        "N": lanes,
        "BLOCK": max(lanes, block),
        "TILE": fields["positions"].shape[0] // fields["tiles"],
        "ONE_TILE": fields["tiles"] == 1,
        "DIMS": fields["dims"],
        "TERMS": fields["table"].shape[1],
        "PROJECT": fields["project_los"],
        "FOR_Z": fields.get("d_matched") is not None,
        "FOR_RADIO": fields.get("d_power") is not None,
    }


def launch(name: str, fields: dict[str, Any], count: int) -> None:
    """Runs a kernel on `count` particles, or shares of them, on their device's current stream."""
    kernel, device = getattr(importlib.import_module(f"{__name__}.{name}_kernel"), name), fields["noise"].device
    # The interpreter's time goes by the program, whatever its width.
    warp = 64 if torch.version.hip else 32
    sizes = constants(fields, 1 << min(15, (64 * count - 1).bit_length()) if interpreted() else warp)
    programs = -(-count // (sizes["BLOCK"] // sizes["N"]))
    if programs >= 1 << 31:
        raise ValueError(f"backend 'triton' takes fewer than 2^31 particles in a call, not {count}")
    known = fields | sizes
    with torch.cuda.device(device) if device.type == "cuda" else contextlib.nullcontext():
        kernel[(programs,)](**{key: known[key] for key in kernel.arg_names}, **OPTIONS)


def forward(x: Inputs, project_los: bool) -> Tensor:
    value = x.noise.new_empty((*x.noise.shape, 2))
    if value.numel():
        launch("forward", gpu.arguments(x, project_los, min(4, len(x.gains))) | {"value": value}, x.noise.numel())
    return value


def backward(x: Inputs, project_los: bool, d_value: Tensor, for_z: bool, for_radio: bool) -> Partials:
    fields = gpu.arguments(x, project_los, min(4, len(x.gains)))
    fields["d_value"] = d_value
    fields |= gpu.gradient_arguments(x, fields["matched"], for_z, for_radio)
    if d_value.numel():
        launch("backward", fields, len(x.z) * fields["shares"])
    return gpu.summed(x, fields)
