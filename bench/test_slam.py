"""A filter step and a round of learning, with all 30 features in use."""

import copy
import dataclasses

import pytest
import torch

import aislam
from aislam.simulation import random_room, simulate
from aislam.simulation.scenarios import paper_radio

from .test_op import DEVICES


@pytest.fixture(scope="module", params=DEVICES)
def warm(request):
    """A run with a full window, just before a round of learning."""
    recording = simulate(dataclasses.replace(random_room(5), radio=paper_radio(), blockage=None), 0)
    slam = aislam.Slam(recording.radio(), recording.station_positions, aislam.Settings(device=request.param))
    for k in range(99):
        if k == 96:
            slam.learn()
            slam.settings = dataclasses.replace(slam.settings, segment=10)
        snapshot = slam._snapshot(recording.z[k], recording.times[k], recording.orientations[k])
        before = slam._belief
        slam.step(recording.z[k], recording.times[k], recording.orientations[k])
    return slam, before, snapshot


def test_filter_step(measure, warm):
    slam, belief, snapshot = warm
    features = slam.features
    features = dataclasses.replace(
        features, positions=features.positions - slam._origin, variances=features.variances / slam._scale**2
    )
    assert features.variances.shape == (1, 30)
    step = torch.no_grad()(lambda: slam._filter.step(belief, snapshot, features))
    measure(step, table="slam", row=slam.settings.device, column="filter step")


def test_learning_segment(benchmark, warm):
    learner = warm[0]._learner
    assert len(learner.waiting) == 3 and learner.memory.used.sum() > 20
    benchmark.extra_info.update(table="slam", row=learner.settings.device, column="learning segment")
    benchmark.pedantic(lambda own: own.learn().cpu(), setup=lambda: ((copy.deepcopy(learner),), {}), rounds=10)
