"""Which GPU and which collectives a rank takes, on a mock of torch.cuda and torch.distributed."""

from types import SimpleNamespace
from unittest import mock

import pytest
import torch

from aislam import distributed
from aislam.cli import main

from .support import FIXTURES


class Machine:
    """Three GPUs, as rank 1 of two sees them. Rank 0 has the first."""

    def __init__(self, monkeypatch):
        self.current = 0
        self.touched = []
        self.dist = mock.Mock(**{"is_initialized.return_value": False, "get_world_size.return_value": 2})
        self.dist.init_process_group.side_effect = self.begin
        self.dist.all_gather_object.side_effect = self.gather
        self.dist.get_backend.side_effect = lambda group: "gloo" if group else self.backend
        monkeypatch.setattr(distributed, "dist", self.dist)
        monkeypatch.setattr(distributed, "_group", None)
        monkeypatch.setattr(distributed, "atexit", mock.Mock())
        monkeypatch.setattr(distributed, "usable_device", self.touch)
        monkeypatch.setattr(torch.cuda, "device_count", lambda: 3)
        monkeypatch.setattr(torch.cuda, "current_device", lambda: self.current)
        monkeypatch.setattr(torch.cuda, "set_device", lambda index: setattr(self, "current", index))
        monkeypatch.setattr(torch.cuda, "get_device_properties", lambda gpu: SimpleNamespace(uuid=gpu.index))
        for name, value in {"RANK": "1", "LOCAL_RANK": "1", "WORLD_SIZE": "2"}.items():
            monkeypatch.setenv(name, value)

    def touch(self, name):
        device = torch.device("cuda", self.current) if name == "cuda" else torch.device(name)
        self.touched.append(str(device))
        return device

    def begin(self, backend, timeout):
        self.backend = backend
        self.dist.is_initialized.return_value = True

    def gather(self, gathered, own, group):
        gathered[:] = ["0", own]


@pytest.fixture
def machine(monkeypatch):
    return Machine(monkeypatch)


@pytest.mark.parametrize(("device", "index"), [("cuda", 1), ("cuda:1", 1), ("cuda:2", 2)])
def test_a_rank_with_a_gpu_of_its_own_takes_nccl_on_it(machine, device, index):
    distributed.join_ranks(device)
    distributed.barrier()
    assert (machine.backend, machine.current, machine.touched) == ("nccl", index, [f"cuda:{index}"])
    machine.dist.barrier.assert_called_once_with(None, device_ids=[index])


@pytest.mark.parametrize(("device", "local_rank"), [("cuda:0", "1"), ("cuda", "3")])
def test_ranks_that_share_a_gpu_talk_through_gloo(machine, monkeypatch, device, local_rank):
    monkeypatch.setenv("LOCAL_RANK", local_rank)
    distributed.join_ranks(device)
    distributed.barrier()
    sums = distributed.add_up(torch.ones(1))
    gloo = machine.dist.new_group.return_value
    assert machine.dist.new_group.call_args.kwargs["backend"] == "gloo" and machine.touched == ["cuda:0"]
    machine.dist.barrier.assert_called_once_with(gloo, device_ids=None)
    machine.dist.all_reduce.assert_called_once_with(sums, group=gloo)


def test_the_cpu_takes_gloo_and_no_gpu(machine):
    distributed.join_ranks("cpu")
    assert (machine.backend, machine.current, machine.touched) == ("gloo", 0, ["cpu"])


def test_a_gpu_that_is_not_there_is_refused_before_joining(machine):
    with pytest.raises(ValueError, match="the last GPU is cuda:2"):
        distributed.join_ranks("cuda:3")
    machine.dist.init_process_group.assert_not_called()


def test_a_group_of_the_callers_own_keeps_its_gpu(machine):
    machine.begin("nccl", None)
    machine.current = 2
    distributed.join_ranks("cuda")
    assert machine.touched == ["cuda:2"]


@pytest.mark.parametrize("command", [["experiment", "--runs", "1"], ["learn", f"{FIXTURES}/version-1/recording.npz"]])
def test_no_command_touches_a_gpu_before_it_has_its_own(machine, tmp_path, capsys, command):
    machine.dist.init_process_group.side_effect = RuntimeError("far enough")
    assert main([*command, "--device", "cuda", "--out", str(tmp_path / "out")]) == 1
    assert "far enough" in capsys.readouterr().err and set(machine.touched) == {"cuda:1"}
