"""Other readings of a recording's headings and of the mobile's array.

Each search starts from positions that were found without that array. Where one station alone cannot give them, only
the start is known, from `initial_position`.
"""

import itertools
import math
from collections.abc import Iterator
from dataclasses import dataclass, replace

import numpy as np

from .reading_fit import costs, fitted
from .readings import (
    AZIMUTHS,
    BIAS,
    LARGE_TURN,
    LARGEST_BIAS,
    TURN,
    Reading,
    array_responses,
    in_mobile_frame,
    lines_of_sight,
)
from .suspects import CHOICE, NUMBER, Suspect, listed

MOST_ENUMERATED = 5  # antennas whose orders are all scored
FITTED_ORDERS = 4  # of the best scored
LEAST_PHASE = math.radians(8)  # RMS over the chains
QUARTER = math.pi / 2


@dataclass(frozen=True)
class _Placed:
    """Values [N, D] with positions that owe nothing to the mobile's array, and the steps [N] where they are known."""

    values: np.ndarray
    is_known: np.ndarray


def array_suspects(given: Reading, has_all_antennas: bool) -> Iterator[Suspect]:
    """Orders are tried only if the sightings have all of the recording's antennas."""
    if not given.uses_array:
        return
    placed = _placed(given)
    yield from _headings(given, placed)
    yield from _mirrors(given)
    if has_all_antennas:
        yield from _orders(given, placed)
    if not given.settings.calibrate:
        yield from _phases(given, placed)


def with_likely_phases(given: Reading) -> Reading:
    """The reading with phases from which a fit can find those of the receive chains, however large they are."""
    return given.having(given.phases, _likely_phases(given, _placed(given)))


def _placed(given: Reading) -> _Placed:
    deaf = fitted(replace(given, uses_array=False, shared=()))
    kinds = int(deaf.uses_lengths) + int(deaf.uses_departures)
    is_fixed = kinds * given.sightings.heard.sum(1) >= deaf.own.shape[1]
    if is_fixed.any():
        return _Placed(deaf.values, is_fixed & np.isfinite(given.yaws))
    values = deaf.values.copy()
    if given.start is not None:
        values[0, :2] = given.start
        is_fixed[0] = np.isfinite(given.yaws[0])
    return _Placed(values, is_fixed)


def _headings(given: Reading, placed: _Placed) -> Iterator[Suspect]:
    known = given.yaws[np.isfinite(given.yaws)]
    if not len(known):
        return
    are_large = np.abs(known).max() > 2 * math.pi
    for in_degrees, is_clockwise in itertools.product((False, True), repeat=2):
        angles = np.radians(given.sightings.angles) if in_degrees else given.sightings.angles
        sightings = replace(given.sightings, angles=angles)
        reading = replace(given, sightings=sightings, yaws=-angles[:, 0] if is_clockwise else angles[:, 0])
        if in_degrees and not are_large:  # so small an angle hardly changes, and with a turn would pass for any other
            suspect = _heading(fitted(reading), in_degrees, is_clockwise, 0.0, 0.0)
            yield replace(suspect, penalty=suspect.penalty + 2 * NUMBER)
            continue
        turn = _likely_turn(reading, placed)
        quarters = QUARTER * round(turn / QUARTER)
        usual = (0.0, QUARTER) if is_clockwise else (0.0,)  # too common to leave to a search from a rough start
        for own in sorted({quarters % math.tau, *usual}):
            if in_degrees or is_clockwise or own:
                yield _heading(fitted(reading.having(TURN, own)), in_degrees, is_clockwise, own, CHOICE)
        if abs(turn - quarters) > LARGEST_BIAS / 2:
            free = fitted(reading.having(TURN, turn).freeing(reading.change(TURN, LARGE_TURN)))
            row = np.isfinite(free.yaws).argmax()
            turn = free.values[row, TURN] + free.values[row, BIAS].clip(-LARGEST_BIAS, LARGEST_BIAS)
            if abs(math.remainder(turn, QUARTER)) > LARGEST_BIAS / 2:
                yield _heading(free, in_degrees, is_clockwise, turn, 2 * NUMBER)


def _heading(reading: Reading, in_degrees: bool, is_clockwise: bool, turn: float, price: float) -> Suspect:
    """`price` is the penalty for a turn."""
    degrees = 180 - (180 - round(math.degrees(turn))) % 360
    differences = {}
    if in_degrees:
        differences["--degrees"] = "are in degrees"
    if is_clockwise:
        differences["--clockwise"] = "run clockwise"
    if degrees:
        differences[f"--heading-offset {degrees}"] = f"have their zero at {degrees}° from +x"
    is_compass = is_clockwise and degrees == 90
    penalty = CHOICE if is_compass else CHOICE * is_clockwise + price * bool(degrees)
    finding = f"the headings in orientations {' and '.join(differences.values())}"
    return Suspect(reading, penalty, finding, " ".join(differences))


def _likely_turn(reading: Reading, placed: _Placed) -> float:
    """Radians to add to the yaws."""
    turns = np.radians(np.arange(0, 360, 5))
    values = placed.values[:, None].repeat(len(turns), 1)
    values[..., TURN] = turns
    return float(turns[costs(reading, values, widening=4.0)[placed.is_known].sum((0, 2)).argmin()])


