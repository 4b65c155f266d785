"""What to simulate: the built-in corner, and random rooms."""

import itertools
import math
from collections.abc import Callable, Iterator
from dataclasses import dataclass

import numpy as np
from numpy.typing import ArrayLike

from ..radio import SPEED_OF_LIGHT, Radio
from ..scalars import use_python_scalars, whole_number
from .floorplan import FloorPlan, clear
from .limits import MOST_RANDOM_STEPS
from .lines import crossings, distances, segments

ARRAYS = {  # in wavelengths
    "square": np.array([[1, 1], [1, -1], [-1, 1], [-1, -1]]) / 4,
    "triangle": np.array([[2, 0], [-1, 3**0.5], [-1, -(3**0.5)]]) / 8,
    "hexagon": np.array([[math.cos(n * math.pi / 3), math.sin(n * math.pi / 3)] for n in range(6)]) * 0.45,
}
SHORT_WALK = 200  # steps. A walk of so many is soon found by chance.
PATIENCE = 50_000  # steps of all the longer walks that are tried by chance, before a start is prolonged instead
NEAREST_STATION = 1.0  # metres from a random walk
SIGHTED_STEPS = 40  # at the start, in which stations must be in sight
CORNER_CUT = 0.4  # metres by which `follow` leaves its polyline, at the most


@dataclass(frozen=True, kw_only=True)
class Scenario:
    """A floor plan, a walk through it, and the radio that records it.

    Attributes:
        plan, radio: the radio is the nominal one, which the recording reports. It may have antenna patterns, and
            arrays at the stations.
        stations: [J, 2] or [J, 3] metres. Those with no height are at the mobile's level.
        track: [K, 2] metres, or [K, 3] for a mobile that flies.
        interval: seconds between steps.
        snr_db: |h|² over the noise variance, for a LOS of 1 m.
        bounces, bounce_loss_db: the highest order of reflection, and what each costs.
        floor_and_ceiling: metres from the mobile's level down to the floor, and then up to the ceiling. The level of
            a mobile that flies is its first height.
        diffuse: power that the walls scatter, over the power that they reflect.
        blockage: first and last second during which no station has a LOS.
        fading: Swerling 1 amplitudes, drawn anew each step.
        heading_noise: standard deviation of each measured angle, in radians.
        phase_error: standard deviation of the antennas' unreported phases, at both ends, in radians.
        ripple: RMS of the pulse's unreported ripple, in nepers and in radians.
        mobile_height: metres, of a track [K, 2]. The default is zero.
        angles: [K] yaw, or [K, 3] yaw, pitch and roll, in radians. By default the array points along the velocity.
        compass: whether the recording has `orientations`.
        compass_bias: radians added to the measured yaw.
        compass_gap: first and last second during which no angle is measured.
        odometry_noise: standard deviation of the odometry in m/s, or None for a recording without it.
        silence: first and last second during which nothing is heard.
        spared: the stations whose LOS the blockage leaves.
        hidden_until: the second before which a station has no LOS. One number for all, or [J].
        start_error: standard deviation of the initial position along each axis, in metres.
        clock: as in `Settings`. A "common" or "station" clock starts within 100 ns, drifts by up to 100 ppb, and walks
            by 1 ns in a second. A "packet" has a new offset within 100 ns in every snapshot of every station.
        aligned: each response starts 8 to 12 ns before its first path of 10 dB SNR or more, as from a UWB chip, and
            `delay_offsets` says when that is. A station with no such path is not heard.
        ranging_noise: standard deviation of the error in `delay_offsets`, in metres.
    """

    plan: FloorPlan
    radio: Radio
    stations: ArrayLike
    track: ArrayLike
    interval: float = 0.1
    snr_db: float = 42.0
    bounces: int = 2
    bounce_loss_db: float = 3.0
    floor_and_ceiling: tuple[float, ...] = ()
    diffuse: float = 0.0
    blockage: tuple[float, float] | None = None
    fading: bool = False
    heading_noise: float = math.radians(1)
    phase_error: float = 0.0
    ripple: float = 0.0
    mobile_height: float | None = None
    angles: ArrayLike | None = None
    compass: bool = True
    compass_bias: float = 0.0
    compass_gap: tuple[float, float] | None = None
    odometry_noise: float | None = None
    silence: tuple[float, float] | None = None
    spared: tuple[int, ...] = ()
    hidden_until: ArrayLike = 0.0
    start_error: float = 0.5
    clock: str = "synchronised"
    aligned: bool = False
    ranging_noise: float = 0.05

    def __post_init__(self) -> None:
        use_python_scalars(self)


