"""Short commands, and what they do to a folder."""

import contextlib
import io
import resource
import signal
from pathlib import Path
from unittest import mock

import aislam
from aislam.cli import main

FEW = "--particles 100 --features 4 --map points"
RUN = f"run a.npz {FEW} --out"
STUDY = "experiment --runs 1 --steps 3 --methods los-only --particles 100 --out"
STOP = 4  # steps


def cli(line):
    """The exit status, and all that was said."""
    text = io.StringIO()
    with contextlib.redirect_stdout(text), contextlib.redirect_stderr(text):
        return main(line.split()), text.getvalue()


def after_step(count, act):
    step = aislam.Slam.step
    estimates = []

    def counted(*arguments, **options):
        estimates.append(step(*arguments, **options))
        if len(estimates) == count:
            act()
        return estimates[-1]

    return mock.patch.object(aislam.Slam, "step", counted)


def stop(line, steps=STOP, number=signal.SIGTERM):
    with after_step(steps, lambda: signal.raise_signal(number)):
        assert cli(line)[0] == 130


def contents(folder="."):
    return {str(path): path.read_bytes() for path in Path(folder).rglob("*") if path.is_file()}


def refused(line, *words):
    """The command takes no step, changes no file, and gives one line with these words."""
    before = contents()
    with mock.patch.object(aislam.Slam, "step", side_effect=AssertionError("it set to work")):
        status, said = cli(line)
    assert status == 1 and len(said.splitlines()) == 1 and all(word in said for word in words), said
    assert contents() == before


@contextlib.contextmanager
def files_of_at_most(size):
    """A larger file fails to be written, as on a full disk."""
    before = resource.getrlimit(resource.RLIMIT_FSIZE)
    resource.setrlimit(resource.RLIMIT_FSIZE, (size, before[1]))
    try:
        yield
    finally:
        resource.setrlimit(resource.RLIMIT_FSIZE, before)
