"""The likelihood f(z | x, γ, r, η) of poses, through the geometry and the op."""

import math
from dataclasses import dataclass

import torch
from torch import Tensor
from torch.nn.functional import pad

from ..ops import backends, path_log_likelihood
from ..ops.arguments import check_signal
from ..ops.precision import holds_noise, keeps_phase, precision
from ..ops.recomputing import transformed
from ..ops.traced import Scene, traced_log_likelihood
from ..radio import SPEED_OF_LIGHT, Radio, check_plain
from ..tensor_checks import broadcast, check_real
from .batch import each
from .channel import signal_energy
from .features import Features, pack, to_sources, unpack
from .geometry import NEAR_FIELD, Paths, Sources, path_loss, trace, with_stations
from .state import Pose


@dataclass(frozen=True)
class Precision:
    """Which floating-point type the likelihood is computed in.

    Attributes:
        choice: "float32", "float64", or "auto".
        single_limit: the |z|²/η up to which "auto" takes float32, which then errs by up to 0.05 nats.
    """

    choice: str = "auto"
    single_limit: float = 1e5

    def __call__(self, z: Tensor, noise: Tensor) -> Tensor:
        """z [..., F, A] in that type, for noise variances [...]."""
        single = (
            (signal_energy(z) / noise).max() <= self.single_limit if self.choice == "auto" else self.choice == "float32"
        )
        return z.to(torch.complex64 if single else torch.complex128)


def on_array(arrival: Tensor, radio: Radio) -> Tensor:
    """[..., d] the part of directions [..., 3] that the array sees. A flat one sees no vertical part."""
    return arrival[..., : radio.antenna_positions.shape[1]]


def on_station(departure: Tensor | None, radio: Radio) -> Tensor | None:
    """The same for the stations' arrays, or None if they have none."""
    if departure is None or radio.station_antenna_positions is None:
        return None
    return departure[..., : radio.station_antenna_positions.shape[-1]]


def paths_log_likelihood(
    z: Tensor,
    paths: Paths,
    received: Tensor,
    noise: Tensor,
    radio: Radio,
    project_los: bool,
    backend: str,
    lateness: Tensor | None = None,
) -> Tensor:
    """[..., P, 2] `path_log_likelihood` of z [..., F, M], for paths [..., P, R] with these variances at the mobile.

    All paths come late by `lateness` [..., P], in metres.
    """
    delays = paths.delay
    if lateness is not None:
        delays = delays + (lateness / SPEED_OF_LIGHT).to(delays.dtype)[..., None]
    return path_log_likelihood(
        z.unflatten(-1, radio.snapshot_shape[1:]),
        delays,
        on_array(paths.arrival, radio),
        received,
        noise,
        radio,
        project_los=project_los,
        backend=backend,
        departures=on_station(paths.departure, radio),
    )


def pose_log_likelihood(
    z: Tensor,
    pose: Pose,
    sources: Sources,
    feature_variances: Tensor,
    los_variance: Tensor,
    noise: Tensor,
    radio: Radio,
    project_los: bool,
    backend: str,
    lateness: Tensor | None = None,
) -> Tensor:
    """[..., J, P, 2] with the LOS blocked and visible. Geometry is computed at the precision of z.

    The shapes are z [..., J, F, M], pose [..., P], sources [..., J, 1 + D] with the stations first, feature_variances
    [..., J, D], and los_variance, noise and lateness [..., J, P]. They broadcast.
    """
    real = precision(z)
    *batch, stations, particles = broadcast(
        z=(*z.shape[:-2], 1),
        positions=(*pose.position.shape[:-2], 1, pose.position.shape[-2]),
        orientations=(*pose.angles.shape[:-2], 1, pose.angles.shape[-2]),
        features=(*feature_variances.shape[:-1], 1),
        los_variance=los_variance.shape,
        noise_variance=noise.shape,
        lateness=() if lateness is None else lateness.shape,
    )
    rows = [*batch, stations]
    count = sources.excess_length.shape[-1]
    variances = pad(feature_variances, (1, 0))
    shared = (radio.spectrum, radio.antenna_gains, radio.antenna_positions, radio.frequencies)
    given = (z, pose.position, pose.angles, sources.position, sources.excess_length, variances, los_variance, noise)
    further = (lateness, sources.mirror, radio.station_antenna_positions, radio.station_antenna_gains)
    present = tuple(tensor for tensor in further if tensor is not None)
    fusable = radio.antenna_patterns is None and not _needs_graph(given + shared + present)
    if not fusable or backends.choose(backend, z.device, backends.within_limits(count)) != "cpu":
        for_each_station = Pose(pose.position.to(real).unsqueeze(-3), pose.angles.to(real).unsqueeze(-3))
        for_each_pose = each(lambda field: field.to(real).unsqueeze(sources.excess_length.dim() - 1), sources)
        is_los = torch.arange(count, device=z.device) == 0
        variances = torch.where(is_los, los_variance[..., None], variances.unsqueeze(-2))
        paths = trace(for_each_station, for_each_pose)
        received = variances * path_loss(paths.length)
        value = paths_log_likelihood(z, paths, received, torch.atleast_1d(noise), radio, project_los, backend, lateness)
        return value.expand(*rows, -1, 2)

    table = torch.cat([sources.position, sources.excess_length[..., None], variances[..., None]], -1)
    optional = {}
    if lateness is not None:
        optional["lateness"] = _flattened(lateness, real, rows, particles)
    if sources.mirror is not None:
        assert radio.station_antenna_positions is not None and radio.station_antenna_gains is not None
        arrays = radio.station_antenna_positions.double() / radio.wavelength
        optional["mirrors"] = _flattened(sources.mirror, real, rows, count, 3)
        optional["station_gains"] = radio.station_antenna_gains.to(torch.complex128)
        optional["station_positions"] = _flattened(arrays, torch.float64, rows, *arrays.shape[-2:])
    scene = Scene(
        z=_flattened(z, z.dtype, rows, *z.shape[-2:]),
        places=_flattened(pose.position, real, batch, particles, 3),
        angles=_flattened(pose.angles, real, batch, particles, 3),
        sources=_flattened(table, real, rows, count, 5),
        los_variances=_flattened(los_variance, real, rows, particles),
        noise=_flattened(noise, real, rows, particles),
        spectrum=radio.spectrum.to(torch.complex128),
        gains=radio.antenna_gains.to(torch.complex128),
        positions=radio.antenna_positions.double() / radio.wavelength,
        frequencies=radio.frequencies.double(),
        **optional,
    )
    return traced_log_likelihood(*scene, NEAR_FIELD, bool(project_los)).view(*rows, particles, 2)


