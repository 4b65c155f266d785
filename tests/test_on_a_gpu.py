"""What a run asks of a GPU, on a stand-in for one: few reads, float32, and no compilation after the start."""

import dataclasses
import logging

import numpy as np
import pytest
import torch

import aislam
from aislam.model import ConstantVelocity, warmup
from aislam.pipeline import Pipeline
from aislam.spa import filter
from aislam.tracking import Tracker

from . import stand_in_device
from .support import deployment, errors, quick, short_corner

pytest.importorskip("triton", minversion="3.6")
MOST_READS = 2
slow = pytest.mark.slow


@pytest.fixture
def device():
    with stand_in_device.installed() as device:
        yield device


def tracked(device, monkeypatch, recording, changes, **parts):
    """The tracker after the recording; each step's reads outside learning; and which steps were tempered."""
    tracker = Tracker(recording, quick(device=stand_in_device.NAME, **changes), **parts)
    compiled = {variant for call in device.calls for variant in call.variants}
    device.calls.clear()
    tempered = set()
    learn = Pipeline.learn
    temper = filter._tempered

    def learning(pipeline, run):
        before = len(device.reads)
        run = learn(pipeline, run)
        assert run.belief is None or run.summary
        del device.reads[before:]
        return run

    monkeypatch.setattr(Pipeline, "learn", learning)
    monkeypatch.setattr(filter, "_tempered", lambda *arguments: tempered.add(tracker.done) or temper(*arguments))
    reads = []
    for _ in recording.times:
        device.reads.clear()
        tracker.advance()
        reads.append(list(device.reads))
    assert {variant for call in device.calls for variant in call.variants} <= compiled
    return tracker, reads, tempered


def with_clock(kind, clock, **changes):
    return deployment(kind, steps=9, clock=clock, **changes), {"clock": clock}


RUNS = {
    "corner": lambda: (short_corner(odometry_noise=0.03)[:7], {"window": 4}),
    "free clock": lambda: with_clock("ceiling", "common"),
    "ranges": lambda: (deployment("tags", steps=5), {}),
    "flight": lambda: (deployment("drone", steps=4), {}),
    "station arrays": lambda: with_clock("uplink", "packet"),
    "patterns": lambda: (deployment("sounder", steps=4, clock="synchronised"), {}),
    "calibration": lambda: (short_corner()[:6], {"calibrate": True}),
    "genie": lambda: (short_corner()[:6], {"method": "genie"}),
    "los only": lambda: (short_corner()[:6], {"method": "los-only"}),
    "adam": lambda: (short_corner()[:9], {"refine": False, "iterations": 6, "anneal": True}),
}


@pytest.mark.parametrize("name", [name if name == "corner" else pytest.param(name, marks=slow) for name in RUNS])
def test_a_step_reads_twice_at_most_and_compiles_nothing(device, monkeypatch, name):
    """A track's first step reads its prior too. A tempered one with factors or a free clock reads a third time."""
    recording, changes = RUNS[name]()
    tracker, reads, tempered = tracked(device, monkeypatch, recording, changes)
    is_plain = name not in ("free clock", "ranges", "station arrays")
    for step, own in enumerate(reads[1:], 1):
        assert len(own) == (1 if is_plain else 2) + (step in tempered), own
    assert {call.dtype for call in device.calls} == {torch.complex64}
    assert errors(tracker.track, recording)[-1] < 1


def test_a_loud_signal_takes_double_precision_and_tempering_with_two_reads(device, monkeypatch):
    recording = short_corner(snr_db=90)[:3]
    _, reads, tempered = tracked(device, monkeypatch, recording, {"mismatch": 0.0, "method": "genie"})
    assert tempered & {1, 2} and max(map(len, reads[1:])) == MOST_READS
    assert torch.complex128 in {call.dtype for call in device.calls}


def test_the_stand_in_sees_reads_and_refuses_mixing(device):
    there = torch.ones(3).to(stand_in_device.NAME)
    assert bool(there.sum()) and there[there > 0].cpu().tolist() == [1, 1, 1] and len(device.reads) == 3
    with pytest.raises(RuntimeError, match="of the host and of the device"):
        there + torch.ones(3)


def test_compiling_is_announced_once(device, corner, caplog, monkeypatch):
    monkeypatch.setattr(warmup, "_ANNOUNCED", set())
    with caplog.at_level(logging.WARNING, "aislam"):
        for name in ("cpu", stand_in_device.NAME, stand_in_device.NAME):
            aislam.Slam(corner.radio(), corner.station_positions, quick(device=name))
    assert [record.getMessage()[:35] for record in caplog.records] == ["aislam is compiling its GPU kernels"]


class Fix:
    inputs = {"fix": 2}  # noqa: RUF012

    def residual(self, state, aiding):
        return (state.position[..., :2] - aiding.extra["fix"]) / 0.3


class Points(torch.nn.Module):
    def __init__(self, device, count=6):
        super().__init__()
        self.table = torch.nn.Parameter(torch.rand(1, count, 3, generator=torch.manual_seed(0)).to(device))

    def forward(self, stations):
        return aislam.Features(stations[:, None] + 9 * self.table[..., :2], self.table[..., 2].square() / 100)


@slow
def test_a_module_with_more_features_than_the_setting_needs_no_other_kernel(device, monkeypatch, corner):
    changes = {"features": 2, "search": False, "refine": False, "iterations": 2}
    tracked(device, monkeypatch, corner[:4], changes, map=Points(stand_in_device.NAME, count=12))
    assert device.calls


@slow
@pytest.mark.parametrize("settings", [{"iterations": 3}, {"refine": False, "learning_particles": 2, "iterations": 2}])
def test_own_parts_supervision_and_restarts_find_their_tensors_on_the_device(device, corner, settings):
    recording = dataclasses.replace(corner[:12], initial_position=None, times=np.r_[corner.times[:8], 90:94])
    parts = {"motion": ConstantVelocity(), "factors": [Fix()], "aiding": {"fix": recording.true_positions}}
    module = Points(stand_in_device.NAME)
    track, slam = aislam.run(
        recording, quick(device=stand_in_device.NAME, **settings), supervised_steps=2, map=module, **parts
    )
    assert errors(track, recording)[7] < 1 and np.isfinite(track.positions[8:]).all()
    assert slam.features.positions.is_meta and slam.radio.spectrum.is_meta


@slow
def test_a_state_goes_between_the_device_and_the_host_and_the_elbo_is_the_same(device, corner, tmp_path):
    recording = corner[:8]
    first, second = (Tracker(recording, quick(device=name)) for name in (stand_in_device.NAME, "cpu"))
    for tracker, other in [(first, second), (second, first), (first, second), (second, first)]:
        tracker.advance()
        tracker.advance()
        other.load_state_dict(tracker.state_dict())
    first.slam.save_map(tmp_path / "map.npz")
    assert errors(first.track, recording)[-1] < 0.5 and first.slam.particles.shape == (500, 2)
    values = [float(aislam.Elbo(recording, own.track, own.slam.settings)(own.slam.features)) for own in (first, second)]
    assert values[0] == pytest.approx(values[1])
