"""Names the likely cause when a recording contradicts its own signal.

The first paths of a few dozen steps are fitted as lines of sight, under the file as given and under other readings of
it. A reading is named if it removes most of the misfit. No track and no truth has a part in that.
"""

from collections.abc import Iterator
from dataclasses import dataclass, replace

import numpy as np

from ..data import Recording
from ..heights import Site
from ..ops.threads import one_thread
from ..settings import Settings
from .array_suspects import array_suspects, with_likely_phases
from .band_signs import band_sign
from .course import is_lone
from .delay_signs import echo_side, reversed_sign
from .first_paths import opening_steps, sightings_of, spread_steps
from .glance import ROUGH_START, Glance, settled_site
from .motion_signs import speed_sign
from .offset_signs import offset_sign, start_lateness
from .reading_fit import costs, fitted, spare_measurements
from .reading_misfit import AS_GOOD, Misfit, misfit
from .readings import Reading, as_given, lines_of_sight, wrapped_lengths
from .reversal_suspects import reversal_suspects
from .slips import path_slips, reach_of, subject
from .suspects import CHOICE, Suspect, clock_suspects, height_suspects, station_order_suspects
from .unit_suspects import array_unit_suspects, band_suspects, has_sparse_array, place_suspects

LEAST_BINS = 8
LEAST_GAIN = 0.05  # in the paths' misfit, after the penalty
MOST_LEFT = 0.5  # of the file's misfit
GOOD_FIT = 0.3
MOST_LEFT_IF_LATE = 0.2  # these two hold for a clock that does to the paths what a blockage would
GOOD_FIT_IF_LATE = 0.1
GOOD_FIT_IF_PRESUMED = 0.2
WELL_MET = 0.2  # the cost of half a tolerance
MISSED = 0.75  # the cost of 1.7 tolerances


@one_thread()
def likely_cause(recording: Recording, settings: Settings | None = None) -> str | None:
    """A message that names how the file differs from its signal, by how much, and the flags to try.

    It is None if the file fits as a run with these settings reads it, or if no other reading fits clearly better.
    docs/warnings.md lists the causes, and those that cannot be told apart.
    """
    settings = settings or Settings()
    slips = path_slips(recording)
    if not any("spectrum" in slip for slip in slips) and (sign := band_sign(recording)):
        return sign
    site = settled_site(recording, settings.space)
    if site is None or len(recording.frequencies) < LEAST_BINS:
        return None

    spread = spread_steps(recording)
    opening = opening_steps(recording)
    whole = _Hearing.of(recording, spread, site, settings)
    if whole and (cause := _contradiction(whole, slips)):
        return cause
    if slips:  # which spoil every other test
        return None
    early = whole if np.array_equal(opening, spread) else _Hearing.of(recording, opening, site, settings, whole)
    if early is None or (early.given.uses_lengths and not _is_in_reach(recording, site)):
        return None
    if early is not whole and is_lone(early.fit) and (cause := _contradiction(early, slips, by_clues_alone=True)):
        return cause
    if sign := offset_sign(early.given, early.fit, recording):
        return reversed_sign(early.glance) or sign
    return speed_sign(early.fit, recording)


@dataclass(frozen=True)
class _Hearing:
    """Some steps of a recording, read as a run would read them, before and after the fit."""

    glance: Glance
    given: Reading
    fit: Reading

    @staticmethod
    def of(
        recording: Recording, steps: np.ndarray, site: Site, settings: Settings, whole: "_Hearing | None" = None
    ) -> "_Hearing | None":
        """None if too few of the steps have a clear path. Only the `whole` may show that the start is blocked."""
        glance = Glance.at(recording, steps)
        sightings = sightings_of(glance)
        if sightings is None:
            return None
        if whole is not None:
            sightings = replace(sightings, starts_in_sight=whole.given.sightings.starts_in_sight)
        given = as_given(sightings, glance.radio, site, settings)
        fit = fitted(given)
        if settings.calibrate and given.uses_array:
            fit = min(fit, fitted(with_likely_phases(given), rounds=2), key=lambda reading: misfit(reading).total)
        return _Hearing(glance, given, fit)


