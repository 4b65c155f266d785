"""From poses and map features to paths, and the likelihood at that level."""

from collections.abc import Callable
from dataclasses import dataclass

import torch
from torch import Tensor

from .ops import backends, cpu, path_log_likelihood
from .ops.library import LIBRARY, transformed
from .ops.likelihood import broadcast, check_real, check_signal, flatten, precision, radio_tensors
from .radio import SPEED_OF_LIGHT, Radio

NEAR_FIELD = 0.1  # metres, below which path loss stops falling


@dataclass(frozen=True)
class Features:
    """D point sources per station. Each sends one path, of length sqrt(|position - mobile|² + height²) + bias.

    Attributes:
        positions: [..., J, D, 2] metres. A wall's feature is the station's mirror image.
        variances: [..., J, D] amplitude variance at 1 m, in the units of |z|².
        biases: [..., J, D] metres travelled before the source, as for a scatterer. None means zero.
        heights: [..., J, D] metres above or below the mobile's plane, as for a floor bounce. None means zero.
    """

    positions: Tensor
    variances: Tensor
    biases: Tensor | None = None
    heights: Tensor | None = None


def pack(features: Features) -> Tensor:
    """[..., J, D, 5] as (x, y, height, bias, variance)."""
    zero = features.variances.new_zeros(())
    heights, biases = (zero if x is None else x for x in (features.heights, features.biases))
    return torch.stack(torch.broadcast_tensors(*features.positions.unbind(-1), heights, biases, features.variances), -1)


def unpack(table: Tensor) -> Features:
    """The inverse of `pack`."""
    return Features(table[..., :2], table[..., 4], table[..., 3], table[..., 2])


def with_stations(stations: Tensor, table: Tensor) -> Tensor:
    """[..., J, 1 + D, 5]: each station as a source of zero variance, then its packed features."""
    batch = torch.broadcast_shapes(stations.shape[:-1], table.shape[:-2]) if table.dim() > 3 else stations.shape[:-1]
    first = torch.nn.functional.pad(stations, (0, 3)).expand(*batch, 5)
    return torch.cat([first[..., None, :], table.expand(*batch, *table.shape[-2:])], -2)


def rays(offsets: Tensor, squared_heights: Tensor, headings: Tensor) -> tuple[Tensor, Tensor]:
    """Distances [...] and array-frame directions R(o)ᵀ offset / distance [..., 2]."""
    x, y = offsets.unbind(-1)
    distances = (x * x + y * y + squared_heights + 1e-12).sqrt()
    cos, sin = headings.cos(), headings.sin()
    return distances, torch.stack([cos * x + sin * y, cos * y - sin * x], -1) / distances[..., None]


def path_loss(lengths: Tensor) -> Tensor:
    """Power at a path length in metres, over the power at 1 m."""
    return lengths.square().clamp(min=NEAR_FIELD**2).reciprocal()


def paths(positions: Tensor, headings: Tensor, sources: Tensor, los_variance: Tensor) -> tuple[Tensor, Tensor, Tensor]:
    """Delays, directions and variances, [..., J, P, R, ...], for `with_stations` sources."""
    sources = sources[..., None, :, :]
    offsets = sources[..., :2] - positions[..., None, :, None, :]
    distances, directions = rays(offsets, sources[..., 2].square(), headings[..., None, :, None])
    lengths = distances + sources[..., 3]
    is_los = torch.arange(sources.shape[-2], device=sources.device) == 0
    variances = torch.where(is_los, los_variance[..., None], sources[..., 4])
    return lengths / SPEED_OF_LIGHT, directions, variances * path_loss(lengths)


