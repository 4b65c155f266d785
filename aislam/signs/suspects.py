"""Other readings of a recording's clock and stations, each with the flags that would make a run read it so."""

import itertools
from collections.abc import Iterable, Iterator
from dataclasses import dataclass, replace

import numpy as np

from ..data import Recording
from ..radio import SPEED_OF_LIGHT
from .reading_fit import costs, fitted, spare_measurements
from .readings import LIFT, Reading, lines_of_sight, wrapped_lengths

# What a reading must gain in misfit to be preferred: for a choice, a fitted number, and a number in every step.
CHOICE = 0.01
NUMBER = 0.02
EVERY_STEP = 0.06

LEAST_OFFSET = 0.5  # pulse widths. Merged paths delay a peak by less.
LEAST_METRES = 0.3  # of a clock offset
LEAST_LIFT = 0.5  # metres
MOST_ENUMERATED = 4  # stations whose orders are all tried
NANOSECONDS = 1e9 / SPEED_OF_LIGHT  # in a metre


@dataclass(frozen=True)
class Suspect:
    """A fitted reading.

    Attributes:
        penalty: for its freedom, in units of misfit.
        finding: a clause that says how it differs from the file.
        flags: of `aislam run`.
        remark: a further sentence, or nothing.
        is_presumed: whether the file's numbers point to it, so that it is enough for it to fit.
    """

    reading: Reading
    penalty: float
    finding: str
    flags: str
    remark: str = ""
    is_presumed: bool = False


def listed(numbers: Iterable[float], form: str = "d") -> str:
    """As a flag takes them."""
    return ",".join(format(number, form) for number in numbers)


def clock_suspects(given: Reading) -> Iterator[Suspect]:
    """From the stiffest clock to the freest. The freer ones' offsets are where the stiffer ones start."""
    if not given.uses_lengths or (len(given.stations) == 1 and not given.uses_departures):
        return
    if given.clock == "synchronised":
        yield from _common_clocks(given)
    yield from _station_clocks(given)


def _common_clocks(given: Reading) -> Iterator[Suspect]:
    free = fitted(replace(given, clock="common"))
    offsets = free.values[:, free.late.start]
    times = given.sightings.times
    step = given.change(given.late, given.extent / 5)

    constant = fitted(given.having(given.late, _typical(given, offsets)).freeing(step))
    offset = constant.values[0, given.late.start]
    if _is_sizeable(given, offset):
        finding = f"every path comes {abs(offset) * NANOSECONDS:.1f} ns {'late' if offset > 0 else 'early'}"
        remark = f"If that is a cable's delay, add {-offset / SPEED_OF_LIGHT:.3g} s to delay_offsets instead."
        yield Suspect(constant, NUMBER, finding, "--clock common", remark + early_taps(given, offset))

    rate = np.median(wrapped_lengths(given, np.diff(offsets)) / np.diff(times))  # m/s
    line = _typical(given, offsets - rate * times) + rate * times
    slope = step * (times / times[-1] - 0.5)[:, None]
    drifting = fitted(given.having(given.late, line[:, None]).freeing(step, slope))
    moved = np.ptp(drifting.values[:, given.late.start])
    if _is_sizeable(given, moved):  # whole unambiguous ranges between two of the steps go unseen
        finding = f"the clock drifts by {moved * NANOSECONDS / np.ptp(times):.2g} ppb or more"
        yield Suspect(drifting, 2 * NUMBER, finding, "--clock common")

    size = np.median(np.abs(wrapped_lengths(given, offsets)))
    if _is_checked(free) and _is_sizeable(given, size):
        finding = f"all stations share a changing clock offset of some {size * NANOSECONDS:.0f} ns"
        yield Suspect(free, EVERY_STEP, finding, "--clock packet" if _jumps(given, offsets) else "--clock common")


def early_taps(reading: Reading, offset: float, doubt: float = 0.0) -> str:
    """A further sentence, if paths that are late by so many metres, give or take `doubt`, may be so by whole taps."""
    fewest, most = (round(metres / reading.sightings.tap) for metres in (offset - doubt, offset + doubt))
    if offset < reading.sightings.tap / 2:
        return ""
    flag = f"--first-tap {-most}" if fewest == most else f"--first-tap with their count, some {-fewest} to {-most}"
    return f" If z holds taps that start before zero delay, use {flag}."


