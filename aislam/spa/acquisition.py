"""Finding the mobile from one snapshot, at the start or after the track is lost."""

import math
from typing import NamedTuple

import torch
from torch import Tensor

from ..geometry import Features, log_likelihood, path_loss
from ..radio import Radio, energy, pulse_width, unambiguous_range
from ..spectra import delay_profile, length_grid
from .belief import Snapshot

MOST_POINTS = 200_000
CLEAR = 25.0  # nats of evidence for a path that is surely there
LATE = 1.5  # metres
STRONG = 0.6  # of a station's usual LOS variance, which a returning LOS must reach


def unlocatable(radio: Radio, stations: Tensor) -> str | None:
    """Why no snapshot can fix the position, or None."""
    span = [
        int(torch.linalg.matrix_rank(x - x.mean(0), atol=1e-6)) for x in (radio.antenna_positions.double(), stations)
    ]
    if span[0] == 0 and span[1] < 2:
        return "one antenna needs three stations that are not in line"
    if span[0] == 1 and span[1] == 0:
        return "a linear array cannot tell on which side a single station is"
    return None


def fix(snapshot: Snapshot, stations: Tensor, radio: Radio, backend: str, near: Tensor | None = None) -> Tensor | None:
    """[2] where LOS paths best explain the snapshot, on a grid. None if there are none, or a distant place does too.

    Between places that the array confuses, a position `near` decides.
    """
    z, stations = snapshot.z[snapshot.heard], stations[snapshot.heard]
    if not len(z):
        return None
    width, reach = pulse_width(radio), unambiguous_range(radio)
    low, high = stations.amin(0) - reach, stations.amax(0) + reach
    spacing = max(0.4 * width, math.sqrt(float((high - low).prod()) / MOST_POINTS))
    axes = [
        torch.arange(float(a), float(b), spacing, device=z.device, dtype=low.dtype)
        for a, b in zip(low, high, strict=True)
    ]
    grid = torch.cartesian_prod(*axes)
    grid = grid[(grid - stations[:, None]).norm(dim=-1).amin(0) < reach]
    distances = (grid - stations[:, None]).norm(dim=-1)
    power = z.abs().square().mean((1, 2))[:, None]
    los = z[0].numel() / 4 / (energy(radio) * path_loss(distances))
    heading = grid.new_full((1,), snapshot.heading)
    unit = (z / power[..., None].sqrt().clamp(min=1e-30)).to(torch.cfloat)
    value = log_likelihood(unit, grid, heading, stations, None, los, grid.new_ones(1), radio, backend=backend)
    gain = torch.nn.functional.softplus(torch.where(distances < reach, value[..., 1] - value[..., 0], -torch.inf)).sum(
        0
    )
    odds = gain if near is None else gain - CLEAR / 2 * (grid - near).norm(dim=1).log1p()
    best = odds.argmax()
    elsewhere = (grid - grid[best]).norm(dim=1) > 3 * width + distances[:, best].min() / 2
    return grid[best] if gain[best] > CLEAR and odds.softmax(0)[elsewhere].sum() < 0.05 else None


class Audit(NamedTuple):
    """How a track fares against a snapshot."""

    adrift: bool  # most of the signal is unexplained
    rival: Tensor | None  # [2] a position from which the unexplained part is the LOS


def audit(
    snapshot: Snapshot,
    pose: Tensor,
    spread: Tensor,
    state: tuple[Tensor, Tensor, Tensor],
    usual: Tensor,
    stations: Tensor,
    features: Features | None,
    radio: Radio,
    backend: str,
) -> Audit:
    """Looks at what the pose [3] and the map leave. `state` is the LOS variance, noise and visibility, each [J].

    An unexplained path counts as a LOS if it outweighs the track's LOS paths, is about as strong as the station's
    `usual` LOS variance [J], and comes no later than what is explained. It must not come much later than the track
    expects either, by its `spread` in metres: that is what a reflection does when the LOS is blocked.
    """
    los, noise, visibility = state
    with torch.enable_grad():
        z = snapshot.z.detach().requires_grad_()
        value = log_likelihood(
            z, pose[None, :2], pose[None, 2], stations, features, los[:, None], noise[:, None], radio, backend=backend
        )
        (slope,) = torch.autograd.grad(value[:, 0, 0].lerp(value[:, 0, 1], visibility).sum(), z)
    residual, lengths = slope * noise[:, None, None] / -2, length_grid(radio)
    left, explained = (delay_profile(x, radio, lengths) * z.shape[-1] for x in (residual, snapshot.z - residual))

    def peak_near(profiles: Tensor, distances: Tensor) -> Tensor:
        return profiles.where((lengths - distances[:, None]).abs() < 0.3 * pulse_width(radio), 0).amax(1)

    peaks = left.amax(1)
    missed = (peaks * (peaks > (CLEAR + 2 * z.shape[-1]) * noise)).sum()
    adrift = bool(explained.amax(1).sum() < 0.2 * missed)
    direct = (visibility * peak_near(explained, (stations - pose[:2]).norm(dim=1))).sum()
    if missed <= direct or (rival := fix(snapshot._replace(z=residual), stations, radio, backend, pose[:2])) is None:
        return Audit(adrift, None)

    distances = (stations - rival).norm(dim=1)
    there = peak_near(left, distances)
    j = there.argmax()
    strong = there[j] > STRONG * usual[j] * energy(radio) * path_loss(distances[j])
    first = not explained[j, lengths < distances[j] - 0.5 * pulse_width(radio)].gt(0.2 * there[j]).any()
    timely = distances[j] < (stations[j] - pose[:2]).norm() + LATE + 3 * spread
    return Audit(
        adrift, rival if strong and first and timely and there.sum() > direct and (usual[j] > 0 or adrift) else None
    )
