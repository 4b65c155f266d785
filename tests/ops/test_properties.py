"""Seeded property tests of the CPU kernel. CI runs them again on a build with sanitizers."""

import math

import torch
from hypothesis import given
from hypothesis import strategies as st

import aislam

from .cases import assert_matches_twin, make, with_gradients

SIZES = st.fixed_dictionaries(
    {
        "batch": st.sampled_from([(), (1,), (3,), (2, 2)]),
        "particles": st.integers(1, 40),
        "paths": st.integers(1, 20),
        "bins": st.integers(1, 30),
        "antennas": st.integers(1, 6),
        "dims": st.sampled_from([2, 3]),
        "even": st.booleans(),
        "reach": st.sampled_from([1e-9, 1e-7, 1e-5]),
        "seed": st.integers(0, 99),
    }
)
EXTREMES = [math.nan, math.inf, -math.inf, 0, -1, 1e-44, 1e-3, 1e10, 3e38, -3e38]


@given(SIZES, st.booleans())
def test_any_size_matches_the_twin(sizes, project_los):
    assert_matches_twin(make(**sizes), "cpu", project_los=project_los)


@given(SIZES, st.sampled_from([torch.cfloat, torch.cdouble]), st.integers(1, 4), st.sampled_from(EXTREMES))
def test_an_extreme_particle_leaves_the_others_alone(sizes, dtype, which, extreme):
    tensors = make(**sizes, dtype=dtype)
    before = with_gradients(tensors, backend="cpu")[0].view(-1, 2)
    tensors[which].view(-1)[0] = extreme
    after = with_gradients(tensors, backend="cpu")[0].view(-1, 2)
    torch.testing.assert_close(after[1:], before[1:], rtol=1e-3, atol=0.05)


@given(SIZES, st.sampled_from([0, 5, 6, 7, 8]), st.sampled_from(EXTREMES))
def test_an_extreme_snapshot_or_radio_stays_in_bounds(sizes, which, extreme):
    tensors = make(**sizes)
    tensors[which].view(-1)[0] = extreme
    assert with_gradients(tensors, backend="cpu")[0].shape == (*tensors[4].shape, 2)


@given(st.integers(1, 40), st.integers(0, 9), st.sampled_from(EXTREMES))
def test_an_extreme_pose_leaves_the_others_alone(particles, count, extreme):
    z, *_, spectrum, gains, array, frequencies = make(dtype=torch.cfloat)
    generator, one = torch.Generator().manual_seed(count), torch.ones(())
    poses, places = (10 * torch.rand(shape, generator=generator) for shape in [(particles, 3), (2, 1 + count, 2)])
    radio, features = aislam.Radio(frequencies, 7e9, array, spectrum, gains), aislam.Features(places[:, 1:], one)
    values = []
    for poses[0, 0] in (1.0, extreme):
        values.append(aislam.log_likelihood(z, poses[:, :2], poses[:, 2], places[:, 0], features, one, one, radio))
    torch.testing.assert_close(values[0][:, 1:], values[1][:, 1:], rtol=1e-3, atol=1e-3)
