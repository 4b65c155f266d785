"""Random sizes, to find where plain PyTorch is faster: `python -m bench.sweep [COUNT [SEED [THREADS]]]`."""

import dataclasses
import math
import random
import statistics
import sys
import time

import torch

from .workloads import Call, Workload

CHOICES = {
    "items": [1, 1, 1, 4, 64, 1000],
    "models": [1, 1, 2, 8, 30, 300, 3000],
    "snapshots": [1, 1, 1, 1, 8, 100, 2000],
    "paths": [1, 2, 4, 8, 16, 31, 64, 150, 1000],
    "samples": [0] * 7 + [2, 4, 16, 64, 324, 1024, 20_000],
    "bins": [1, 4, 21, 81, 256, 1024, 3276],
    "antennas": [2, 4, 4, 8, 16, 64, 256],
    "station_antennas": [0, 0, 0, 4, 32],
    "symbols": [0, 0, 0, 0, 14],
    "own_array": [False, False, False, True],
    "shared_paths": [False, False, False, True],
    "gradients": [(), (), ("variances",), ("variances", "paths", "z")],
    "dtype": [torch.complex64] * 3 + [torch.complex128],
}


def is_affordable(w):
    """Whether the plain forms take about a second at most, and under 1 GB."""
    models = w.items * w.models
    samples = math.prod(w.shape)
    operations = models * w.paths * (w.paths * (sum(w.shape) + w.paths) + w.snapshots * samples + 100 * sum(w.shape))
    filtered = models * w.paths * w.snapshots * math.prod(w.shape[1:])
    formed = models * w.paths * (samples if w.snapshots > w.paths else w.shape[0])
    return operations < 2e9 and max(filtered, formed, w.items * w.snapshots * samples) < 1e7


def seconds(tasks):
    """The least time of each, over rounds in which they take turns."""
    least = [math.inf] * len(tasks)
    start = time.perf_counter()
    rounds = 0
    while rounds < 2 or time.perf_counter() - start < 0.15:
        for index, task in enumerate(tasks):
            before = time.perf_counter()
            task()
            least[index] = min(least[index], time.perf_counter() - before)
        rounds += 1
    return least


def describe(workload):
    fields = dataclasses.asdict(workload)
    unused = ("bins", "antennas", "station_antennas", "symbols", "own_array") if workload.samples else ()
    return ", ".join(f"{name} {value}" for name, value in fields.items() if value and name not in unused)


def main(count=500, seed=0, threads=1):
    torch.set_num_threads(threads)
    generator = random.Random(seed)
    ratios = []
    while len(ratios) < count:
        workload = Workload(**{name: generator.choice(options) for name, options in CHOICES.items()})
        if not is_affordable(workload):
            continue
        call = Call(workload)
        ours, *plain = seconds([call.task(way) for way in (call.op, *map(call.plain, workload.plain_forms()))])
        ratios.append(min(plain) / ours)
        if ratios[-1] < 1:
            print(f"{ratios[-1]:.2f}×, {1e3 * ours:.3g} ms: {describe(workload)}", flush=True)
    wins = sum(ratio >= 1 for ratio in ratios)
    median = statistics.median(ratios)
    print(f"Faster at {wins} of {count} sizes: {median:.1f}× at the median, {min(ratios):.2f}× at worst")


if __name__ == "__main__":
    main(*map(int, sys.argv[1:]))
