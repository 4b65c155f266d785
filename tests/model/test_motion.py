"""Each process's two forms agree, and are what its formula says."""

import math

import pytest
import torch
from torch.testing import assert_close

from aislam.model import ConstantVelocity, Extra, State
from aislam.model.batch import each
from aislam.model.distributions import Tails, cauchy_residual
from aislam.model.linearisation import linearise
from aislam.model.motion import Attitude, Odometry
from aislam.model.priors import Start, Supervision
from aislam.model.space import Space, moments

from ..support import aiding, draw, parts, seeded, short_corner, tensor, true_steps

COUNT = 20_000
NAN = math.nan
GAUSSIAN = ConstantVelocity(1.5, swerves=Tails(), cruising=math.inf, lasting=math.inf)
BEFORE = each(
    lambda field: field.expand(COUNT, -1),
    State(tensor(1, 2, 3), tensor(3.1, 0.2, -0.1), tensor(-2, 0.5, 0.1), {"compass_bias": tensor(0.3)}),
)


def assert_white(residuals):
    assert_close(residuals.T @ residuals / COUNT, torch.eye(residuals.shape[1]).double(), atol=0.04, rtol=0)


def test_constant_velocity_is_white_acceleration():
    after = GAUSSIAN.sample(BEFORE, aiding(0.5), seeded())
    assert_white(GAUSSIAN.residual(BEFORE, after, aiding(0.5)))
    assert_close(after.position.mean(0), tensor(0, 2.25, 3.05), atol=0.01, rtol=0)
    wanted = 1.5**2 * tensor([0.5**4 / 3, 0.5**3 / 2], [0.5**3 / 2, 0.5**2])
    assert_close(torch.stack([after.position[:, 0], after.velocity[:, 0]]).cov(), wanted, rtol=0.04, atol=0)


def test_swerves_keep_the_variance_and_add_tails():
    after = ConstantVelocity(1, cruising=math.inf, lasting=math.inf).sample(BEFORE, aiding(1), seeded())
    change = (after.velocity - BEFORE.velocity).flatten()
    assert float(change.var()) == pytest.approx(1, rel=0.06) and (change**4).mean() > 9


def test_a_fast_mobile_accelerates_harder():
    motion = ConstantVelocity(2, swerves=Tails(), cruising=3, lasting=math.inf)
    before = BEFORE.replace(velocity=tensor(0, 4, 0).expand(COUNT, 3))
    after = motion.sample(before, aiding(1), seeded())
    assert_white(motion.residual(before, after, aiding(1)))
    assert float(after.velocity[:, 0].std()) == pytest.approx(2 * 5 / 3, rel=0.02)


@pytest.mark.parametrize("seconds", [0.5, 7, 600])
def test_a_long_step_turns_the_mobile_and_adds_little_speed(seconds):
    motion = ConstantVelocity(2, swerves=Tails(), cruising=4)
    before = BEFORE.replace(velocity=tensor(0, 1, 0).expand(COUNT, 3))
    after = motion.sample(before, aiding(seconds), seeded())
    assert_white(motion.residual(before, after, aiding(seconds)))
    assert float(after.velocity[:, :2].square().sum(1).mean()) == pytest.approx(1 + 2 * 0.3**2 * 17 / 16, rel=0.03)
    assert float(after.velocity[:, 1].mean()) == pytest.approx(math.exp((0.15 - seconds) / 2.125), abs=0.02)


def test_a_long_step_in_flight_adds_as_little_speed():
    before = BEFORE.replace(velocity=tensor(0, 0.6, 0.8).expand(COUNT, 3))
    after = ConstantVelocity(2, swerves=Tails(), cruising=4).sample(before, aiding(7), seeded())
    assert float(after.velocity.square().sum(1).mean()) == pytest.approx(1 + 3 * 0.3**2 * 17 / 16, rel=0.03)


def test_a_mobile_that_hardly_accelerates_keeps_its_course_for_long():
    after = ConstantVelocity(0.02).sample(BEFORE, aiding(10), seeded())
    assert_close(after.velocity.mean(0), BEFORE.velocity[0], atol=0.01, rtol=0)


