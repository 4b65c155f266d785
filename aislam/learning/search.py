"""Finds the paths that the map leaves unexplained. Gradients alone reach few of them."""

import math
from typing import NamedTuple

import torch
from torch import Tensor

from ..geometry import rays
from ..radio import Radio, array_response, energy, pulse_width, unambiguous_range
from ..spectra import length_grid, matched_filters
from .gauge import NEAR, STRONG
from .window import Window

THRESHOLD = 7.0  # standard deviations of the summed power, over noise alone
SHORT, LONG = 5, 20  # steps summed: for paths that have just appeared, and for weak ones
REACH = 5.0  # pulse widths that the summed poses may lie from the last
MOST_SEEDS = 5
APART = 1.5  # pulse widths between the seeds of one search
SIDELOBE = 0.05  # of the strongest seed's power, below which a peak waits for the next search
SETTLED = 12  # steps after which the track can tell apart the bearings that the array confuses
BESIDE = 2.0  # pulse widths
BEARINGS = 72


class Seed(NamedTuple):
    """A place for a new feature."""

    station: int
    position: Tensor  # [2]
    steps: int  # at the end of the window, that saw it
    snr: float
    variance: float


def find_seeds(window: Window, residual: Tensor, stations: Tensor, radio: Radio) -> list[Seed]:
    """Peaks of Σ_k |hᴴ r_k|² / η over recent poses, on a polar grid about them. Strongest first, for each station."""
    width, reach = pulse_width(radio), unambiguous_range(radio)
    poses = window.poses[-LONG:].mean(1)
    count = int(((poses[:, :2] - poses[-1, :2]).norm(dim=1) < REACH * width).flip(0).cumprod(0).sum())
    count = max(count, min(SHORT, len(poses)))
    poses, noise, heard = poses[-count:], window.noise[-count:].mean(2), window.heard[-count:]
    centre, lengths = poses[-SHORT:, :2].mean(0), length_grid(radio, 0.3)
    aperture = float(radio.antenna_positions.norm(dim=1).max()) / radio.wavelength
    beams = _circle(min(256, max(32, math.ceil(64 * aperture))), lengths)
    bearings = _circle(max(BEARINGS, len(beams)), lengths)
    cells = _cells((lengths[:, None, None] * bearings).flatten(0, 1), poses, centre, reach, len(lengths), len(beams))
    over_f = matched_filters(radio, lengths).to(torch.cfloat)
    over_a = (array_response(radio, beams) / radio.antenna_gains.norm()).conj().T.to(torch.cfloat)

    spans = sorted({min(SHORT, count), count})
    recent = torch.stack([torch.arange(count, device=poses.device) >= count - span for span in spans]).float()
    seeds = []
    for j, station in enumerate(stations):
        table = over_f @ (residual[-count:, j] / noise[:, j, None, None].sqrt()).to(torch.cfloat) @ over_a
        power = (table.real.square() + table.imag.square()).flatten(1).gather(1, cells)
        terms = (recent @ heard[:, j].float()).clamp(min=1)[:, None]
        excess = recent @ power - terms
        scores, turns = (excess / terms.sqrt()).view(len(spans), len(lengths), -1).max(2)
        scores, choices = scores.max(0)
        if int((window.visibility[-1] > 0.5).sum()) >= 3:
            # The LOS paths fix the position. What is left right beside one is more likely the pulse's own error.
            scores[(lengths - (station - centre).norm()).abs() < BESIDE * width] = 0
        least = max(THRESHOLD, SIDELOBE * float(scores.max()))
        for _ in range(MOST_SEEDS):
            ring = int(scores.argmax())
            if scores[ring] <= least:
                break
            choice, length = int(choices[ring]), float(lengths[ring])
            turn = int(turns[choice, ring])
            snr = float(excess[choice, ring * len(bearings) + turn] / terms[choice, 0])
            gap = (lengths - length).abs()
            scores[gap.minimum(reach - gap) < APART * width] = 0
            if len(window.z) < SETTLED and _doubtful(bearings[turn], station - centre, poses[-1, 2], beams, radio):
                continue
            level = snr * float(noise[-spans[choice] :, j].mean() / energy(radio))
            # A path that precedes the LOS has wrapped round, unless it is strong and near enough to be the true LOS.
            lead = float((station - centre).norm()) - length
            if lead > NEAR or (lead > 3 * width and level * length**2 < STRONG * float(window.los[-1, j].mean())):
                length += reach
            variance = level * length**2
            seeds.append(Seed(j, centre + length * bearings[turn], spans[choice], snr, variance))
    return seeds


def _doubtful(bearing: Tensor, to_station: Tensor, heading: Tensor, beams: Tensor, radio: Radio) -> bool:
    """Whether the array responds alike over 60° away. On the wrong side, a feature would drive a young track backwards.

    A path from near the station's own bearing is taken to be on that side.
    """
    local = rays(bearing, bearing.new_zeros(()), heading)[1]
    likeness = (
        array_response(radio, beams).conj() @ array_response(radio, local)
    ).abs() / radio.antenna_gains.norm() ** 2
    return bool(likeness[beams @ local < 0.5].max() ** 2 > 0.7 and bearing @ to_station < 0.85 * to_station.norm())


def _circle(count: int, like: Tensor) -> Tensor:
    angles = torch.arange(count, dtype=like.dtype, device=like.device) * (2 * math.pi / count)
    return torch.stack([angles.cos(), angles.sin()], 1)


def _cells(grid: Tensor, poses: Tensor, centre: Tensor, reach: float, lengths: int, beams: int) -> Tensor:
    """[n, G] where each pose sees each point of the grid, in its table of lengths by beams."""
    x, y = grid.T.float()[:, None] + (centre - poses[:, :2]).T.float()[..., None]
    row = (torch.hypot(x, y) * (lengths / reach)).round_().remainder_(lengths)
    column = ((torch.atan2(y, x) - poses[:, 2:].float()) * (beams / (2 * math.pi))).round_().remainder_(beams)
    return (row * beams + column).long()
