"""Rewrites the table of docs/walls.md: `python -m bench.walls`."""

import dataclasses
import tempfile
import time
from pathlib import Path

import numpy as np

import aislam
from aislam.evaluation.metrics import track_errors
from aislam.evaluation.tables import head, row
from aislam.simulation import random_deployment, random_room, simulate
from aislam.simulation.floorplan import clear
from aislam.simulation.scenarios import spot
from tests.walls.rooms import score

from .pages import DOCS, publish

RUNS = {"random": 8, "ceiling": 3, "tags": 3, "drone": 3, "wifi": 3, "sounder": 3, "uplink": 3}
FIRST_SEED = 200
LATER = slice(60, 120)  # the steps of the walk that the new stations hear
BLOCKED = 3.95  # seconds at their start with no LOS


def moved(scenario, rng):
    """Part of the same walk, with each station at a new place from which all of that is in sight."""
    track = np.asarray(scenario.track)[LATER]
    stations = np.array(scenario.stations, float)
    for station in stations:
        while True:
            station[:2] = spot(rng, np.asarray(scenario.plan.walls))
            is_apart = np.linalg.norm(track[:, :2] - station[:2], axis=1).min() > 1
            if is_apart and clear(scenario.plan, track[:, :2], station[:2]).all():
                break
    changes = {"stations": stations, "track": track, "blockage": (-1, BLOCKED), "spared": (), "start_error": 0.2}
    if scenario.angles is not None:  # a drone, whose floor counts from its first height
        height = track[0, 2]
        changes |= {
            "angles": scenario.angles[LATER],
            "floor_and_ceiling": (height, sum(scenario.floor_and_ceiling) - height),
        }
    return dataclasses.replace(scenario, **changes)


def trial(kind, seed, folder):
    """The share on a wall, the metres covered, the walls' share of the time, and the RMSE with new stations."""
    scenario = random_room(seed) if kind == "random" else random_deployment(kind, seed)
    settings = aislam.Settings(clock=scenario.clock)
    recording = simulate(scenario, seed)
    start = time.process_time()
    _, slam = aislam.run(recording, settings)
    tracked = time.process_time()
    walls = slam.walls
    share = (time.process_time() - tracked) / (tracked - start)
    rmse = np.nan
    if len(walls) and scenario.clock == "synchronised":
        slam.save_map(folder / "map.npz", overwrite=True)
        later = simulate(moved(scenario, np.random.default_rng(seed)), seed + 1)
        track, _ = aislam.run(later, settings, map=folder / "map.npz")
        rmse = np.sqrt(np.mean(track_errors(track, later.true_positions)[10:] ** 2))
    return *score(walls, np.asarray(scenario.plan.walls)), share, rmse


def cell(values, unit):
    """The least, the median and the most."""
    values = values[np.isfinite(values)]
    return " / ".join(f"{value:.0f}" for value in np.quantile(values, [0, 0.5, 1])) + unit if len(values) else ""


def table():
    yield from head("Scenario", "Runs", "On a wall", "Covered", "Time added", "RMSE with new stations")
    with tempfile.TemporaryDirectory() as folder:
        for kind, runs in RUNS.items():
            right, covered, share, rmse = np.array([trial(kind, FIRST_SEED + n, Path(folder)) for n in range(runs)]).T
            cells = cell(100 * right, "%"), cell(covered, " m"), cell(100 * share, "%"), cell(100 * rmse, " cm")
            yield row([f"`{kind}`", str(runs), *cells])


if __name__ == "__main__":
    publish("walls", table(), DOCS)
