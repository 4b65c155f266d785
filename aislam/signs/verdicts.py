"""When another reading fits a recording so much better than the file's own that it is named."""

from dataclasses import replace

import numpy as np

from .reading_fit import costs, fitted, spare_measurements
from .reading_misfit import AS_GOOD, UNKNOWN, Misfit, misfit
from .readings import Reading, lines_of_sight, wrapped_lengths
from .suspects import CHOICE, Suspect

LEAST_GAIN = 0.05  # in the paths' misfit, after the penalty
MOST_LEFT = 0.5  # of the file's misfit
GOOD_FIT = 0.3
MOST_LEFT_IF_LATE = 0.2  # these two hold for a clock that does to the paths what a blockage would
GOOD_FIT_IF_LATE = 0.1
GOOD_FIT_IF_PRESUMED = 0.2  # for a reading that the file's numbers point to
WELL_MET = 0.2  # the cost of half a tolerance
ROUGHLY_MET = 0.67  # of 1.4 tolerances
MISSED = 0.75  # the cost of 1.7 tolerances
BOTH_MISSED = 0.65  # of two costs together


def misfit_if_one_is_hidden(fit: Reading) -> float:
    """Of the paths, without the station that fits worst. It is infinite unless the others check one another.

    A station that is never in sight is no fault of the file, though a clock of its own would explain much of it.
    """
    worst = costs(fit, fit.values[:, None]).sum((0, 1)).argmax()
    others = replace(fit, sightings=fit.sightings.without(int(worst)))
    return misfit(fitted(others)).paths if np.median(spare_measurements(others)) >= 1 else np.inf


def mends_paths(before: Misfit, after: Misfit, suspect: Suspect) -> bool:
    """Whether most of the paths' misfit goes, and not at the price of a start that fitted."""
    if mimics_blockage(suspect.reading):
        most = min(GOOD_FIT_IF_LATE, MOST_LEFT_IF_LATE * before.paths)
    elif before.start > MISSED and after.start < WELL_MET and suspect.penalty <= CHOICE:  # two witnesses agree
        most = MOST_LEFT * before.paths
    else:
        most = min(GOOD_FIT, MOST_LEFT * before.paths)
    loses_start = before.start < MISSED < after.start
    return 0 < after.paths < most and before.paths - after.paths - suspect.penalty > LEAST_GAIN and not loses_start


def mimics_blockage(reading: Reading) -> bool:
    """Whether its clock makes the first paths a little late. So does a wall behind a station that is hidden."""
    if reading.settings.clock != "synchronised" or (reading.uses_lengths and not reading.values[:, reading.late].any()):
        return False
    is_one_offset = reading.uses_lengths and np.ptp(reading.values[:, reading.late]) < 1e-6
    if is_one_offset and len(reading.stations) >= 3:  # so many walls would not agree
        return False
    distances, _ = lines_of_sight(reading, reading.values[:, None])
    lateness = wrapped_lengths(reading, reading.sightings.lengths - distances[:, 0])[reading.sightings.heard]
    return bool(lateness.mean() > 0 and np.median(np.abs(lateness)) < reading.extent / 2)


def is_turned(before: Misfit) -> bool:
    """Whether the start and the direction of setting off are both somewhat off, as when the headings are."""
    is_off = min(before.start, before.departure) > WELL_MET and before.start + before.departure > BOTH_MISSED
    return is_off and before.departure != UNKNOWN


def mends_clues(given: Reading, before: Misfit, after: Misfit, suspect: Suspect) -> bool:
    """Where nothing checks a step's position, whether a clue that was missed is met, and no other is lost.

    A reading with a fitted number gains nothing by that, since it could meet any start.
    """
    is_unchecked = given.clock == "synchronised" and (len(given.stations) == 1 or not spare_measurements(given).any())
    is_choice = len(suspect.reading.shared) == len(given.shared) and suspect.reading.clock == given.clock
    fits_paths = after.paths < min(GOOD_FIT, before.paths + AS_GOOD)
    is_met = (before.clues > MISSED) & (after.clues < MOST_LEFT * before.clues)
    is_lost = (before.clues < MISSED) & (after.clues > MISSED)
    meets_start = after.start < ROUGHLY_MET
    are_both_met = is_turned(before) and (after.clues[:2] < before.clues[:2] / 3).all() and suspect.penalty <= CHOICE
    gains = is_met.any() or are_both_met
    return bool(is_unchecked and is_choice and fits_paths and meets_start and gains and not is_lost.any())


def is_borne_out(after: Misfit) -> bool:
    """Whether something bears a reading out, and nothing speaks against it."""
    is_tested = after.paths > 0 or after.start > 0
    return is_tested and after.paths < GOOD_FIT_IF_PRESUMED and after.start < MISSED
