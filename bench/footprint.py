"""Memory and precision: `python -m bench.footprint million`, `... long [STEPS]` or `... precision`.

`long` with no count of steps rewrites its table in docs/performance.md.
"""

import dataclasses
import resource
import sys
import tempfile
import time
from pathlib import Path

import h5py
import numpy as np
import torch

import aislam
from aislam.evaluation.tables import head, row
from aislam.evaluation.verification import example
from aislam.simulation import corner, simulate
from aislam.simulation.scenarios import paper_radio
from aislam.tracking import Tracker

from .pages import DOCS, publish


def million():
    z, *small = example(1000, 31, torch.complex64, radio := paper_radio())
    leaves = [z.requires_grad_(), *(torch.cat([x] * 1000).requires_grad_() for x in small)]
    aislam.path_log_likelihood(*leaves, radio).sum().backward()
    size, peak = 2 * sum(x.nbytes for x in leaves), 1024 * resource.getrusage(resource.RUSAGE_SELF).ru_maxrss
    print(f"A million particles: inputs and gradients {size / 1e9:.2f} GB, the process at its peak {peak / 1e9:.2f} GB")


def long(steps=None):
    publish("long-run", long_run(int(steps or 20_000)), None if steps else DOCS)


def long_run(steps):
    """Laps of a circle, each with new noise and a blockage, streamed from HDF5, on one thread."""
    torch.set_num_threads(1)
    laps, angles = steps // 200, np.arange(200) * (2 * np.pi / 200)
    scenario = dataclasses.replace(corner(), track=[4, -1] + 3 * np.stack([np.cos(angles), np.sin(angles)], 1))
    with tempfile.TemporaryDirectory() as folder:
        with h5py.File(path := Path(folder, "long.h5"), "w") as file:
            for lap in range(laps):
                for name, value in vars(simulate(scenario, lap)).items():
                    if name in ("z", "orientations", "true_positions"):
                        rows = file.require_dataset(name, (200 * laps, *value.shape[1:]), value.dtype)
                        rows[200 * lap : 200 * (lap + 1)] = value
                    elif not (lap or name.startswith("true_") or value is None):
                        file[name] = 0.1 * np.arange(200 * laps) if name == "times" else value
        tracker = Tracker(recording := aislam.load_recording(path), aislam.Settings())
        yield from head("Steps so far", "CPU time a step", "Resident memory", "RMSE since the row before")
        for part in np.array_split(np.arange(200 * laps), 5):
            start = time.process_time()
            for _ in part:
                tracker.advance()
            each = (time.process_time() - start) / len(part)
            pages = int(Path("/proc/self/statm").read_text().split()[1])
            megabytes = pages * resource.getpagesize() / 1e6
            rmse = np.sqrt(np.square(tracker.track.positions[part] - recording.true_positions[part]).sum(1).mean())
            yield row([f"{tracker.done:,}", f"{1e3 * each:.1f} ms", f"{megabytes:.0f} MB", f"{100 * rmse:.1f} cm"])


def precision():
    z, *paths, noise = example(2000, 31, torch.complex64, radio := paper_radio())
    print("| ‖z‖²/η | Median error, nats | Worst error, nats |\n|---|---|---|")
    for decibels in (20, 30, 40, 50, 60, 70):
        level = z.abs().square().sum() / 10 ** (decibels / 10) * noise / noise.mean()
        single, double = (aislam.path_log_likelihood(x, *paths, level, radio) for x in (z, z.cdouble()))
        print(f"| {decibels} dB | {(single - double).abs().median():.1g} | {(single - double).abs().max():.1g} |")


if __name__ == "__main__":
    {"million": million, "long": long, "precision": precision}[sys.argv[1]](*sys.argv[2:])
