"""Small recordings and quick settings."""

import dataclasses
import subprocess
import sys
from pathlib import Path

import numpy as np
import torch

import aislam
from aislam.assembly import Setup, assemble
from aislam.evaluation.metrics import track_errors, true_angles
from aislam.heights import at_height
from aislam.learning.window import Steps
from aislam.model import Aiding, State
from aislam.model.batch import join
from aislam.model.snapshot import Snapshot
from aislam.simulation import corner, random_deployment, simulate
from aislam.tracking import Feed, Tracker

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
    return track_errors(track, recording.true_positions)


def deployment(kind, seed=0, steps=40, **changes):
    """The first steps of a random deployment."""
    return simulate(dataclasses.replace(random_deployment(kind, seed), **changes), seed)[:steps]


def tensor(*values):
    return torch.tensor(values, dtype=torch.double)


def differences(function, x, nudge=1e-6):
    """[m, n] the Jacobian of a function of a vector [n], by central differences."""
    return torch.stack([function(x + own) - function(x - own) for own in nudge * torch.eye(len(x)).to(x)], 1) / (
        2 * nudge
    )


def densely(arrow):
    """The matrix of an `Arrow`."""
    track = torch.cat([arrow.track_block(slice(None)), arrow.coupling], 1)
    return torch.cat([track, torch.cat([arrow.coupling.T, arrow.corner], 1)])


def seeded(seed=0):
    return torch.Generator().manual_seed(seed)


def draw(*shape, seed=0):
    return torch.randn(shape, generator=seeded(seed), dtype=torch.double)


def aiding(interval=0.1, **given):
    """What one step measures, with NaN for all that is not given."""
    names = ("orientation", "odometry", "known_position", "rough_position", "rough_velocity", "first_path")
    return Aiding(tensor(interval), **{name: tensor(*given.get(name, [np.nan] * 3)) for name in names})


def snapshot_of(z):
    """Of samples [J, F, M] that are all heard."""
    return Snapshot(torch.tensor(0), tensor(0)[0], z, torch.ones(len(z), dtype=torch.bool), aiding())


def parts(recording, **changes):
    """The pipeline that a run of the recording would have."""
    return assemble(Setup.of(recording, quick(**changes)), recording.angles)


def advanced(pipeline, recording):
    """The pipeline's state after the whole recording."""
    run = pipeline.initial
    with torch.no_grad():
        for step in range(len(recording.times)):
            run, _ = pipeline.step(run, Feed(recording)[step])
    return run


def assert_resumes_with_the_same_bits(recording, settings, stop):
    """A state that is taken after `stop` steps leads to the track of an unbroken run."""
    first, second = (Tracker(recording, settings) for _ in range(2))
    for _ in range(stop):
        first.advance()
    second.load_state_dict(first.state_dict())
    for _ in range(stop, len(recording.times)):
        first.advance()
        second.advance()
    np.testing.assert_equal(vars(first.track), vars(second.track))


def true_steps(model, recording):
    """A simulated recording's steps as a perfect filter would hand them to the learner, at the recording's scale."""
    times = [-np.inf, *recording.times]
    feed = Feed(recording)
    snapshot = join([feed[k].snapshot(model, {}, k, times[k])[None] for k in range(len(recording.times))])
    position = at_height(recording.true_positions, model.space.level)
    velocity = np.gradient(position, recording.times, axis=0)
    extra = {own.name: torch.zeros(len(position), own.size).double() for own in model.space.extras}
    mobile = State(*map(torch.from_numpy, (position, true_angles(recording), velocity)), extra)
    ones = torch.ones_like(snapshot.heard, dtype=torch.double)[..., None]
    visibility = torch.from_numpy(recording.true_visible).double()
    return Steps(snapshot, mobile[:, None], ones, ones * recording.true_noise_variance, visibility)


def fields(recording):
    return {name: value for name, value in vars(recording).items() if value is not None}


def python(*arguments, **options):
    """Standard output of a Python process that must succeed."""
    done = subprocess.run([sys.executable, *map(str, arguments)], capture_output=True, text=True, **options)
    assert done.returncode == 0, done.stdout + done.stderr
    return done.stdout
