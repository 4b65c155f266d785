"""What the report runs, and why a step cannot run on this machine."""

import importlib.util
import json
from dataclasses import dataclass
from pathlib import Path

import torch

from ...evaluation.backend_check import CPU, pairings
from ...evaluation.graph_check import PARTICLES
from ...ops import backends
from .machine import find_checkout, why_no_gpu
from .steps import HOUR, Step
from .verdicts import LEGEND

GPU = torch.device("cuda", 0)
GPU_BACKENDS = backends.PREFERENCE["cuda"]
WORKER = ("-m", str(__package__))
DEMO_RMSE = 0.2  # metres, at most. Runs of any seed stay well below it

# Selections for `pytest -k`. The plain forms are slow on a CPU, so only the fastest runs there, on two workloads.
BENCHMARKS = {
    CPU: "(test_workload or in_chunks) and (filter or learning) and (cpu-cpu or kronecker) and not cuda",
    GPU: "(test_workload or test_size) and cuda",
}
BENCHMARK_OPTIONS = (
    "--benchmark-group-by=param:name",
    "--benchmark-columns=median",
    "--benchmark-sort=min",
    "--benchmark-time-unit=ms",
    "--benchmark-max-time=0.3",
    "--benchmark-min-rounds=3",
)


@dataclass(frozen=True)
class Part:
    """A section of the report."""

    title: str
    explanation: str
    steps: list[Step]


def plan_parts(scratch: Path) -> list[Part]:
    """With the longest last. The steps leave their files in `scratch`."""
    return [_errors(), _graphs(), _demos(scratch), _benchmarks(), _gpu_tests()]


def _why_absent(device: torch.device, backend: str = "torch") -> str | None:
    if device == GPU and (reason := why_no_gpu()):
        return reason
    return None if backend == "torch" else backends.unavailable(backend, device)


def _backend_step(task: str, backend: str, device: torch.device) -> Step:
    return Step(f"`{backend}` on {device}", (*WORKER, task, backend, str(device)), _why_absent(device, backend))


def _errors() -> Part:
    return Part("Backends", LEGEND, [_backend_step("errors", *pair) for pair in pairings(GPU)])


def _graphs() -> Part:
    explanation = (
        f"Value and gradients of {PARTICLES:,} particles in float32 are captured in one graph. The inputs then change,"
        " and the replay is compared with a plain call."
    )
    return Part("Graph capture", explanation, [_backend_step("replays", name, GPU) for name in GPU_BACKENDS])


def _demos(scratch: Path) -> Part:
    explanation = f"`aislam demo` must reach an RMSE of {100 * DEMO_RMSE:.0f} cm. Its files are not kept."
    return Part("Demo", explanation, [_demo(device, scratch / device.type) for device in (CPU, GPU)])


def _demo(device: torch.device, folder: Path) -> Step:
    def objection() -> str | None:
        rmse = json.loads((folder / "summary.json").read_text(encoding="utf-8"))["scores"]["rmse"]
        return None if rmse is not None and rmse <= DEMO_RMSE else "the track is too far off"

    arguments = ("-m", "aislam", "demo", "--device", str(device), "--out", str(folder))
    return Step(f"on {device}", arguments, _why_absent(device), objection=objection)


def _benchmarks() -> Part:
    explanation = (
        "Medians of the op and of other ways to compute it. The figure in brackets is the time over the fastest way's."
        " In `test_workload` a name holds the device, the way and the workload."
    )
    steps = []
    for device, selection in BENCHMARKS.items():
        arguments = ("bench/test_op.py", "bench/test_sizes.py", "-k", selection, *BENCHMARK_OPTIONS)
        steps.append(_pytest_step(f"on {device}", arguments, _why_absent(device), ("pytest", "pytest_benchmark")))
    return Part("Benchmarks beside plain PyTorch", explanation, steps)


def _gpu_tests() -> Part:
    """Each backend's tests have a process, since after one bad address every later call in it fails."""
    modules = ("pytest", "hypothesis")
    marked = ("tests", "-m", "gpu", "-k")
    steps = []
    for name in GPU_BACKENDS:
        steps.append(_pytest_step(f"of `{name}`", (*marked, f"{name}-gpu"), _why_absent(GPU, name), modules))
    others = " and ".join(f"not {name}-gpu" for name in GPU_BACKENDS)
    steps.append(_pytest_step("of the rest", (*marked, others), _why_absent(GPU), modules))
    return Part("GPU tests", "`pytest -m gpu`.", steps)


def _pytest_step(name: str, arguments: tuple[str, ...], absent: str | None, modules: tuple[str, ...]) -> Step:
    """One that needs the checkout, and these modules."""
    checkout = find_checkout()
    reasons = [absent] if absent else []
    if checkout is None:
        reasons.append("it needs tests/ and bench/, so run the command in a checkout of aislam")
    if missing := [module for module in modules if importlib.util.find_spec(module) is None]:
        reasons.append(f"it needs {' and '.join(missing)}, of the extra `test`")
    command = (*WORKER, "pytest", "-q", "--tb=short", "--color=no", "-p", "no:cacheprovider", *arguments)
    return Step(name, command, "; ".join(reasons) or None, checkout, patience=6 * HOUR)