def _mirrors(given: Reading) -> Iterator[Suspect]:
    """Both axes at once would be a half turn, which `_headings` tries."""
    for axis, signs, mirror_azimuth in (("x", (-1, 1, 1), AZIMUTHS // 2), ("y", (1, -1, 1), 0)):
        patterns = None if given.patterns is None else given.patterns[mirror_azimuth - np.arange(AZIMUTHS)]
        reading = fitted(replace(given, antennas=given.antennas * signs, patterns=patterns))
        yield Suspect(
            reading, 1.5 * CHOICE, f"the array in antenna_positions is mirrored in {axis}", f"--mirror {axis}"
        )


def _orders(given: Reading, placed: _Placed) -> Iterator[Suspect]:
    count = len(given.antennas)
    scorer = _OrderScorer.of(given, placed)
    if count <= MOST_ENUMERATED:
        orders = np.array(list(itertools.permutations(range(count))))
    else:
        orders = np.unique([scorer.climb(start) for start in (np.arange(count), scorer.assigned())], axis=0)
    for order in orders[np.argsort(-scorer.scores(orders))[:FITTED_ORDERS]]:
        if (order == np.arange(count)).all():
            continue
        patterns = None if given.patterns is None else given.patterns[:, order]
        reading = fitted(replace(given, antennas=given.antennas[order], patterns=patterns))
        finding = f"the antennas of z are rows {listed(order)} of antenna_positions"
        yield Suspect(reading, 2.5 * CHOICE, finding, f"--antenna-order {listed(order)}")


def _expected(given: Reading, placed: _Placed) -> tuple[np.ndarray, np.ndarray]:
    """[S, A] the amplitudes of the S first paths whose position is known, and the array's responses to their LOS."""
    values = placed.values[:, None]
    _, directions = lines_of_sight(given, values)
    responses = array_responses(given, in_mobile_frame(given, values, directions))[:, 0]
    chosen = given.sightings.heard & placed.is_known[:, None]
    return given.sightings.arrivals[chosen], responses[chosen]


@dataclass(frozen=True)
class _OrderScorer:
    """Scores orders without a fit: the share of the power in the strongest beam, plus that in the beam to the station.

    Attributes:
        samples, beams: [T, A] amplitudes of first paths, and [G, A] responses all round.
        amplitudes, responses: [S, A] as from `_expected`.
    """

    samples: np.ndarray
    beams: np.ndarray
    amplitudes: np.ndarray
    responses: np.ndarray

    @staticmethod
    def of(given: Reading, placed: _Placed) -> "_OrderScorer":
        samples = given.sightings.arrivals[given.sightings.heard]
        azimuths, elevations = np.meshgrid(np.radians(np.arange(0, 360, 8)), np.radians([-30, 0, 30]))
        level = np.cos(elevations)
        directions = np.stack([level * np.cos(azimuths), level * np.sin(azimuths), np.sin(elevations)], -1)
        beams = array_responses(given, directions.reshape(-1, 3))
        return _OrderScorer(samples[:: math.ceil(len(samples) / 16)], beams, *_expected(given, placed))

    def scores(self, orders: np.ndarray) -> np.ndarray:
        """[O] of orders [O, A]."""
        channels = np.argsort(orders, 1)  # of z, for each row of antenna_positions
        all_round = np.abs(self.samples[:, channels] @ self.beams.conj().T).max(2) ** 2
        towards = np.abs((self.amplitudes[:, channels] * self.responses.conj()[:, None]).sum(2)) ** 2
        return all_round.mean(0) + towards.sum(0) / max(1, len(towards))

    def assigned(self) -> np.ndarray:
        """[A] the best of A linear assignments. Each takes another element for the first channel, the phases' zero."""
        from scipy.optimize import linear_sum_assignment

        measured = self.amplitudes * self.amplitudes[:, :1].conj()
        orders = []
        for reference in self.responses.T:
            expected = self.responses * reference.conj()[:, None]
            orders.append(linear_sum_assignment((measured.T @ expected.conj()).real, maximize=True)[1])
        return orders[self.scores(np.array(orders)).argmax()]

    def climb(self, order: np.ndarray) -> np.ndarray:
        """[A] after swapping the best pair for as long as that helps."""
        swaps = np.tile(np.arange(len(order)), (math.comb(len(order), 2) + 1, 1))  # the first row swaps nothing
        for swap, (one, other) in zip(swaps[1:], itertools.combinations(range(len(order)), 2), strict=True):
            swap[[one, other]] = other, one
        for _ in range(len(order)):
            best = self.scores(order[swaps]).argmax()
            if not best:
                break
            order = order[swaps[best]]
        return order


def _likely_phases(given: Reading, placed: _Placed) -> np.ndarray:
    """[A] radians: those of the principal component of the amplitudes over their responses."""
    amplitudes, responses = _expected(given, placed)
    ratios = amplitudes * responses.conj()
    _, vectors = np.linalg.eigh(ratios.T @ ratios.conj())
    return np.angle(vectors[:, -1] * vectors[0, -1].conj())


def _phases(given: Reading, placed: _Placed) -> Iterator[Suspect]:
    start = given.having(given.phases, _likely_phases(given, placed))
    reading = fitted(start.with_free_phases(), rounds=2)
    phasors = np.exp(1j * reading.values[0, reading.phases])
    phases = np.angle(phasors * phasors[given.sightings.live].sum().conj()) * given.sightings.live
    if phases.std() > LEAST_PHASE:
        degrees = listed(np.degrees(phases).round().astype(int))
        finding = f"the receive chains of antennas {listed(given.sightings.antennas)} add phases of {degrees} degrees"
        yield Suspect(reading, 2.5 * NUMBER, finding, "--calibrate")
