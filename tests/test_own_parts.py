"""A user's motion model, factor and extra state, and steps that raise."""

import dataclasses
from types import SimpleNamespace

import numpy as np
import pytest
import torch

import aislam
from aislam.evaluation import position_bound
from aislam.model import ConstantVelocity, Extra

from .support import errors, quick, short_corner


class Fix:
    """A position in the stations' own coordinates, which may have a constant offset."""

    inputs = {"fix": 2}  # noqa: RUF012

    def __init__(self, spread=0.03, offset=None):
        self.spread = spread
        self.extras = [] if offset is None else [Extra("offset", offset, size=2, constant=True)]

    def residual(self, state, aiding):
        return (state.position[..., :2] + state.extra.get("offset", 0) - aiding.extra["fix"]) / self.spread


@pytest.mark.parametrize("spread", [0.03, 0.001])
def test_a_factor_carries_the_track_through_silence_in_survey_coordinates(spread):
    recording = short_corner(silence=(1, 9))[:60]
    shift = np.array([4.5e5, 5.4e6])
    moved = {
        name: getattr(recording, name) + shift for name in ("station_positions", "initial_position", "true_positions")
    }
    recording = dataclasses.replace(recording, **moved, true_features=None)
    fixes = recording.true_positions.copy()
    fixes[:10] = np.nan
    track, _ = aislam.run(recording, quick(), factors=[Fix(spread)], aiding={"fix": fixes})
    assert errors(track, recording)[12:].max() < 3 * spread
    assert np.abs(track.smoothed[:, :2] - recording.true_positions)[12:].max() < 3 * spread
    assert errors(aislam.run(recording, quick())[0], recording)[-1] > 0.1


def test_a_constant_of_ones_own_is_estimated_and_saved(corner):
    recording = short_corner(stations=[(4, 6), (6, -5)])[:30]
    own = {"factors": [Fix(0.2, offset=0.3)], "aiding": {"fix": recording.true_positions + np.array([0.4, -0.3])}}
    _, slam = aislam.run(recording, quick(window=12), **own)
    assert slam.state_dict()["belief.extra.offset"][0] == pytest.approx([0.4, -0.3], abs=0.08)
    with pytest.raises(ValueError, match="state: .*use the settings, motion and factors|state: the field retired"):
        aislam.Slam(recording.radio(), recording.station_positions, quick()).load_state_dict(slam.state_dict())


def test_filter_smoother_and_bound_read_the_same_motion_model(corner):
    calls = []

    class Spy:
        inner = ConstantVelocity(0.3)

        def sample(self, *arguments):
            calls.append("sample")
            return self.inner.sample(*arguments)

        def residual(self, *arguments):
            calls.append("residual")
            return self.inner.residual(*arguments)

    recording = corner[:12]
    own, _ = aislam.run(recording, quick(), motion=Spy())
    same, _ = aislam.run(recording, quick(acceleration=0.3))
    assert np.array_equal(own.smoothed, same.smoothed) and set(calls) == {"sample", "residual"}
    bound = position_bound(recording, motion=Spy())
    assert np.array_equal(bound, position_bound(recording, quick(acceleration=0.3)))
    assert bound[-1] < 0.9 * position_bound(recording)[-1]


class Faulty:
    def __init__(self, sample=None, residual=None):
        self.sample = sample or ConstantVelocity().sample
        self.residual = residual or ConstantVelocity().residual


@pytest.mark.parametrize(
    ("parts", "message"),
    [
        ({"motion": Fix()}, "motion must have a method sample, which Fix lacks"),
        ({"factors": [SimpleNamespace(residual=len, extras=[Extra("d", 1)])]}, "nothing moves the extra state 'd'"),
        ({"factors": [len]}, "each of the factors must have a method residual"),
        ({"motion": Faulty(sample=lambda state, *_: state.position)}, "Faulty.sample must return a State"),
        ({"motion": Faulty(sample=lambda state, *_: state[:1])}, "Faulty.sample changed a field's shape"),
        (
            {"motion": Faulty(sample=lambda x, a, _: x.replace(velocity=x.velocity + a.odometry))},
            "Faulty.sample gave NaN",
        ),
        (
            {"motion": Faulty(residual=lambda _, x, __: x.position[..., 0])},
            r"Faulty.residual must return a tensor \[..., m\]",
        ),
        ({"factors": [Fix()], "aiding": {"fix": np.zeros((3, 2))}}, r"aiding\['fix'\] must have a row for each of 4"),
        (
            {"factors": [Fix()], "aiding": {"fix": np.zeros((4, 3))}},
            r"aiding\['fix'\] must be real numbers of shape \[2\]",
        ),
    ],
)
def test_a_mistake_in_a_part_is_named(corner, parts, message):
    with pytest.raises((TypeError, ValueError), match=message):
        aislam.run(corner[:4], quick(), **parts)


@pytest.mark.parametrize("where", ["model.system.Model.predict", "spa.recovery.Monitor.assess"])
@pytest.mark.parametrize("changes", [{"calibrate": True}, {"refine": False, "iterations": 2, "segment": 1}])
def test_a_step_that_raises_leaves_everything_as_it_was(corner, monkeypatch, where, changes):
    """The second place is the last thing in a step, after a round of learning has changed the modules."""

    def step(slam, k):
        known = corner.true_positions[k] if k == 4 and "Monitor" in where else None
        return slam.step(corner.z[k], corner.times[k], corner.orientations[k], known_position=known).position

    def interrupt(*_):
        raise KeyboardInterrupt

    settings = quick(**changes)
    slam, twin = (
        aislam.Slam(corner.radio(), corner.station_positions, settings, initial_position=[-1, 1]) for _ in "ab"
    )
    for k in range(4):
        step(slam, k), step(twin, k)
    with monkeypatch.context() as patch, pytest.raises(KeyboardInterrupt):
        patch.setattr(f"aislam.{where}", interrupt)
        step(slam, 4)
    np.testing.assert_equal(slam.state_dict(), twin.state_dict())
    assert np.array_equal([step(slam, k) for k in range(4, 8)], [step(twin, k) for k in range(4, 8)])


def test_a_motion_model_that_writes_into_its_arguments_spoils_nothing(corner):
    def sample(state, *_):
        state.position.zero_()
        raise RuntimeError("mine")

    slam = aislam.Slam(
        corner.radio(), corner.station_positions, quick(), initial_position=[-1, 1], motion=Faulty(sample)
    )
    slam.step(corner.z[0], 0, corner.orientations[0])
    before = slam.particles
    with pytest.raises(RuntimeError, match="mine"):
        slam.step(corner.z[1], 1, corner.orientations[1])
    assert np.array_equal(slam.particles, before) and torch.is_grad_enabled()


def test_a_factor_that_writes_into_its_arguments_spoils_nothing(corner):
    def residual(state, _):
        return state.position.mul_(0)

    track, _ = aislam.run(corner[:8], quick(), factors=[SimpleNamespace(residual=residual)])
    assert np.array_equal(track.smoothed, aislam.run(corner[:8], quick())[0].smoothed)
