"""What a call costs on the host of a GPU: a few torch operations, and no value read back.

The tensors are on the `meta` device. They have no values, so a read raises. No kernel runs.
"""

import contextlib
from unittest import mock

import pytest
import torch
from torch.utils._python_dispatch import TorchDispatchMode

import aislam
from aislam.ops import backends, cuda, gpu, library

from . import scenes
from .cases import PARTICLE, call, differentiable, make, make_low_rank

MOST_OPERATIONS = 10
BAND_CALLS = {
    "plain": {"dtype": torch.cfloat},
    "double, one snapshot": {"batch": ()},
    "many bins, two tiles": {"bins": 3000, "antennas": 6, "dims": 3},
    "station arrays": {"station_antennas": 5, "own_arrays": True},
    "dopplers": {"symbols": 2},
    "every axis, one given": {"given": True, "station_antennas": 5, "own_arrays": True, "symbols": 2},
}


class Operations(TorchDispatchMode):
    """Lists the aten operations, views included."""

    def __init__(self):
        super().__init__()
        self.names = []

    def __torch_dispatch__(self, function, types, arguments=(), options=None):
        self.names.append(str(function))
        return function(*arguments, **(options or {}))


@pytest.fixture(params=["cuda", "triton"])
def backend(request, monkeypatch):
    """A GPU backend whose launches do nothing, at the last step before the device."""
    launch = mock.Mock()
    if request.param == "cuda":
        monkeypatch.setattr(cuda, "launch", launch)
    else:
        pytest.importorskip("triton", minversion="3.6")
        jit = pytest.importorskip("triton.runtime.jit")
        monkeypatch.setattr(jit.KernelInterface, "__getitem__", lambda kernel, grid: launch)
    monkeypatch.setattr(backends, "unavailable", lambda name, device: None)
    # Under a mode the op would go through the dispatcher, and show as one operation.
    monkeypatch.setattr(library, "is_plain", lambda tensors: True)
    yield request.param
    assert launch.called


def on_meta(x, wanted=()):
    return {name: tensor.to("meta").requires_grad_(name in wanted) for name, tensor in x.items()}


def operations_of(function):
    """Those of a second call, since the first one plans."""
    function()
    with Operations() as operations:
        function()
    assert not [name for name in operations.names if not name.startswith("aten.")]
    return operations.names


def assert_lean(function):
    names = operations_of(function)
    assert 0 < len(names) <= MOST_OPERATIONS, names


def assert_lean_both_ways(x, wanted, backend):
    x = on_meta(x, wanted)
    assert_lean(lambda: call(x, backend=backend))
    value = call(x, backend=backend)
    d_value = torch.ones_like(value)
    assert_lean(lambda: torch.autograd.grad(value, [x[name] for name in wanted], d_value, retain_graph=True))


@pytest.mark.parametrize("name", BAND_CALLS)
def test_a_band_call_and_its_usual_backward_pass_are_lean(backend, name):
    x = make(**BAND_CALLS[name])
    assert_lean_both_ways(x, [own for own in PARTICLE if own in x], backend)


def test_a_low_rank_call_is_lean(backend):
    assert_lean_both_ways(make_low_rank(), ["variances", "noise_variance"], backend)


@pytest.mark.parametrize("sizes", [{}, {"station_antennas": 2, "late": True}], ids=str)
def test_a_call_with_a_geometry_is_lean(backend, sizes):
    """The outputs are the caller's, so only the backend's own operations count."""
    scene = on_meta(scenes.make_scene(particles=1, **sizes))
    module = backends.load(backend)
    with mock.patch.object(module, "run") as run:
        scenes.fused_value(scene, backend)
        scenes.fused_gradients(scene, backend, scenes.OF_MAP)
    forward, backward = run.call_args_list
    assert_lean(lambda: module.run(*forward.args))
    assert_lean(lambda: module.run(*backward.args))


@pytest.mark.parametrize("planted", [False, True], ids=["as it is", "with a planted read"])
def test_no_value_is_read(backend, monkeypatch, planted):
    x = make(given=True, station_antennas=5, own_arrays=True, symbols=2, dtype=torch.cfloat)
    x["delays"] = x["delays"].double()
    x = on_meta(x, differentiable(x))
    call(x, aislam.path_amplitudes, backend=backend)
    if planted:
        monkeypatch.setattr(gpu.partials, "band_gradients", lambda x, *rest: x.noise.tolist())
    with pytest.raises(NotImplementedError, match="meta") if planted else contextlib.nullcontext():
        call(x, backend=backend).sum().backward()


def test_no_value_is_read_with_a_geometry(backend):
    scene = on_meta(scenes.make_scene(station_antennas=2))
    gradients = scenes.fused_gradients(scene, backend)
    assert all(gradient.is_meta for gradient in gradients.values())
