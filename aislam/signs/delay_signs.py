"""Signs that a recording's delays are not what the run takes them for. Each is a sentence, or None."""

import numpy as np
import torch

from ..radio import SPEED_OF_LIGHT, pulse_width
from ..spectra import wrapped
from .glance import MOST_ACCELERATION, Glance, Sight, noise_deviation

MOST = 0.7  # the share of the cases that makes a sign
STARTING_STEPS = 5  # in which the mobile is taken to be near its initial position
CONSECUTIVE_STEPS = 14  # at the start, which show how the delays move from step to step


def delay_sign(glance: Glance, start: Sight | None, truth: Sight | None, clock: str) -> str | None:
    """The likeliest cause of delays that contradict this setting of the clock, the start, or the truth."""
    if clock == "packet":
        return reversed_sign(glance)
    pinned = None if _fits_start(glance, start) else _pinned(glance)
    if clock == "synchronised":
        misplaced = _off_truth(glance, truth) or _off_start(glance, start, is_clock_right=truth is not None)
        misfit = _jumping(glance) or misplaced
        is_unchecked = start is None and truth is None
        reversal = reversed_sign(glance) if misfit or is_unchecked else None
        return pinned or reversal or misfit
    apart = _stations_apart(glance, truth) if clock == "common" else None
    return pinned or reversed_sign(glance) or _jumping(glance) or apart


def _fits_start(glance: Glance, start: Sight | None) -> bool:
    """Whether most first paths have their lengths at the start. If those stay, the mobile keeps its distance."""
    if start is None:
        return False
    lateness = _lateness(glance, start)[:STARTING_STEPS]
    known = lateness[np.isfinite(lateness)]
    return bool(len(known) and np.mean(np.abs(known) <= start.slack[0, 0]) >= MOST)


def _pinned(glance: Glance) -> str | None:
    first = glance.first
    found = first[np.isfinite(first)]
    if len(found) < 25 or np.mean(np.abs(found - np.median(found)) < 0.3 * pulse_width(glance.radio)) < 0.9:
        return None
    return (
        f"the first path is pinned near {np.median(found):.2f} m. Unless the mobile kept its distance, delays were"
        " aligned to the first path; give what was taken off as delay_offsets, or use --clock packet"
        " (in Sionna, normalize_delays=False)"
    )


