"""The op with its geometry fused in, forward only. The CPU kernel makes the paths itself, so none reaches memory."""

from collections.abc import Callable
from typing import Any, NamedTuple

import torch
from torch import Tensor

from ..axes import Axis
from . import cpu
from .inputs import PROJECTED, UNPROJECTED, AxisSizes, Inputs, Outputs, Sizes
from .library import LIBRARY
from .precision import precision


class Scene(NamedTuple):
    """B snapshots. Each run of B / N of them is heard at the same poses."""

    z: Tensor  # [B, F, A]
    places: Tensor  # [N, P, 3] metres
    angles: Tensor  # [N, P, 3] yaw, pitch and roll
    sources: Tensor  # [B, R, 5] as (x, y, z, excess length, variance); the first is the station
    los_variances: Tensor  # [B, P]
    noise: Tensor  # [B, P]
    spectrum: Tensor  # [F]; it and the rest of the radio are in double precision
    gains: Tensor  # [A]
    positions: Tensor  # [A, d] wavelengths
    frequencies: Tensor  # [F]


class Geometry(NamedTuple):
    """What the kernel makes the paths from."""

    places: Tensor
    angles: Tensor
    sources: Tensor
    los_variances: Tensor
    stations: int  # B / N
    near_field: float  # metres


def _run(*arguments: Any) -> Tensor:
    *tensors, near_field, project_los = arguments
    scene = Scene(*(tensor.contiguous() for tensor in tensors))
    batch, bins, antennas = scene.z.shape
    poses, particles, _ = scene.places.shape
    paths = scene.sources.shape[1]
    dims = scene.positions.shape[-1]
    real = precision(scene.z)
    expected = {
        "z": ((batch, bins, antennas), real.to_complex()),
        "places": ((poses, particles, 3), real),
        "angles": ((poses, particles, 3), real),
        "sources": ((batch, paths, 5), real),
        "los_variances": ((batch, particles), real),
        "noise": ((batch, particles), real),
        "spectrum": ((bins,), torch.cdouble),
        "gains": ((antennas,), torch.cdouble),
        "positions": ((antennas, dims), torch.double),
        "frequencies": ((bins,), torch.double),
    }
    given = {name: (tensor.shape, tensor.dtype) for name, tensor in scene._asdict().items()}
    if given != expected or dims not in (2, 3) or 0 in (paths, bins, antennas):
        raise ValueError("the operator's arguments do not fit together; call aislam.log_likelihood")
    value = scene.noise.new_empty((batch, particles, 2))
    if value.numel():
        if poses == 0 or batch % poses:
            raise ValueError("the operator needs a whole number of stations per pose")
        unset: Any = None
        axes = (Axis(unset, scene.frequencies, scene.spectrum, -1.0), Axis(unset, scene.positions, scene.gains, 1.0))
        lengths = (AxisSizes(bins, 1, False), AxisSizes(antennas, dims, False))
        sizes = Sizes(batch, particles, 1, paths, lengths, PROJECTED if project_los else UNPROJECTED)
        geometry = Geometry(scene.places, scene.angles, scene.sources, scene.los_variances, batch // poses, near_field)
        cpu.run(Inputs(scene.z, unset, scene.noise, axes), sizes, Outputs(value=value), geometry)
    return value


def _fake(*arguments: Any) -> Tensor:
    noise = Scene(*arguments[: len(Scene._fields)]).noise
    return noise.new_empty((*noise.shape, 2))


_TENSORS = ", ".join(f"Tensor {name}" for name in Scene._fields)
LIBRARY.define(f"log_likelihood({_TENSORS}, float near_field, bool project_los) -> Tensor")
LIBRARY.impl("log_likelihood", _run, "CPU")
torch.library.register_fake("aislam::log_likelihood", _fake, lib=LIBRARY)
traced_log_likelihood: Callable[..., Tensor] = torch.ops.aislam.log_likelihood.default
