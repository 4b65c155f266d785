"""How a run's time and memory grow with the job: `python -m bench.scaling [CASE ...]`.

The mobile walks laps of a circle in the corner. Each case changes one thing, and runs in a process of its own.
With no arguments, it rewrites the table in docs/performance.md.
"""

import dataclasses
import multiprocessing
import resource
import sys
import tempfile
import time
from concurrent.futures import ProcessPoolExecutor
from pathlib import Path

import numpy as np

import aislam
from aislam.evaluation.tables import head, row
from aislam.simulation import corner, simulate
from aislam.simulation.scenarios import paper_radio
from aislam.tracking import Tracker

from .pages import DOCS, publish

LAP = 200  # steps


@dataclasses.dataclass(frozen=True)
class Case:
    steps: int = 100
    bins: int = 81
    stations: int = 1
    antennas: int = 4
    window: int = 80


CASES = {
    "usual": Case(),
    "810 bins": Case(bins=810),
    "8,100 bins": Case(bins=8100),
    "10 stations": Case(stations=10),
    "40 antennas": Case(antennas=40),
    "1,000 steps": Case(steps=1000),
    "1,000 steps, window 800": Case(steps=1000, window=800),
}


def circle(count, radius, turns=1.0):
    """[count, 2] points about the origin."""
    angles = np.arange(count) * (2 * np.pi * turns / count)
    return radius * np.stack([np.cos(angles), np.sin(angles)], 1)


def scenario_of(case):
    """More bins are finer ones in the same band. The antennas form a ring, about half a wavelength apart."""
    usual = paper_radio()
    frequencies = np.linspace(float(usual.frequencies[0]), float(usual.frequencies[-1]), case.bins)
    pulse = np.interp(frequencies, usual.frequencies, usual.spectrum.real)
    array = circle(case.antennas, case.antennas * usual.wavelength / (4 * np.pi))
    radio = aislam.Radio(frequencies, usual.carrier_frequency, array, pulse / np.linalg.norm(pulse))
    stations = [3, 6] + circle(case.stations, 1.5)
    track = [4, -1] - circle(case.steps, 3, case.steps / LAP)
    return dataclasses.replace(corner(), radio=radio, stations=stations, track=track)


def peak_megabytes():
    return resource.getrusage(resource.RUSAGE_SELF).ru_maxrss / 1024


def measured(path, window):
    """The CPU seconds [K] of each step, the process's peak in MB before and after the run, and the RMSE in metres."""
    recording = aislam.load_recording(path)
    before = peak_megabytes()
    tracker = Tracker(recording, aislam.Settings(window=window))
    clock = [time.process_time()]
    for _ in recording.times:
        tracker.advance()
        clock.append(time.process_time())
    errors = (tracker.track.positions - recording.true_positions)[10:]
    return np.diff(clock), before, peak_megabytes(), np.sqrt(np.square(errors).sum(1).mean())


def simulated(case, path):
    simulate(scenario_of(case), 0).save(path, overwrite=True)


def apart(function, *arguments):
    """The function's result, from a new process."""
    with ProcessPoolExecutor(1, multiprocessing.get_context("spawn")) as pool:
        return pool.submit(function, *arguments).result()


def table(names):
    yield from head("Case", "Mean step", "99th percentile", "Peak memory", "Of which the run adds", "RMSE")
    with tempfile.TemporaryDirectory() as folder:
        path = Path(folder, "recording.npz")
        for name in names:
            apart(simulated, CASES[name], path)
            seconds, before, after, rmse = apart(measured, path, CASES[name].window)
            times = [f"{1e3 * own:.0f} ms" for own in (seconds.mean(), np.percentile(seconds, 99))]
            yield row([name, *times, f"{after:.0f} MB", f"{after - before:.0f} MB", f"{100 * rmse:.1f} cm"])


def main(names):
    if unknown := set(names) - set(CASES):
        sys.exit(f"unknown case {min(unknown)!r}; the cases are {'; '.join(CASES)}")
    publish("growth", table(names or CASES), None if names else DOCS)


if __name__ == "__main__":
    main(sys.argv[1:])
