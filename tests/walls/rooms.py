"""Rooms to find, the echoes that a perfect learner would hear in them, and a score."""

import dataclasses

import numpy as np

from aislam.simulation import FloorPlan, Scenario, simulate
from aislam.simulation.floorplan import images_of
from aislam.simulation.scenarios import follow, paper_radio
from aislam.walls.echoes import Echoes

PLACES = 32


def outline(*corners):
    """[N, 4] the walls of a polygon."""
    return np.hstack([corners, np.roll(corners, -1, 0)]).astype(float)


CROOKED = outline((0, 0), (8.2, 0.3), (7.9, 6.2), (-0.2, 5.9))
ELL = outline((0, 0), (12, 0.2), (12.1, 5), (6.8, 5.1), (7, 10), (0.1, 9.8))
WALK = follow([(1.5, 1.5), (6.3, 1.6), (6.2, 4.6), (3, 4.4)], 80)


def crooked_room(stations=((2, 4),), seed=0, **changes):
    """A recording of 8 s in CROOKED."""
    scenario = Scenario(plan=FloorPlan(walls=CROOKED), radio=paper_radio(), stations=stations, track=WALK)
    return simulate(dataclasses.replace(scenario, **{"bounce_loss_db": 5, "start_error": 0.15} | changes), seed)


def echo(station, image, places, gain=2000.0, strength=0.3, deviation=0.08, doubt=0.0):
    """[1] heard at these places [n, 2]."""
    sample = places[np.linspace(0, len(places) - 1, PLACES).round().astype(int)]
    fields = station, image, deviation**2 * np.eye(2), gain, strength, sample, doubt
    return Echoes(*(np.array([field], float) for field in fields))


def true_echoes(walls, stations, track, bounces=2, error=0.03, **changes):
    """The images that the track hears from ten places or more, each off by `error` metres."""
    rng = np.random.default_rng(0)
    return Echoes.join(
        [
            echo(
                station,
                image.position + rng.normal(0, error, 2),
                track[image.seen],
                **{"gain": 80 * image.seen.sum() * 0.3**image.order, "strength": 0.3**image.order} | changes,
            )
            for station in np.array(stations, float)
            for image in images_of(FloorPlan(walls=walls), station, track, bounces)
            if image.seen.sum() >= 10
        ]
    )


def gaps(points, walls):
    """[n] metres from points [n, 2] to the nearest of the walls [N, 4]."""
    start = walls[:, :2]
    side = walls[:, 2:] - start
    along = (((points[:, None] - start) * side).sum(2) / (side * side).sum(1)).clip(0, 1)
    return np.linalg.norm(points[:, None] - start - along[..., None] * side, axis=2).min(1, initial=np.inf)


def dotted(walls):
    """[n, 2] a point every 2 cm of the walls."""
    counts = (np.linalg.norm(walls[:, 2:] - walls[:, :2], axis=1) / 0.02).round().astype(int)
    parts = [np.linspace(wall[:2], wall[2:], count) for wall, count in zip(walls, counts, strict=True)]
    return np.concatenate([np.zeros((0, 2)), *parts])


def score(found, true, near=0.2):
    """The share of the found length that is near a true wall, and the metres of true wall that are near a found one."""
    is_right = gaps(dotted(found), true) < near
    return is_right.mean() if len(is_right) else 1.0, 0.02 * (gaps(dotted(true), found) < near).sum()
