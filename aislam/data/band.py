"""The frequencies of a file's bins, at baseband and in order."""

import math
from collections.abc import Mapping
from typing import Any

import numpy as np

from .layout import Layout
from .units import UNITS, factor_in, likeliest

LEAST_BAND = 1e4  # Hz. A narrower band, or a lower carrier, is taken for a slip of units.
USUAL_BAND = 1.2e8  # Hz, by which a unit is guessed
USUAL_CARRIER = 7e9
WIDEST_BAND = 4  # times the carrier: twice what reaches down to 0 Hz, as taps may be oversampled


def settle_band(arrays: dict[str, Any], count: int, layout: Layout, units: Mapping[str, str]) -> np.ndarray:
    """Sorts `frequencies` and `spectrum`, and settles the carrier. Gives [F] the place in z of each sorted bin."""
    is_sampled = layout.domain in ("fft", "taps")
    rate = arrays.pop("sample_rate", None)
    if is_sampled and rate is not None:
        if rate.shape or not 0 < rate < math.inf:
            raise ValueError("sample_rate must be one positive number")
        _check_is_in_hertz("sample_rate", float(rate), float(rate), arrays, units)
        listed = _places(layout.bin_order or "fft", count)
        arrays["frequencies"] = np.sort(np.fft.fftfreq(count, 1 / rate))
    else:
        frequencies = arrays["frequencies"]
        if frequencies.ndim != 1 or not np.isfinite(frequencies).all():
            raise ValueError("frequencies must be a vector of finite numbers")
        listed = np.argsort(frequencies, kind="stable")
        arrays["frequencies"] = frequencies[listed]
        spacings = np.diff(arrays["frequencies"])
        if is_sampled and spacings.size and np.ptp(spacings) > 1e-2 * spacings.mean():
            raise ValueError(f"--domain {layout.domain} needs a sample_rate, or frequencies that are evenly spaced")
        highest = arrays["frequencies"][-1]
        _check_is_in_hertz("frequencies", float(np.ptp(frequencies)), float(highest), arrays, units)
    if "spectrum" in arrays and arrays["spectrum"].shape == (count,):  # `Recording` refuses another shape
        arrays["spectrum"] = arrays["spectrum"][listed]
    _settle_carrier(arrays, units)

    order = "fft" if layout.domain == "taps" else layout.bin_order or ("fft" if is_sampled else None)
    return listed if order is None else _places(order, count)


def _places(order: str, count: int) -> np.ndarray:
    """[F] where bins that are in this order have their lowest, their next, and so on."""
    places = np.arange(count)
    return {"ascending": places, "descending": places[::-1], "fft": np.fft.fftshift(places)}[order]


def _unit_flag(name: str, hertz: float, usual: float, units: Mapping[str, str]) -> str:
    """With the unit in which the file's own number is nearest to what is usual, by their ratio."""
    unit = units.get(name, "Hz")
    number = hertz / (factor_in(unit) or UNITS[name][unit])
    choices = {own: UNITS[name][own] for own in ("kHz", "MHz", "GHz")}
    return f"--unit {name}={likeliest(choices, number, usual)}"


def _check_is_in_hertz(
    name: str, band: float, highest: float, arrays: dict[str, Any], units: Mapping[str, str]
) -> None:
    """Refuses a band that is too narrow. The message names the carrier's unit too, if that is as clearly wrong."""
    if band >= LEAST_BAND:
        return
    if not band:
        raise ValueError("frequencies must hold at least two values, all different")
    is_absolute = highest > 1.1 * band
    flags = [_unit_flag(name, *((highest, USUAL_CARRIER) if is_absolute else (band, USUAL_BAND)), units)]
    carrier = arrays.get("carrier_frequency")
    if carrier is not None and carrier.shape == () and 0 < carrier < 100 * LEAST_BAND:
        flags.append(_unit_flag("carrier_frequency", float(carrier), USUAL_CARRIER, units))
    subject = f"frequencies span only {band:g} Hz; they" if name == "frequencies" else f"{name} is {band:g} Hz; it"
    raise ValueError(f"{subject} must be in Hz, unless you give another unit, such as {' '.join(flags)}")


def _settle_carrier(arrays: dict[str, Any], units: Mapping[str, str]) -> None:
    frequencies = arrays["frequencies"]
    lowest = frequencies[0]
    band = frequencies[-1] - lowest
    is_absolute = lowest > band / 10
    if "carrier_frequency" not in arrays:
        if not is_absolute:
            raise ValueError("carrier_frequency is missing; give it with --value carrier_frequency=HZ, or use --name")
        arrays["carrier_frequency"] = np.asarray(lowest + band / 2)
    carrier = arrays["carrier_frequency"]
    if carrier.shape or not carrier > 0:  # `Recording` refuses it
        return
    if carrier < max(LEAST_BAND, band / WIDEST_BAND) or (is_absolute and carrier < lowest / 2):
        flag = _unit_flag("carrier_frequency", float(carrier), lowest if is_absolute else USUAL_CARRIER, units)
        raise ValueError(
            f"carrier_frequency is {carrier:g} Hz, which cannot be that of frequencies from {lowest:g} to"
            f" {frequencies[-1]:g} Hz; it must be in Hz, unless you give another unit, such as {flag}"
        )
    if is_absolute:
        arrays["frequencies"] = frequencies - carrier
