"""A first look at a recording, and the signs that the model does not fit it."""

from dataclasses import dataclass

import numpy as np
import torch
from torch import Tensor

from ..data import Recording
from ..radio import Radio, array_response, pulse_width, unambiguous_range
from ..spectra import delay_profile, length_grid, matched_filters, noise_floor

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


def survey(recording: Recording, most_steps: int) -> Survey:
    """Looks at the first five steps and at others that are evenly spread."""
    count, radio = len(recording.times), recording.radio()
    most_steps = max(2, min(most_steps, (1 << 24) // int(np.prod(recording.z.shape[1:]))))
    steps = np.union1d(
        np.arange(min(5, count, most_steps)), np.linspace(0, count - 1, min(count, most_steps)).astype(int)
    )
    z = torch.from_numpy(np.stack([recording.z[k] for k in steps]).astype(complex))
    power = z.abs().square().sum((2, 3))
    floor = noise_floor(z, radio).maximum(1e-12 * power)
    z, lengths = z / floor.sqrt()[..., None, None], length_grid(radio)
    profiles = delay_profile(z, radio, lengths)
    strong = profiles >= (0.25 * profiles.amax(2, keepdim=True)).clamp(min=CLEAR)
    peaks = strong & (profiles >= profiles.roll(1, 2)) & (profiles >= profiles.roll(-1, 2))
    first = torch.where(peaks.any(2), lengths[peaks.int().argmax(2)], torch.nan).numpy()
    signs = [
        _degrees(recording),
        _slow_steps(recording),
        _pinned(first, radio),
        _start(recording, first[:5], radio) or _mirrored(recording, z[:5], steps[:5], first[:5], radio),
    ]
    snr = (power / floor - z[0, 0].numel()).clamp(min=1).numpy()
    return Survey(steps, lengths.numpy(), profiles.numpy(), snr, first, [sign for sign in signs if sign])


def _degrees(recording: Recording) -> str | None:
    headings = np.empty(0) if recording.orientations is None else recording.orientations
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


def _start(recording: Recording, first: np.ndarray, radio: Radio) -> str | None:
    if recording.initial_position is None or not np.isfinite(first).any():
        return None
    reach, expected = unambiguous_range(radio), np.hypot(*(recording.station_positions - recording.initial_position).T)
    gaps = np.abs((first - expected + reach / 2) % reach - reach / 2)
    if np.nanmin(gaps) < 2 + pulse_width(radio):
        return None
    k, j = np.unravel_index(np.nanargmin(gaps), gaps.shape)
    return (
        f"initial_position is {expected[j]:.1f} m from station {j}, but its first path is {first[k, j]:.1f} m long."
        " The position may be wrong, the start blocked, the delays offset, or the phase reversed (--conjugate)"
    )


def _mirrored(recording: Recording, z: Tensor, steps: np.ndarray, first: np.ndarray, radio: Radio) -> str | None:
    """Compares the first path's phases with the bearing of its station, for the array as given and as mirrored."""
    if recording.initial_position is None or recording.orientations is None or z.shape[-1] == 1:
        return None
    offsets = recording.station_positions - recording.initial_position
    distances = np.hypot(*offsets.T)
    k, j = np.nonzero(
        (np.abs(first - distances) < 2) & (distances > 2) & np.isfinite(recording.orientations[steps, None])
    )
    if not len(k):
        return None
    phases = (matched_filters(radio, torch.from_numpy(first[k, j]))[:, None] @ z[k, j])[:, 0]
    slack = np.linspace(-1, 1, 9) / distances[j, None]  # a metre of error in the position
    angles = (np.arctan2(offsets[j, 1], offsets[j, 0]) - recording.orientations[steps[k]])[:, None] + slack
    directions, fits = np.stack([np.cos(angles), np.sin(angles)], -1), {}
    for axes, signs in {"": (1, 1), "x": (-1, 1), "y": (1, -1), "xy": (-1, -1)}.items():
        match = (array_response(radio, torch.from_numpy(directions * signs)).conj() @ phases[..., None])[..., 0]
        fits[axes] = float(match.abs().square().amax(1).sum() / (phases.abs().square().sum() * z.shape[-1]))
    best = max(fits, key=fits.__getitem__)
    if fits[best] < 0.8 or fits[""] > 0.75 * fits[best]:
        return None
    return f"the first path's bearing fits a mirrored array far better; check antenna_positions, or use --mirror {best}"