def paper_radio(carrier: float = 7e9, array: str = "square") -> Radio:
    """81 bins of 10 MHz under a root-raised-cosine pulse that is 500 MHz wide at 3 dB."""
    frequencies = 1e7 * np.arange(-40, 41)
    pulse = np.sin(np.pi / 2 * np.interp(np.abs(frequencies), [1e8, 4e8], [1, 0]))
    return Radio(frequencies, carrier, ARRAYS[array] * SPEED_OF_LIGHT / carrier, pulse / np.linalg.norm(pulse))


def follow(waypoints: ArrayLike, steps: int, length: float = math.inf) -> np.ndarray:
    """[K, 2] even steps along the first `length` metres of a polyline, with each corner spread over 11 steps."""
    points = np.asarray(waypoints, float)
    marks = np.concatenate([[0], np.hypot(*np.diff(points, axis=0).T).cumsum()])
    along = np.linspace(0, min(length, marks[-1]), steps)
    strides = np.diff([np.interp(along, marks, points[:, 0]), np.interp(along, marks, points[:, 1])]).T
    windows = np.lib.stride_tricks.sliding_window_view(np.pad(strides, ((5, 5), (0, 0)), "symmetric"), 11, 0)
    return np.concatenate([points[:1], windows.mean(2)]).cumsum(0)


def corner() -> Scenario:
    """One station, two walls, and a screen that hides the station for part of a 19 s walk. The paper's radio."""
    plan = FloorPlan(walls=[(-3, 9, -3, -6), (-3, 9, 15, 9)], screens=[(4.8, 2.5, 7.5, 2.5)])
    track = follow([(-1, 1), (3, -2), (9.5, -2), (11, 5.3)], 190)
    return Scenario(plan=plan, radio=paper_radio(), stations=[(4, 6)], track=track)


def random_room(seed: int, steps: int = 150) -> Scenario:
    """A closed room, 7 to 14 m a side, in which every LOS is blocked for 2 to 6 s, starting between 4 and 7 s.

    Half are L-shaped, half have a floor and a ceiling, and half scatter. They hold up to two obstacles and one to three
    stations, of which one or more see each of the first 40 steps. Array, carrier and speed vary.
    """
    steps = whole_number("steps", steps, 2, MOST_RANDOM_STEPS)
    rng = np.random.default_rng([whole_number("seed", seed, 0), 1])
    for tried in attempts(steps):
        walls = random_walls(rng)
        centres = [spot(rng, walls) for _ in range(rng.integers(3))]
        obstacles = [np.concatenate([c, c + rng.normal(0, 0.7, 2)]) for c in centres]
        plan = FloorPlan(walls=walls, obstacles=obstacles)
        stations = np.array([spot(rng, walls) for _ in range(rng.integers(1, 4))])
        track = wander(rng, plan, tried, 0.1 * tried * rng.uniform(0.6, 1.3))
        if (track := accepted(rng, plan, stations, track, steps, in_sight=np.any)) is not None:
            break
    assert track is not None
    start = rng.uniform(4, 7)
    return Scenario(
        plan=plan,
        radio=paper_radio(rng.choice([3.5e9, 7e9, 28e9]), rng.choice(list(ARRAYS))),
        stations=stations,
        track=track,
        bounces=3,
        bounce_loss_db=rng.uniform(3, 7),
        floor_and_ceiling=tuple(rng.uniform(1, 2, 2)) if rng.random() < 0.5 else (),
        diffuse=rng.uniform(0.05, 0.3) if rng.random() < 0.5 else 0.0,
        blockage=(start, start + rng.uniform(2, 6)),
    )


def random_walls(rng: np.random.Generator) -> np.ndarray:
    """[N, 4] a crooked rectangle or L, 7 to 14 m a side."""
    size = rng.uniform(7, 14, 2)
    a, b = rng.uniform(0.45, 0.7, 2)
    outline = [(1, b), (a, b), (a, 1)] if rng.random() < 0.5 else [(1, 1)]
    corners = np.array([(0, 0), (1, 0), *outline, (0, 1)]) * size
    corners += rng.normal(0, 0.25, corners.shape)
    return np.hstack([corners, np.roll(corners, -1, 0)])


