"""Signs that NaN in z costs more than the user may think: one NaN leaves a station's whole snapshot unheard."""

import math

import numpy as np

from ..data import Recording
from .first_paths import spread_steps

MOST_SPOILT = 0.5  # of a station's snapshots that hold any number
OFTEN = 0.25  # share of the spoilt snapshots in which a part is all NaN, for it to be named
MOST_SEARCHED = 1 << 26  # samples that are read in search of a station
FEWEST_RANGES = 3  # stations that place a mobile without any bearing
MOST_LISTED = 8
PARTS = ("bin", "the mobile's antenna", "the stations' antenna")  # by the axes of a snapshot


def gap_signs(recording: Recording) -> list[str]:
    """Of snapshots that are NaN in part, and of so many stations never heard that the rest are too few."""
    stations, *sizes = recording.z.shape[1:]
    spoilt = np.zeros(stations, int)
    heard = np.zeros(stations, int)
    missing = [np.zeros((stations, size), int) for size in sizes]  # how often each part is all NaN
    for step in spread_steps(recording):
        gaps = ~np.isfinite(recording.z[step])
        axes = set(range(1, gaps.ndim))
        is_spoilt = gaps.any(tuple(axes)) & ~gaps.all(tuple(axes))
        spoilt += is_spoilt
        heard += _is_heard(recording, step)
        for axis, counts in enumerate(missing, 1):
            counts[is_spoilt] += gaps[is_spoilt].all(tuple(axes - {axis}))

    signs = [_never_heard(recording, (heard == 0) & (spoilt == 0))]
    is_hit = spoilt > MOST_SPOILT * (spoilt + heard)
    if is_hit.any():
        shares = [(counts[is_hit] / spoilt[is_hit, None]).max(0) for counts in missing]
        lost = spoilt[is_hit].sum() / (spoilt + heard)[is_hit].sum()
        signs.append(_spoilt(shares, np.flatnonzero(is_hit), lost))
    return list(filter(None, signs))


def _is_heard(recording: Recording, step: int) -> np.ndarray:
    """[J], by the rule of a run."""
    z = recording.z[step]
    axes = tuple(range(1, z.ndim))
    is_timed = True if recording.delay_offsets is None else np.isfinite(recording.delay_offsets[step])
    return np.isfinite(z).all(axes) & z.any(axes) & is_timed


def _spoilt(shares: list[np.ndarray], stations: np.ndarray, lost: float) -> str:
    """`shares` has a vector for each axis of a snapshot: how often each index is all NaN."""
    culprits = {part: np.flatnonzero(own >= OFTEN) for part, own in zip(PARTS, shares, strict=False)}
    where = " and ".join(f"{part} {_listed(indices)}" for part, indices in culprits.items() if len(indices))
    return (
        f"z is NaN at {where or 'scattered samples'}, and a snapshot with any NaN counts as unheard. That loses"
        f" {lost:.0%} of those of station {_listed(stations)}. Put zeros in place of the NaN, as np.nan_to_num does,"
        " and the rest is used"
    )


def _never_heard(recording: Recording, is_silent: np.ndarray) -> str | None:
    """Reads every step for the stations [J] that were silent so far. A recording that is too long gets no sign."""
    has_bearings = math.prod(recording.z.shape[3:]) > 1
    needed = 1 if has_bearings else min(FEWEST_RANGES, len(is_silent))
    if len(recording.times) * math.prod(recording.z.shape[1:]) > MOST_SEARCHED:
        return None
    for step in range(len(recording.times)):
        is_silent = is_silent & ~_is_heard(recording, step)
        if np.count_nonzero(~is_silent) >= needed:
            return None
    fields = "z holds NaN or only zeros" + ("" if recording.delay_offsets is None else ", or delay_offsets NaN,")
    stations = _listed(np.flatnonzero(is_silent))
    return f"station {stations} is never heard, which leaves too few to place the mobile: {fields} in every step"


def _listed(indices: np.ndarray) -> str:
    more = f" and {len(indices) - MOST_LISTED} more" if len(indices) > MOST_LISTED else ""
    return ", ".join(map(str, indices[:MOST_LISTED])) + more
