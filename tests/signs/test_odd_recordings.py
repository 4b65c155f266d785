"""Every run looks for signs first, so no recording that is valid may make that fail."""

import numpy as np
import pytest

from aislam import Recording, Settings
from aislam.settings import CLOCKS

from .rooms import said


def odd_recording(seed):
    """Sizes at their least, coincident points, gaps, and scales far from one. Most have a path."""
    rng = np.random.default_rng(seed)

    def pick(*choices):
        return choices[rng.integers(len(choices))]

    def points(*shape):
        return pick(1, 1, 1, 0, 1e-4, 1e3) * rng.normal(size=(*shape, pick(2, 2, 3)))

    steps, stations, bins = pick(1, 2, 9, 20, 130), pick(1, 1, 2, 3), pick(2, 3, 8, 16, 33)
    antennas, elements = pick(1, 2, 3), pick(1, 1, 2)
    frequencies = pick(1e7, 1e7, 1e3) * pick(np.arange(bins), rng.permutation(bins), np.sort(rng.random(bins)) * bins)
    shape = (steps, stations, bins, antennas, elements)
    delays = rng.random(stations) + pick(0, 0.003, 1) * rng.random((steps, 1)).cumsum(0)
    path = np.exp(-2j * np.pi * delays[..., None] * np.arange(bins))[..., None, None]
    z = pick(0, 1, 1, 1) * path + pick(0, 0.01, 1) * (rng.normal(size=(*shape, 2)) @ [1, 1j])
    z *= pick(1, 1, 1e-18, 1e18)
    z[:, :, :, -1] *= pick(1, 1, 1, 0)
    z[rng.random(shape[:2]) < pick(0, 0, 0.5)] = pick(np.nan, 0, np.inf)

    def gappy(values):
        return np.where(rng.random(values.shape) < pick(0, 0, 0.3, 1), np.nan, values)

    optional = {
        "spectrum": pick(np.ones(bins), rng.normal(size=bins), 50 * rng.random(bins), np.exp(1j * np.arange(bins))),
        "antenna_patterns": rng.random((antennas, pick(1, 8))),
        "delay_offsets": gappy(1e-8 * rng.random((steps, stations))),
        "mobile_height": 0.0,
        "orientations": gappy(pick(0, 1, 100) * rng.normal(size=pick(steps, steps, (steps, 3)))),
        "odometry": gappy(points(steps)),
        "initial_position": points(),
        "initial_velocity": points(),
    }
    return Recording(
        z=(z if elements > 1 else z[..., 0]).astype(pick(np.complex64, np.complex128)),
        frequencies=frequencies,
        carrier_frequency=pick(7e9, 7e9, 1e6),
        antenna_positions=0.02 * points(antennas),
        station_positions=points(stations),
        station_antenna_positions=0.02 * points(elements) if elements > 1 else None,
        times=pick(0.1, 0.1, 1e-7, 100) * (1 + pick(0, 1) * rng.random(steps)).cumsum(),
        **{name: value for name, value in optional.items() if rng.random() < 0.6},
    ), Settings(clock=pick("synchronised", "synchronised", *CLOCKS), calibrate=pick(False, False, True))


@pytest.mark.filterwarnings("error")
@pytest.mark.parametrize("seed", range(40))
def test_signs_neither_fail_nor_speak_of_nan(seed):
    for message in said(*odd_recording(seed)):
        assert " nan" not in message and " inf " not in message