def spot(rng: np.random.Generator, walls: np.ndarray) -> np.ndarray:
    """A point inside, at least 0.8 m from every wall."""
    start, side = walls[:, :2], walls[:, 2:] - walls[:, :2]
    while True:
        point = rng.uniform(start.min(0), start.max(0))
        along = (((point - start) * side).sum(1) / (side * side).sum(1)).clip(0, 1)
        inside = crossings(point, np.array([-1e3, -7e2]), walls)[0].sum() % 2
        if inside and np.linalg.norm(start + along[:, None] * side - point, axis=1).min() > 0.8:
            return point


def wander(rng: np.random.Generator, plan: FloorPlan, steps: int, length: float) -> np.ndarray | None:
    """Legs of 2.5 m or more, with turns of up to 120°, that cross nothing."""
    walls = segments(plan.walls)
    points, covered, last = [spot(rng, walls)], 0.0, np.zeros(2)
    for _ in range(100 + 10 * int(length)):
        goal = spot(rng, walls)
        leg = float(np.linalg.norm(goal - points[-1]))
        if leg > 2.5 and (goal - points[-1]) @ last > -leg / 2 and clear(plan, points[-1], goal):
            last, covered = (goal - points[-1]) / leg, covered + leg
            points.append(goal)
        if covered > length:
            track = follow(points, steps, length)
            return track if clear(plan, track[:-1], track[1:]).all() else None
    return None


def attempts(steps: int) -> Iterator[int]:
    """The steps to wander in each attempt at a scene. The chance that a walk keeps clear of all falls exponentially."""
    if steps <= SHORT_WALK:
        return itertools.repeat(steps)
    return itertools.chain(itertools.repeat(steps, PATIENCE // steps), itertools.repeat(SIGHTED_STEPS))


def accepted(
    rng: np.random.Generator,
    plan: FloorPlan,
    stations: np.ndarray,
    track: np.ndarray | None,
    steps: int,
    in_sight: Callable[..., np.ndarray],
) -> np.ndarray | None:
    """The track, prolonged to so many steps, if it keeps away from the stations [J, 2] and starts in sight of them.

    `in_sight` is `np.any` or `np.all`, for how many of them.
    """
    if track is None or np.linalg.norm(track[:, None] - stations, axis=-1).min() < NEAREST_STATION:
        return None
    if not in_sight(clear(plan, track[:SIGHTED_STEPS, None], stations, direct=True), 1).all():
        return None
    if len(track) == steps:
        return track
    return accepted(rng, plan, stations, _prolonged(rng, plan, stations, track, steps), steps, in_sight)


def _prolonged(
    rng: np.random.Generator, plan: FloorPlan, stations: np.ndarray, track: np.ndarray, steps: int
) -> np.ndarray | None:
    """The track with more legs at its speed, each of which leaves room to cut corners. None if there is no way on."""
    walls = segments(plan.walls)
    solid = np.concatenate([walls, segments(plan.obstacles)])
    strides = np.linalg.norm(np.diff(track, axis=0), axis=1)
    length = strides.mean() * (steps - 1)
    points = list(track)
    covered = strides.sum()
    last = (track[-1] - track[-2]) / strides[-1]
    failures = 0
    while covered <= length:
        goal = spot(rng, walls)
        leg = np.concatenate([points[-1], goal])[None]
        span = float(np.linalg.norm(goal - points[-1]))
        is_cornered = failures > 100  # so it may turn right round
        is_ahead = span > 2.5 and (is_cornered or (goal - points[-1]) @ last > -span / 2)
        room = min(
            distances(stations, leg).min() - NEAREST_STATION,
            distances(solid.reshape(-1, 2), leg).min(),
            distances(goal[None], solid).min(),
        )
        if is_ahead and room > CORNER_CUT and clear(plan, points[-1], goal):
            last = (goal - points[-1]) / span
            covered += span
            points.append(goal)
            failures = 0
        elif (failures := failures + 1) > 1000:
            return None
    track = follow(points, steps, length)
    return track if clear(plan, track[:-1], track[1:]).all() else None
