"""Finds the positions, and the other open numbers of a reading, that fit the first paths best.

Any first path may be a reflection, so a residual r costs the bounded r² / (s² + r²) of Geman and McClure. The widening
s falls to one during a fit.
"""

import math
from dataclasses import replace

import numpy as np

from .glance import ROUGH_START
from .readings import LIFT, TURN, Reading, array_responses, residuals

EARLY = 2.0  # the cost of a path that is too short, over that of a late one, which a blockage would explain
ANCHORS = 2  # stations about which positions are tried
SEED_WIDENING = 5.0
OWN_WIDENINGS = (4.0, 2.0, 1.0)
SHARED_WIDENINGS = (3.0, 1.5, 1.0, 1.0, 1.0, 1.0)  # one number takes only the first three
DAMPING = 0.02
NUDGE = 2e-3  # of a change, for a finite difference
FREE_RADII = (0.2, 0.45, 0.8, 1.5)  # of the extent, where no length gives the distance
ELEVATIONS = np.radians([-50, -25, 0, 25, 50])  # of a mobile that flies, from a station


def fitted(reading: Reading, rounds: int = 1) -> Reading:
    """The reading with the best `values`. Each round searches for the positions anew, then moves all numbers."""
    for _ in range(rounds):
        reading = replace(reading, values=_located(reading))
        for widening in SHARED_WIDENINGS[: 3 * len(reading.shared)]:
            reading = replace(reading, values=reading.values + _joint_step(reading, widening))
    return reading


def costs(reading: Reading, values: np.ndarray, widening: float = 1.0) -> np.ndarray:
    """[N, P, J] of each station's first path, for values [N, P, D]."""
    total = np.zeros((*values.shape[:2], len(reading.stations)))
    for name, term in residuals(reading, values).items():
        squares = np.einsum("...r,...r->...", term, term)
        total += _importance(name, term) * squares / (widening**2 + squares)
    return total


def start_costs(reading: Reading, values: np.ndarray) -> np.ndarray:
    """[N, P] of values [N, P, D] for missing `initial_position`. Only the recording's first step has any."""
    total = np.zeros(values.shape[:2])
    if reading.start is not None:
        squares = ((values[0, :, :2] - reading.start) ** 2).sum(1) / start_tolerance(reading) ** 2
        total[0] = squares / (1 + squares)
    return total


def start_tolerance(reading: Reading) -> float:
    """Metres by which `initial_position` may be off."""
    return max(ROUGH_START, 3 * reading.settings.position_spread)


def spare_measurements(reading: Reading) -> np.ndarray:
    """[N] how many more lengths and bearings each step has than numbers of its own."""
    unknowns = reading.own.any(2).sum(1)
    return (reading.measurements - unknowns).clip(min=0)


def _importance(name: str, term: np.ndarray) -> np.ndarray | float:
    return np.where(term[..., 0] < -1, EARLY, 1.0) if name == "length" else 1.0


def _step_costs(reading: Reading, values: np.ndarray, widening: float) -> np.ndarray:
    """[N, P]. The start only decides between positions that the paths cannot tell apart."""
    return costs(reading, values, widening).sum(2) + 0.1 * start_costs(reading, values)


def _located(reading: Reading) -> np.ndarray:
    """[N, D] the best seed about each of a step's strongest stations is refined, and the best of those is kept."""
    rows = np.arange(len(reading.values))
    starts = []
    for anchors in np.argsort(-reading.sightings.snr, 1).T[:ANCHORS]:
        seeds = _seeds(reading, anchors)
        starts.append(seeds[rows, _step_costs(reading, seeds, SEED_WIDENING).argmin(1)])
    values = np.stack(starts, 1)
    for widening in OWN_WIDENINGS:
        hessian, gradient = _normal_equations(reading, values, reading.own, widening)
        steps = -np.linalg.solve(hessian, gradient[..., None])[..., 0]
        values = values + steps.clip(-1, 1) @ reading.own
    return values[rows, _step_costs(reading, values, 1.0).argmin(1)]


