"""The `torch` backend against the definitions."""

import math

import pytest
import torch
from torch.autograd import forward_ad

import aislam
from aislam.evaluation.verification import dense_log_likelihood, dense_low_rank
from aislam.ops import twin

from .cases import assert_same, call, log_prob, make, make_low_rank, radio_of, with_gradients

SIZES = [
    {},
    {"paths": 1},
    {"paths": 30, "bins": 4},
    {"dims": 3, "antennas": 1},
    {"station_antennas": 2, "own_arrays": True},
    {"given": True, "bins": 3, "station_antennas": 2, "symbols": 2},
]


@pytest.mark.parametrize("project_los", [True, False])
@pytest.mark.parametrize("sizes", SIZES, ids=str)
def test_twin_equals_the_dense_covariance(sizes, project_los):
    x = make(**sizes)
    found = with_gradients(x, backend="torch", project_los=project_los)
    assert_same(found, with_gradients(x, function=dense_log_likelihood, project_los=project_los), 1e-9)


@pytest.mark.parametrize("paths", [4, 12])
def test_low_rank_equals_the_dense_covariance(paths):
    x = make_low_rank((5, 1), (2,), paths)
    assert_same(with_gradients(x, backend="torch"), with_gradients(x, function=dense_low_rank), 1e-9)


@pytest.mark.parametrize("project_los", [True, False])
@pytest.mark.parametrize("paths", [5, 30])
def test_amplitudes_are_posterior_means(paths, project_los):
    x = make(batch=(), particles=1, paths=paths)
    h = radio_of(x).response(x["delays"][0], x["directions"][0]).flatten(1)
    if project_los:
        h[1:] -= (h[1:] @ h[0].conj())[:, None] * h[0] / h[0].norm() ** 2
    found = call(x, aislam.path_amplitudes, backend="torch", project_los=project_los)[0]
    for visible in (0, 1):
        variances = x["variances"][0].clone()
        variances[0] *= visible
        covariance = x["noise_variance"] * torch.eye(21) + (h.T * variances) @ h.conj()
        wanted = variances * (h.conj() @ torch.linalg.solve(covariance, x["z"].flatten()))
        torch.testing.assert_close(found[visible], wanted)


def test_signs_of_delay_and_direction():
    radio = aislam.Radio([0.0, 1e8], 299792458.0, [[0.0, 0.0], [0.25, 0.0]], [1.0, 1.0])
    z = torch.tensor([[1, 1j], [-1j, 1]], dtype=torch.cdouble)  # a quarter turn back in f, and forward in x
    one = torch.ones(1, 1, dtype=torch.double)
    value = aislam.path_log_likelihood(z, 2.5e-9 * one, torch.tensor([[[1.0, 0.0]]]), one, one[0], radio)
    base = -4 * math.log(math.pi)
    assert value[0].tolist() == pytest.approx([base - 4, base - 4 / 5 - math.log(5)])


def test_signs_of_departure_and_doppler():
    """Each is a quarter turn forward, and the station's axis comes before time."""
    station = {"station_antenna_positions": [[0.0, 0.0], [0.0, 0.25]], "station_antenna_gains": [1.0, 2.0]}
    radio = aislam.Radio([0.0], 299792458.0, [[0.0, 0.0]], **station, symbol_times=[0.0, 1e-3, 2e-3])
    north = torch.tensor([0.0, 1.0])
    h = radio.response(torch.tensor(0.0), north, departures=north, dopplers=torch.tensor(250.0))
    torch.testing.assert_close(h, torch.tensor([[[[1, 1j, -1], [2j, -2, -2j]]]]))


@pytest.mark.parametrize("x", [make(batch=(3,), particles=7), make_low_rank((9, 1), (4,))], ids=["band", "low rank"])
def test_chunks_change_nothing(monkeypatch, x):
    whole = with_gradients(x, backend="torch")
    monkeypatch.setattr(twin, "CHUNK_ELEMENTS", 100)
    assert_same(with_gradients(x, backend="torch"), whole, 1e-12)


@pytest.mark.parametrize("function", [aislam.path_log_likelihood, aislam.path_amplitudes, log_prob])
def test_twin_has_second_derivatives(function):
    x = make(batch=(), particles=2, paths=3)
    variances = x["variances"].requires_grad_()
    assert torch.autograd.gradgradcheck(lambda v: call(x | {"variances": v}, function, backend="torch"), variances)


def test_forward_mode_and_then_backward_in_chunks(monkeypatch):
    x = make(particles=7)

    def curvature():
        variances = x["variances"].clone().requires_grad_()
        with forward_ad.dual_level():
            dual = forward_ad.make_dual(variances, torch.ones_like(variances))
            slope = forward_ad.unpack_dual(call(x | {"variances": dual}, backend="torch")).tangent
        return torch.autograd.grad(slope.sum(), variances)

    whole = curvature()
    monkeypatch.setattr(twin, "CHUNK_ELEMENTS", 100)
    torch.testing.assert_close(curvature(), whole)
