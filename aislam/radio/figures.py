"""Numbers that sum up a radio: its energy, its resolution and its range."""

import math

from torch import Tensor

from .receiver import SPEED_OF_LIGHT, Radio


def energy(radio: Radio) -> Tensor:
    """|h|², which is the same for every path. With patterns it is the mean over azimuth."""
    gains = radio.antenna_gains
    if radio.antenna_patterns is not None:
        gains = gains[:, None] * radio.antenna_patterns / radio.antenna_patterns.shape[1] ** 0.5
    norm = radio.spectrum.norm() * gains.norm()
    if radio.station_antenna_gains is not None:
        norm = norm * radio.station_antenna_gains.norm()
    return norm.square()


def rms_bandwidth(radio: Radio) -> float:
    """The standard deviation of frequency under |spectrum|², in Hz."""
    power = radio.spectrum.detach().abs().double().square()
    power = power / power.sum()
    frequencies = radio.frequencies.detach().double()
    return float((power * (frequencies - (power * frequencies).sum()).square()).sum().sqrt())


def pulse_width(radio: Radio) -> float:
    """c over the width of the flat band with the same RMS bandwidth, in metres."""
    return SPEED_OF_LIGHT / (math.sqrt(12) * rms_bandwidth(radio))


def unambiguous_range(radio: Radio) -> float:
    """c over the usual spacing of the frequencies, in metres."""
    return SPEED_OF_LIGHT / float(radio.frequencies.unique().diff().double().median())
