"""Acquisition and the audit, on snapshots whose truth is known."""

import dataclasses

import pytest
import torch

from aislam.model.space import Moments
from aislam.spa.acquisition import Acquisition
from aislam.spa.belief import Belief
from aislam.spa.recovery import Audit, Health, Monitor, Verdict
from aislam.tracking import Feed

from ..support import advanced, aiding, deployment, parts, short_corner, tensor, true_steps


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
    recording = deployment(kind, steps=3, **changes)
    model = parts(recording).model
    step = true_steps(model, recording)[2]
    found = Acquisition().fix(model, step.snapshot.z, step.snapshot.aiding.orientation, step.snapshot.aiding)
    assert (found - step.mobile.position[0]).norm() < limit


def test_noise_alone_fixes_nothing(corner):
    model = parts(corner).model
    noise = torch.randn(corner.z.shape[1:], dtype=torch.cdouble, generator=torch.Generator().manual_seed(0))
    assert Acquisition().fix(model, noise, tensor(0, 0, 0), aiding()) is None


def belief_at(step, position, visibility):
    mobile = step.mobile.replace(position=position[None])
    return Belief(mobile, step.los, step.noise, tensor(visibility)), Moments(mobile[0], 0.01 * torch.eye(3).double())


@pytest.mark.parametrize(("error", "usual", "offered"), [(0, 1, False), (2, 1, True), (2, 5, False)])
def test_the_audit_offers_a_los_of_the_usual_strength_to_a_track_that_is_off(corner, error, usual, offered):
    model = parts(corner).model
    step = true_steps(model, corner[:26])[25]
    truth = step.mobile.position[0]
    belief, moments = belief_at(step, truth - tensor(0, error, 0), float(not error))
    verdict = Audit()(model, belief, moments, step.snapshot, model.no_multipath, Health(tensor(usual)))
    assert verdict.adrift == bool(error)
    assert (verdict.rival - truth).norm() < 0.6 if offered else verdict.rival is None


def test_a_restart_forgets_what_was_learned_since_the_last_los(corner, monkeypatch):
    pipeline = parts(corner)
    run = advanced(pipeline, corner[:20])
    slots = run.knowledge.atlas.slots
    sighted = int(slots.born[slots.used].max()) - 1
    run = run.replace(health=run.health.replace(sighted=sighted, lost=True))
    monkeypatch.setattr(Audit, "__call__", lambda *_: Verdict(True, tensor(*corner.true_positions[20], 0)))
    with torch.no_grad():
        after, _ = dataclasses.replace(pipeline, schedule=None).step(run, Feed(corner)[20])
    assert after.knowledge.window.steps.snapshot.step.max() == sighted and not after.waiting
    assert torch.equal(after.knowledge.atlas.slots.used, slots.used & (slots.born <= sighted))


def test_the_monitor_flags_a_wide_or_twice_failed_track_and_notes_the_last_sound_step():
    recording = short_corner()[:8]
    model = parts(recording).model
    step = true_steps(model, recording)[7]
    belief, moments = belief_at(step, step.mobile.position[0], 1.0)
    sound = Monitor().assess(Health(tensor(0)), model, belief, step.snapshot, moments.position_covariance)
    assert (sound.lost, sound.sighted, sound.usual_los.tolist()) == (False, 7, [1])
    wide = Monitor().assess(Health(tensor(3)), model, belief, step.snapshot, torch.eye(3))
    assert (wide.lost, wide.sighted) == (True, -1) and float(wide.usual_los) == pytest.approx(2.9, abs=0.01)
    failed = dataclasses.replace(sound, adrift=2)
    assert Monitor().assess(failed, model, belief, step.snapshot, moments.position_covariance).lost