def _flattened(x: Tensor, dtype: torch.dtype, batch: list[int], *shape: int) -> Tensor:
    """x broadcast to [*batch, *shape], with the batch as one axis."""
    x = x if x.dtype == dtype else x.to(dtype)
    x = x if x.shape == (*batch, *shape) else x.expand(*batch, *shape)
    return x if len(batch) == 1 else x.reshape(math.prod(batch), *shape)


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

    The station itself is path 0. Batch shapes `...` broadcast. Positions in float64 may be survey coordinates: they
    are measured from the first station before any rounding to the precision of z.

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
    check_plain(radio, "log_likelihood")
    if radio.antenna_positions.shape[1] != 2:
        raise ValueError("radio must have antenna_positions of shape [A, 2]; path_log_likelihood takes 3-D arrays")
    check_real("positions", positions, "[..., P, 2]", 2, z.device, (2,))
    check_real("orientations", orientations, "[..., P]", 1, z.device)
    check_real("stations", stations, "[J, 2]", 2, z.device, (2,))
    check_real("los_variance", los_variance, "[..., J, P]", 0, z.device)
    check_real("noise_variance", noise_variance, "[..., J, P]", 0, z.device)
    if stations.dim() != 2 or z.dim() < 3 or z.shape[-3] != stations.shape[0]:
        raise ValueError(f"z must be [..., J, F, A] and stations [J, 2], not {list(z.shape)}, {list(stations.shape)}")
    table = stations.new_zeros((1, 0, 5)) if features is None else _checked(features, z)
    rows = broadcast(stations=stations.shape[:1], features=table.shape[:-2])
    geometry = (positions, orientations, stations, table, noise_variance, z.real)
    widest = torch.float64 if any(tensor.dtype == torch.float64 for tensor in geometry) else torch.float32
    in_plane = pad(stations.to(widest), (0, 1))
    sources, variances = to_sources(unpack(table.to(widest).expand(*rows, *table.shape[-2:])), in_plane.new_zeros(3))
    sources = with_stations(in_plane, sources)
    pose = Pose(pad(positions.to(widest), (0, 1)), pad(orientations.to(widest)[..., None], (0, 2)))
    real = precision(z)
    if widest != real:
        pose, sources = _about_the_first_station(pose, sources, in_plane)
        if not _fits_single(pose, sources, noise_variance, radio):
            z = z.to(torch.complex128)
    value = pose_log_likelihood(z, pose, sources, variances, los_variance, noise_variance, radio, project_los, backend)
    return value.to(real)


def _about_the_first_station(pose: Pose, sources: Sources, stations: Tensor) -> tuple[Pose, Sources]:
    """The same geometry in small numbers. Only differences of positions count, and angles within a turn."""
    origin = stations[:1].detach().sum(0).nan_to_num(0, 0, 0)
    angles = pose.angles - 2 * math.pi * (pose.angles.detach() / (2 * math.pi)).round()
    return Pose(pose.position - origin, angles), Sources(sources.position - origin, sources.excess_length)


def _fits_single(pose: Pose, sources: Sources, noise: Tensor, radio: Radio) -> bool:
    """Whether float32 holds this geometry. Where its values cannot be read, as on a GPU or in a trace, it may not."""
    if not pose.position.is_cpu or torch.compiler.is_compiling() or transformed():
        return False
    lengths = (pose.position, sources.position, sources.excess_length)
    return holds_noise(noise) and all(keeps_phase(x, radio.frequencies, 1 / SPEED_OF_LIGHT) for x in lengths)


def _checked(features: Features, z: Tensor) -> Tensor:
    if not isinstance(features, Features):
        raise TypeError(f"features must be an aislam.Features or None, not {type(features).__name__}")
    check_real("features.positions", features.positions, "[..., J, D, 2]", 3, z.device, (2,))
    shapes = {"features.positions": tuple(features.positions.shape[:-1])}
    for name in ("variances", "biases", "heights"):
        if (value := getattr(features, name)) is not None or name == "variances":
            check_real(f"features.{name}", value, "[..., J, D]", 0, z.device)
            shapes[f"features.{name}"] = value.shape
    broadcast(**shapes)
    return pack(features)


def _needs_graph(tensors: tuple[Tensor, ...]) -> bool:
    if torch.compiler.is_compiling() or transformed():
        return True
    return torch.is_grad_enabled() and any(tensor.requires_grad for tensor in tensors)
