import warnings

import pytest
import torch

from aislam.ops import backends, cpu, triton

from . import shim
from .cases import call, make, make_low_rank

CPU = torch.device("cpu")


@pytest.fixture(autouse=True)
def _forget_choices():
    backends.forget()
    yield
    backends.forget()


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
    with pytest.raises(ValueError, match="at most 64 paths, or"):
        call(make_low_rank(paths=65, samples=65), backend="cuda")
    assert backends.choose("auto", torch.device("cuda", 0), backends.within_limits(65)) == "torch"


@pytest.mark.parametrize("low_rank", [False, True])
def test_a_backend_that_fails_its_trial_is_passed_over(monkeypatch, shim_program, low_rank):
    def one_percent_off(x, sizes, outputs):
        cpu.run(x, sizes, outputs)
        if outputs.value is not None:
            outputs.value.mul_(1.01)

    monkeypatch.setitem(backends.PREFERENCE, "cpu", ("triton", "cuda"))
    monkeypatch.setattr(triton, "unavailable", lambda device: None)
    monkeypatch.setattr(triton, "run", one_percent_off)
    with shim.installed(shim_program), pytest.warns(RuntimeWarning, match="using backend 'cuda'.*trial run differs"):
        assert backends.choose("auto", CPU, True, low_rank) == "cuda"
