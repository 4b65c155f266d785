"""The first-use trial, with the CPU kernel in the place of a GPU's."""

import warnings

import pytest
import torch

from aislam.ops import backends, cpu, cuda, trial

from .cases import ENTRIES, call, make, make_low_rank

CPU = torch.device("cpu")


class StandIn:
    """Notes what each launch would be compiled for, after raising any failures that wait."""

    def __init__(self):
        self.launches = []
        self.failures = []

    def run(self, x, sizes, outputs):
        if self.failures:
            raise self.failures.pop()
        is_band = len(sizes.axes) > 1
        gradients = outputs.gradients and tuple(tensor is not None for tensor in outputs.gradients.tensors())
        kind = (x.z.dtype, sizes.los, outputs.amplitudes is not None, gradients)
        self.launches.append((sizes.paths, sizes.axes[1:] if is_band else sizes.axes, *kind))
        cpu.run(x, sizes, outputs)


@pytest.fixture
def gpu(monkeypatch):
    stand_in = StandIn()
    monkeypatch.setitem(backends.PREFERENCE, "cpu", ("cuda",))
    monkeypatch.setattr(cuda, "unavailable", lambda device: None)
    monkeypatch.setattr(cuda, "run", stand_in.run)
    backends.forget()
    with warnings.catch_warnings():
        warnings.simplefilter("error")
        yield stand_in
    backends.forget()


def launches_of_two_calls(gpu, function, x):
    """The launches of the first call, which has the trial, and those of the second."""
    rounds = []
    for _ in range(2):
        value = function(x)
        if value.requires_grad and not value.is_complex():
            value.sum().backward()
        rounds.append(gpu.launches)
        gpu.launches = []
    return rounds


@pytest.mark.parametrize("wanted", [(), ("variances",), ("z", "antenna_gains")], ids=str)
@pytest.mark.parametrize("name", ENTRIES)
def test_the_trial_runs_once_and_needs_only_the_calls_own_kernels(gpu, name, wanted):
    x = ENTRIES[name].make(dtype=torch.cfloat)
    for own in x.keys() & set(wanted):
        x[own].requires_grad_()
    first, second = launches_of_two_calls(gpu, ENTRIES[name], x)
    assert first == 2 * second and second


@pytest.mark.parametrize(
    "x",
    [
        make(paths=1, antennas=1, dtype=torch.cfloat),
        make(paths=64, antennas=64, dims=3, dtype=torch.cfloat),
        make(station_antennas=5, own_arrays=True),
        make() | {"z": make(dtype=torch.cfloat)["z"], "spectrum": torch.ones(7), "frequencies": torch.arange(7)},
        make_low_rank(paths=64, samples=64, dtype=torch.cfloat),
        make_low_rank(paths=300, samples=1, dtype=torch.cfloat),
    ],
    ids=["one path and antenna", "largest", "own arrays", "mixed types", "largest low rank", "one sample"],
)
def test_a_right_kernel_passes_in_any_form(gpu, x):
    leaves = {name: tensor.clone().requires_grad_(name != "frequencies") for name, tensor in x.items()}
    first, second = launches_of_two_calls(gpu, call, leaves)
    assert len(first) == 2 * len(second) == 4


def test_wrong_gradients_are_caught_when_they_are_first_needed(gpu, monkeypatch):
    def wrong_gradients(x, sizes, outputs):
        gpu.run(x, sizes, outputs)
        if outputs.gradients is not None:
            outputs.gradients.variances.mul_(1.01)

    monkeypatch.setattr(cuda, "run", wrong_gradients)
    x = make()
    call(x)
    assert len(gpu.launches) == 2
    x["variances"].requires_grad_()
    with pytest.warns(RuntimeWarning, match="slow 'torch' backend.*differs"):
        call(x)


@pytest.mark.parametrize(
    "failure",
    [
        torch.OutOfMemoryError("tried to allocate 2 MiB"),
        RuntimeError("CUDA: out of memory"),
        RuntimeError("operation not permitted when stream is capturing"),
    ],
    ids=str,
)
def test_a_passing_failure_is_not_remembered(gpu, failure):
    gpu.failures = [failure]
    with pytest.warns(RuntimeWarning, match="will be repeated"):
        assert backends.choose("auto", CPU, True) == "torch"
    assert backends.choose("auto", CPU, True) == "cuda"


def test_a_lasting_failure_is_remembered_and_told_once(gpu):
    gpu.failures = [RuntimeError("no C compiler")]
    with pytest.warns(RuntimeWarning, match="RuntimeError: no C compiler"):
        call(make())
    assert backends.choose("auto", CPU, True) == "torch" and not gpu.launches


def test_the_trial_leaves_a_devices_autograd_thread_alone(gpu, monkeypatch):
    """That thread is the caller, if the first call comes inside a backward pass. A meta tensor has nothing to read."""
    devices = []
    grad = torch.autograd.grad

    def noted(value, *rest):
        devices.append(value.device)
        return grad(value, *rest)

    monkeypatch.setattr(torch.autograd, "grad", noted)
    monkeypatch.setattr(cuda, "run", lambda x, sizes, outputs: None)
    with pytest.raises(NotImplementedError, match="meta"):
        trial.worst_error("cuda", torch.device("meta"), trial.smallest_form(low_rank=False))
    assert devices == [CPU]


@pytest.mark.parametrize("where", ["backward", "vmap of grad", "inference mode"])
def test_a_first_call_may_come_anywhere(gpu, where):
    x = make()
    variances = x["variances"].clone().requires_grad_()
    if where == "backward":
        variances.register_hook(lambda gradient: gradient + call(x).sum())
        variances.sum().backward()
    elif where == "vmap of grad":
        torch.vmap(torch.func.grad(lambda own: call(x | {"variances": own}).sum()))(variances[None])
    else:
        with torch.inference_mode(), torch.autocast("cpu"):
            call(x)
    assert len(gpu.launches) >= 2
