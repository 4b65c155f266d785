"""The preparation kernels equal the same steps in plain torch, and see the radio as it is at each call."""

import math

import pytest
import torch

import aislam

from .cases import PARTICLE, assert_amplitudes_match_twin, assert_matches_twin, call, make, radio_of
from .preparation import assert_equals_reference, prepared

CASES = {
    "uneven band": {},
    "symmetric, with a middle bin": {"even": True, "bins": 81, "dtype": torch.cfloat},
    "symmetric, with none": {"even": True, "bins": 8, "antennas": 70},
    "one bin": {"bins": 1, "antennas": 1},
    "every axis": {"even": True, "antennas": 2, "station_antennas": 5, "own_arrays": True, "symbols": 3},
    "given": {"given": True, "antennas": 5, "symbols": 2, "dtype": torch.cfloat},
}


@pytest.mark.parametrize("name", CASES)
def test_the_arrays(gpu_kernel, name):
    assert_equals_reference(prepared(make(particles=1, paths=1, **CASES[name]), **gpu_kernel))


@pytest.mark.parametrize("gains", [torch.float32, torch.float64, torch.complex64], ids=str)
def test_a_radio_of_other_types(gpu_kernel, gains):
    x = make(particles=1, paths=1)
    for name in ("frequencies", "antenna_positions"):
        x[name] = x[name].float()
    for name in ("spectrum", "antenna_gains"):
        x[name] = (x[name] if gains.is_complex else x[name].real).to(gains)
    assert_equals_reference(prepared(x, **gpu_kernel))


def test_snapshots_that_are_zero_or_not_finite(gpu_kernel):
    x = make(batch=(3,), particles=1, paths=1)
    x["z"][0] = 0
    x["z"][1, 2, 1] = math.nan
    assert_equals_reference(prepared(x, **gpu_kernel))


@pytest.mark.parametrize(("shift", "rows"), [(0, 6), (1e-3, 12)])
def test_only_a_symmetric_band_is_folded(gpu_kernel, shift, rows):
    """A millihertz off is too much. A band that is not about zero, and has been rounded, is still symmetric."""
    x = make(bins=11, particles=2, antennas=5)
    x["frequencies"] = 3.1e8 + 1e8 / 3 * torch.arange(11).double()
    x["frequencies"][3] += shift
    assert prepared(x, **gpu_kernel).scales[2] == rows
    assert_matches_twin(x, **gpu_kernel)
    assert_amplitudes_match_twin(x, **gpu_kernel)


@pytest.mark.parametrize("name", ["frequencies", "spectrum", "antenna_positions", "antenna_gains"])
def test_a_nan_in_the_radio_shows_in_every_value(gpu_kernel, name):
    x = make(even=True)
    x[name][1] = math.nan
    moved = {key: tensor.to(gpu_kernel["device"]) for key, tensor in x.items()}
    assert call(moved, backend=gpu_kernel["backend"]).isnan().all()


def test_a_change_that_torch_does_not_see_counts(gpu_kernel):
    x = {name: tensor.to(gpu_kernel["device"]) for name, tensor in make(even=True).items()}
    radio = radio_of(x)
    arguments = [x[name] for name in ("z", *PARTICLE)]
    aislam.path_log_likelihood(*arguments, radio, backend=gpu_kernel["backend"])
    for tensor in (radio.frequencies, radio.spectrum, radio.antenna_positions, radio.antenna_gains):
        tensor.data[0] *= 2
    found = aislam.path_log_likelihood(*arguments, radio, backend=gpu_kernel["backend"])
    torch.testing.assert_close(found, aislam.path_log_likelihood(*arguments, radio, backend="torch"))
