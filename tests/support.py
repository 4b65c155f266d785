"""Small recordings and quick settings."""

import dataclasses
import subprocess
import sys
from pathlib import Path

import numpy as np

import aislam
from aislam.simulation import corner, simulate

ROOT = Path(__file__).parents[1]
FIXTURES = ROOT / "tests" / "fixtures"
QUICK = ["--particles", "500", "--features", "6"]


def quick(**changes):
    return aislam.Settings(**{"particles": 500, "features": 6} | changes)


def short_corner(seed=0, **changes):
    """70 steps of the corner's walk, with the LOS blocked from step 40 to 60."""
    base = corner()
    return simulate(dataclasses.replace(base, **{"track": base.track[:70], "blockage": (3.95, 6.05)} | changes), seed)


def errors(track, recording):
    return np.linalg.norm(track.positions - recording.true_positions, axis=1)


def fields(recording):
    return {name: value for name, value in vars(recording).items() if value is not None}


def python(*arguments, **options):
    """Standard output of a Python process that must succeed."""
    done = subprocess.run([sys.executable, *map(str, arguments)], capture_output=True, text=True, **options)
    assert done.returncode == 0, done.stdout + done.stderr
    return done.stdout
