"""The radio: its band, pulse and antenna arrays."""

from ..axes import phasor
from .calibration import Calibration
from .figures import energy, pulse_width, rms_bandwidth, unambiguous_range
from .receiver import (
    COORDINATES,
    SPEED_OF_LIGHT,
    TENSORS,
    Radio,
    array_response,
    as_tensor,
    axes_of,
    beamform,
    changed,
    check_given,
    check_plain,
    frequency_response,
    station_axis_of,
)

__all__ = [
    "COORDINATES",
    "SPEED_OF_LIGHT",
    "TENSORS",
    "Calibration",
    "Radio",
    "array_response",
    "as_tensor",
    "axes_of",
    "beamform",
    "changed",
    "check_given",
    "check_plain",
    "energy",
    "frequency_response",
    "phasor",
    "pulse_width",
    "rms_bandwidth",
    "station_axis_of",
    "unambiguous_range",
]
