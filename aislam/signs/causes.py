"""Names the likely cause when a recording contradicts its own signal.

The first paths of a few dozen steps are fitted as lines of sight, under the file as given and under other readings of
it. A reading is named if it removes most of the misfit. No track and no truth has a part in that.
"""

from dataclasses import replace

import numpy as np

from ..data import Recording
from ..heights import Site
from ..ops.threads import one_thread
from ..settings import Settings
from .array_suspects import array_suspects, with_likely_phases
from .delay_signs import reversed_sign
from .first_paths import sightings_of, spread_steps
from .glance import Glance, settled_site
from .reading_fit import costs, fitted
from .reading_misfit import Misfit, misfit, spare_measurements
from .readings import Reading, as_given, lines_of_sight, wrapped_lengths
from .suspects import Suspect, clock_suspects, height_suspects, station_order_suspects

LEAST_BINS = 8
LEAST_GAIN = 0.05  # in the paths' misfit, after the penalty
MOST_LEFT = 0.5  # of the file's misfit
GOOD_FIT = 0.3
MOST_LEFT_IF_LATE = 0.2  # these two hold for a clock that does to the paths what a blockage would
GOOD_FIT_IF_LATE = 0.1
MISSED_START = 0.75  # the cost of 1.7 tolerances
AS_GOOD = 0.025  # a difference in misfit that tells two readings not apart


@one_thread()
def likely_cause(recording: Recording, settings: Settings | None = None) -> str | None:
    """A message that names how the file differs from its signal, by how much, and the flags to try.

    It is None if the file fits as a run with these settings reads it, or if no other reading fits clearly better.
    docs/warnings.md lists the causes, and those that cannot be told apart.
    """
    settings = settings or Settings()
    site = settled_site(recording, settings.space)
    if site is None:
        return None
    glance = Glance.at(recording, spread_steps(recording))
    sightings = sightings_of(glance)
    if sightings is None or not _shows_lengths(glance, site):
        return None
    given = as_given(sightings, glance.radio, site, settings)
    fit = fitted(given)
    if settings.calibrate and given.uses_array:
        fit = min(fit, fitted(with_likely_phases(given), rounds=2), key=lambda reading: misfit(reading).total)
    before = misfit(fit)
    if MOST_LEFT * before.paths < LEAST_GAIN and before.start < MISSED_START:
        return None

    if_hidden = _misfit_if_one_is_hidden(fit)
    ranked = []
    for suspect in _suspects(given, recording):
        after = misfit(suspect.reading)
        if after.paths > if_hidden + LEAST_GAIN:
            continue
        if _mends_paths(before, after, suspect) or _mends_start(given, before, after, suspect):
            ranked.append((after.total + suspect.penalty, suspect))
    if not ranked:
        return None
    ranked.sort(key=lambda pair: pair[0])
    least, best = ranked[0]
    rivals = [suspect for score, suspect in ranked[1:] if score < least + AS_GOOD]
    if reversal := reversed_sign(glance):  # with a free clock, a reversed phase is like a half turn
        return reversal
    return _message(best, rivals, rests_on_start=not _mends_paths(before, misfit(best.reading), best))


def _shows_lengths(glance: Glance, site: Site) -> bool:
    """Whether first paths can be told from later ones, and some station is within the unambiguous range."""
    if len(glance.radio.frequencies) < LEAST_BINS:
        return False
    if site.initial_position is None:
        return True
    offsets = np.nan_to_num(site.stations - site.initial_position)
    return bool(np.linalg.norm(offsets, axis=1).min() < glance.grid.reach)


def _misfit_if_one_is_hidden(fit: Reading) -> float:
    """Of the paths, without the station that fits worst. It is infinite unless the others check one another.

    A station that is never in sight is no fault of the file, though a clock of its own would explain much of it.
    """
    worst = costs(fit, fit.values[:, None]).sum((0, 1)).argmax()
    others = replace(fit, sightings=fit.sightings.without(int(worst)))
    return misfit(fitted(others)).paths if np.median(spare_measurements(others)) >= 1 else np.inf


def _mends_paths(before: Misfit, after: Misfit, suspect: Suspect) -> bool:
    """Whether most of the paths' misfit goes, and not at the price of a start that fitted."""
    if _mimics_blockage(suspect.reading):
        most = min(GOOD_FIT_IF_LATE, MOST_LEFT_IF_LATE * before.paths)
    else:
        most = min(GOOD_FIT, MOST_LEFT * before.paths)
    loses_start = before.start < MISSED_START < after.start
    return 0 < after.paths < most and before.paths - after.paths - suspect.penalty > LEAST_GAIN and not loses_start


def _mimics_blockage(reading: Reading) -> bool:
    """Whether its clock makes the first paths a little late. So does a wall behind a station that is hidden."""
    if reading.settings.clock != "synchronised" or (reading.uses_lengths and not reading.values[:, reading.late].any()):
        return False
    is_one_offset = reading.uses_lengths and np.ptp(reading.values[:, reading.late]) < 1e-6
    if is_one_offset and len(reading.stations) >= 3:  # so many walls would not agree
        return False
    distances, _ = lines_of_sight(reading, reading.values[:, None])
    lateness = wrapped_lengths(reading, reading.sightings.lengths - distances[:, 0])[reading.sightings.heard]
    return bool(lateness.mean() > 0 and np.median(np.abs(lateness)) < reading.extent / 2)


def _mends_start(given: Reading, before: Misfit, after: Misfit, suspect: Suspect) -> bool:
    """With one station, a mirrored or turned array fits each step too, and only the start shows it.

    A reading with a fitted number gains nothing by that, since it could meet any start.
    """
    is_unchecked = given.clock == "synchronised" and not spare_measurements(given).any()
    is_choice = len(suspect.reading.shared) == len(given.shared)
    fits_paths = after.paths < min(GOOD_FIT, before.paths + AS_GOOD)
    meets_start = before.start > MISSED_START and after.start < MOST_LEFT * before.start
    return is_unchecked and is_choice and fits_paths and meets_start


def _suspects(given: Reading, recording: Recording) -> list[Suspect]:
    has_all_antennas = len(given.antennas) == len(recording.antenna_positions)
    return [
        *clock_suspects(given),
        *array_suspects(given, has_all_antennas),
        *height_suspects(given, recording),
        *station_order_suspects(given),
    ]


def _message(best: Suspect, rivals: list[Suspect], rests_on_start: bool) -> str:
    sentences = [f"the first paths contradict the file, and fit if {best.finding}: try {best.flags}."]
    if best.remark:
        sentences.append(best.remark)
    if rests_on_start:
        sentences.append("Only initial_position shows that: check it, the heading convention and the antenna order.")
    if _mimics_blockage(best.reading):
        sentences.append("Stations that are hidden near a wall can look the same.")
    others = {rival.flags: rival for rival in rivals if rival.flags != best.flags}
    for rival in list(others.values())[:2]:
        sentences.append(f"They fit as well if {rival.finding} ({rival.flags}).")
    return " ".join(sentences).removesuffix(".")
