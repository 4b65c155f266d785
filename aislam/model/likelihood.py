"""The public likelihood of poses."""

import math

import torch
from torch import Tensor
from torch.nn.functional import pad

from ..ops.arguments import check_signal
from ..ops.precision import holds_noise, keeps_phase, precision
from ..ops.recomputing import transformed
from ..radio import SPEED_OF_LIGHT, Radio, check_plain
from ..tensor_checks import broadcast, check_real
from .features import Features, pack
from .scenes import Likelihood
from .state import Pose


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
    given = z, positions, orientations, stations, table, los_variance, noise_variance
    if z.is_mps:  # Apple's GPUs lack float64, and share their memory with the CPU
        on_cpu = [tensor.cpu() for tensor in given]
        return _of_poses(Likelihood(radio.to("cpu"), bool(project_los), backend), *on_cpu).to(z.device)
    return _of_poses(Likelihood(radio, bool(project_los), backend), *given)


def _of_poses(
    likelihood: Likelihood,
    z: Tensor,
    positions: Tensor,
    orientations: Tensor,
    stations: Tensor,
    table: Tensor,
    los_variance: Tensor,
    noise_variance: Tensor,
) -> Tensor:
    """Of checked arguments, with the features packed as [..., J, D, 5]."""
    rows = broadcast(stations=stations.shape[:1], features=table.shape[:-2])
    geometry = (positions, orientations, stations, table, noise_variance, z.real)
    widest = torch.float64 if any(tensor.dtype == torch.float64 for tensor in geometry) else torch.float32
    first = pad(stations.to(widest)[:, None], (0, 3)).expand(*rows, 1, 5)
    table = torch.cat([first, table.to(widest).expand(*rows, *table.shape[-2:])], -2)
    pose = Pose(pad(positions.to(widest), (0, 1)), pad(orientations.to(widest)[..., None], (0, 2)))
    real = precision(z)
    if widest != real:
        pose, table = _about_the_first_station(pose, table, stations.to(widest))
        if not _fits_single(pose, table, noise_variance, likelihood.radio):
            z = z.to(torch.complex128)
    return likelihood(likelihood.scene(z, pose, table, los_variance, noise_variance)).to(real)


def _about_the_first_station(pose: Pose, table: Tensor, stations: Tensor) -> tuple[Pose, Tensor]:
    """The same geometry in small numbers. Only differences of positions count, and angles within a turn."""
    origin = pad(stations[:1].detach().sum(0).nan_to_num(0, 0, 0), (0, 3))
    angles = pose.angles - 2 * math.pi * (pose.angles.detach() / (2 * math.pi)).round()
    return Pose(pose.position - origin[:3], angles), table - origin


def _fits_single(pose: Pose, table: Tensor, noise: Tensor, radio: Radio) -> bool:
    """Whether float32 holds this geometry. Where its values cannot be read, as on a GPU or in a trace, it may not."""
    if not pose.position.is_cpu or torch.compiler.is_compiling() or transformed():
        return False
    lengths = (pose.position, table[..., :4])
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
