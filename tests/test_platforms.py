"""Other versions and platforms than this machine's, on mocks."""

import json
import tomllib
from unittest import mock

import numpy as np
import pytest
import torch
from packaging.requirements import Requirement
from packaging.specifiers import SpecifierSet

import aislam
from aislam.cli import main
from aislam.data.storage import VERSIONS
from aislam.formats.generators import restore_generator

from .formats.test_storage import slam_for
from .ops.cases import ENTRIES, differentiable
from .support import FIXTURES, ROOT, quick

NEWEST = FIXTURES / f"version-{VERSIONS['checkpoint']}"
GPU_STATE = np.array([7, 4000], np.uint64).view(np.uint8)  # a CUDA generator's seed and offset


def test_pip_keeps_the_torch_and_triton_that_a_gpu_machine_has():
    project = tomllib.loads((ROOT / "pyproject.toml").read_text())["project"]
    extras = [text for extra in project["optional-dependencies"].values() for text in extra]
    required = {own.name: own.specifier for own in map(Requirement, project["dependencies"])}
    assert "3.12" in SpecifierSet(project["requires-python"])
    for version in ("2.7.0", "2.11.0", "2.11.0+cu128", "2.11.0a0+nv26.2", "2.14.1", "3.0"):
        assert required["torch"].contains(version, prereleases=True)
    assert "triton" not in required
    assert not any(own.specifier for own in map(Requirement, extras) if own.name in ("torch", "triton"))


class OnApplesGpu(torch.Tensor):
    """A tensor that can do little but leave for the CPU."""

    is_mps = True

    @classmethod
    def __torch_function__(cls, function, types, args=(), kwargs=None):
        result = super().__torch_function__(function, types, args, kwargs)
        if function is torch.Tensor.cpu:
            return result.as_subclass(torch.Tensor)
        if function is torch.linalg.lu_factor_ex or getattr(result, "dtype", None) in (torch.double, torch.cdouble):
            raise TypeError("MPS has no float64, and no complex LU")
        return result


@pytest.mark.parametrize("backend", ["auto", "torch"])
@pytest.mark.parametrize("name", ["paths", "low rank", "amplitudes"])
def test_tensors_on_apples_gpu_are_computed_on_the_cpu(name, backend):
    entry = ENTRIES[name]
    x = {key: own.to(torch.cfloat if own.is_complex() else torch.float) for key, own in entry.make().items()}
    leaves = [x[key].requires_grad_() for key in differentiable(x)]
    found = entry({key: own.as_subclass(OnApplesGpu) for key, own in x.items()}, backend=backend)
    wanted = entry(x, backend=backend)
    assert torch.equal(found, wanted)
    if name != "amplitudes":
        torch.testing.assert_close(*(torch.autograd.grad(value.sum(), leaves) for value in (found, wanted)))


def test_a_run_on_apples_gpu_is_refused_with_the_reason(corner):
    with pytest.raises(ValueError, match="float64, which Apple's GPUs lack; use cpu"):
        aislam.run(corner[:2], quick(device="mps"))


def test_a_state_from_a_gpu_opens_on_the_cpu_with_draws_of_its_own():
    recording = aislam.load_recording(NEWEST / "recording.npz")
    stored = dict(np.load(NEWEST / "state.npz"))

    def loaded(generator):
        slam = slam_for(recording)
        with pytest.warns(RuntimeWarning, match="drawn on a GPU"):
            slam.load_state_dict(stored | {"generator": generator})
        return slam.state_dict()

    first = loaded(GPU_STATE)
    np.testing.assert_array_equal(first["belief.positions"], stored["belief.positions"])
    np.testing.assert_array_equal(first["generator"], loaded(GPU_STATE)["generator"])
    assert not np.array_equal(first["generator"], loaded(GPU_STATE + 1)["generator"])


def test_a_state_from_the_cpu_seeds_a_gpus_generator():
    generator = mock.Mock(**{"get_state.return_value": torch.tensor(GPU_STATE)})
    with pytest.warns(RuntimeWarning, match="drawn on the CPU"):
        restore_generator(generator, torch.Generator().get_state().numpy(), "state")
    generator.manual_seed.assert_called_once()
    generator.set_state.assert_not_called()


@pytest.mark.slow
@pytest.mark.filterwarnings("always")
def test_a_run_that_stopped_on_a_gpu_resumes_on_the_cpu(tmp_path, capsys):
    stored = dict(np.load(NEWEST / "checkpoint.npz"))
    identity = json.loads(str(stored["identity"])) | {"device": "cuda", "backend": "triton"}
    np.savez(tmp_path / "checkpoint.npz", **stored | {"identity": json.dumps(identity), "generator": GPU_STATE})
    resume = ["run", str(NEWEST / "recording.npz"), "--out", str(tmp_path), "--resume", "--device", "cpu"]
    assert main([*resume, "--backend", "auto", "--seed", "9"]) == 1 and "seed differs" in capsys.readouterr().err
    assert main([*resume, "--backend", "auto"]) == 0 and "drawn on a GPU" in capsys.readouterr().err
    assert json.loads((tmp_path / "summary.json").read_text())["scores"]["worst"] < 0.5
