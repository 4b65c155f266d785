"""Runs a step of the report in a process of its own, so that a crash or a spoiled GPU context ends nothing else."""

import os
import signal
import subprocess
import sys
import tempfile
import time
from collections.abc import Callable
from dataclasses import dataclass
from pathlib import Path

HOUR = 3600.0


@dataclass(frozen=True)
class Step:
    """One command of the report.

    Attributes:
        arguments: of Python.
        absent: why it cannot run here, or None.
        folder: that it runs in; None for the current one.
        patience: seconds, after which it counts as hung.
        objection: says what is wrong with the results of a command that ended well, or returns None.
    """

    name: str
    arguments: tuple[str, ...]
    absent: str | None = None
    folder: Path | None = None
    patience: float = HOUR
    objection: Callable[[], str | None] = lambda: None


@dataclass(frozen=True)
class Outcome:
    """How a step went. `failure` is None if it went well."""

    failure: str | None
    output: str
    seconds: float


def run_step(step: Step) -> Outcome:
    """Runs it with this Python and this aislam."""
    # With -P the folder stays off the path, where a checkout's sources could hide the installed package.
    command = [sys.executable, "-P", "-u", "-X", "faulthandler", *step.arguments]
    search_path = os.pathsep.join(map(os.path.abspath, sys.path))
    # An outer pytest's variables would reach a step's own, and those of xdist turn its benchmarks off.
    inherited = {name: value for name, value in os.environ.items() if not name.startswith("PYTEST_")}
    environment = inherited | {"PYTHONPATH": search_path, "PYTHONIOENCODING": "utf-8", "COLUMNS": "120"}
    start = time.monotonic()
    with tempfile.TemporaryFile() as log:  # unlike a pipe, it waits for no compiler that outlives the step
        try:
            done = subprocess.run(
                command,
                stdin=subprocess.DEVNULL,
                stdout=log,
                stderr=log,
                cwd=step.folder,
                env=environment,
                timeout=step.patience,
            )
        except subprocess.TimeoutExpired:
            failure: str | None = f"stopped after {step.patience:g} s"
        else:
            failure = _failure(done.returncode) or step.objection()
        log.seek(0)
        output = log.read().decode(errors="replace")
    return Outcome(failure, output, time.monotonic() - start)


def _failure(status: int) -> str | None:
    if status < 0:
        return f"crashed with signal {-status}, {signal.strsignal(-status)}"
    return f"exit status {status}" if status else None
