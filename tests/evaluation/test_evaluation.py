import dataclasses

import numpy as np
import pytest
import torch

from aislam import Radio, Settings
from aislam.evaluation import position_bound
from aislam.evaluation.bound import pose_information
from aislam.evaluation.diagnosis import survey
from aislam.model.geometry import Sources, path_loss, trace
from aislam.model.state import Pose
from aislam.simulation import FloorPlan

from ..support import deployment, parts, short_corner, tensor


def test_fisher_information_equals_the_dense_formula():
    radio = Radio(1e8 * np.arange(5), 7e9, [[0, 0, 0.01], [0.02, 0, 0], [0, 0.02, 0]])
    model = parts(deployment("drone", steps=2)).model.replace(radio=radio)
    sources = Sources(tensor([[3, 1, 0], [2, -4, 1]]), tensor([0, 0.3]))
    pose = tensor(0.2, 0.1, 0.5, 0.7, 0.2, -0.3)
    snr = tensor([100, 50])
    received = snr[0] * path_loss(trace(Pose(*pose.split(3)), sources[0]).length)

    def covariance(x):
        paths = trace(Pose(*x.split(3)), sources[0])
        h = radio.response(paths.delay, paths.arrival).flatten(1)
        return torch.eye(15) + (h.T * received) @ h.conj()

    nudges = 1e-5 * torch.eye(6).double()
    slopes = [covariance(pose).inverse() @ (covariance(pose + d) - covariance(pose - d)) / 2e-5 for d in nudges]
    wanted = torch.tensor([[(a @ b).trace().real for a in slopes] for b in slopes])
    found = pose_information(model, Pose(*pose.split(3)), sources, snr)
    torch.testing.assert_close(found, wanted, rtol=1e-4, atol=1e-4)


@pytest.mark.parametrize(("space", "axes"), [("planar", 2), ("3d", 3)])
def test_in_silence_the_bound_is_that_of_the_motion_alone(space, axes):
    recording = short_corner(silence=(0, 9), stations=[(4, 6, 0)], mobile_height=0.0)[:11]
    settings = Settings(space=space, adaptive=False, position_spread=0.3, velocity_spread=0.2, acceleration=1.0)
    pushes = np.sum((0.1**2 * (np.arange(10) + 0.5)) ** 2)  # each step's acceleration moves the last position so far
    assert position_bound(recording, settings)[-1] == pytest.approx(np.sqrt(axes * (0.09 + 0.04 + pushes)), rel=1e-3)


def test_the_bound_reads_the_compass_the_wheels_and_the_height():
    plain, blind = (short_corner(plan=FloorPlan(), compass=compass)[:30] for compass in (True, False))
    assert position_bound(blind)[-1] > 3 * position_bound(plain)[-1]
    silent, wheeled = (short_corner(silence=(1, 3), odometry_noise=noise)[:30] for noise in (None, 0.03))
    assert position_bound(wheeled)[-1] < 0.1 * position_bound(silent)[-1]
    flight = deployment("drone", steps=20)
    level = dataclasses.replace(flight, mobile_height=flight.initial_position[2], initial_velocity=None)
    assert position_bound(level)[-1] < 0.8 * position_bound(flight)[-1]


def test_the_bound_rises_when_blocked_and_falls_with_snr(corner):
    bound = position_bound(corner)
    assert 0.02 < bound[30] < bound[55] < 0.15 and (position_bound(short_corner(snr_db=60)) < bound).all()


def aligned(r):
    distances = np.hypot(*(r.true_positions - r.station_positions).T)
    return {"z": r.z * np.exp(2j * np.pi * r.frequencies * distances[:, None] / 299792458)[:, None, :, None]}


@pytest.mark.parametrize(
    ("spoil", "sign"),
    [
        (aligned, "pinned"),
        (lambda r: {"orientations": np.degrees(r.orientations)}, "--degrees"),
        (lambda r: {"initial_position": r.initial_position - 4}, "first path is"),
        (lambda r: {"z": r.z.conj()}, "--conjugate"),
        (lambda r: {"antenna_positions": r.antenna_positions * [1, -1], "orientations": r.orientations}, "--mirror"),
        (lambda r: {"times": 1000 * r.times}, "seconds"),
    ],
)
def test_signs_of_misfit(spoil, sign):
    recording = short_corner(stations=[(5, 2.5)])[:40]
    assert not survey(recording, 30).warnings
    assert any(sign in warning for warning in survey(dataclasses.replace(recording, **spoil(recording)), 30).warnings)


@pytest.mark.parametrize("kind", ["ceiling", "tags", "drone", "street"])
def test_a_sound_deployment_shows_no_sign_of_misfit(kind):
    assert not survey(deployment(kind, steps=150, start_error=0.3), 30).warnings


def test_signs_of_misfit_allow_for_heights():
    flight = deployment("drone")
    mirrored = dataclasses.replace(flight, antenna_positions=flight.antenna_positions * [-1, -1, 1])
    assert any("--mirror xy" in warning for warning in survey(mirrored, 30).warnings)
    street = deployment("street")
    sunk = dataclasses.replace(street, station_positions=street.station_positions + np.array([0, 0, 30]))
    assert any("first path is" in warning for warning in survey(sunk, 30).warnings)
