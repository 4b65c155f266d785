"""Whole runs, each in a process of its own: `python -m bench.runs [FILE [FLAGS]]`.

With no file, each kind of hardware is simulated and run with each clock that it can take.
"""

import os
import subprocess
import sys
import tempfile
import time
from dataclasses import replace
from pathlib import Path

import aislam
from aislam.simulation import random_deployment, simulate

CASES = (  # kind, clock, whether it has a compass
    ("ceiling", "common", True),
    ("ceiling", "station", True),
    ("ceiling", "packet", True),
    ("uwb", "synchronised", False),
    ("tags", "common", False),
    ("wifi", "packet", True),
    ("uplink", "common", False),
    ("uplink", "packet", False),
    ("sounder", "synchronised", True),
    ("sounder", "packet", False),
)


def measure(name: str, path: Path | str, flags: list[str]) -> None:
    """Prints a row for `aislam run`, from the process's start to its end, figure included."""
    times = aislam.load_recording(path).times
    with tempfile.TemporaryDirectory() as folder:
        command = [sys.executable, "-m", "aislam", "run", str(path), "--out", folder, *flags]
        start = time.perf_counter()
        with subprocess.Popen(command, stdout=subprocess.DEVNULL, stderr=subprocess.PIPE) as process:
            assert process.stderr is not None
            messages = process.stderr.read().decode()
            _, status, usage = os.wait4(process.pid, 0)
        seconds = time.perf_counter() - start
    if status:
        sys.exit(messages)
    share = seconds / (times[-1] - times[0])
    print(f"| {name} | {seconds:.1f} s | {share:.2f} | {usage.ru_maxrss / 1024:.0f} MB |", flush=True)


def main(arguments: list[str]) -> None:
    print("| Run | Time | Over the recording's duration | Peak memory |\n|---|---|---|---|")
    if arguments:
        measure(" ".join(arguments), arguments[0], arguments[1:])
        return
    with tempfile.TemporaryDirectory() as folder:
        path = Path(folder, "recording.npz")
        for kind, clock, compass in CASES:
            simulate(replace(random_deployment(kind, 0), clock=clock, compass=compass), 0).save(path, overwrite=True)
            measure(f"`{kind}`, `{clock}`" + ("" if compass else ", no compass"), path, ["--clock", clock])


if __name__ == "__main__":
    main(sys.argv[1:])
