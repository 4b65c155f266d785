"""Acquisition, the test between sides, and the `lost` flag, on snapshots whose truth is known."""

import dataclasses

import numpy as np
import pytest
import torch

from aislam import Radio, run
from aislam.model.space import Moments
from aislam.spa.acquisition import Acquisition, Places
from aislam.spa.recovery import Monitor, Standing
from aislam.spa.rivalry import Rivalry
from aislam.spa.sighting import Sightings
from aislam.tracking import Feed

from ..support import advanced, deployment, errors, parts, quick, seeded, short_corner, tensor, true_steps
from .judging import LEVEL, seen_from


def acquired(recording):
    """The best place in the third step, less the true one."""
    pipeline = parts(recording)
    model = pipeline.model
    step = true_steps(model, recording)[2]
    sightings = Sightings.of(model, pipeline.receiver.finder, model.profiles(step.snapshot.z), step.noise[:, 0])
    places = Acquisition()(model, sightings, step.snapshot.aiding.orientation, 0 * sightings.noise)
    return places.position[places.score.argmax()] - step.mobile.position[0]


@pytest.mark.parametrize(
    ("kind", "changes", "limit"),
    [
        ("ceiling", {}, 0.5),
        ("ceiling", {"compass": False}, 0.5),
        ("tags", {}, 0.5),
        ("drone", {}, 1),
        ("street", {}, 3),
    ],
)
def test_one_snapshot_fixes_the_position(kind, changes, limit):
    recording = deployment(kind, steps=3, **changes)[2:]
    recording = dataclasses.replace(recording, initial_position=None, initial_velocity=None)
    assert errors(run(recording, quick(particles=2000))[0], recording)[0] < limit


@pytest.mark.parametrize("bins", [32, 512, 4096])
def test_the_number_of_bins_does_not_matter(corner, bins):
    radio = Radio(np.linspace(-1.25e8, 1.25e8, bins), 7e9, corner.antenna_positions)
    recording = short_corner(radio=radio, stations=[(4, 6), (-2, -4), (8, -4.5)])[:3]
    assert acquired(recording).norm() < 0.5


def test_noise_alone_has_no_first_path(corner):
    pipeline = parts(corner)
    noise = torch.randn(corner.z.shape[1:], dtype=torch.cdouble, generator=seeded())
    assert not Sightings.of(
        pipeline.model, pipeline.receiver.finder, pipeline.model.profiles(noise), tensor(1)
    ).found.any()


def test_a_weak_first_path_supports_no_place(corner):
    model = parts(corner).model
    for strength, is_supported in [(1.0, True), (0.3, False)]:
        places = Acquisition()(model, seen_from(model, tensor(0, 0, 0), strength=strength), LEVEL, tensor(1))
        best = places[places.score.argmax()]
        assert best.position.norm() < 0.2 and bool(best.is_supported) == is_supported


def test_with_ranges_alone_paths_that_are_a_little_late_beat_those_that_are_far_later():
    recording = deployment("tags", steps=2)
    model = parts(recording).model
    truth = true_steps(model, recording).mobile.position[0, 0]

    def score(late):
        return Acquisition()(model, seen_from(model, truth, late), LEVEL, torch.ones(len(model.stations)), truth).score[
            0
        ]

    assert float(score(2.0) - score(5.0)) == pytest.approx(len(model.stations) * np.log(4), abs=1e-3)


def places(*scores, support=True):
    """The track at the origin, a place 1.5 m from it, and one on the station's other side."""
    position = tensor([0, 0, 0], [1.5, 0, 0], [8, 12, 0])
    return Places(position, 0 * position, tensor(*scores), torch.tensor([True, support, support]))


@pytest.mark.parametrize(
    ("offered", "before", "after", "restart"),
    [
        (places(10, 0, 7), 0, 3, None),
        (places(10, 0, 7), 8, 10, None),
        (places(7, 0, 10), 0, -3, None),
        (places(7, 0, 10), -8, -10, [8, 12, 0]),
        (places(7, 0, 10, support=False), -8, -8, None),
        (places(2, 10, 0), 0, 10, [1.5, 0, 0]),
        (places(8, 10, 0), 0, 10, None),
    ],
)
def test_leads_add_up_until_a_side_is_settled(corner, offered, before, after, restart):
    margin, rival = Rivalry().compared(parts(corner).model, offered, before, is_adrift=False)
    assert margin == after and (rival if rival is None else rival.tolist()) == restart


def assessed(corner, health=None, *, truth=(0, 0, 0), predicted=0.1, updated=0.1, **change):
    """For a track at the origin, with these spreads in metres."""
    model = parts(corner).model
    step = true_steps(model, corner[:8])[7]
    mean = step.mobile[0].replace(position=tensor(0, 0, 0), angles=LEVEL)
    snapshot = step.snapshot.replace(aiding=step.snapshot.aiding.replace(orientation=LEVEL))
    before, after = (Moments(mean, tensor(1, 1, 0).diag() * spread**2) for spread in (predicted, updated))
    standing = Standing(before, after, torch.zeros(3, 3).double(), tensor(0))
    sightings = seen_from(model, tensor(*truth), **change)
    return Monitor().assess(model, health or Monitor().begin(model, True), snapshot, sightings, standing)


def test_a_start_is_lost_until_a_los_confirms_it_and_is_not_moved_to_a_reflection(corner):
    blocked = assessed(corner, truth=(-6, 0, 0))
    assert blocked.health.lost and blocked.rival is None and blocked.health.sighted == -1
    sound = assessed(corner, blocked.health)
    assert not sound.health.lost and sound.health.sighted == 7
    assert not assessed(corner, sound.health, truth=(-6, 0, 0)).health.lost


def test_a_contradicted_track_is_lost_and_offered_the_place_that_fits(corner):
    step = assessed(corner)
    for _ in range(3):
        assert not step.health.lost
        step = assessed(corner, step.health, truth=(2, 0, 0))
    assert step.health.lost and (step.rival - tensor(2, 0, 0)).norm() < 0.4


def test_a_wide_track_is_lost_and_waits_for_a_path_as_strong_as_the_los(corner):
    sound = assessed(corner).health
    waiting = assessed(corner, sound, truth=(-6, 0, 0), predicted=20, updated=20, strength=0.3)
    assert waiting.health.lost and waiting.rival is None
    found = assessed(corner, waiting.health, truth=(-1, 1, 0), predicted=20, updated=0.1)
    assert found.health.lost and (found.rival - tensor(-1, 1, 0)).norm() < 0.3


def test_a_restart_forgets_what_was_learned_since_the_last_los(corner, monkeypatch):
    pipeline = parts(corner)
    before = advanced(pipeline, corner[:20])
    slots = before.knowledge.atlas.slots
    sighted = int(slots.born[slots.used].max()) - 1
    assess = Monitor.assess

    def restarting(*arguments):
        health = (assessment := assess(*arguments)).health.replace(sighted=sighted)
        return dataclasses.replace(assessment, health=health, rival=tensor(*corner.true_positions[20], 0))

    monkeypatch.setattr(Monitor, "assess", restarting)
    with torch.no_grad():
        after, estimate = dataclasses.replace(pipeline, schedule=None).step(before, Feed(corner)[20])
    assert estimate.lost and after.knowledge.window is None and not after.waiting
    assert after.knowledge.atlas.retired.weight > 0
    assert torch.equal(after.knowledge.atlas.slots.used, slots.used & (slots.born <= sighted))