@pytest.mark.parametrize("measured", [(-3.0, 0.1, 0.2), (NAN, 0.1, 0.2), (1.0, NAN, NAN), (NAN, NAN, NAN)])
def test_attitude_draws_have_white_residuals(measured):
    attitude = Attitude(noise=0.02, turning=0.5, bias_spread=0.01, flying=True)
    step = aiding(0.2, orientation=measured)
    assert_white(attitude.residual(BEFORE, attitude.sample(BEFORE, step, seeded()), step))


def test_a_compass_is_read_less_its_bias_and_a_gap_is_a_walk():
    attitude = Attitude(noise=0.02, turning=0.5, bias_spread=0.01)
    angles = attitude.sample(BEFORE, aiding(orientation=(1.0, 0.05, NAN)), seeded()).angles
    assert_close(angles.mean(0), tensor(0.7, 0.05, -0.1), atol=1e-3, rtol=0)
    assert_close(angles.std(0), tensor(0.02, 0, 0), atol=1e-3, rtol=0)
    walked = attitude.sample(BEFORE, aiding(0.04), seeded()).angles[:, 0]
    assert float((walked - 3.1).sin().std()) == pytest.approx(0.1, rel=0.03)
    unknown = attitude.initial(BEFORE, aiding(), seeded()).angles[:, 0]
    assert unknown.cos().mean().abs() < 0.02 and unknown.sin().mean().abs() < 0.02


def test_an_unmeasured_tilt_settles_towards_level():
    attitude = Attitude(noise=0.02, turning=0.5, flying=True, tilting=0.1, settling=2.0)
    tilts = attitude.sample(BEFORE, aiding(2 * math.log(2)), seeded()).angles[:, 1:]
    assert_close(tilts.mean(0), tensor(0.1, -0.05), atol=2e-3, rtol=0)
    assert_close(tilts.std(0), 0.1 * 0.75**0.5 * tensor(1, 1), atol=2e-3, rtol=0)


def test_odometry_turns_into_the_worlds_axes_and_slips_with_speed():
    facing_y = BEFORE.replace(angles=tensor(math.pi / 2, 0, 0).expand(COUNT, 3))
    step = aiding(1, odometry=(4.0, 3.0, NAN))
    after = Odometry(GAUSSIAN, noise=0.03, slip=0.01).sample(facing_y, facing_y, step, seeded())
    displacement = (after.position - facing_y.position)[:, :2]
    assert_close(displacement.mean(0), tensor(-3, 4), atol=0.01, rtol=0)
    assert_close(displacement.std(0), tensor(0.08, 0.08), atol=0.002, rtol=0)


def test_odometry_is_in_the_frame_half_way_through_a_turn():
    odometry = Odometry(GAUSSIAN, noise=0.03)
    before = BEFORE.replace(angles=tensor(math.pi - 0.5, 0, 0).expand(COUNT, 3))
    turned = before.replace(angles=-before.angles)  # on through π
    step = aiding(0.5, odometry=(2.0, 0.4, NAN))
    after = odometry.sample(before, turned, step, seeded())
    assert_close(after.position.mean(0), tensor(0, 1.8, 3.05), atol=0.01, rtol=0)
    assert_close(after.velocity.mean(0), tensor(-2, -0.4, 0.1), atol=0.02, rtol=0)
    *_, forward, sideways, upward = odometry.residual(before, after, step).T
    assert_white(torch.stack([forward, sideways], 1))
    assert upward.isnan().all()


@pytest.mark.parametrize(("level", "size"), [(1.5, 8), (None, 12)])
def test_a_space_moves_its_free_coordinates_alone(level, size):
    space = Space(level, [Extra("compass_bias", 1, constant=True), Extra("own", 1, size=2)], torch.device("cpu"))
    state = space.confine(BEFORE[0].replace(extra={"compass_bias": tensor(0.3), "own": tensor(1, 2)}))
    change = 0.5 * draw(size)
    moved = space.plus(state, change)
    assert_close(space.minus(moved, state), change)
    assert_close(space.constants_of(moved), 0.3 + change[-1:])
    assert (moved.position[2] == 1.5) == (moved.angles[1] == 0.2) == (moved.velocity[2] == 0) == (level is not None)


