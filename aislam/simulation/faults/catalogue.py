"""The faults by name, and what each needs of a scene."""

from collections.abc import Callable
from dataclasses import dataclass

import numpy as np

from . import interference, mistakes, outages, scattering, timing
from .scene import Outcome, Scene

LEAST_HEIGHT = 0.5  # metres between a station and the mobile, below which a missing height is no fault


@dataclass(frozen=True)
class Need:
    """Something without which a fault cannot happen, or would not contradict anything."""

    words: str
    is_met: Callable[[Scene], bool]


@dataclass(frozen=True)
class Kind:
    """How to draw and apply a fault."""

    apply: Callable[[Scene, np.random.Generator], Outcome]
    needs: tuple[Need, ...] = ()

    def lacking(self, scene: Scene) -> list[str]:
        """In words, each need that the scene does not meet."""
        return [need.words for need in self.needs if not need.is_met(scene)]


def _headings_matter(scene: Scene) -> bool:
    steers = "mobile" in scene.array_sizes or scene.recording.odometry is not None
    return steers and scene.recording.orientations is not None


def _heights_matter(scene: Scene) -> bool:
    rises = scene.stations[:, 2] - scene.positions[:, 2, None]
    return bool(np.abs(rises).max() >= LEAST_HEIGHT)


SCENARIO = Need("a Scenario to simulate again, in place of a Recording", lambda scene: scene.scenario is not None)
STATIONS = Need("two stations or more", lambda scene: scene.station_count > 1)
ARRAY = Need("more than one antenna, at the mobile or at a station", lambda scene: bool(scene.array_sizes))
HEADINGS = Need("a compass, on a mobile with an array or with odometry", _headings_matter)
HEIGHTS = Need(f"a station {LEAST_HEIGHT} m or more above or below the mobile", _heights_matter)
SYNCHRONISED = Need("a synchronised clock", lambda scene: scene.clock == "synchronised")
STEADY = Need("a clock that has no offset in each packet already", lambda scene: scene.clock != "packet")

# Faults that come together are applied in this order: first those that simulate again, then the channel's, and then the
# receiver's. So a dead antenna hears no tone.
DISTURBANCES = {
    "hidden-station": Kind(outages.hidden_station, (STATIONS, SCENARIO)),
    "blocked-start": Kind(outages.blocked_start, (SCENARIO,)),
    "pause": Kind(timing.pause, (SCENARIO,)),
    "passer-by": Kind(scattering.passer_by),
    "diffuse-tail": Kind(scattering.diffuse_tail),
    "noise-alone": Kind(outages.noise_alone),
    "tone": Kind(interference.tone),
    "bursts": Kind(interference.bursts),
    "dead-antenna": Kind(outages.dead_antenna, (ARRAY,)),
    "silent-start": Kind(outages.silent_start),
    "no-initial-position": Kind(outages.no_initial_position),
}
CONTRADICTIONS = {
    "swapped-stations": Kind(mistakes.swapped_stations, (STATIONS,)),
    "compass-offset": Kind(mistakes.compass_offset, (HEADINGS,)),
    "clockwise-headings": Kind(mistakes.clockwise_headings, (HEADINGS,)),
    "antenna-order": Kind(mistakes.antenna_order, (ARRAY,)),
    "chain-phases": Kind(mistakes.chain_phases, (ARRAY,)),
    "missing-heights": Kind(mistakes.missing_heights, (HEIGHTS,)),
    "late-clock": Kind(timing.late_clock, (SYNCHRONISED,)),
    "drifting-clock": Kind(timing.drifting_clock, (SYNCHRONISED,)),
    "packet-offsets": Kind(timing.packet_offsets, (STEADY,)),
}
KINDS = DISTURBANCES | CONTRADICTIONS
MIXES = {"disturbances": (DISTURBANCES, 2), "contradictions": (CONTRADICTIONS, 1)}  # what to draw from, and the most
FAULTS = (*MIXES, *KINDS)
