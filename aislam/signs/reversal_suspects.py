"""Readings that turn a recording's delays round: the opposite sign of phase, and bins that run downwards.

Both put the echoes before the first path. Only the opposite sign also turns each bearing by half a turn.
"""

from collections.abc import Iterator
from dataclasses import replace

import torch

from .first_paths import sightings_of
from .glance import Glance
from .reading_fit import fitted
from .readings import Reading, as_given
from .suspects import CHOICE, Suspect


def reversal_suspects(given: Reading, glance: Glance) -> Iterator[Suspect]:
    """Each takes the first paths anew."""
    recording = glance.recording
    gains = {
        name: own.conj() for name in ("spectrum", "antenna_patterns") if (own := getattr(recording, name)) is not None
    }
    conjugated = Glance.at(replace(recording, **gains), glance.steps, glance.stations, torch.conj_physical)
    descending = Glance.at(recording, glance.steps, glance.stations, lambda z: z.flip(1))
    for other, penalty, finding, flags in (
        (conjugated, CHOICE, "z has the opposite sign of phase, or its two parts swapped", "--conjugate"),
        (descending, 2 * CHOICE, "z's bins run from the highest frequency down", "--bin-order descending"),
    ):
        if (sightings := sightings_of(other)) is not None:
            reading = fitted(as_given(sightings, other.radio, given.site, given.settings))
            yield Suspect(reading, penalty, finding, flags)
