"""What `aislam check` verifies, on the CPU kernel with planted faults, and on a mock of CUDA graphs."""

import contextlib
import math

import pytest
import torch
from torch.utils._python_dispatch import TorchDispatchMode
from torch.utils._pytree import tree_leaves

from aislam.commands.checkup import verdicts
from aislam.evaluation import backend_check, graph_check, probes
from aislam.evaluation.backend_check import CPU, CROWD, check_backend
from aislam.ops import cpu, gpu


@pytest.fixture
def only(monkeypatch):
    """Leaves the check with one probe in float32, and no timing."""

    def keep(name):
        (probe,) = [probe for probe in probes.probes(torch.complex64) if probe.name == name]
        monkeypatch.setattr(backend_check, "probes", lambda dtype: [probe])
        monkeypatch.setattr(backend_check, "TOLERANCES", {torch.complex64: backend_check.TOLERANCES[torch.complex64]})
        monkeypatch.setattr(backend_check, "_seconds", lambda name, device: 0.0)

    return keep


def test_the_crowd_gives_each_gpu_program_particles_that_differ():
    assert CROWD >= 2 * gpu.ROWS and gpu.ROWS % probes.DISTINCT


def last_value(sizes, outputs):
    if outputs.value is not None and sizes.particles == CROWD:
        outputs.value.view(-1)[-1] *= 1.01


def later_gradients(sizes, outputs):
    if outputs.gradients is not None:
        outputs.gradients.noise.view(-1)[gpu.ROWS :] = 0


def one_nan(sizes, outputs):
    if outputs.gradients is not None:
        outputs.gradients.noise.view(-1)[-1] = math.nan


@pytest.mark.parametrize("fault", [last_value, later_gradients, one_nan])
@pytest.mark.parametrize("name", ["four axes", "low rank", "poses"])
def test_a_fault_in_a_programs_later_particles_fails_the_check(only, monkeypatch, name, fault):
    real = cpu.run

    def faulty(x, sizes, outputs, *geometry):
        real(x, sizes, outputs, *geometry)
        fault(sizes, outputs)

    only(name)
    assert not check_backend("cpu", CPU).failed
    monkeypatch.setattr(cpu, "run", faulty)
    report = check_backend("cpu", CPU)
    assert report.failed and report.problem is None


def test_a_fault_in_the_fused_geometry_fails_the_check(only, monkeypatch):
    real = cpu.run

    def mirrored(x, sizes, outputs, geometry=None):
        real(x, sizes, outputs, geometry and geometry._replace(angles=-geometry.angles))

    only("poses")
    monkeypatch.setattr(cpu, "run", mirrored)
    report = check_backend("cpu", CPU)
    assert report.failed and report.problem is None


class Graph(TorchDispatchMode):
    """Like a CUDA graph, it repeats the operations that it saw on the same memory, and lets nothing be read."""

    def __init__(self):
        super().__init__()
        self.operations = []

    def __torch_dispatch__(self, operation, types, args=(), kwargs=None):
        if operation is torch.ops.aten._local_scalar_dense.default:
            raise RuntimeError("operation not permitted when stream is capturing")
        result = operation(*args, **(kwargs or {}))
        if not operation.is_view:
            self.operations.append((operation, args, kwargs or {}, result))
        return result

    @torch.no_grad()
    def replay(self):
        for operation, args, kwargs, result in self.operations:
            for kept, fresh in zip(tree_leaves(result), tree_leaves(operation(*args, **kwargs)), strict=True):
                if isinstance(kept, torch.Tensor):
                    kept.copy_(fresh)


@pytest.fixture
def graphs(monkeypatch):
    torch.compiler.reset()  # which imports the compiler. An operator would do that in mid-capture, and it reads values
    monkeypatch.setattr(torch.cuda, "CUDAGraph", Graph)
    monkeypatch.setattr(torch.cuda, "graph", lambda graph: graph)
    monkeypatch.setattr(graph_check, "PARTICLES", 4)
    monkeypatch.setattr(graph_check, "least_seconds", lambda work, device: 0.0)


def test_every_probe_replays_with_its_changed_inputs(graphs, capsys):
    assert verdicts.print_replays("cpu", CPU)
    assert len(capsys.readouterr().out.splitlines()) == 1 + len(list(probes.probes(torch.complex64)))


def test_a_kernel_that_the_graph_misses_is_caught(graphs, monkeypatch):
    monkeypatch.setattr(torch.cuda, "graph", lambda graph: contextlib.nullcontext())
    assert not verdicts.print_replays("cpu", CPU)
