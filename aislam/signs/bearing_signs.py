"""Signs that an array is not laid out as the recording says. Each is a sentence, or None.

They compare the phases of the first path across an array with the bearing between the station and the start.
"""

from dataclasses import dataclass

import numpy as np
import torch
from torch import Tensor

from ..axes import phasor
from ..heights import Site
from ..model.geometry import on_array
from ..radio import Radio, beamform
from ..spectra import power
from .delay_signs import STARTING_STEPS
from .glance import ROUGH_START, Glance, Sight, direct_paths

MIRRORS = {"": (1, 1, 1), "x": (-1, 1, 1), "y": (1, -1, 1), "xy": (-1, -1, 1)}
GOOD_FIT = 0.8  # share of a path's power that a beam towards it gathers
POOR_FIT = 0.3


@dataclass(frozen=True)
class _Sightings:
    """S first paths that may be lines of sight, each with the directions that P places about the start would give it.

    Attributes:
        stations: [S] which of the recording's they come from.
        amplitudes: [S, A, B], where the noise has unit variance.
        arrivals: [S, P, 3] in the mobile's frame, or NaN if no angle was measured.
        departures: [S, P, 3].
    """

    stations: Tensor
    amplitudes: Tensor
    arrivals: Tensor
    departures: Tensor

    @property
    def energies(self) -> Tensor:
        """[S] of the paths, less that of the noise."""
        return (power(self.amplitudes) - 1).sum((1, 2))


def bearing_sign(glance: Glance, site: Site, start: Sight, clock: str) -> str | None:
    """Of the stations' arrays, or else of the mobile's. A path that leaves the wrong way tells nothing on arrival."""
    sightings = _sightings(glance, site, start, clock)
    return _turned(sightings, glance.radio) or _mirrored(sightings, glance.radio)


def _sightings(glance: Glance, site: Site, start: Sight, clock: str) -> _Sightings:
    lengths = (glance.first if clock == "synchronised" else glance.leading)[:STARTING_STEPS]
    ranges = start.ranges[:STARTING_STEPS]
    may_be_direct = np.isfinite(lengths) & (ranges > ROUGH_START) & ~glance.starts_blocked
    if glance.recording.true_visible is not None:
        may_be_direct &= glance.rows_of(glance.recording.true_visible)[:STARTING_STEPS]
    if clock == "synchronised":  # with a free clock, no range confirms that a path is direct
        may_be_direct &= np.abs(lengths - ranges) < ROUGH_START
    rows, stations = torch.from_numpy(may_be_direct).nonzero().T
    amplitudes = torch.stack([glance.amplitudes(row, own) for row, own in enumerate(lengths)])

    x, y = np.meshgrid(np.linspace(-1, 1, 9), np.linspace(-1, 1, 9))  # metres of error in the position
    places = start.positions[:, None] + np.column_stack([x.ravel(), y.ravel(), np.zeros(x.size)])
    arrivals = direct_paths(glance, site, places).arrival[rows, :, stations]
    outwards = torch.from_numpy(places)[rows] - torch.tensor(site.stations[glance.stations])[stations, None]
    departures = outwards / outwards.norm(dim=-1, keepdim=True)
    return _Sightings(torch.from_numpy(glance.stations)[stations], amplitudes[rows, stations], arrivals, departures)


def _mirrored(sightings: _Sightings, radio: Radio) -> str | None:
    """Tries the mobile's array as given and as mirrored, which mirrors its patterns too."""
    is_oriented = sightings.arrivals.isfinite().all((1, 2))
    if len(radio.antenna_positions) == 1 or not is_oriented.any():
        return None
    samples = sightings.amplitudes[is_oriented].mT[:, None]  # [S, 1, B, A]
    fits = {}
    for axes, signs in MIRRORS.items():
        arrivals = on_array(sightings.arrivals[is_oriented] * torch.tensor(signs), radio)
        beams = (power(beamform(radio, arrivals[:, :, None], samples)) - 1).sum(2)  # [S, P]
        fits[axes] = float(beams.amax(1).sum() / sightings.energies[is_oriented].sum())
    best = max(fits, key=fits.__getitem__)
    if fits[best] < GOOD_FIT or fits[""] > 0.75 * fits[best]:
        return None
    return (
        "the first path's bearing fits a mirrored array far better;"
        f" unless the start is blocked, check antenna_positions, or use --mirror {best}"
    )


def _turned(sightings: _Sightings, radio: Radio) -> str | None:
    """Steers each station's array at the start. One station among several may well be blocked."""
    if radio.station_antenna_positions is None:
        return None
    arrays = radio.station_antenna_positions[sightings.stations] / radio.wavelength  # [S, B, d]
    responses = phasor(sightings.departures[..., : arrays.shape[2]] @ arrays.mT) / arrays.shape[1] ** 0.5  # [S, P, B]
    beams = (power(responses.conj() @ sightings.amplitudes.mT) - 1).sum(2).amax(1)  # [S]
    sighted = sightings.stations.unique().tolist()
    astray = []
    for station in sighted:
        own = sightings.stations == station
        if beams[own].sum() < POOR_FIT * sightings.energies[own].sum():
            astray.append(station)
    if 2 * len(astray) <= len(sighted):
        return None
    return (
        f"the first path does not leave station {', '.join(map(str, astray))} towards initial_position. Unless the"
        " start is blocked or wrong, check station_antenna_positions: they go along the world's axes, in the order of"
        " z's axis B, whose phases must be calibrated"
    )
