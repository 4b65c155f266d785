"""Random scenes like real deployments: stations under a ceiling, tags, a drone, a street, and kinds of hardware."""

import dataclasses

import numpy as np
import torch

from ..radio import SPEED_OF_LIGHT, Radio, changed
from ..scalars import whole_number
from .floorplan import FloorPlan
from .limits import MOST_RANDOM_STEPS
from .scenarios import ARRAYS, Scenario, accepted, attempts, random_walls, spot, wander

KINDS = ("ceiling", "tags", "drone", "street", "sounder", "uwb", "wifi", "uplink")
FREE_CLOCKS = {"wifi": "packet", "uplink": "common"}  # the other kinds are synchronised
INTERVAL = 0.1  # seconds

# Antenna positions in wavelengths
TETRAHEDRON = np.array([[1, 1, 1], [1, -1, -1], [-1, 1, -1], [-1, -1, 1]]) / 32**0.5
RING = 0.65 * np.array([[np.cos(angle), np.sin(angle)] for angle in np.arange(8) * np.pi / 4])
PANEL = np.array([[0, y, z] for y in (-0.75, -0.25, 0.25, 0.75) for z in (-0.25, 0.25)])  # upright, facing +x


def random_deployment(kind: str, seed: int, steps: int = 150) -> Scenario:
    """A random scene, 0.1 s a step, in which the LOS is blocked for 2 to 3.5 s, starting between 7 and 10 s.

    Args:
        kind: one of these.
            "ceiling": two stations under the ceiling of a room, and a 2×2 array at 0.8 to 1.5 m. 500 MHz at 7 GHz.
            "tags": four stations at any height, one of which the blockage spares, and one antenna with no compass.
            "drone": two stations, and a tetrahedron that climbs, turns and tilts through a hall.
            "street": one station on a 12 to 22 m mast, and a ring of eight on a car at 6 to 10 m/s. 640 bins over
                160 MHz at 3.5 GHz.
            "sounder": one station with a 2×2 array, and a square of four outward patches. 500 MHz at 5.6 GHz.
            "uwb": four anchors, one of which the blockage spares, and a tag with one antenna and no compass. Its
                responses are aligned to their first path. 500 MHz at 6.5 GHz.
            "wifi": three access points, and a 2×2 array with a new clock offset in every packet. 160 MHz at 5.25 GHz,
                less the bins at the edges and the centre.
            "uplink": two stations in a hall, each with an upright 4×2 panel, and one antenna with no compass and
                one drifting clock. 100 MHz at 3.5 GHz.
        seed: of the scene.
        steps: K.
    """
    if kind not in KINDS:
        raise ValueError(f"kind must be one of {', '.join(KINDS)}, not {kind!r}")
    steps = whole_number("steps", steps, 2, MOST_RANDOM_STEPS)
    rng = np.random.default_rng([whole_number("seed", seed, 0), 2 + KINDS.index(kind)])
    builders = _ceiling, _tags, _drone, _street, _sounder, _uwb, _wifi, _uplink
    scenario = dict(zip(KINDS, builders, strict=True))[kind](rng, steps)
    start = rng.uniform(7, 10)
    blockage = start, start + rng.uniform(2, 3.5)
    return dataclasses.replace(scenario, blockage=blockage, interval=INTERVAL, clock=clock_of(kind))


def clock_of(kind: str) -> str:
    """The clock that a built-in scenario of this name has."""
    return FREE_CLOCKS.get(kind, "synchronised")


def _radio(bins: int, band: float, carrier: float, array: np.ndarray) -> Radio:
    frequencies = (np.arange(bins) - (bins - 1) / 2) * band / bins
    return Radio(frequencies, carrier, array * SPEED_OF_LIGHT / carrier)


def _room(
    rng: np.random.Generator, steps: int, radio: Radio, heights: np.ndarray, level: float, top: float, scale: float = 1
) -> Scenario:
    """Stations at these heights, 4 m apart or more, and a walk at about 1 m/s at this level, under `top`.

    The room is `scale` times 7 to 14 m a side.
    """
    for tried in attempts(steps):
        walls = scale * random_walls(rng)
        plan = FloorPlan(walls=walls)
        stations = np.array([spot(rng, walls) for _ in heights])
        gaps = np.linalg.norm(stations[:, None] - stations, axis=-1) + np.diag(np.full(len(stations), np.inf))
        track = wander(rng, plan, tried, INTERVAL * tried * rng.uniform(0.8, 1.2))
        if gaps.min() >= 4 and (track := accepted(rng, plan, stations, track, steps, in_sight=np.all)) is not None:
            break
    assert track is not None
    return Scenario(
        plan=plan,
        radio=radio,
        stations=np.column_stack([stations, heights]),
        track=track,
        mobile_height=level,
        snr_db=44.0,
        bounces=3,
        bounce_loss_db=rng.uniform(5, 9),
        floor_and_ceiling=(level, top - level),
        start_error=0.3,
    )


def _ceiling(rng: np.random.Generator, steps: int) -> Scenario:
    top = rng.uniform(2.8, 3.6)
    radio = _radio(128, 5e8, 7e9, ARRAYS["square"])
    return _room(rng, steps, radio, top - rng.uniform(0.2, 0.6, 2), rng.uniform(0.8, 1.5), top)


def _tags(rng: np.random.Generator, steps: int) -> Scenario:
    top = rng.uniform(2.8, 3.6)
    radio = _radio(128, 5e8, 6.5e9, np.zeros((1, 2)))
    room = _room(rng, steps, radio, rng.uniform(0.5, top - 0.2, 4), rng.uniform(0.8, 1.5), top)
    return dataclasses.replace(room, compass=False, spared=(0,))


