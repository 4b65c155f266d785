"""Rays of one snapshot, and what single bounces say of a mobile with no clock."""

import dataclasses
import math

import numpy as np
import pytest
import torch

import aislam
from aislam.model import State
from aislam.model.bounces import SingleBounces
from aislam.model.snapshot import Rays
from aislam.model.state import wrap
from aislam.radio import changed
from aislam.simulation import FloorPlan, random_deployment, simulate
from aislam.spa.sighting import Sightings

from ..support import (
    aiding,
    assert_resumes_with_the_same_bits,
    deployment,
    errors,
    parts,
    quick,
    short_corner,
    tensor,
    true_steps,
)

STATION = tensor(1, 2, 0)
MOBILE = tensor(7, -1, 0)
YAW = 0.6
CORNERS = tensor([4, 6], [9, 3], [2, -5], [11, -4])  # at which rays turn


def azimuth(vectors):
    return torch.atan2(vectors[..., 1], vectors[..., 0])


def rays_by(corners, late=0.0):
    """The LOS, and a ray that turns at each corner."""
    corners = torch.cat([(STATION + MOBILE)[None, :2] / 2, corners])
    out = corners - STATION[:2]
    back = corners - MOBILE[:2]
    length = out.norm(dim=1) + back.norm(dim=1) + late
    return Rays(length, azimuth(back)[:, None] - YAW, azimuth(out)[:, None], torch.full_like(length, 0.1**-2))[None]


def cost(rays, position=MOBILE, yaw=YAW):
    state = State(position, tensor(yaw, 0, 0), 0 * position)
    return float(SingleBounces(STATION[None]).residual(state, aiding(1.0).replace(rays=rays)).square().sum() / 2)


@pytest.mark.parametrize("late", [0.0, 23.4, -3.0])
def test_scatterers_fix_the_range_and_the_heading_under_any_clock(late):
    rays = rays_by(CORNERS, late)
    assert cost(rays) < 1e-9
    assert cost(rays, position=STATION.lerp(MOBILE, 1.2)) > 3 and cost(rays, yaw=YAW + 0.2) > 3


def test_the_los_alone_leaves_the_range_open():
    assert cost(rays_by(CORNERS[:0], late=5), position=STATION.lerp(MOBILE, 1.5)) < 1e-6


def test_a_ray_that_bounced_twice_costs_little_even_if_it_is_the_strongest():
    rays = rays_by(CORNERS, late=5)
    rays = rays.replace(length=rays.length + tensor(4, 0, 0, 0, 0))
    assert cost(rays) == pytest.approx(-math.log(SingleBounces.stray))
    assert cost(rays.replace(precision=rays.precision * tensor(0, 1, 1, 1, 1))) < 1e-9


def test_steps_that_follow_closely_count_for_less():
    state = State(STATION.lerp(MOBILE, 1.2), tensor(YAW, 0, 0), 0 * MOBILE)
    close, apart, first = (
        SingleBounces(STATION[None]).residual(state, aiding(seconds).replace(rays=rays_by(CORNERS))).square().sum()
        for seconds in (0.1, 2.0, math.nan)
    )
    assert float(close / apart) == pytest.approx(0.2) and first == apart


def with_array(radio, *counts):
    grid = torch.cartesian_prod(*(torch.arange(count).double() for count in counts))
    return changed(radio, station_antenna_positions=grid * 0.45 * radio.wavelength)


@pytest.mark.parametrize("height", [0.0, 3.0])
def test_rays_have_the_bearings_and_lengths_seen_from_above_and_a_lines_alias(height):
    scenario = {"plan": FloorPlan(walls=[(-20, -3, 20, -3)]), "stations": [(4, 6, height)], "snr_db": 55.0}
    radio = with_array(aislam.simulation.corner().radio, 8, 1)
    recording = short_corner(radio=radio, angles=np.full(70, YAW), **scenario)[:2]
    pipeline = parts(recording, clock="packet")
    model = pipeline.model
    steps = true_steps(model, recording)
    z = steps.snapshot.z[0]
    sightings = Sightings.of(model, pipeline.receiver.finder, model.profiles(z), steps.noise[0, :, 0])
    mobile = steps.mobile[0, 0]
    rays = pipeline.receiver.rays(model, z, sightings, mobile)[0]

    to_images = tensor([4, 6], [4, -12]) - mobile.position[:2]
    departures = azimuth(-to_images * tensor([1, 1], [1, -1]))
    assert (rays.length[:2] - to_images.norm(dim=1)).abs().max() < 0.05
    assert wrap(rays.arrival[:2] + YAW - azimuth(to_images)[:, None]).abs().amin(1).max() < 0.05
    for side in (1, -1):
        assert wrap(rays.departure[:2] - side * departures[:, None]).abs().amin(1).max() < 0.03

    silent = Sightings.of(model, pipeline.receiver.finder, model.profiles(0 * z), 0 * sightings.noise)
    nothing = pipeline.receiver.rays(model, 0 * z, silent, mobile)
    assert not model.bounces.residual(mobile, aiding().replace(rays=nothing)).any()


def under_one_array(seed):
    """Steps 0.4 s apart, with no clock and no compass."""
    room = random_deployment("ceiling", 100 + seed)
    changes = {"radio": with_array(room.radio, 4, 2), "stations": np.array(room.stations)[:1]}
    return simulate(dataclasses.replace(room, clock="packet", compass=False, **changes), seed)[::4]


def test_bounces_are_a_factor_only_where_nothing_else_gives_a_range(corner):
    recording = under_one_array(1)
    assert parts(recording, clock="common").model.bounces is not None
    assert parts(recording, clock="synchronised").model.bounces is None
    assert parts(recording, clock="packet", frozen=True).model.bounces is None
    assert parts(corner, clock="packet").model.bounces is None
    assert parts(deployment("sounder", steps=2), clock="packet").model.bounces is None  # whose 2×2 array is too small


def test_a_run_with_rays_goes_on_with_the_same_bits():
    assert_resumes_with_the_same_bits(under_one_array(1)[:8], quick(clock="packet"), stop=5)


@pytest.mark.slow
def test_one_station_tracks_a_mobile_with_no_clock_and_no_compass():
    def rmse(seed):
        recording = under_one_array(seed)
        track, _ = aislam.run(recording, aislam.Settings(clock="packet", particles=2000, seed=seed))
        return np.sqrt(np.mean(errors(track, recording)[5:] ** 2))

    assert np.median([rmse(seed) for seed in (0, 1, 4)]) < 0.7
