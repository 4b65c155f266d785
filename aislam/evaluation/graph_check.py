"""Whether a backend's calls fit a CUDA graph, forward and backward."""

from collections.abc import Callable
from typing import NamedTuple

import torch
from torch import Tensor

from .backend_check import least_seconds, relative_error
from .probes import DISTINCT, Probe

PARTICLES = 5000
NUDGE = 0.99  # by which every input is scaled between the capture and the replay


class Replay(NamedTuple):
    """A replayed graph beside the plain call."""

    error: float  # of the value and the gradients, once the inputs have changed
    plain_seconds: float
    replay_seconds: float


def check_replay(probe: Probe, backend: str, device: torch.device) -> Replay:
    """Captures the probe's call. Raises whatever the capture does."""
    crowd = probe.picked(torch.arange(PARTICLES) % DISTINCT).to(device)
    inputs = crowd.changed(lambda tensor: _as_leaf(tensor).clone())

    def work() -> list[Tensor]:
        call = inputs.changed(_as_leaf)  # leaves of its own, so that autograd remembers no stream from an earlier call
        value = call.value(backend)
        return [value.detach(), *torch.autograd.grad(value.sum(), call.leaves())]

    replay, replayed = _captured(work)
    inputs.changed(lambda tensor: tensor.detach().mul_(NUDGE))
    replay()
    error = relative_error(replayed, work())
    return Replay(error, least_seconds(work, device), least_seconds(replay, device))


def _as_leaf(tensor: Tensor) -> Tensor:
    """The same memory, with no history."""
    return tensor.detach().requires_grad_(tensor.requires_grad)


def _captured(work: Callable[[], list[Tensor]]) -> tuple[Callable[[], None], list[Tensor]]:
    """A function that does the work again, and the tensors that it then fills."""
    work()  # which compiles the kernels
    graph = torch.cuda.CUDAGraph()
    with torch.cuda.graph(graph):
        results = work()
    return graph.replay, results
