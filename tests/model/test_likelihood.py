import math

import pytest
import torch
from torch.testing import assert_close

import aislam
from aislam.model.channel import Precision
from aislam.radio import SPEED_OF_LIGHT

from ..ops.cases import make, radio_of
from ..support import snapshot_of, tensor

CASE = make(batch=(3, 2))
Z = CASE["z"]
RADIO = radio_of(CASE)


def test_paths_of_a_case_worked_by_hand():
    features = aislam.Features(tensor([[1, 6]]), tensor([72]), biases=tensor([1]), heights=tensor([3]))
    pose = tensor([1, 2]), tensor(math.pi / 2)
    found = aislam.log_likelihood(Z[0, :1], *pose, tensor([3, 2]), features, tensor([8]), tensor([0.5]), RADIO)
    paths = tensor([2, 6]) / SPEED_OF_LIGHT, tensor([[0, -1], [0.8, 0]]), tensor([2, 2]), tensor(0.5)
    assert_close(found, aislam.path_log_likelihood(Z[0, :1], *paths, RADIO))


@pytest.mark.parametrize("particles", [1, 21])
@pytest.mark.parametrize("count", [0, 4])
def test_fused_geometry_equals_the_differentiable_route(particles, count):
    generator = torch.Generator().manual_seed(0)

    def draw(*shape):
        return 5 * torch.rand(shape, generator=generator, dtype=torch.double)

    features = aislam.Features(draw(2, count, 2), draw(3, 2, count), draw(2, count), draw(count)) if count else None
    positions, stations = draw(3, particles, 2), draw(2, 2)
    positions[0, 0] = stations[0]
    rest = draw(particles), stations, features, draw(2, particles), draw(3, 1, 1), RADIO
    fused = aislam.log_likelihood(Z, positions, *rest)
    plain = aislam.log_likelihood(Z, positions.requires_grad_(), *rest, backend="torch")
    assert_close(fused, plain)
    assert torch.autograd.grad(plain.sum(), positions)[0].isfinite().all()


def test_errors_name_the_argument():
    one, stations = torch.ones(()), torch.ones(2, 2)
    with pytest.raises(ValueError, match="^positions"):
        aislam.log_likelihood(Z, torch.ones(4, 3), torch.ones(4), stations, None, one, one, RADIO)
    with pytest.raises(ValueError, match="^features"):
        features = aislam.Features(torch.ones(5, 1, 2), one)
        aislam.log_likelihood(Z, torch.ones(4, 2), torch.ones(4), stations, features, one, one, RADIO)


@pytest.mark.parametrize(
    ("choice", "noise", "dtype"),
    [
        ("auto", 1, torch.cfloat),
        ("auto", 1e-6, torch.cdouble),
        ("float32", 1e-6, torch.cfloat),
        ("float64", 1, torch.cdouble),
    ],
)
def test_precision_follows_the_snr_unless_it_is_chosen(choice, noise, dtype):
    assert Precision(choice)(snapshot_of(torch.ones(2, 3, 4, dtype=torch.cdouble)), tensor(1, noise)).dtype == dtype