def _station_clocks(given: Reading) -> Iterator[Suspect]:
    """Bearings must place the mobile. Without them, a station that is always late may as well be hidden."""
    if not (given.uses_array or given.uses_departures):
        return
    free = fitted(replace(given, clock="packet"))
    distances, _ = lines_of_sight(free, free.values[:, None])
    offsets = wrapped_lengths(given, given.sightings.lengths - distances[:, 0])

    typical = np.array([_typical(given, own) for own in offsets.T])
    columns = range(given.late.start, given.late.stop)
    steps = [given.change(column, given.extent / 5) for column in columns]
    constant = fitted(replace(given, clock="synchronised").having(given.late, typical).freeing(*steps))
    fixed = constant.values[0, given.late]
    if _is_sizeable(given, np.ptp(fixed)):
        stations = listed(given.sightings.stations)
        finding = f"the paths of stations {stations} come late by {listed(fixed * NANOSECONDS, '.1f')} ns"
        remark = "If those are cables' delays, take them off with delay_offsets instead."
        yield Suspect(constant, NUMBER * (1 + len(fixed) / 2), finding, "--clock station", remark)

    size = np.nanmedian(np.abs(offsets))
    if _is_checked(free) and _is_sizeable(given, size):
        clock = "packet" if _jumps(given, offsets) else "station"
        finding = f"each {clock} has a clock offset of its own, of some {size * NANOSECONDS:.0f} ns"
        remark = "If the responses were aligned to their first paths, give what was taken off as delay_offsets."
        yield Suspect(free, 2 * EVERY_STEP, finding, f"--clock {clock}", remark)


def _typical(reading: Reading, offsets: np.ndarray) -> float:
    """The median of offsets [N] in metres, which wrap round and may be NaN."""
    known = offsets[np.isfinite(offsets)]
    if not len(known):
        return 0.0
    gaps = np.abs(wrapped_lengths(reading, known[:, None] - known))
    return float(wrapped_lengths(reading, known[gaps.sum(1).argmin()]))


def _is_sizeable(reading: Reading, metres: float) -> bool:
    return abs(metres) > max(LEAST_METRES, LEAST_OFFSET * reading.sightings.width)


def _is_checked(reading: Reading) -> bool:
    """Whether most steps could have refuted the reading."""
    return bool(np.median(spare_measurements(reading)) >= 1)


def _jumps(reading: Reading, offsets: np.ndarray) -> bool:
    """Whether offsets [N, ...] in metres stray from their drift by more than a clock's walk and the fit's errors."""
    bends = np.abs(wrapped_lengths(reading, np.diff(offsets, 2, axis=0)))
    known = bends[np.isfinite(bends)]
    walk = SPEED_OF_LIGHT * reading.settings.clock_walk * np.median(np.diff(reading.sightings.times)) ** 0.5
    return bool(len(known) and np.median(known) > 2 * walk + reading.sightings.width)


def height_suspects(given: Reading, recording: Recording) -> Iterator[Suspect]:
    """All stations higher or lower by one amount. A mobile that flies would just follow them."""
    site = given.site
    if site.level is None:
        return
    start = given.extent / 5 if site.in_plane else 0.0  # in the plane, no length has a slope by the height
    reading = fitted(given.having(LIFT, start).freeing(given.change(LIFT, given.extent / 10)), rounds=2)
    lift = reading.values[0, LIFT]
    if abs(lift) < LEAST_LIFT:
        return
    if site.in_plane and not reading.antennas[:, 2].any() and not reading.station_arrays[..., 2].any():
        lift = abs(lift)
        finding = f"the stations are {lift:.1f} m above the mobile, or as far below it"
    else:
        finding = f"the stations are {abs(lift):.1f} m {'higher' if lift > 0 else 'lower'} than station_positions says"
    heights = site.stations[:, 2] + lift
    flags = f"--station-heights={listed(heights[:1] if np.ptp(heights) == 0 else heights, '.2f')}"
    if recording.mobile_height is None:
        flags += f" --value mobile_height={site.level:g}"
    if given.settings.space == "planar":
        flags += " --space level"
    yield Suspect(reading, NUMBER, finding, flags, "Surveyed heights are better than these.")


def station_order_suspects(given: Reading) -> Iterator[Suspect]:
    """Every order of a few stations. Of many, the one that best fits the positions on which most of them agree."""
    count = len(given.stations)
    if count <= MOST_ENUMERATED:
        orders = [np.array(order) for order in itertools.permutations(range(count))]
    else:
        orders = [_assigned(given)]
    for order in orders:
        moved = np.count_nonzero(order != np.arange(count))
        if not moved:
            continue
        whole = np.arange(len(given.site.stations))
        whole[given.sightings.stations] = given.sightings.stations[order]
        finding = f"the stations of z are rows {listed(whole)} of station_positions"
        yield Suspect(fitted(_reordered(given, order)), CHOICE * moved, finding, f"--station-order {listed(whole)}")


def _reordered(reading: Reading, order: np.ndarray) -> Reading:
    return replace(reading, stations=reading.stations[order], station_arrays=reading.station_arrays[order])


def _assigned(given: Reading) -> np.ndarray:
    """[J] the place of each station of z. Each cyclic shift of the places fills one diagonal of the table of costs."""
    from scipy.optimize import linear_sum_assignment

    own = np.arange(len(given.stations))
    values = fitted(given).values[:, None]
    table = np.empty((len(own), len(own)))
    for shift in own:
        order = np.roll(own, shift)
        table[own, order] = costs(_reordered(given, order), values, widening=3.0).sum((0, 1))
    return linear_sum_assignment(table)[1]
