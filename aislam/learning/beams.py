"""A station's array, steered along many departures at once."""

import math

import torch
from torch import Tensor
from torch.nn.functional import pad

from ..model.geometry import on_station
from ..radio import Radio, station_axis_of

PHASE_ERROR = 0.25  # radians at the array's edge, by which a departure may be off its beam
MOST_BEAMS = 1 << 22  # of the grid. Past it, the beams lie further apart.


def station_response(radio: Radio, j: int, departures: Tensor | None) -> Tensor:
    """[..., B] of unit norm: that of station j's array to departures [..., 3]."""
    directions = on_station(departures, radio)
    assert directions is not None and radio.station_antenna_positions is not None
    axis = station_axis_of(radio, directions, radio.station_antenna_positions[j])
    assert axis.gains is not None
    return axis.factor(directions.dtype) / float(axis.gains.norm())


def steered(radio: Radio, j: int, samples: Tensor, cells: Tensor, departures: Tensor) -> Tensor:
    """[n, ..., A] bᴴx, for the responses b to departures [n, ..., 3] and the cells [n, ...] of samples x [n, T, M].

    Departures far outnumber the beams that an array can tell apart, so each beam is formed once and then looked up.
    The phase that all A antennas share is arbitrary.
    """
    beam, directions = _on_grid(radio, j, departures)
    cell, taken = _distinct(cells, samples.shape[1])
    steering = station_response(radio, j, directions).conj()  # [U, B]
    samples = samples[:, taken].unflatten(-1, radio.snapshot_shape[1:])  # [n, T', A, B]
    rows = (beam * len(taken) + cell).flatten(1)
    antennas = samples.shape[2]
    found = [
        (steering @ own.flatten(0, 1).T).view(-1, antennas).index_select(0, row)
        for own, row in zip(samples, rows, strict=True)
    ]
    return torch.stack(found).view(*beam.shape, antennas)


def _on_grid(radio: Radio, j: int, departures: Tensor) -> tuple[Tensor, Tensor]:
    """The beam [...] of each departure [..., 3], and the directions [U, 3] of the beams that are taken.

    The grid is even along the array's principal axes, so that of a linear array is a line.
    """
    assert radio.station_antenna_positions is not None
    positions = radio.station_antenna_positions[j].double() / radio.wavelength
    centred = pad(positions - positions.mean(0), (0, 3 - positions.shape[1]))
    axes = torch.linalg.eigh(centred.T @ centred).eigenvectors  # [3, 3], in columns
    halves = (centred @ axes).abs().amax(0) * (math.pi / PHASE_ERROR)  # how many beams lie either side of broadside
    halves = (halves * min(1.0, MOST_BEAMS / float((2 * halves + 1).prod())) ** (1 / 3)).round()
    counts = 2 * halves + 1
    strides = torch.stack([counts[1] * counts[2], counts[2], torch.ones_like(counts[2])])

    places = ((axes * halves).T.to(departures) @ departures.flatten(0, -2).T).round_()  # [3, all]
    index = (strides.to(departures) @ places + float(halves @ strides)).long().view(departures.shape[:-1])
    beam, taken = _distinct(index, int(counts.prod()))
    components = (taken[:, None] // strides % counts - halves) / halves.clamp(min=1)
    return beam, (components @ axes.T).to(departures)


def _distinct(index: Tensor, size: int) -> tuple[Tensor, Tensor]:
    """For indices [...] below a size: the place [...] of each among the distinct ones, and those in order."""
    is_taken = torch.bincount(index.flatten(), minlength=size) > 0
    return (is_taken.cumsum(0) - 1).take(index), is_taken.nonzero()[:, 0]