def _contradiction(hearing: _Hearing, slips: list[str], by_clues_alone: bool = False) -> str | None:
    """The best reading that mends the fit. If there are slips of units, it must be one that corrects them all."""
    given = hearing.given
    before = misfit(hearing.fit)
    has_bad_paths = MOST_LEFT * before.paths >= LEAST_GAIN and not by_clues_alone
    is_doubtful = bool(slips) or has_sparse_array(given) or echo_side(hearing.glance) < 0
    if not (has_bad_paths or before.clues.max() > MISSED or is_doubtful):
        return None

    if_hidden = _misfit_if_one_is_hidden(hearing.fit)
    fields = [subject(slip) for slip in slips]
    ranked = []
    for suspect in _suspects(hearing):
        if not all(field is None or field in suspect.flags for field in fields):
            continue
        after = misfit(suspect.reading)
        mends_paths = has_bad_paths and _mends_paths(before, after, suspect)
        mends = (mends_paths or _mends_clues(given, before, after, suspect)) and after.paths <= if_hidden + LEAST_GAIN
        if (suspect.is_presumed or any(fields)) and _fits(after):
            ranked.append((after.total + suspect.penalty, suspect, False))
        elif mends:
            ranked.append((after.total + suspect.penalty, suspect, not mends_paths))
    if not ranked:
        return None
    ranked.sort(key=lambda entry: entry[0])
    least, best, rests_on_clues = ranked[0]
    rivals = [suspect for score, suspect, _ in ranked[1:] if score < least + AS_GOOD]
    return _message(best, rivals, before if rests_on_clues else None)


def _is_in_reach(recording: Recording, site: Site) -> bool:
    """Whether some station is within the unambiguous range of the start, as far as is known."""
    if site.initial_position is None:
        return True
    offsets = np.nan_to_num(site.stations - site.initial_position)
    return bool(np.linalg.norm(offsets, axis=1).min() < reach_of(recording, with_offsets=False))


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
    elif before.start > MISSED and after.start < WELL_MET and suspect.penalty <= CHOICE:  # two witnesses agree
        most = MOST_LEFT * before.paths
    else:
        most = min(GOOD_FIT, MOST_LEFT * before.paths)
    loses_start = before.start < MISSED < after.start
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


def _mends_clues(given: Reading, before: Misfit, after: Misfit, suspect: Suspect) -> bool:
    """Where nothing checks a step's position, whether a clue that was missed is met, and no other is lost.

    A reading with a fitted number gains nothing by that, since it could meet any start.
    """
    is_unchecked = given.clock == "synchronised" and (len(given.stations) == 1 or not spare_measurements(given).any())
    is_choice = len(suspect.reading.shared) == len(given.shared) and suspect.reading.clock == given.clock
    fits_paths = after.paths < min(GOOD_FIT, before.paths + AS_GOOD)
    is_met = (before.clues > MISSED) & (after.clues < MOST_LEFT * before.clues)
    is_lost = (before.clues < MISSED) & (after.clues > MISSED)
    meets_start = after.start < max(MOST_LEFT * before.start, 1 / 2)
    return bool(is_unchecked and is_choice and fits_paths and meets_start and is_met.any() and not is_lost.any())


def _fits(after: Misfit) -> bool:
    """Whether something bears a reading out, and nothing speaks against it."""
    is_tested = after.paths > 0 or after.start > 0
    return is_tested and after.paths < GOOD_FIT_IF_PRESUMED and after.start < MISSED


def _suspects(hearing: _Hearing) -> Iterator[Suspect]:
    given = hearing.given
    glance = hearing.glance
    recording = glance.recording
    if not _is_in_reach(recording, given.site):  # no fit can tell how often the paths have wrapped round
        meets_start = (np.abs(start_lateness(given)) < ROUGH_START).all()
        if path_slips(recording) or not meets_start:
            yield from place_suspects(given, recording)
        return

    # With a free clock, a reversed phase is like a half turn, and only the echoes tell them apart.
    side = echo_side(glance)
    if side < 0 or (side == 0 and given.uses_lengths):
        as_well = misfit(hearing.fit).total + AS_GOOD
        for suspect in reversal_suspects(given, glance):
            yield replace(suspect, is_presumed=side < 0 and misfit(suspect.reading).total < as_well)
    if side < 0:
        return
    yield from clock_suspects(given)
    yield from array_suspects(given, has_all_antennas=len(given.antennas) == len(recording.antenna_positions))
    yield from height_suspects(given, recording)
    yield from station_order_suspects(given)
    yield from place_suspects(given, recording)
    yield from array_unit_suspects(given, recording)
    yield from band_suspects(given, recording)


def _message(best: Suspect, rivals: list[Suspect], by_clues: Misfit | None) -> str:
    """`by_clues` is the file's misfit, if it is not the paths that the best reading mends."""
    sentences = [f"the first paths contradict the file, and fit if {best.finding}: try {best.flags}."]
    if best.remark:
        sentences.append(best.remark)
    if by_clues is not None:
        clue = "initial_position" if by_clues.start > MISSED else "the mobile's motion"
        clue = "initial_velocity" if by_clues.start <= MISSED < by_clues.departure else clue
        doubts = "" if "--unit" in best.flags else ", the heading convention and the antenna order"
        sentences.append(f"Only {clue} shows that: check it{doubts}.")
    if _mimics_blockage(best.reading):
        sentences.append("Stations that are hidden near a wall can look the same.")
    others = {rival.flags: rival for rival in rivals if rival.flags != best.flags}
    for rival in list(others.values())[:2]:
        sentences.append(f"They fit as well if {rival.finding} ({rival.flags}).")
    return " ".join(sentences).removesuffix(".")
