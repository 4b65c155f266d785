"""Every fused kernel passes the same tests."""

import math

import pytest
import torch

from aislam.evaluation.verification import example
from aislam.ops import gpu
from aislam.simulation.scenarios import paper_radio

from .cases import assert_matches_twin, assert_same, call, make, with_gradients

SIZES = {
    "small": {},
    "single": {"dtype": torch.cfloat, "particles": 19, "paths": 9},
    "symmetric": {"even": True, "particles": 11, "antennas": 4},
    "los alone": {"paths": 1, "antennas": 1},
    "one bin": {"bins": 1, "paths": 2},
    "3-d, two tiles": {"dims": 3, "antennas": 6, "paths": 8},
    "beyond the table": {"reach": 2e-4, "particles": 9},
}


@pytest.mark.parametrize("project_los", [True, False])
@pytest.mark.parametrize("name", SIZES)
def test_value_and_gradients(kernel, name, project_los):
    assert_matches_twin(make(**SIZES[name]), **kernel, project_los=project_los)


def test_the_limits_of_size(kernel):
    assert_matches_twin(make(batch=(), particles=1, paths=64, bins=3, antennas=2), **kernel)
    assert_matches_twin(make(batch=(), particles=1, paths=2, bins=3, antennas=64), **kernel)


def test_the_published_size(kernel):
    radio = paper_radio()
    shared = [radio.spectrum.cdouble(), radio.antenna_gains, radio.antenna_positions, radio.frequencies]
    assert_matches_twin(example(17, 31, torch.cfloat, radio) + shared, **kernel, count=5)


def test_zero_variances_and_equal_paths(kernel):
    tensors = make()
    tensors[3][:, 0], tensors[3][:, 1, 2] = 0, 0
    for tensor in tensors[1:3]:
        tensor[:, 2, 1], tensor[:, 2, 3] = tensor[:, 2, 0], tensor[:, 2, 4]
    assert_matches_twin(tensors, **kernel)


def test_particles_that_share_a_row_of_sums(kernel, monkeypatch):
    monkeypatch.setattr(gpu, "ROWS", 4)
    assert_matches_twin(make(particles=5), **kernel)


def test_a_bad_particle_spoils_itself_alone(kernel):
    tensors = make(batch=(), particles=9)
    tensors[1][0, 1], tensors[1][1, 0], tensors[2][2, 3, 0] = math.nan, math.inf, -math.inf
    tensors[3][3, 2], tensors[4][4], tensors[4][5], tensors[4][6] = -1e-3, 0, -1, math.inf
    found, wanted = with_gradients(tensors, **kernel), with_gradients(tensors, backend="torch")
    assert found[0][:7].isnan().all()
    assert_same([found[0][7:], *found[1:]], [wanted[0][7:], *wanted[1:]], 1e-9)


@pytest.mark.parametrize("unit", [1e-12, 1e12])
def test_units_do_not_matter(kernel, unit):
    tensors = [x.to(kernel["device"]) for x in make(dtype=torch.cfloat)]
    scaled = [tensors[0] * unit, *tensors[1:3], tensors[3] * unit**2, tensors[4] * unit**2, *tensors[5:]]
    found, wanted = (call(x, backend=kernel["backend"]) for x in (scaled, tensors))
    torch.testing.assert_close(found + 21 * math.log(unit**2), wanted, atol=1e-3, rtol=0)


def test_equal_runs_give_equal_bits(kernel):
    tensors = make(particles=40, dtype=torch.cfloat)
    assert all(map(torch.equal, with_gradients(tensors, **kernel), with_gradients(tensors, **kernel)))


@pytest.mark.parametrize("sizes", [{"particles": 0}, {"batch": (0,)}])
def test_nothing_to_do(kernel, sizes):
    tensors = make(**sizes)
    value, d_z, *_ = with_gradients(tensors, **kernel)
    assert value.shape == (*tensors[4].shape, 2) and not d_z.any()
