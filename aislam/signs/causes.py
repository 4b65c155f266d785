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
from .reading_fit import fitted
from .reading_misfit import AS_GOOD, Misfit, misfit
from .readings import Reading, as_given
from .reversal_suspects import reversal_suspects
from .slips import fields_in, path_slips, reach_of
from .suspects import Suspect, clock_suspects, height_suspects, station_order_suspects
from .unit_suspects import array_unit_suspects, band_suspects, has_sparse_array, place_suspects
from .verdicts import (
    LEAST_GAIN,
    MISSED,
    MOST_LEFT,
    is_borne_out,
    is_turned,
    mends_clues,
    mends_paths,
    mimics_blockage,
    misfit_if_one_is_hidden,
)

LEAST_BINS = 8


@one_thread()
def likely_cause(recording: Recording, settings: Settings | None = None) -> str | None:
    """A message that names how the file differs from its signal, by how much, and the flags to try.

    It is None if the file fits as a run with these settings reads it, or if no other reading fits clearly better.
    docs/warnings.md lists the causes, and those that cannot be told apart.
    """
    settings = settings or Settings()
    slips = path_slips(recording)
    if "spectrum" not in fields_in(" ".join(slips)) and (sign := band_sign(recording)):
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
    is_sparse = has_sparse_array(given)
    is_doubtful = bool(slips) or is_sparse or echo_side(hearing.glance) < 0
    if not (has_bad_paths or before.clues.max() > MISSED or is_turned(before) or is_doubtful):
        return None

    if_hidden = misfit_if_one_is_hidden(hearing.fit)
    fields = fields_in(" ".join(slips))
    ranked = []
    for suspect in _suspects(hearing):
        if not fields <= fields_in(suspect.flags):
            continue
        after = misfit(suspect.reading)
        by_paths = has_bad_paths and mends_paths(before, after, suspect)
        may_use_clues = not is_sparse or "--unit" in suspect.flags  # some grating lobe meets any start
        by_clues = may_use_clues and mends_clues(given, before, after, suspect)
        if (suspect.is_presumed or fields) and is_borne_out(after):
            ranked.append((after.total + suspect.penalty, suspect, False))
        elif (by_paths or by_clues) and after.paths <= if_hidden + LEAST_GAIN:
            ranked.append((after.total + suspect.penalty, suspect, not by_paths))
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


def _clue_of(before: Misfit) -> str:
    if before.start > MISSED:
        return "initial_position"
    if before.departure > MISSED:
        return "initial_velocity"
    return "the mobile's motion" if before.clues.max() > MISSED else "initial_position, with initial_velocity,"


def _message(best: Suspect, rivals: list[Suspect], by_clues: Misfit | None) -> str:
    """`by_clues` is the file's misfit, if it is not the paths that the best reading mends."""
    sentences = [f"the first paths contradict the file, and fit if {best.finding}: try {best.flags}."]
    if best.remark:
        sentences.append(best.remark)
    if by_clues is not None:
        clue = _clue_of(by_clues)
        doubts = "" if "--unit" in best.flags else ", the heading convention and the antenna order"
        sentences.append(f"Only {clue} shows that: check it{doubts}.")
    if mimics_blockage(best.reading):
        sentences.append("Stations that are hidden near a wall can look the same.")
    others = {rival.flags: rival for rival in rivals if rival.flags != best.flags}
    for rival in list(others.values())[:2]:
        sentences.append(f"They fit as well if {rival.finding} ({rival.flags}).")
    return " ".join(sentences).removesuffix(".")
