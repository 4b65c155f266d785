import warnings

import pytest
import torch
from torch._subclasses import FakeTensorMode

from aislam.ops import backends, cpu, cuda, gpu, triton
from aislam.ops.inputs import Inputs

from . import shim
from .cases import call, make

CPU = torch.device("cpu")


@pytest.fixture(autouse=True)
def _forget_choices():
    for _ in range(2):
        backends.unavailable.cache_clear()
        backends._best.cache_clear()
        if not _:
            yield


def test_without_the_extension_auto_warns_once_and_a_name_raises(monkeypatch):
    monkeypatch.setattr(cpu, "unavailable", lambda device: "there was no compiler")
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always")
        values = [call(make()) for _ in range(2)]
    assert [str(w.message).endswith("there was no compiler") for w in caught] == [True]
    assert torch.equal(values[1], call(make(), backend="torch"))
    with pytest.raises(RuntimeError, match="no compiler"):
        call(make(), backend="cpu")


def test_unknown_names_and_sizes_past_the_limit():
    with pytest.raises(ValueError, match="backend must be one of"):
        call(make(), backend="fast")
    with pytest.raises(ValueError, match="at most 64 paths"):
        call(make(paths=65), backend="triton")
    assert backends.choose("auto", torch.device("cuda", 0), backends.within_limits(65, 4)) == "torch"


def test_a_backend_that_fails_its_trial_is_passed_over(monkeypatch, shim_program):
    monkeypatch.setitem(backends.PREFERENCE, "cpu", ("triton", "cuda"))
    monkeypatch.setattr(triton, "unavailable", lambda device: None)
    monkeypatch.setattr(triton, "forward", lambda x, project: 1.01 * cpu.forward(x, project))
    monkeypatch.setattr(triton, "backward", cpu.backward)
    with shim.installed(shim_program), pytest.warns(RuntimeWarning, match="using backend 'cuda'.*trial run differs"):
        assert backends.choose("auto", CPU, True) == "cuda"


def test_launch_arguments_need_no_values_from_the_device():
    """Fake tensors raise at anything that would synchronise, and at a mix of devices."""
    with FakeTensorMode():
        x = Inputs(*(torch.empty(t.shape, dtype=t.dtype, device="meta") for t in make()))
        fields = gpu.arguments(x, True, cuda.TILE)
        fields |= gpu.gradient_arguments(x, fields["matched"], True, True)
        made = [*gpu.summed(x, fields), *(t for t in fields.values() if isinstance(t, torch.Tensor))]
    assert {tensor.device.type for tensor in made} == {"meta"}


def test_the_cuda_module_takes_the_wrappers_fields_and_needs_no_driver():
    extension = pytest.importorskip("aislam._cuda", exc_type=ImportError, reason="the CUDA extension was not built")
    x = Inputs(*make())
    fields = cuda._arguments(x, True)
    problem = cpu.fill(extension.Problem(), fields | gpu.gradient_arguments(x, fields["matched"], True, True))
    assert (problem.paths, problem.table) == (5, fields["table"].data_ptr())
    if not torch.cuda.is_available():
        assert extension.unavailable(0)
        with pytest.raises(RuntimeError, match="CUDA"):
            extension.run(problem, 0, 0)