def _seeds(reading: Reading, anchors: np.ndarray) -> np.ndarray:
    """[N, P, D] values on rings about each step's station `anchors` [N], as if its first path were the LOS."""
    sightings = reading.sightings
    rows = np.arange(len(anchors))
    level = reading.site.level
    lengths = np.nan_to_num(sightings.lengths[rows, anchors])[:, None]
    centres = reading.stations[anchors] + np.outer(reading.values[:, LIFT], [0, 0, 1])

    if reading.clock == "synchronised":
        radii = (lengths - reading.values[:, reading.late][rows, anchors, None]) % sightings.reach
    else:
        radii = np.tile(reading.extent * np.array(FREE_RADII), (len(rows), 1))
    if level is None:
        across = (radii[..., None] * np.cos(ELEVATIONS)).reshape(len(rows), -1)
        heights = centres[:, 2:] + (radii[..., None] * np.sin(ELEVATIONS)).reshape(len(rows), -1)
    else:
        across = np.sqrt((radii**2 - (centres[:, 2:] - level) ** 2).clip(min=0.01))
        heights = np.full_like(across, level)

    count = 40 if across.shape[1] == 1 else 16
    azimuths = np.tile(np.arange(count) * (2 * math.pi / count), across.shape[1])
    across = across.repeat(count, 1)
    seeds = reading.values[:, None].repeat(len(azimuths), 1)
    seeds[..., 0] = centres[:, :1] + across * np.cos(azimuths)
    seeds[..., 1] = centres[:, 1:2] + across * np.sin(azimuths)
    seeds[..., 2] = heights.repeat(count, 1)
    if reading.clock == "common":
        seeds[..., reading.late] = (lengths - np.linalg.norm(seeds[..., :3] - centres[:, None], axis=-1))[..., None]
    unmeasured = np.isnan(reading.yaws)
    if reading.uses_array and unmeasured.any():
        yaws = azimuths + math.pi - _bearings(reading, anchors)[:, None]
        seeds[unmeasured, :, TURN] = yaws[unmeasured]
    return seeds


def _bearings(reading: Reading, anchors: np.ndarray) -> np.ndarray:
    """[N] radians in the mobile's frame, of the strongest beam for each step's station `anchors` [N]."""
    azimuths = np.radians(np.arange(0, 360, 5))
    directions = np.stack([np.cos(azimuths), np.sin(azimuths), 0 * azimuths], 1)
    responses = array_responses(reading, directions, reading.values[0, reading.phases])
    amplitudes = reading.sightings.arrivals[np.arange(len(anchors)), anchors]
    return azimuths[np.abs(amplitudes @ responses.conj().T).argmax(1)]


def _normal_equations(
    reading: Reading, values: np.ndarray, changes: np.ndarray, widening: float
) -> tuple[np.ndarray, np.ndarray]:
    """Gauss-Newton's damped JᵀWJ [N, P, V, V] and JᵀWr [N, P, V], at values [N, P, D] along changes [N, V, D]."""
    count, places, columns = values.shape
    size = changes.shape[1]
    nudges = np.concatenate([np.zeros((count, 1, columns)), NUDGE * changes], 1)
    nudged = (values[:, :, None] + nudges[:, None]).reshape(count, -1, columns)
    hessian = np.tile(DAMPING * np.eye(size), (count, places, 1, 1))
    gradient = np.zeros((count, places, size))
    for name, term in residuals(reading, nudged).items():
        term = term.reshape(count, places, size + 1, *term.shape[2:])
        here = term[:, :, :1]
        squares = np.einsum("...r,...r->...", here, here)
        roots = (np.sqrt(_importance(name, here)) * widening / (widening**2 + squares))[..., None]  # of the weights
        slopes = (roots * (term[:, :, 1:] - here) / NUDGE).reshape(count, places, size, -1)
        hessian += slopes @ slopes.swapaxes(2, 3)
        gradient += (slopes @ (roots * here).reshape(count, places, -1, 1))[..., 0]
    return hessian, gradient


def _joint_step(reading: Reading, widening: float) -> np.ndarray:
    """[N, D] one step of all numbers. The steps' own are eliminated first, which leaves their Schur complement."""
    shared = np.stack(reading.shared, 1)
    size = reading.own.shape[1]
    changes = np.concatenate([reading.own, shared], 1)
    hessian, gradient = _normal_equations(reading, reading.values[:, None], changes, widening)
    system = np.concatenate([hessian[:, 0], gradient[:, 0, :, None]], 2)  # [H | g]

    eliminated = np.linalg.solve(system[:, :size, :size], system[:, :size, size:])
    reduced = (system[:, size:, size:] - system[:, size:, :size] @ eliminated).sum(0)
    shared_step = -np.linalg.solve(reduced[:, :-1], reduced[:, -1]).clip(-1, 1)
    own_steps = -(eliminated[..., -1] + eliminated[..., :-1] @ shared_step).clip(-1, 1)
    return (own_steps[:, None] @ reading.own)[:, 0] + shared_step @ shared
