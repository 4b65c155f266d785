"""What the band kernels of a backend execute for one particle, by default at the paper's size in float32."""

from collections import Counter
from typing import NamedTuple

import torch

import aislam
from aislam.evaluation.verification import example
from aislam.simulation.scenarios import paper_radio

from .. import scenes
from .backends import executing
from .launches import Launch

PARTICLES = 4  # which fill whole warps


class Pass(NamedTuple):
    """A kernel, and the gradients that it gives beside those of the paths and the noise."""

    kernel: str
    for_z: bool = False
    for_radio: bool = False
    folded: bool = True  # as the paper's symmetric band is
    traced: bool = False  # from a geometry, and then with the sources' gradient


PASSES = {
    "forward": Pass("forward"),
    "forward, uneven band": Pass("forward", folded=False),
    "backward": Pass("backward"),
    "backward + z": Pass("backward", for_z=True),
    "backward + z + radio": Pass("backward", for_z=True, for_radio=True),
    "geometry, forward": Pass("forward", traced=True),
    "geometry, backward": Pass("backward", traced=True),
}


class Cost(NamedTuple):
    registers: int  # of a thread
    shared: int  # bytes of a block
    spilled: int  # bytes of a thread
    instructions: int  # of a warp, for one particle
    lines: int  # of the cache, for one particle


def _call_with_paths(wanted: Pass, backend: str, paths: int) -> None:
    radio = paper_radio()
    z, *of_particles = example(PARTICLES, paths, torch.cfloat, radio)
    z.requires_grad_(wanted.for_z)
    for tensor in of_particles:
        tensor.requires_grad_(wanted.kernel == "backward")
    learned = (radio.antenna_positions, radio.spectrum, radio.antenna_gains)
    leaves = [tensor.clone().requires_grad_(wanted.for_radio) for tensor in learned]
    frequencies = radio.frequencies.clone()
    if not wanted.folded:
        frequencies[1] += 1  # Hz
    radio = aislam.Radio(frequencies, radio.carrier_frequency, *leaves)
    value = aislam.path_log_likelihood(z, *of_particles, radio, backend=backend)
    if value.requires_grad:
        value.sum().backward()


def _call_with_a_geometry(wanted: Pass, backend: str, paths: int) -> None:
    """The paper's radio, with sources up to 40 m away, as its images are."""
    radio = paper_radio()
    bins, antennas = radio.snapshot_shape
    scene = scenes.make_scene(1, particles=PARTICLES, paths=paths, bins=bins, antennas=antennas, dtype=torch.cfloat)
    scene["frequencies"] = radio.frequencies
    scene["sources"][..., :2] *= 10
    if wanted.kernel == "forward":
        scenes.fused_value(scene, backend)
    else:
        scenes.fused_gradients(scene, backend, scenes.OF_MAP)


def launch_of(name: str, backend: str, paths: int = 31) -> Launch:
    """Of one of `PASSES`."""
    wanted = PASSES[name]
    call = _call_with_a_geometry if wanted.traced else _call_with_paths
    with executing(backend) as launches:
        call(wanted, backend, paths)
    assert wanted.kernel in launches[-1].kernel.name
    return launches[-1]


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
