import dataclasses

import numpy as np
import pytest
import torch

from aislam import Radio, Settings
from aislam.evaluation import position_bound
from aislam.evaluation.bound import pose_information
from aislam.model.geometry import Sources, path_loss, trace
from aislam.model.state import Pose, State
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
    state = State(*pose.split(3), torch.zeros(3), {own.name: torch.zeros(own.size) for own in model.space.extras})
    found = pose_information(model, state, sources, snr)
    torch.testing.assert_close(found, wanted, rtol=1e-4, atol=1e-4)


def test_each_freedom_of_the_clock_raises_the_bound_and_station_arrays_lower_it():
    recording = deployment("ceiling", steps=12)
    clocks = ("synchronised", "common", "station", "packet")
    bounds = [position_bound(recording, Settings(clock=clock))[-1] for clock in clocks]
    assert (np.diff(bounds) > 0).all()

    arrays = deployment("uplink", steps=12)
    points = dataclasses.replace(arrays, station_antenna_positions=0 * arrays.station_antenna_positions)
    settings = Settings(clock="packet")
    assert position_bound(arrays, settings)[-1] < 0.8 * position_bound(points, settings)[-1]


def test_with_an_offset_in_each_packet_the_los_gives_no_range():
    recording = short_corner(plan=FloorPlan(), blockage=None)[:1]
    settings = Settings(clock="packet", position_spread=0.3, adaptive=False)
    free = position_bound(recording, settings)[0]
    ranged = position_bound(recording, dataclasses.replace(settings, clock="synchronised"))[0]
    assert free**2 - ranged**2 == pytest.approx(0.3**2, rel=0.05)  # along the LOS, the prior is all that is left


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
