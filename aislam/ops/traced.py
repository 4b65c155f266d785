"""The op with its geometry fused in. The kernels make the paths themselves, so none reaches memory."""

import math
from collections.abc import Collection
from typing import Any, NamedTuple

import torch
from torch import Tensor

from ..axes import Axis
from . import backends
from .inputs import PROJECTED, UNPROJECTED, AxisSizes, Geometry, GeometryGradients, Inputs, Outputs, Sizes


class Scene(NamedTuple):
    """P poses, each of which hears J stations; or the gradients of those tensors, with None for one that has none.

    All have the same leading axes `...`. The radio's are in double precision, and the others in that of z.
    """

    z: Tensor  # [..., J, F, M], for M pairs of antennas with the station's adjacent
    places: Tensor  # [..., P, 3] metres
    angles: Tensor  # [..., P, 3] yaw, pitch and roll
    sources: Tensor  # [..., J, R, 5] as (x, y, z, excess length, variance); the first is the station
    los_variances: Tensor  # [..., J, P]
    noise: Tensor  # [..., J, P]
    frequencies: Tensor  # [F] Hz
    spectrum: Tensor  # [F] complex
    positions: Tensor  # [A, d] metres
    gains: Tensor  # [A] complex
    lateness: Tensor | None = None  # [..., J, P] metres, added to every path's length but not to its loss
    mirrors: Tensor | None = None  # [..., J, R, 3] as (turn, parity, flip); it and the next two come together
    station_positions: Tensor | None = None  # [..., J, E, d] metres
    station_gains: Tensor | None = None  # [E] complex


class Tracing(NamedTuple):
    """What a call has besides its tensors. Lengths are in metres, and the backend is a fused one."""

    wavelength: float
    near_field: float
    project_los: bool
    backend: str


def value(scene: Scene, tracing: Tracing) -> Tensor:
    """[..., J, P, 2] the log-likelihood, with the LOS blocked and visible."""
    result = scene.noise.new_empty((*scene.noise.shape, 2))
    _launch(_contiguous(scene), tracing, Outputs(value=result))
    return result


def gradients(scene: Scene, tracing: Tracing, d_value: Tensor, wanted: Collection[str]) -> Scene:
    """Those of the tensors that are named, under the gradient [..., J, P, 2] of the value."""
    return _backward(_contiguous(scene), tracing, d_value, wanted, None)


def value_and_gradients(
    scene: Scene, tracing: Tracing, d_value: Tensor, wanted: Collection[str]
) -> tuple[Tensor, Scene]:
    """Both, which on the CPU take one pass."""
    if tracing.backend != "cpu":
        return value(scene, tracing), gradients(scene, tracing, d_value, wanted)
    result = scene.noise.new_empty((*scene.noise.shape, 2))
    return result, _backward(_contiguous(scene), tracing, d_value, wanted, result)


def _backward(scene: Scene, tracing: Tracing, d_value: Tensor, wanted: Collection[str], result: Tensor | None) -> Scene:
    noise = scene.noise
    if d_value.shape != (*noise.shape, 2) or d_value.device != noise.device:
        raise ValueError(f"d_value must have shape {[*noise.shape, 2]}, and be on {noise.device}")

    def summed(name: str, *others: str) -> Any:
        """Room for a gradient that the kernel adds to, if it or one that comes with it is wanted."""
        tensor = getattr(scene, name)
        is_wanted = tensor is not None and any(own in wanted for own in (name, *others))
        return torch.zeros_like(tensor) if is_wanted else None

    d_geometry = GeometryGradients(
        places=noise.new_empty((*noise.shape, 3)),
        angles=noise.new_empty((*noise.shape, 3)),
        los_variances=torch.empty_like(noise),
        lateness=torch.empty_like(noise),
        sources=summed("sources", "mirrors"),
        mirrors=summed("mirrors", "sources"),
    )
    unset: Any = None
    found = Scene(
        z=summed("z"),
        places=unset,
        angles=unset,
        sources=d_geometry.sources,  # type: ignore[arg-type]
        los_variances=d_geometry.los_variances,
        noise=torch.empty_like(noise),
        frequencies=unset,
        spectrum=summed("spectrum"),
        positions=summed("positions"),
        gains=summed("gains"),
        lateness=d_geometry.lateness,
        mirrors=d_geometry.mirrors,
        station_positions=summed("station_positions"),
        station_gains=summed("station_gains"),
    )
    d_inputs = Inputs(found.z, unset, found.noise, _axes(found, tracing, scene.mirrors is not None))
    d_value = d_value.to(noise.dtype).contiguous()
    _launch(scene, tracing, Outputs(value=result, d_value=d_value, gradients=d_inputs, d_geometry=d_geometry))
    return found._replace(
        places=d_geometry.places.sum(-3) if "places" in wanted else unset,
        angles=d_geometry.angles.sum(-3) if "angles" in wanted else unset,
    )


