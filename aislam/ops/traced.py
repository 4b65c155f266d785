"""The op with its geometry fused in, forward only. The CPU kernel makes the paths itself, so none reaches memory."""

from collections.abc import Callable
from typing import Any, NamedTuple

import torch
from torch import Tensor

from ..axes import Axis
from . import cpu
from .inputs import PROJECTED, UNPROJECTED, AxisSizes, Geometry, Inputs, Outputs, Sizes
from .library import LIBRARY
from .precision import precision


class Scene(NamedTuple):
    """B snapshots. Each run of B / N of them is heard at the same poses."""

    z: Tensor  # [B, F, M], for M pairs of antennas with the station's adjacent
    places: Tensor  # [N, P, 3] metres
    angles: Tensor  # [N, P, 3] yaw, pitch and roll
    sources: Tensor  # [B, R, 5] as (x, y, z, excess length, variance); the first is the station
    los_variances: Tensor  # [B, P]
    noise: Tensor  # [B, P]
    spectrum: Tensor  # [F]; it and the rest of the radio are in double precision
    gains: Tensor  # [A]
    positions: Tensor  # [A, d] wavelengths
    frequencies: Tensor  # [F]
    lateness: Tensor | None = None  # [B, P] metres, added to every path's length but not to its loss
    mirrors: Tensor | None = None  # [B, R, 3] as (turn, parity, flip); it and the next two come together
    station_gains: Tensor | None = None  # [E]
    station_positions: Tensor | None = None  # [B, E, d] wavelengths


def _run(*arguments: Any) -> Tensor:
    *tensors, near_field, project_los = arguments
    contiguous: list[Any] = [None if tensor is None else tensor.contiguous() for tensor in tensors]
    scene = Scene(*contiguous)
    batch, bins, _ = scene.z.shape
    antennas = len(scene.positions)
    elements, station_dims = (1, 2) if scene.station_positions is None else scene.station_positions.shape[-2:]
    poses, particles, _ = scene.places.shape
    paths = scene.sources.shape[1]
    dims = scene.positions.shape[-1]
    real = precision(scene.z)
    expected = {
        "z": ((batch, bins, antennas * elements), real.to_complex()),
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
    if scene.lateness is not None:
        expected["lateness"] = ((batch, particles), real)
    if scene.mirrors is not None:
        expected["mirrors"] = ((batch, paths, 3), real)
        expected["station_gains"] = ((elements,), torch.cdouble)
        expected["station_positions"] = ((batch, elements, station_dims), torch.double)
    given = {name: (tensor.shape, tensor.dtype) for name, tensor in scene._asdict().items() if tensor is not None}
    if given != expected or not {dims, station_dims} <= {2, 3} or 0 in (paths, bins, antennas, elements):
        raise ValueError("the operator's arguments do not fit together; call aislam.log_likelihood")
    value = scene.noise.new_empty((batch, particles, 2))
    if value.numel():
        if poses == 0 or batch % poses:
            raise ValueError("the operator needs a whole number of stations per pose")
        unset: Any = None
        axes = [Axis(unset, scene.frequencies, scene.spectrum, -1.0), Axis(unset, scene.positions, scene.gains, 1.0)]
        lengths = [AxisSizes(bins, 1, False), AxisSizes(antennas, dims, False)]
        if scene.mirrors is not None:
            axes.append(Axis(unset, scene.station_positions, scene.station_gains, 1.0))
            lengths.append(AxisSizes(elements, station_dims, True))
        sizes = Sizes(batch, particles, 1, paths, tuple(lengths), PROJECTED if project_los else UNPROJECTED)
        geometry = Geometry(
            scene.places,
            scene.angles,
            scene.sources,
            scene.los_variances,
            scene.lateness,
            scene.mirrors,
            batch // poses,
            near_field,
        )
        cpu.run(Inputs(scene.z, unset, scene.noise, tuple(axes)), sizes, Outputs(value=value), geometry)
    return value


def _fake(*arguments: Any) -> Tensor:
    noise = Scene(*arguments[: len(Scene._fields)]).noise
    return noise.new_empty((*noise.shape, 2))


_TENSORS = ", ".join(f"Tensor{'?' * (name in Scene._field_defaults)} {name}" for name in Scene._fields)
LIBRARY.define(f"log_likelihood({_TENSORS}, float near_field, bool project_los) -> Tensor")
LIBRARY.impl("log_likelihood", _run, "CPU")
torch.library.register_fake("aislam::log_likelihood", _fake, lib=LIBRARY)
traced_log_likelihood: Callable[..., Tensor] = torch.ops.aislam.log_likelihood.default
