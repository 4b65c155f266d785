"""Whole runs, each in a process of its own: `python -m bench.runs [FILE [FLAGS]]`.

With no file, each kind of hardware is simulated and run with each clock that it can take, and the table in
docs/performance.md is rewritten.
"""

import os
import subprocess
import sys
import tempfile
import time
from collections.abc import Iterator
from dataclasses import replace
from pathlib import Path

import aislam
from aislam.evaluation.tables import head, row
from aislam.simulation import random_deployment, simulate

from .pages import DOCS, publish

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


def measure(name: str, path: Path | str, flags: list[str]) -> str:
    """A row for `aislam run`, from the process's start to its end, figure included."""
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
    return row([name, f"{share:.2f}", f"{usage.ru_maxrss / 1024:.0f} MB"])


def table(arguments: list[str]) -> Iterator[str]:
    yield from head("Run", "Time over the recording's duration", "Peak memory")
    if arguments:
        yield measure(" ".join(arguments), arguments[0], arguments[1:])
        return
    with tempfile.TemporaryDirectory() as folder:
        path = Path(folder, "recording.npz")
        for kind, clock, compass in CASES:
            simulate(replace(random_deployment(kind, 0), clock=clock, compass=compass), 0).save(path, overwrite=True)
            yield measure(f"`{kind}`, `{clock}`" + ("" if compass else ", no compass"), path, ["--clock", clock])


if __name__ == "__main__":
    publish("processes", table(sys.argv[1:]), None if sys.argv[1:] else DOCS)
