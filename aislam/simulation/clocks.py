"""When the simulated paths seem to arrive: the offsets of free clocks, and a chip's alignment to the first path."""

from dataclasses import dataclass

import numpy as np

from ..radio import SPEED_OF_LIGHT
from ..settings import CLOCKS
from .scenarios import Scenario

MOST_OFFSET = 100e-9  # seconds, at the start or in a packet
MOST_DRIFT = 100e-9  # s/s
WALK = 1e-9  # seconds, the standard deviation over one second
LEAD = (8e-9, 12e-9)  # seconds by which an aligned response starts before its first path, least and most


@dataclass(frozen=True)
class Timing:
    """What the receiver does to the delays, in seconds. Each is [K, J], with NaN where a station is not heard.

    Attributes:
        shifts: added to every delay in z.
        delay_offsets: what the chip reports, or None if it does not align its responses.
        lateness: shifts + delay_offsets, the error that is left in the delays. None if there is none.
    """

    shifts: np.ndarray
    delay_offsets: np.ndarray | None
    lateness: np.ndarray | None

    @staticmethod
    def of(scenario: Scenario, first_delays: np.ndarray, rng: np.random.Generator) -> "Timing":
        """For the true delays [K, J] of the first paths that a chip would detect, with NaN where it detects none."""
        offsets = clock_offsets(scenario.clock, first_delays.shape, scenario.interval, rng)
        if not scenario.aligned:
            return Timing(offsets, None, None if scenario.clock == "synchronised" else offsets)
        starts = first_delays + offsets - rng.uniform(*LEAD, offsets.shape)  # by the receiver's clock
        reported = starts + rng.normal(0, scenario.ranging_noise / SPEED_OF_LIGHT, offsets.shape)
        shifts = offsets - starts
        return Timing(shifts, reported, shifts + reported)


def clock_offsets(clock: str, shape: tuple[int, ...], interval: float, rng: np.random.Generator) -> np.ndarray:
    """[K, J] seconds. A drifting clock has b(t) = b₀ + r t + a random walk, with b₀ and r uniform about zero."""
    if clock not in CLOCKS:
        raise ValueError(f"clock must be one of {', '.join(CLOCKS)}, not {clock!r}")
    if clock == "synchronised":
        return np.zeros(shape)
    if clock == "packet":
        return rng.uniform(-MOST_OFFSET, MOST_OFFSET, shape)
    steps, stations = shape
    count = 1 if clock == "common" else stations
    start = rng.uniform(-MOST_OFFSET, MOST_OFFSET, count)
    drift = rng.uniform(-MOST_DRIFT, MOST_DRIFT, count)
    changes = drift * interval + rng.normal(0, WALK * np.sqrt(interval), (steps - 1, count))
    offsets = np.vstack([start, changes]).cumsum(0)
    return np.broadcast_to(offsets, shape).copy()