def test_the_mean_heading_goes_round_the_circle():
    particles = State(tensor([0, 0, 0], [2, 4, 0]), tensor([3.0, 0, 0], [-3.1, 0, 0]), torch.zeros(2, 3).double())
    found = moments(particles)
    assert float(found.mean.angles[0]) == pytest.approx(math.pi - 0.05)
    assert_close(found.position_covariance, tensor([1, 2, 0], [2, 4, 0], [0, 0, 0]))


def test_the_start_has_its_spreads_and_tails():
    space = Space(None, [Extra("compass_bias", 1, constant=True), Extra("own", 3)], torch.device("cpu"))
    centre = BEFORE[0].replace(extra={"compass_bias": tensor(0.3), "own": tensor(0)})
    drawn = Start(0.5, 0.1, 1.0).within_a_cell(1.5).sample(space, centre, tensor(0.5, 0.5, 3), COUNT, False, seeded())
    assert_close(drawn.position.std(0), 3**0.5 * tensor(0.5, 0.5, 3), rtol=0.05, atol=0)
    assert (drawn.velocity[:, 0] > 8).sum() > 50, "some particles must be as fast as a car"
    assert (drawn.extra["compass_bias"] == 0.3).all() and float(drawn.extra["own"].std()) == pytest.approx(3, rel=0.03)


def test_supervision_pins_the_axes_that_it_has():
    particles = BEFORE.replace(position=BEFORE.position + draw(COUNT, 3))
    pinned = Supervision().pin(particles, aiding(known_position=(2.0, 2.0, NAN)), follows_known=True)
    assert (pinned.position[:, :2] - 2).abs().max() < 0.01
    assert_close(pinned.position[:, 2], particles.position[:, 2])
    assert_close(pinned.velocity[0], tensor(3, 0.5, 0.1), atol=0.1, rtol=0)


def test_a_cauchy_residual_has_the_cauchy_cost():
    errors = tensor(-30, -0.1, 2)
    assert_close(cauchy_residual(errors) * cauchy_residual(errors).abs() / 2, errors.sign() * (1 + errors**2).log())


def test_linearised_residuals_predict_those_of_a_nearby_track():
    recording = short_corner(odometry_noise=0.03, compass_gap=(0.25, 0.45))[:8]
    model = parts(recording).model
    space = model.space
    steps = true_steps(model, recording)
    track = steps.mobile[:, 0]
    change = 1e-4 * torch.cat([draw(8, space.step_size), draw(1, 1).expand(8, 1)], 1)
    here = linearise(model, track, steps.aiding)
    there = linearise(model, space.plus(track, change), steps.aiding)
    predicted = (here.jacobian @ torch.cat([change.roll(1, 0)[:, : space.step_size], change], 1)[..., None])[..., 0]
    assert_close(there.residual - here.residual, predicted, rtol=1e-3, atol=1e-5)
    assert predicted[1:].abs().max() > 1e-2 and not here.jacobian[0, :, : space.step_size].any()


def test_no_process_joins_steps_that_were_not_neighbours():
    recording = short_corner(odometry_noise=0.03)[:6]
    model = parts(recording).model
    some = true_steps(model, recording)[[0, 1, 4, 5]]
    by_step_before = linearise(model, some.mobile[:, 0], some.aiding).jacobian[..., : model.space.step_size]
    assert by_step_before.flatten(1).any(1).tolist() == [False, True, False, True]


def test_particles_that_face_the_other_way_do_not_turn_the_mean():
    angles = torch.zeros(100, 3).double()
    angles[:, 0] = 0.3
    angles[::5, 0] += 3.1
    assert float(moments(State(0 * angles, angles, 0 * angles)).mean.angles[0]) == pytest.approx(0.3, abs=0.02)