def log_likelihood(
    z: Tensor,
    positions: Tensor,
    orientations: Tensor,
    stations: Tensor,
    features: Features | None,
    los_variance: Tensor,
    noise_variance: Tensor,
    radio: Radio,
    *,
    project_los: bool = True,
    backend: str = "auto",
) -> Tensor:
    """`path_log_likelihood` for P poses of the mobile and J stations.

    A source at horizontal offset v from the mobile, with height h, bias b and variance γ, gives

        d = sqrt(|v|² + h²),   delay = (d + b) / c,   direction = R(o)ᵀ v / d,   variance = γ / max(d + b, 0.1 m)².

    The station itself is path 0. Batch shapes `...` broadcast. Geometry is computed at the precision of z, so keep
    the origin near the stations.

    Args:
        z: [..., J, F, A] complex samples.
        positions: [..., P, 2] metres.
        orientations: [..., P] radians, counter-clockwise from +x.
        stations: [J, 2] metres.
        features: the map, or None for the line of sight alone.
        los_variance: [..., J, P] the line of sight's amplitude variance at 1 m, in the units of |z|².
        noise_variance: [..., J, P] per sample, in the units of |z|².
        radio: with a planar array, d = 2.
        project_los, backend: as in `path_log_likelihood`.

    Returns:
        [..., J, P, 2] in nats: LOS blocked, LOS visible.
    """
    check_signal(z, radio)
    if radio.antenna_positions.shape[1] != 2:
        raise ValueError("radio must have antenna_positions of shape [A, 2]; path_log_likelihood takes 3-D arrays")
    check_real("positions", positions, "[..., P, 2]", 2, z, (2,))
    check_real("orientations", orientations, "[..., P]", 1, z)
    check_real("stations", stations, "[J, 2]", 2, z, (2,))
    check_real("los_variance", los_variance, "[..., J, P]", 0, z)
    check_real("noise_variance", noise_variance, "[..., J, P]", 0, z)
    if stations.dim() != 2 or z.dim() < 3 or z.shape[-3] != stations.shape[0]:
        raise ValueError(f"z must be [..., J, F, A] and stations [J, 2], not {list(z.shape)}, {list(stations.shape)}")
    real = precision(z)
    table = stations.new_zeros((1, 0, 5)) if features is None else _checked(features, z)
    *batch, count, particles = broadcast(
        z=(*z.shape[:-2], 1),
        positions=(*positions.shape[:-2], 1, positions.shape[-2]),
        orientations=(*orientations.shape[:-1], 1, orientations.shape[-1]),
        features=(*table.shape[:-2], 1),
        los_variance=los_variance.shape,
        noise_variance=noise_variance.shape,
    )
    sources = with_stations(stations.to(real), table.to(real))
    shared = radio_tensors(radio)
    given = (z, positions, orientations, sources, los_variance, noise_variance, *shared)
    fits = backends.within_limits(sources.shape[-2], z.shape[-1])
    if _needs_graph(given) or backends.choose(backend, z.device, fits) != "cpu":
        made = paths(positions.to(real), orientations.to(real), sources, los_variance.to(real))
        noise = noise_variance.expand(*batch, count, particles)
        return path_log_likelihood(z, *made, noise, radio, project_los=project_los, backend=backend)
    value = _TRACED(
        flatten(z, z.dtype, [*batch, count], *z.shape[-2:]),
        flatten(positions, real, batch, particles, 2),
        flatten(orientations, real, batch, particles),
        flatten(sources, real, [*batch, count], *sources.shape[-2:]),
        flatten(los_variance, real, [*batch, count], particles),
        flatten(noise_variance, real, [*batch, count], particles),
        *shared,
        bool(project_los),
    )
    return value.view(*batch, count, particles, 2)


def _checked(features: Features, z: Tensor) -> Tensor:
    if not isinstance(features, Features):
        raise TypeError(f"features must be an aislam.Features or None, not {type(features).__name__}")
    check_real("features.positions", features.positions, "[..., J, D, 2]", 3, z, (2,))
    shapes = {"features.positions": tuple(features.positions.shape[:-1])}
    for name in ("variances", "biases", "heights"):
        if (value := getattr(features, name)) is not None or name == "variances":
            check_real(f"features.{name}", value, "[..., J, D]", 0, z)
            shapes[f"features.{name}"] = value.shape
    broadcast(**shapes)
    return pack(features)


def _needs_graph(tensors: tuple[Tensor, ...]) -> bool:
    if torch.compiler.is_compiling() or transformed():
        return True
    return torch.is_grad_enabled() and any(tensor.requires_grad for tensor in tensors)


_NAMES = (
    "z",
    "places",
    "headings",
    "sources",
    "los_variances",
    "noise",
    "spectrum",
    "gains",
    "positions",
    "frequencies",
)


def _traced(*args: Tensor) -> Tensor:
    """The CPU kernel makes the paths itself, so they never reach memory."""
    x = {name: tensor.contiguous() for name, tensor in zip(_NAMES, args, strict=False)}
    (b, f, a), (n, p), r, real = x["z"].shape, x["headings"].shape, x["sources"].shape[1], precision(x["z"])
    shapes = [(b, f, a), (n, p, 2), (n, p), (b, r, 5), (b, p), (b, p), (f,), (a,), (a, 2), (f,)]
    dtypes = [real.to_complex(), *[real] * 5, torch.cdouble, torch.cdouble, torch.double, torch.double]
    if [(t.shape, t.dtype) for t in x.values()] != list(zip(shapes, dtypes, strict=True)) or 0 in (r, f, a):
        raise ValueError("the operator's arguments do not fit together; call aislam.log_likelihood")
    value = x["noise"].new_empty((b, p, 2))
    if b:
        if n == 0 or b % n:
            raise ValueError("the operator needs a whole number of stations per pose")
        sizes = {"batch": b, "particles": p, "paths": r, "bins": f, "antennas": a, "dims": 2, "stations": b // n}
        cpu.run(**x, **sizes, near_field=NEAR_FIELD, project_los=args[-1], value=value)
    return value


LIBRARY.define(f"log_likelihood({', '.join(f'Tensor {name}' for name in _NAMES)}, bool project_los) -> Tensor")
LIBRARY.impl("log_likelihood", _traced, "CPU")
_TRACED: Callable[..., Tensor] = torch.ops.aislam.log_likelihood.default
torch.library.register_fake("aislam::log_likelihood", lambda *x: x[5].new_empty((*x[5].shape, 2)), lib=LIBRARY)
