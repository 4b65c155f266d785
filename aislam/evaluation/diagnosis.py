"""A first look at a recording, and the signs that the model does not fit it."""

import math
import warnings
from dataclasses import dataclass

import numpy as np
import torch
from torch import Tensor

from ..data import Recording
from ..data.planar import heights_in
from ..data.recording import three_angles
from ..heights import Site
from ..model.geometry import Sources, trace
from ..model.likelihood import on_array
from ..model.state import Pose
from ..radio import Radio, beamform, pulse_width
from ..spectra import DelayGrid, noise_floor, peaks, power

CLEAR = 15.0  # times the noise floor, for a path to count


@dataclass(frozen=True)
class Survey:
    """N of a recording's steps. Stations that were not heard have NaN."""

    steps: np.ndarray  # [N]
    lengths: np.ndarray  # [T] metres
    profiles: np.ndarray  # [N, J, T] over the noise floor
    snr: np.ndarray  # [N, J] signal energy over noise variance
    first: np.ndarray  # [N, J] length of the first strong path
    warnings: list[str]


def survey(recording: Recording, most_steps: int, space: str = "auto") -> Survey:
    """Looks at the first five steps and at others that are evenly spread."""
    count = len(recording.times)
    radio = recording.radio()
    grid = DelayGrid(radio, 0.25)
    most_steps = max(2, min(most_steps, (1 << 24) // int(np.prod(recording.z.shape[1:]))))
    steps = np.union1d(
        np.arange(min(5, count, most_steps)), np.linspace(0, count - 1, min(count, most_steps)).astype(int)
    )
    z = torch.from_numpy(np.stack([recording.z[k] for k in steps]).astype(complex))
    energy = power(z).sum((2, 3))
    floor = noise_floor(z, radio, grid).maximum(1e-12 * energy)
    z = z / floor.sqrt()[..., None, None]
    profiles = grid.profile(z, radio.spectrum)
    found = peaks(profiles) & (profiles >= (0.25 * profiles.amax(2, keepdim=True)).clamp(min=CLEAR))
    first = torch.where(found.any(2), grid.lengths[found.int().argmax(2)], torch.nan).numpy()
    signs = [_degrees(recording), _slow_steps(recording), _pinned(first, radio)]
    if (site := _site_with_a_start(recording, space)) is not None:
        signs.append(
            _start(site, first[:5], radio, grid) or _mirrored(recording, site, z[:5], steps[:5], first[:5], grid)
        )
    snr = (energy / floor - z[0, 0].numel()).clamp(min=1).numpy()
    return Survey(steps, grid.lengths.numpy(), profiles.numpy(), snr, first, [sign for sign in signs if sign])


def _site_with_a_start(recording: Recording, space: str) -> Site | None:
    """The site, if the start is known in all three axes. What is wrong with the heights is for the caller to say."""
    with warnings.catch_warnings(action="ignore"):
        try:
            site = heights_in(recording).settle(space, recording.angles == 3, math.inf, math.inf)
        except ValueError:
            return None
    return site if site.initial_position is not None and np.isfinite(site.initial_position).all() else None


def _degrees(recording: Recording) -> str | None:
    headings = np.empty(0) if recording.orientations is None else three_angles(recording.orientations)[:, 0]
    headings = headings[np.isfinite(headings)]
    if not len(headings) or np.abs(headings).max() <= 2 * np.pi + 0.5:
        return None
    turns = np.abs(np.diff(headings))
    unwrapped = np.abs(headings[0]) <= 2 * np.pi + 0.5 and turns.max(initial=0) < 1
    return None if unwrapped else f"orientations reach {np.abs(headings).max():.0f}; if they are degrees, use --degrees"


def _slow_steps(recording: Recording) -> str | None:
    if len(recording.times) > 1 and (interval := np.median(np.diff(recording.times))) >= 10:
        return f"times are {interval:g} apart; they must be in seconds"
    return None


def _pinned(first: np.ndarray, radio: Radio) -> str | None:
    found, width = first[np.isfinite(first)], pulse_width(radio)
    if len(found) < 25 or np.mean(np.abs(found - np.median(found)) < 0.3 * width) < 0.9:
        return None
    return (
        f"the first path is pinned near {np.median(found):.2f} m. Unless the mobile kept its distance, delays were"
        " aligned to the first path; aislam needs true delays (in Sionna, normalize_delays=False)"
    )


def _start(site: Site, first: np.ndarray, radio: Radio, grid: DelayGrid) -> str | None:
    if not np.isfinite(first).any():
        return None
    expected = np.linalg.norm(site.stations - site.initial_position, axis=1)
    gaps = grid.gaps(torch.from_numpy(first), torch.from_numpy(expected)).numpy()
    if np.nanmin(gaps) < 2 + pulse_width(radio):
        return None
    k, j = np.unravel_index(np.nanargmin(gaps), gaps.shape)
    return (
        f"initial_position is {expected[j]:.1f} m from station {j}, but its first path is {first[k, j]:.1f} m long."
        " The position may be wrong, the start blocked, the delays offset, or the phase reversed (--conjugate)"
    )


def _mirrored(
    recording: Recording, site: Site, z: Tensor, steps: np.ndarray, first: np.ndarray, grid: DelayGrid
) -> str | None:
    """Compares the first path's phases with the bearing of its station, for the array as given and as mirrored."""
    if recording.orientations is None or z.shape[-1] == 1:
        return None
    radio = recording.radio()
    angles = three_angles(recording.orientations[steps])
    distances = np.linalg.norm(site.stations - site.initial_position, axis=1)
    k, j = np.nonzero((np.abs(first - distances) < 2) & (distances > 2) & np.isfinite(angles.sum(1, keepdims=True)))
    if not len(k):
        return None
    samples = grid.correlate(z[k, j], radio.spectrum)[np.arange(len(k)), grid.nearest(torch.from_numpy(first[k, j]))]
    slack = np.linspace(-1, 1, 9) / distances[j, None]  # in the yaw, for a metre of error in the position
    pose = Pose(torch.tensor(site.initial_position), torch.from_numpy(angles[k, None] + slack[..., None] * [1, 0, 0]))
    arrivals = trace(pose, Sources.at(torch.from_numpy(site.stations[j, None, None]))).arrival[:, :, 0]
    fits = {}
    for axes, signs in {"": (1, 1, 1), "x": (-1, 1, 1), "y": (1, -1, 1), "xy": (-1, -1, 1)}.items():
        beams = power(beamform(radio, on_array(arrivals * torch.tensor(signs), radio), samples[:, None]))
        fits[axes] = float(beams.amax(1).sum() / power(samples).sum())
    best = max(fits, key=fits.__getitem__)
    if fits[best] < 0.8 or fits[""] > 0.75 * fits[best]:
        return None
    return f"the first path's bearing fits a mirrored array far better; check antenna_positions, or use --mirror {best}"
