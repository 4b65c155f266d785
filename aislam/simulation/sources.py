"""What sends the paths of a scenario: each station, its images, and scatterers."""

from dataclasses import dataclass

import numpy as np

from ..heights import all_one, heights_of
from ..model.mirrors import DIRECT
from ..radio import Radio
from .floorplan import Image, clear, images_of
from .lines import segments
from .scenarios import Scenario
from .sensors import Walk

SCATTERERS_PER_METRE = 3


@dataclass(frozen=True)
class Source:
    """What sends one path."""

    position: np.ndarray  # [3] metres
    variance: float  # at 1 m
    seen: np.ndarray  # [K] bool
    excess_length: float = 0.0  # metres
    mirror: tuple[float, float, float] | None = None  # (turn, parity, flip) of an image. A scatterer has none.


def specular(scenario: Scenario, station: np.ndarray, walk: Walk, visible: np.ndarray, most: int) -> list[Source]:
    """The LOS first. Every path with a bounce to spare also comes by way of the floor, and of the ceiling.

    Raises past `most` chains of walls.
    """
    loss = 10 ** (-scenario.bounce_loss_db / 10)
    direct = Image(station[:2], order=0, turn=0.0, seen=visible)
    upright = [direct, *images_of(scenario.plan, station[:2], walk.positions[:, :2], scenario.bounces, most)]

    def source(image: Image, height: float, flat_bounces: int) -> Source:
        mirror = image.turn, (-1.0) ** image.order, (-1.0) ** flat_bounces
        variance = loss ** (image.order + flat_bounces)
        return Source(np.append(image.position, height), variance, image.seen, mirror=mirror)

    sources = [source(image, station[2], 0) for image in upright]
    for index, distance in enumerate(scenario.floor_and_ceiling):
        surface = walk.level + (distance if index else -distance)
        sources += [source(image, 2 * surface - station[2], 1) for image in upright if image.order < scenario.bounces]
    return sources


def check_scatterers(scenario: Scenario, most: int) -> None:
    """Refuses walls so long that a station would have more than `most`."""
    walls = segments(scenario.plan.walls)
    length = np.linalg.norm(walls[:, 2:] - walls[:, :2], axis=1).sum()
    if scenario.diffuse and SCATTERERS_PER_METRE * length > most:
        raise ValueError(
            f"diffuse puts {SCATTERERS_PER_METRE} scatterers on each of {length:,.0f} m of wall, past the limit of"
            f" {most:,} for a station at this many steps"
        )


def scatterers(scenario: Scenario, station: np.ndarray, walk: Walk, rng: np.random.Generator) -> list[Source]:
    """Random points on the walls, at the mobile's level. Each passes on a share of the power on its stretch of wall."""
    sources = []
    for wall in segments(scenario.plan.walls) if scenario.diffuse else ():
        side = wall[2:] - wall[:2]
        for along in rng.random(round(SCATTERERS_PER_METRE * float(np.linalg.norm(side)))):
            point = wall[:2] + along * side
            position = np.append(point, walk.level)
            lead = float(np.linalg.norm(position - station))
            share = min(1, 1 / (np.pi * lead * SCATTERERS_PER_METRE))
            variance = scenario.diffuse * 10 ** (-scenario.bounce_loss_db / 10) * share * rng.exponential()
            seen = clear(scenario.plan, station[:2], point) & clear(scenario.plan, walk.positions[:, :2], point)
            sources.append(Source(position, variance, seen, lead))
    return sources


def feature_truth(features: list[list[Source]], walk: Walk, radio: Radio) -> dict[str, np.ndarray]:
    """The fields of a `Recording` that describe each station's images, with heights as `Features` counts them."""
    count = max(map(len, features))
    table = np.zeros((len(features), count, 5))
    mirrors = np.tile(DIRECT, (len(features), count, 1))
    seen = np.zeros((len(walk.times), len(features), count), bool)
    signed = walk.reported_angles.ndim == 2 or _has_upright_array(radio)
    for j, own in enumerate(features):
        for n, source in enumerate(own):
            x, y, z = source.position
            height = z if walk.flies else z - walk.level
            table[j, n] = x, y, height if signed else abs(height), source.excess_length, source.variance
            mirrors[j, n] = source.mirror
            seen[:, j, n] = source.seen
    truth = {"true_features": table, "true_features_visible": seen}
    return truth if radio.station_antenna_positions is None else truth | {"true_feature_mirrors": mirrors}


def _has_upright_array(radio: Radio) -> bool:
    """Whether any array, at either end, can tell above from below."""
    arrays = [radio.antenna_positions]
    if (at_stations := radio.station_antenna_positions) is not None:
        arrays += at_stations.reshape(-1, *at_stations.shape[-2:]).unbind()
    return not all(all_one(heights_of(array.numpy())) for array in arrays)
