"""Antenna patterns, which reach the op as given responses."""

import numpy as np
import pytest
import torch
from torch.testing import assert_close

import aislam
from aislam.patterns import pattern_gains

from ..support import draw, tensor

POSITIONS = 0.02 * draw(3, 2)
FREQUENCIES = 2e7 * torch.arange(6).double()


def gains(azimuths):
    """[..., 3] of three smooth, complex patterns."""
    off_axis = azimuths[..., None] - tensor(0, 2, 4)
    return (1.2 + off_axis.cos()) * (0.5j * off_axis.sin()).exp()


def table(count):
    return gains(2 * torch.pi / count * torch.arange(count).double()).T


def towards(azimuths):
    return torch.stack([azimuths.cos(), azimuths.sin()], -1)


def test_a_pattern_is_its_table_at_its_azimuths_and_smooth_between():
    assert_close(pattern_gains(table(8), towards(torch.pi / 4 * torch.arange(8).double())), table(8).T)
    azimuths = 4 * draw(200)
    assert_close(pattern_gains(table(72), 0.3 * towards(azimuths)), gains(azimuths), atol=1e-4, rtol=0)
    assert_close(pattern_gains(table(1), towards(azimuths)), table(1).T.expand(200, 3))


def likelihood(radio, directions, **given):
    z = torch.view_as_complex(draw(6, 3, 2, seed=1))
    delays = 2e-8 * draw(2, 4, seed=2).abs()
    return aislam.path_log_likelihood(z, delays, directions, draw(2, 4).square(), tensor(0.5, 1), radio, **given)


@pytest.mark.parametrize("backend", ["torch", "auto"])
def test_patterns_multiply_the_plane_wave(backend):
    azimuths = 2 * torch.pi / 36 * (36 * draw(2, 4, seed=3)).round()
    patterned = aislam.Radio(FREQUENCIES, 7e9, POSITIONS, antenna_patterns=table(36))
    responses = gains(azimuths) * (2j * torch.pi * (towards(azimuths) @ POSITIONS.T) / patterned.wavelength).exp()
    wanted = likelihood(aislam.Radio(FREQUENCIES, 7e9, POSITIONS), None, array_responses=responses, backend="torch")
    assert_close(likelihood(patterned, towards(azimuths), backend=backend), wanted)


def test_gradients_reach_the_directions_and_the_table():
    def value(directions, patterns):
        return likelihood(aislam.Radio(FREQUENCIES, 7e9, POSITIONS, antenna_patterns=patterns), directions)

    assert torch.autograd.gradcheck(value, (towards(draw(2, 4)).requires_grad_(), table(5).clone().requires_grad_()))


def test_a_null_and_the_zenith_are_finite_and_a_nan_spoils_its_own_particle_only():
    patterns = table(4).clone()
    patterns[:, 1] = 0
    radio = aislam.Radio(FREQUENCIES, 7e9, POSITIONS, antenna_patterns=patterns)
    directions = tensor([[0, 1], [0, 0], [0, 1], [1, 0]], [[np.nan, 1], [1, 0], [1, 0], [1, 0]]).requires_grad_()
    value = likelihood(radio, directions)
    value[0].sum().backward()
    assert value[0].isfinite().all() and value[1].isnan().all() and directions.grad.isfinite().all()