def echo_side(glance: Glance) -> int:
    """1 if the echoes mostly follow the strongest path, -1 if they mostly come before it, and 0 if that is unclear."""
    profiles = glance.profiles[glance.strong.any(2)]
    count = profiles.shape[1]
    strongest, places = profiles.max(1, keepdim=True)
    lags = torch.arange(1, count // 3)
    lags = lags[glance.grid.lengths[lags] > 2 * pulse_width(glance.radio)]  # a chip's filters ring on both sides
    before = profiles.gather(1, (places - lags) % count)
    after = profiles.gather(1, (places + lags) % count)

    # Noise and sidelobes are alike on both sides, and cancel.
    excess = (before - after).sum(1)
    of_noise = noise_deviation(glance.radio) * (2 * len(lags)) ** 0.5
    is_telling = excess.abs() > 0.1 * strongest[:, 0] + 3 * of_noise
    if is_telling.sum() < 0.25 * len(profiles) + 3:
        return 0
    early = float((excess[is_telling] > 0).double().mean())
    return int(early <= 1 - MOST) - int(early >= MOST)


def reversed_sign(glance: Glance) -> str | None:
    """Echoes follow the strongest path, whatever the clock. The opposite sign of phase puts them before it."""
    if echo_side(glance) >= 0:
        return None
    return (
        "the echoes come before the strongest path; if z has the opposite sign of phase, or its real and imaginary"
        " parts are swapped, use --conjugate, and if its bins run downwards, --bin-order descending"
    )


def _jumping(glance: Glance) -> str | None:
    """Speed and a clock's drift move all paths evenly from step to step. An offset in each packet does not."""
    profiles = glance.profiles[:CONSECUTIVE_STEPS]
    if len(profiles) < 3:
        return None
    spectra = torch.fft.rfft(profiles.nan_to_num())
    overlaps = torch.fft.irfft(spectra[1:] * spectra[:-1].conj(), profiles.shape[2])  # of each with the one before
    is_clear = glance.strong[:CONSECUTIVE_STEPS].any(2)
    shifts = torch.where(is_clear[1:] & is_clear[:-1], glance.grid.lengths[overlaps.argmax(2)], torch.nan).numpy()
    shifts = _wrapped(glance, shifts)

    intervals = np.diff(glance.times[:CONSECUTIVE_STEPS])[:, None]
    predicted = shifts[:-1] * intervals[1:] / intervals[:-1]
    jumps = np.abs(_wrapped(glance, shifts[1:] - predicted))
    slack = pulse_width(glance.radio) + MOST_ACCELERATION * intervals[1:] * (intervals[1:] + intervals[:-1]) / 2
    is_known = np.isfinite(jumps)
    if is_known.sum() < 6 or (jumps > 1 + slack)[is_known].mean() <= 0.5:
        return None
    size = np.median(jumps[is_known]) / SPEED_OF_LIGHT
    return (
        f"all paths jump by some {1e9 * size:.0f} ns from step to step; if each packet has its own timing,"
        f" use --clock packet{_or_check_offsets(glance)}"
    )


def _off_truth(glance: Glance, truth: Sight | None) -> str | None:
    if truth is None:
        return None
    lateness = _lateness(glance, truth)
    if glance.recording.true_visible is None:  # any station may be blocked, so one that fits clears its step
        share = _share_of_steps_that_miss(lateness, truth.slack)
    else:
        share = (np.abs(lateness) > truth.slack)[np.isfinite(lateness)].mean()
    if share < MOST:
        return None
    size = np.nanmedian(np.abs(lateness))
    clock = "station" if _are_apart(glance, truth) else "common"
    return (
        f"the first path is some {size:.1f} m ({1e9 * size / SPEED_OF_LIGHT:.0f} ns) off its length by true_positions."
        f" If positions and heights are right, the clock is offset: use --clock {clock}{_or_check_offsets(glance)}"
    )


def _off_start(glance: Glance, start: Sight | None, is_clock_right: bool) -> str | None:
    """Either no first path fits the start at all, or they drift from it faster than the mobile can."""
    if start is None:
        return None
    lateness = np.where(glance.starts_blocked, np.nan, _lateness(glance, start))[:CONSECUTIVE_STEPS]
    slack = start.slack[:CONSECUTIVE_STEPS]
    never_fits = _share_of_steps_that_miss(lateness[:STARTING_STEPS], slack[:1]) == 1
    if not never_fits and _share_of_steps_that_miss(lateness, slack) < MOST:
        return None
    row = np.nanargmax(np.fmin.reduce(np.abs(lateness), 1) > slack[0, 0])  # the first in which no station fits
    station = np.nanargmin(np.abs(lateness[row]))
    fact = (
        f"by initial_position, station {glance.stations[station]} is {start.ranges[row, station]:.1f} m away"
        f" in step {glance.steps[row]}, but its first path is {glance.first[row, station]:.1f} m long"
    )
    if is_clock_right:
        return f"{fact}. The position may be wrong, or the start blocked"
    clock = "station" if _are_apart(glance, start) else "common"
    return (
        f"{fact}. The position may be wrong, the start blocked, the phase reversed (--conjugate), or the clock offset:"
        f" use --clock {clock}{_or_check_offsets(glance)}"
    )


def _stations_apart(glance: Glance, truth: Sight | None) -> str | None:
    """It needs `true_visible`, since a blocked station is late too."""
    if truth is None or glance.recording.true_visible is None or not _are_apart(glance, truth):
        return None
    return "by true_positions, the stations' first paths are late by different amounts; use --clock station"


def _are_apart(glance: Glance, sight: Sight) -> bool:
    """Whether most pairs of stations differ in their lateness, in the steps whose slack is near the least."""
    is_sharp = sight.slack[:, 0] <= 2 * sight.slack.min()
    lateness = _wrapped(glance, glance.leading - sight.ranges)[is_sharp]
    one, other = np.triu_indices(lateness.shape[1], 1)
    differences = np.abs(_wrapped(glance, lateness[:, one] - lateness[:, other]))
    is_known = np.isfinite(differences)
    return bool(is_known.any() and (differences > sight.slack[is_sharp])[is_known].mean() > 0.5)


def _lateness(glance: Glance, sight: Sight) -> np.ndarray:
    """[N, J] metres by which the first path is longer than the range, with whichever reading of "first" is nearer."""
    from_zero = _wrapped(glance, glance.first - sight.ranges)
    from_silence = _wrapped(glance, glance.leading - sight.ranges)
    return np.where(np.abs(from_zero) < np.abs(from_silence), from_zero, from_silence)


def _share_of_steps_that_miss(lateness: np.ndarray, slack: np.ndarray) -> float:
    """Of the steps that have any lateness [N, J], those in which no station's is within the slack."""
    is_known = np.isfinite(lateness).any(1)
    fits = (np.abs(lateness) <= slack).any(1)
    return float(np.mean(~fits[is_known])) if is_known.any() else 0.0


def _wrapped(glance: Glance, lengths: np.ndarray) -> np.ndarray:
    return wrapped(torch.from_numpy(lengths), glance.grid.reach).numpy()


def _or_check_offsets(glance: Glance) -> str:
    return "" if glance.recording.delay_offsets is None else ", or check delay_offsets, which are added to the delays"
