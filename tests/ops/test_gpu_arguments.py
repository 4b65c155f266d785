"""What the Python around the GPU kernels promises: bounded sums, matching names, and which GPUs it serves."""

import math
from unittest import mock

import pytest
import torch

import aislam
from aislam.ops import cuda, gpu

from . import scenes, shim
from .cases import assert_matches_twin, call, make, make_low_rank, with_gradients

EVERY_AXIS = {"given": True, "station_antennas": 5, "own_arrays": True, "symbols": 2}
CALLS = {
    "plain": lambda: with_gradients(make(), backend="cuda"),
    "every axis": lambda: with_gradients(make(**EVERY_AXIS), backend="cuda"),
    "amplitudes": lambda: call(make(**EVERY_AXIS), aislam.path_amplitudes, backend="cuda"),
    "geometry": lambda: scenes.fused(scenes.make_scene(station_antennas=2, late=True), "cuda"),
    "low rank": lambda: with_gradients(make_low_rank((9, 1), (3,)), backend="cuda"),
}


def recorded(function):
    """The arguments of each `cuda.run` that the function leads to. No kernel runs."""
    with shim.installed(None), mock.patch.object(cuda, "run") as run:
        function()
    assert run.called
    return [record.args for record in run.call_args_list]


def launches(x, sizes, outputs, geometry=None):
    """What `gpu.run` hands to the kernels."""
    found = []
    gpu.run(x, sizes, outputs, found.append, found.append, cuda.TILE, found.append, geometry)
    return found


@pytest.mark.parametrize("name", CALLS)
def test_the_kernels_get_contiguous_tensors(name):
    for arguments in launches(*recorded(CALLS[name])[-1]):
        tensors = [value for value in cuda.flatten(arguments).values() if isinstance(value, torch.Tensor)]
        assert tensors and all(tensor.is_contiguous() for tensor in tensors)


@pytest.mark.parametrize(
    ("snapshots", "models", "paths", "samples"), [(3000, 1, 200, 64), (500, 300, 2, 40), (1, 4000, 1, 700)]
)
def test_low_rank_sums_stay_of_the_order_of_the_inputs(snapshots, models, paths, samples):
    x = make_low_rank((snapshots, 1), (models,), paths, samples, torch.cfloat)
    (arguments,) = launches(*recorded(lambda: with_gradients(x, backend="cuda"))[-1])
    room = max(gpu.LOW_RANK_SUMS, x["z"].numel() + x["responses"].numel())
    assert max(arguments.d_z.numel(), arguments.d_responses.numel()) <= 2 * room  # they are complex
    assert arguments.model_shares * arguments.snapshot_shares >= 100  # and there is still work for a GPU


@pytest.mark.parametrize("name", ["spectrum", "antenna_gains", "station_antenna_gains"])
def test_gains_that_are_all_zero_leave_noise_alone(shim_program, name):
    x = make(station_antennas=2)
    x[name] = torch.zeros_like(x[name])
    with shim.installed(shim_program):
        found = with_gradients(x, backend="cuda")
        amplitudes = call(x, aislam.path_amplitudes, backend="cuda")
    noise = x["noise_variance"]
    energy = x["z"].abs().square().flatten(1).sum(1, keepdim=True)
    wanted = -energy / noise - x["z"][0].numel() * (math.pi * noise).log()
    torch.testing.assert_close(found.pop("value"), wanted[..., None].expand(-1, -1, 2))
    assert not amplitudes.any()
    assert all(gradient.abs().max() < 1e-30 for key, gradient in found.items() if key not in ("z", "noise_variance"))


@pytest.mark.parametrize("name", CALLS)
def test_the_cuda_module_takes_the_wrappers_fields_and_needs_no_driver(name):
    extension = pytest.importorskip("aislam._cuda", exc_type=ImportError, reason="the CUDA extension was not built")
    for arguments in launches(*recorded(CALLS[name])[-1]):
        fields = cuda.addresses(cuda.flatten(arguments))
        with pytest.raises(ValueError, match="no field colour"):
            extension.run(fields | {"colour": 1}, 0, 0)
        if not torch.cuda.is_available():
            assert extension.unavailable(0)
            with pytest.raises(RuntimeError, match="CUDA: "):
                extension.run(fields, 0, 0)


def test_sm_75_runs_what_fits_its_shared_memory(shim_program, monkeypatch):
    small = {"batch": (), "particles": 1, "bins": 3, "antennas": 2}
    monkeypatch.setenv("SHIM_CAPABILITY", "75")
    with shim.installed(shim_program):
        assert_matches_twin(make(paths=64, dtype=torch.cfloat, **small), "cuda")
        assert_matches_twin(make(paths=54, **small), "cuda")
        with pytest.raises(RuntimeError, match="needs 68128 bytes of shared memory .* has 65536"):
            call(make(paths=55, **small), backend="cuda")
        monkeypatch.setenv("SHIM_CAPABILITY", "70")
        with pytest.raises(RuntimeError, match="needs compute capability 7.5"):
            call(make(**small), backend="cuda")
