"""What the simulator refuses, before it sets to work."""

from typing import TYPE_CHECKING

import numpy as np

from ..data.recording import check_sizes
from ..radio import Radio
from ..scalars import whole_number

if TYPE_CHECKING:
    from .scenarios import Scenario

MOST_SAMPLES = 1 << 28  # of z, which is 2 GiB
MOST_RANDOM_STEPS = 100_000  # of a random scene's walk
MOST_BOUNCES = 100
MOST_SEGMENTS = 1000  # of a floor plan
MOST_PATHS = 20_000  # of a station: its chains of walls, and again its scatterers
MOST_PATH_STEPS = 1 << 28  # K·J times those. Each path keeps whether each step sees it.

_NOT_NEGATIVE = ("diffuse", "heading_noise", "odometry_noise", "start_error", "ranging_noise")
_FINITE = (*_NOT_NEGATIVE, "interval", "stations", "track", "floor_and_ceiling", "phase_error", "ripple")
_NUMBERS = (*_FINITE, "snr_db", "bounce_loss_db", "compass_bias", "mobile_height", "angles", "hidden_until")
_SPANS = ("blockage", "compass_gap", "silence")


def most_paths(steps: int, stations: int) -> int:
    """How many chains of walls, or scatterers, each station may have."""
    return min(MOST_PATHS, MOST_PATH_STEPS // (steps * stations))


def check_scenario(scenario: "Scenario") -> None:
    """Refuses numbers that no scenario can have, and sizes past the limits."""
    for name in (*_NUMBERS, *_SPANS):
        if (value := getattr(scenario, name)) is not None:
            _check_numbers(name, value)
    if not scenario.interval > 0:
        raise ValueError(f"interval must be positive, not {scenario.interval}")
    if np.size(scenario.floor_and_ceiling) > 2:
        raise ValueError("floor_and_ceiling must hold at most two distances: down to the floor, and up to the ceiling")
    whole_number("bounces", scenario.bounces, 0, MOST_BOUNCES)

    lines = [np.asarray(own, float).ravel() for own in vars(scenario.plan).values()]
    if any(len(own) % 4 or not np.isfinite(own).all() for own in lines):
        raise ValueError("the plan's walls, obstacles and screens must each be [N, 4] finite numbers")
    whole_number("the plan's count of segments", sum(map(len, lines)) // 4, 0, MOST_SEGMENTS)
    if not isinstance(scenario.radio, Radio) or scenario.radio.symbol_times is not None:
        raise ValueError("radio must be an aislam.Radio with no symbol_times")


def check_samples(steps: int, stations: int, radio: Radio) -> None:
    """Refuses a z that is past the limits of a recording, or too large to hold."""
    shape = steps, stations, *radio.snapshot_shape
    check_sizes(shape)
    most_steps = MOST_SAMPLES // int(np.prod(shape[1:]))
    if steps > most_steps:
        raise ValueError(
            f"z would have the shape {list(shape)}, past the simulator's limit of {MOST_SAMPLES:,} samples;"
            f" at most {most_steps:,} steps fit"
        )


def _check_numbers(name: str, value: object) -> None:
    numbers = np.asarray(value)
    if numbers.dtype.kind not in "biuf" or np.isnan(numbers).any():
        raise ValueError(f"{name} must be made of real numbers, with no NaN")
    if name in _FINITE and not np.isfinite(numbers).all():
        raise ValueError(f"{name} must be finite")
    if name in _NOT_NEGATIVE and (numbers < 0).any():
        raise ValueError(f"{name} must not be negative, and is {value}")
    if name in _SPANS and numbers.shape != (2,):
        raise ValueError(f"{name} must give its first second and then its last, and is {value}")
