"""A run takes one thread, and leaves the caller's setting as it was."""

import pytest
import torch

import aislam
from aislam.cli import main
from aislam.evaluation.verification import example
from aislam.ops import cpu
from aislam.ops.threads import LONG, all_threads, kernel_threads, one_thread
from aislam.simulation.scenarios import paper_radio
from aislam.spa.filter import Filter

from .support import QUICK, quick


@pytest.fixture(autouse=True)
def _three_threads():
    before = torch.get_num_threads()
    torch.set_num_threads(3)
    yield
    torch.set_num_threads(before)


@pytest.fixture
def counts(monkeypatch):
    """Torch's threads in each step of the filter."""
    seen = []
    step = Filter.step

    def noted(*arguments):
        seen.append(torch.get_num_threads())
        return step(*arguments)

    monkeypatch.setattr(Filter, "step", noted)
    return seen


def test_a_run_takes_one_thread_and_gives_the_others_back(corner, counts):
    _, slam = aislam.run(corner[:5], quick())
    assert counts == [1] * 5
    assert torch.get_num_threads() == 3
    with pytest.raises(ValueError, match="time"):
        slam.step(corner.z[0], 0.0)
    assert torch.get_num_threads() == 3


def test_so_does_a_command(corner, counts, tmp_path):
    corner[:5].save(tmp_path / "walk.npz")
    assert main(["run", str(tmp_path / "walk.npz"), "--out", str(tmp_path / "out"), *QUICK]) == 0
    assert counts == [1] * 5
    assert torch.get_num_threads() == 3


def test_long_work_in_a_run_borrows_the_callers_threads():
    with one_thread(), one_thread():
        assert [kernel_threads(int(share * LONG)) for share in (0.1, 2, 100)] == [1, 2, 3]
        with all_threads():
            assert torch.get_num_threads() == 3
        assert torch.get_num_threads() == 1


def test_the_op_alone_is_given_every_thread(monkeypatch):
    given = []
    monkeypatch.setattr(cpu, "kernel_threads", lambda entries: given.append(kernel_threads(entries)) or given[-1])
    radio = paper_radio()
    aislam.path_log_likelihood(*example(100, 5, torch.complex64, radio), radio)
    assert given == [3]
