"""Peak memory at the edges of the size limits: `python -m bench.edges` rewrites its table in docs/performance.md."""

import dataclasses
import resource
import subprocess
import sys

import numpy as np
import torch

import aislam
from aislam.evaluation.tables import head, row
from aislam.simulation import corner, simulate

from .pages import DOCS, publish

EDGES = {
    "256 stations": {"stations": 256},
    "65,536 uneven bins": {"bins": 65536, "jitter": 5e3},
    "1,024 antennas, with patterns of 4,096 azimuths": {"antennas": 1024, "azimuths": 4096},
    "4 × 1,024 pairs of antennas": {"station_antennas": 1024},
    "2²⁴ samples: 65,536 bins × 256 antennas": {"bins": 65536, "antennas": 256},
}


def error_at(stations=1, bins=81, antennas=4, station_antennas=0, azimuths=0, jitter=0):
    """Metres, after two steps of this size. The state is also stored and restored."""
    torch.set_num_threads(1)
    rng = np.random.default_rng(0)
    radio = aislam.Radio(
        np.linspace(-4e8, 4e8, bins) + rng.uniform(0, jitter, bins),
        7e9,
        rng.uniform(0, 0.03, (antennas, 2)),
        antenna_patterns=np.ones((antennas, azimuths)) if azimuths else None,
        station_antenna_positions=rng.uniform(0, 0.03, (station_antennas, 2)) if station_antennas else None,
    )
    places = rng.uniform(2, 8, (stations, 2))
    recording = simulate(dataclasses.replace(corner(), radio=radio, stations=places, track=corner().track[:2]), 0)
    track, slam = aislam.run(recording, aislam.Settings(particles=100))
    slam.load_state_dict(slam.state_dict())
    return np.linalg.norm(track.positions[-1] - recording.true_positions[-1])


def table():
    yield from head("Edge", "Peak memory")
    for edge in EDGES:
        command = [sys.executable, "-m", "bench.edges", edge]
        peak = int(subprocess.run(command, stdout=subprocess.PIPE, check=True).stdout)
        yield row([edge, f"{peak / 1e9:.1f} GB"])


if __name__ == "__main__":
    if sys.argv[1:]:
        error_at(**EDGES[sys.argv[1]])
        print(1024 * resource.getrusage(resource.RUSAGE_SELF).ru_maxrss)
    else:
        publish("edges", table(), DOCS)
