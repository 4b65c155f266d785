"""Every kernel that makes its own paths equals `trace` followed by the twin, in value and in gradients."""

import math

import pytest
import torch

from aislam.model.geometry import NEAR_FIELD
from aislam.ops import gpu
from aislam.ops.inputs import UNPROJECTED

from .cases import TOLERANCE, assert_same
from .scenes import OF_MAP, assert_matches_trace, fused, make_scene, unfused

SCENES = {
    "flat array": {},
    "3-d array of two tiles, late": {"dims": 3, "antennas": 6, "late": True},
    "single, symmetric band": {"dtype": torch.cfloat, "even": True, "particles": 19, "paths": 9},
    "several stations": {"stations": 3, "late": True},
    "one particle": {"particles": 1, "poses": 3, "stations": 2, "station_antennas": 2},
    "los alone": {"paths": 1},
    "over 32 paths": {"paths": 35, "poses": 1, "particles": 2, "bins": 3},
    "the station's array is longer": {"station_antennas": 5, "dims": 3, "station_dims": 2, "stations": 2},
    "mirrors, single": {"station_antennas": 2, "late": True, "dtype": torch.cfloat},
}


@pytest.mark.parametrize("name", SCENES)
def test_value_and_gradients(kernel, name):
    assert_matches_trace(make_scene(**SCENES[name]), **kernel)


def test_without_projection(kernel):
    assert_matches_trace(make_scene(station_antennas=2), **kernel, los=UNPROJECTED)


@pytest.mark.parametrize("sums", [(), OF_MAP, ("gains",)], ids=str)
def test_some_of_the_gradients(kernel, sums):
    assert_matches_trace(make_scene(station_antennas=2), **kernel, sums=sums)


@pytest.mark.parametrize("rows", [2, 4])
def test_particles_that_share_a_row_of_sums(kernel, monkeypatch, rows):
    monkeypatch.setattr(gpu, "ROWS", rows)
    assert_matches_trace(make_scene(particles=5, station_antennas=2), **kernel)


def test_the_loss_stops_at_the_near_field(kernel):
    scene = make_scene(poses=1)
    sources = scene["sources"][0]
    sources[:2, :3] = scene["places"][0, :2] + NEAR_FIELD / 4
    sources[:2, 3] = 0
    assert_matches_trace(scene, **kernel)


def test_the_stations_own_variance_is_idle(kernel):
    scene = make_scene()
    wanted = unfused(scene)
    scene["sources"][:, 0, 4] = math.nan
    assert_same(fused(scene, **kernel), wanted, TOLERANCE[torch.cdouble])


def test_an_illegal_particle_adds_nothing(kernel):
    scene = make_scene(poses=3, particles=7, late=True, station_antennas=2)
    illegal = torch.ones((3, 7, 1), dtype=torch.bool)
    illegal[0, 5:] = False
    wanted = unfused(scene | {"d_value": scene["d_value"].masked_fill(illegal, 0)})
    wanted["value"].masked_fill_(illegal, math.nan)

    scene["d_value"].masked_fill_(illegal, math.nan)
    scene["places"][0, 0, 2] = math.inf
    scene["angles"][0, 1, 0] = math.nan
    scene["los_variances"][0, 2] = -1
    scene["lateness"][0, 3] = math.nan
    scene["noise"][0, 4] = 0
    scene["sources"][1, 3, 3] = math.nan
    scene["mirrors"][2, 1, 0] = math.inf
    assert_same(fused(scene, **kernel), wanted, TOLERANCE[torch.cdouble])