def _contiguous(scene: Scene) -> Scene:
    return Scene._make([None if tensor is None else tensor.contiguous() for tensor in scene])


def _axes(scene: Scene, tracing: Tracing, has_arrays: bool) -> tuple[Axis, ...]:
    """With no paths, since the kernel makes those."""
    unset: Any = None
    band = Axis(unset, scene.frequencies, scene.spectrum, -1.0)
    array = Axis(unset, scene.positions, scene.gains, 1 / tracing.wavelength)
    if not has_arrays:
        return band, array
    return band, array, Axis(unset, scene.station_positions, scene.station_gains, 1 / tracing.wavelength)


def _launch(scene: Scene, tracing: Tracing, outputs: Outputs) -> None:
    *leading, stations, particles = scene.noise.shape
    if not scene.noise.numel():
        return
    lengths = [AxisSizes(scene.frequencies.shape[0], 1, False), _array_sizes(scene.positions)]
    if scene.station_positions is not None:
        lengths.append(_array_sizes(scene.station_positions))
    paths = scene.sources.shape[-2]
    _check(scene, (*leading, stations), paths, lengths)

    los = PROJECTED if tracing.project_los else UNPROJECTED
    sizes = Sizes(math.prod(leading) * stations, particles, 1, paths, tuple(lengths), los)
    geometry = Geometry(
        scene.places,
        scene.angles,
        scene.sources,
        scene.los_variances,
        scene.lateness,
        scene.mirrors,
        stations,
        tracing.near_field,
    )
    unset: Any = None
    x = Inputs(scene.z, unset, scene.noise, _axes(scene, tracing, scene.mirrors is not None))
    backends.load(tracing.backend).run(x, sizes, outputs, geometry)


def _array_sizes(positions: Tensor) -> AxisSizes:
    *items, length, dims = positions.shape
    return AxisSizes(length, dims, per_item=bool(items))


def _check(scene: Scene, rows: tuple[int, ...], paths: int, lengths: list[AxisSizes]) -> None:
    """The kernels take addresses, so a tensor of another size, type or device must never reach them."""
    band, array, *others = lengths
    station = others[0] if others else AxisSizes(1, 2, True)
    real = scene.noise.dtype
    poses = (*rows[:-1], scene.noise.shape[-1], 3)
    expected = Scene._make(
        [
            ((*rows, band.length, array.length * station.length), real.to_complex()),
            (poses, real),
            (poses, real),
            ((*rows, paths, 5), real),
            (scene.noise.shape, real),
            (scene.noise.shape, real),
            ((band.length,), torch.double),
            ((band.length,), torch.cdouble),
            ((array.length, array.dims), torch.double),
            ((array.length,), torch.cdouble),
            None if scene.lateness is None else (scene.noise.shape, real),
            ((*rows, paths, 3), real) if others else None,
            ((*rows, station.length, station.dims), torch.double) if others else None,
            ((station.length,), torch.cdouble) if others else None,
        ]
    )
    device = scene.noise.device
    for name, tensor, form in zip(Scene._fields, scene, expected, strict=True):
        given = None if tensor is None else (tensor.shape, tensor.dtype)
        if given != form or (tensor is not None and tensor.device != device):
            raise ValueError(f"the scene's {name} does not fit its other tensors; call aislam.log_likelihood")
