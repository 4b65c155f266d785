"""A filter step and a round of learning with all 30 features in use, and whole runs of each kind of deployment."""

import dataclasses

import pytest
import torch

import aislam
from aislam.assembly import Setup, assemble
from aislam.model.system import Multipath
from aislam.simulation import random_deployment, random_room, simulate
from aislam.simulation.deployments import KINDS
from aislam.simulation.scenarios import paper_radio
from aislam.tracking import Feed

from .test_op import DEVICES


@pytest.fixture(scope="module", params=DEVICES)
def warm(request):
    """The parts of a run, and its state with a full window and three steps waiting."""
    recording = simulate(dataclasses.replace(random_room(5), radio=paper_radio(), blockage=None), 0)
    pipeline = assemble(Setup.of(recording, aislam.Settings(device=request.param)), recording.angles)
    unhurried = dataclasses.replace(pipeline, schedule=dataclasses.replace(pipeline.schedule, segment=10))
    feed = Feed(recording)
    run = pipeline.initial
    with torch.no_grad():
        for k in range(96):
            run, _ = pipeline.step(run, feed[k])
        run = pipeline.learn(run)
        for k in range(96, 99):
            before = run
            run, _ = unhurried.step(run, feed[k])
    return pipeline, before, run


def as_in_a_run(pipeline, function):
    def call():
        with pipeline.all_or_nothing(is_step=True):
            function()

    return call


def test_filter_step(measure, warm):
    pipeline, before, run = warm
    atlas = run.knowledge.atlas
    every_feature = Multipath(atlas.sources, atlas.overall_variances)
    assert every_feature.variances.shape == (1, 30)
    arguments = pipeline.model, before.belief, run.waiting[-1].snapshot, every_feature, pipeline.generator
    step = as_in_a_run(pipeline, lambda: pipeline.filter.step(*arguments))
    measure(step, table="slam", row=pipeline.model.device.type, column="filter step")


def test_learning_segment(measure, warm):
    pipeline, _, run = warm
    assert len(run.waiting) == 3 and run.knowledge.atlas.slots.used.sum() > 20
    learn = as_in_a_run(pipeline, lambda: pipeline.learn(run))
    measure(learn, table="slam", row=pipeline.model.device.type, column="learning segment")


@pytest.mark.parametrize("kind", KINDS)
def test_deployment(benchmark, kind):
    scenario = random_deployment(kind, 0)
    recording = simulate(scenario, 0)[: None if benchmark.enabled else 12]
    benchmark.extra_info.update(table="deployments", row=kind, column="a run of 15 s")
    track, _ = benchmark.pedantic(aislam.run, (recording, aislam.Settings(clock=scenario.clock)), rounds=1)
    assert not track.lost.all()
