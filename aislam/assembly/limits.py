"""The sizes that a run takes, checked before anything of that size is made."""

import math

from ..data.recording import MOST_AZIMUTHS, MOST_SAMPLES, check_sizes
from ..radio import Radio
from ..settings import Settings
from ..spectra import DelayGrid

MOST_STATION_BINS = 1 << 22  # J·F. Each station keeps several delay profiles.
MOST_CELLS_PER_BIN = 5  # of a profile, over a band with no gaps
MOST_STATION_PARTICLES = 1 << 25  # J·P
MOST_STATION_FEATURES = 1 << 15  # J·D
MOST_CLOCKS = 32  # the smoother has up to two variables for each, in every step of its window
MOST_WINDOW_SAMPLES = 1 << 25  # of the snapshots that a round learns from


class PastLimit(ValueError):
    """A size that no run takes. A study stops at it, where it would count another refusal as a lost run."""


def check_run(radio: Radio, stations: int, settings: Settings) -> None:
    """Refuses a radio, or a count of stations, clocks, particles or features, that is past a limit."""
    if radio.symbol_times is None:  # or else the model refuses it
        check_sizes((1, stations, *radio.snapshot_shape))
    if radio.antenna_patterns is not None and (azimuths := radio.antenna_patterns.shape[1]) > MOST_AZIMUTHS:
        raise PastLimit(f"antenna_patterns has N = {azimuths}, past the limit of {MOST_AZIMUTHS}")
    if settings.clock not in ("synchronised", "common") and stations > MOST_CLOCKS:
        raise PastLimit(f"the clock {settings.clock!r} takes up to {MOST_CLOCKS} stations, not {stations}")
    for name, most in (("particles", MOST_STATION_PARTICLES), ("features", MOST_STATION_FEATURES)):
        if stations * (count := getattr(settings, name)) > most:
            raise PastLimit(
                f"{count:,} {name} for each of {stations} stations are past the limit of {most:,} in all;"
                f" set {name} to {most // stations:,} or fewer"
            )


def check_profiles(radio: Radio, stations: int, grid: DelayGrid) -> None:
    """Refuses a band whose delay profiles would be too large. Its gaps count as bins, since an FFT fills them."""
    bins, *antennas = radio.snapshot_shape
    counted = max(bins, len(grid.lengths) // MOST_CELLS_PER_BIN)
    most = min(MOST_STATION_BINS, MOST_SAMPLES // math.prod(antennas)) // stations
    if counted > most:
        with_gaps = "" if counted == bins else f", which count as {counted:,} with the band's gaps"
        raise PastLimit(
            f"there are {bins:,} frequencies{with_gaps}, past the limit of {most:,} for {stations} stations with"
            f" {math.prod(antennas)} pairs of antennas; use fewer stations, or a part of the band"
        )


def most_steps(radio: Radio, stations: int) -> int:
    """How many snapshots a window, or a segment, may hold."""
    return MOST_WINDOW_SAMPLES // (stations * math.prod(radio.snapshot_shape))
