"""What the band kernels of a backend execute for one particle, by default at the paper's size in float32."""

from collections import Counter
from typing import NamedTuple

import torch

import aislam
from aislam.evaluation.verification import example
from aislam.simulation.scenarios import paper_radio

from .backends import executing
from .launches import Launch

PARTICLES = 4  # which fill whole warps


class Pass(NamedTuple):
    """A kernel, and the gradients that it gives beside those of the paths and the noise."""

    kernel: str
    for_z: bool = False
    for_radio: bool = False


PASSES = {
    "forward": Pass("forward"),
    "backward": Pass("backward"),
    "backward + z": Pass("backward", for_z=True),
    "backward + z + radio": Pass("backward", for_z=True, for_radio=True),
}


class Cost(NamedTuple):
    registers: int  # of a thread
    shared: int  # bytes of a block
    spilled: int  # bytes of a thread
    instructions: int  # of a warp, for one particle
    lines: int  # of the cache, for one particle


def call_at_papers_size(name: str, backend: str, paths: int = 31, dtype: torch.dtype = torch.cfloat) -> None:
    """Its last band kernel is that of one of `PASSES`."""
    wanted = PASSES[name]
    radio = paper_radio()
    z, *of_particles = example(PARTICLES, paths, dtype, radio)
    z.requires_grad_(wanted.for_z)
    for tensor in of_particles:
        tensor.requires_grad_(wanted.kernel == "backward")
    learned = (radio.antenna_positions, radio.spectrum, radio.antenna_gains)
    leaves = [tensor.clone().requires_grad_(wanted.for_radio) for tensor in learned]
    radio = aislam.Radio(radio.frequencies, radio.carrier_frequency, *leaves)
    value = aislam.path_log_likelihood(z, *of_particles, radio, backend=backend)
    if value.requires_grad:
        value.sum().backward()


def launch_of(name: str, backend: str, paths: int = 31) -> Launch:
    """Of one of `PASSES`."""
    with executing(backend) as launches:
        call_at_papers_size(name, backend, paths)
    return [launch for launch in launches if PASSES[name].kernel in launch.kernel.name][-1]


def cost_of(launch: Launch) -> Cost:
    used = launch.resources()
    instructions = round(launch.counts.instructions.total() / PARTICLES)
    return Cost(used.registers, launch.shared, used.spilled, instructions, round(launch.counts.lines / PARTICLES))


def by_source_line(launch: Launch) -> Counter[str]:
    """Where one particle's instructions come from."""
    totals: Counter[str] = Counter()
    for at, warps in launch.counts.reached.items():
        instruction = launch.kernel.code[at]
        if instruction.op != "nop":
            totals[instruction.where] += warps / PARTICLES
    return totals