def _drone(rng: np.random.Generator, steps: int) -> Scenario:
    top = rng.uniform(4.5, 5.5)
    times = INTERVAL * np.arange(steps)

    def swing(amplitude: float) -> np.ndarray:
        return amplitude * np.sin(rng.uniform(0.5, 1.2) * times + rng.uniform(0, 2 * np.pi))

    heights = top / 2 + swing(1.0)
    station_heights = np.array([top - rng.uniform(0.2, 0.6), rng.uniform(1, 2.5)])
    room = _room(rng, steps, _radio(160, 5e8, 6.5e9, TETRAHEDRON), station_heights, heights[0], top)
    angles = np.column_stack([rng.uniform(-np.pi, np.pi) + swing(1.5), swing(0.2), swing(0.25)])
    return dataclasses.replace(room, track=np.column_stack([room.track, heights]), mobile_height=None, angles=angles)


def _street(rng: np.random.Generator, steps: int) -> Scenario:
    """A car that weaves away from the mast along a street of crooked house fronts, with a cross street at each end."""
    speed = rng.uniform(6, 10)
    along = rng.uniform(25, 40) + speed * INTERVAL * np.arange(steps)
    half_width = rng.uniform(12, 25)
    across = 0.4 * half_width * np.sin(along / rng.uniform(20, 35) + rng.uniform(0, 2 * np.pi))
    back = -rng.uniform(15, 40)
    front = along[-1] + rng.uniform(20, 50)
    ends = np.linspace(back, front, 5)
    walls = []
    for side in (-half_width, half_width):
        walls += [(start, side, end, side) for start, end in zip(ends[:-1], ends[1:] - 4, strict=True)]
    walls += [(x, -2 * half_width, x, 2 * half_width) for x in (back - 10, front + 10)]
    level = 1.6
    return Scenario(
        plan=FloorPlan(walls=np.array(walls) + rng.normal(0, 1, (len(walls), 4))),
        radio=_radio(640, 1.6e8, 3.5e9, RING),
        stations=[(0, half_width * rng.uniform(-0.6, 0.6), rng.uniform(12, 22))],
        track=np.column_stack([along, across]),
        mobile_height=level,
        snr_db=66.0,
        bounce_loss_db=rng.uniform(5, 9),
        floor_and_ceiling=(level,),
        start_error=1.5,
    )


def _with_station_arrays(scenario: Scenario, array: np.ndarray, yaws: np.ndarray) -> Scenario:
    """Gives each station this array [B, d], in wavelengths, turned by its yaw [J]."""
    turned = np.exp(1j * yaws)[:, None] * (array[:, 0] + 1j * array[:, 1])
    arrays = np.tile(array, (len(yaws), 1, 1))
    arrays[..., 0] = turned.real
    arrays[..., 1] = turned.imag
    positions = torch.from_numpy(arrays * scenario.radio.wavelength)
    return dataclasses.replace(scenario, radio=changed(scenario.radio, station_antenna_positions=positions))


def _outward_patches(array: np.ndarray) -> np.ndarray:
    """[A, 72] gains of elements that face outwards: -min(12 (φ / 90°)², 20) dB at φ off their axis."""
    azimuths = np.radians(np.arange(0, 360, 5))
    facing = np.arctan2(array[:, 1], array[:, 0])
    off_axis = np.angle(np.exp(1j * (azimuths - facing[:, None])))
    loss_db = np.minimum(12 * (off_axis / np.radians(90)) ** 2, 20)
    return np.asarray(10 ** (-loss_db / 20))


def _sounder(rng: np.random.Generator, steps: int) -> Scenario:
    top = rng.uniform(2.8, 3.6)
    array = ARRAYS["square"]
    radio = changed(_radio(128, 5e8, 5.6e9, array), antenna_patterns=torch.from_numpy(_outward_patches(array)))
    room = _room(rng, steps, radio, rng.uniform(1.8, 2.5, 1), rng.uniform(0.8, 1.5), top)
    room = _with_station_arrays(room, array, rng.uniform(-np.pi, np.pi, 1))
    return dataclasses.replace(room, snr_db=50.0)


def _uwb(rng: np.random.Generator, steps: int) -> Scenario:
    return dataclasses.replace(_tags(rng, steps), aligned=True)


def _wifi(rng: np.random.Generator, steps: int) -> Scenario:
    top = rng.uniform(2.8, 3.6)
    carrier = 5.25e9
    bins = np.concatenate([np.arange(-62, 0), np.arange(1, 63)])  # of 128
    radio = Radio(1.25e6 * bins, carrier, ARRAYS["square"] * SPEED_OF_LIGHT / carrier)
    return _room(rng, steps, radio, top - rng.uniform(0.2, 0.6, 3), rng.uniform(0.8, 1.5), top)


def _uplink(rng: np.random.Generator, steps: int) -> Scenario:
    """Each panel faces the middle of the walk."""
    top = rng.uniform(6, 8)
    radio = _radio(96, 1e8, 3.5e9, np.zeros((1, 2)))
    hall = _room(rng, steps, radio, top - rng.uniform(1, 2.5, 2), rng.uniform(0.8, 1.5), top, scale=3)
    towards = np.mean(np.asarray(hall.track), 0) - np.asarray(hall.stations)[:, :2]
    hall = _with_station_arrays(hall, PANEL, np.arctan2(towards[:, 1], towards[:, 0]))
    return dataclasses.replace(hall, compass=False, snr_db=54.0)
