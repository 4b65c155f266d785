import math

import pytest
import torch

import aislam
from aislam.evaluation.verification import dense_log_likelihood
from aislam.ops import twin

from .cases import assert_same, call, make, with_gradients


@pytest.mark.parametrize("project_los", [True, False])
@pytest.mark.parametrize("sizes", [{}, {"paths": 1}, {"paths": 30, "bins": 4}, {"dims": 3, "antennas": 1}])
def test_twin_equals_the_dense_covariance(sizes, project_los):
    tensors = make(**sizes)
    found = with_gradients(tensors, backend="torch", project_los=project_los)
    assert_same(found, with_gradients(tensors, function=dense_log_likelihood, project_los=project_los), 1e-9)


def test_signs_of_delay_and_direction():
    radio = aislam.Radio([0.0, 1e8], 299792458.0, [[0.0, 0.0], [0.25, 0.0]], [1.0, 1.0])
    z = torch.tensor([[1, 1j], [-1j, 1]], dtype=torch.cdouble)  # a quarter turn back in f, and forward in x
    one = torch.ones(1, 1, dtype=torch.double)
    value = aislam.path_log_likelihood(z, 2.5e-9 * one, torch.tensor([[[1.0, 0.0]]]), one, one[0], radio)
    base = -4 * math.log(math.pi)
    assert value[0].tolist() == pytest.approx([base - 4, base - 4 / 5 - math.log(5)])


def test_chunks_change_nothing(monkeypatch):
    tensors = make(batch=(3,), particles=7)
    whole = with_gradients(tensors, backend="torch")
    monkeypatch.setattr(twin, "CHUNK_ELEMENTS", 100)
    assert_same(with_gradients(tensors, backend="torch"), whole, 1e-12)


def test_twin_has_second_derivatives():
    tensors = make(batch=(), particles=2, paths=3)
    variances = tensors[3].requires_grad_()
    assert torch.autograd.gradgradcheck(lambda v: call([*tensors[:3], v, *tensors[4:]], backend="torch"), variances)
