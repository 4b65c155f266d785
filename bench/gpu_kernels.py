"""Compiles the GPU kernels with no GPU, and prints registers, shared memory, spills and instruction counts.

    python -m bench.gpu_kernels

Counts are warp instructions for one particle at R = 31, F = 81, A = 4 in float32 on sm_80. `machine_code.py` says
how they are bounded.
"""

import re
import subprocess
import tempfile
import time
from pathlib import Path
from typing import Any, NamedTuple
from unittest import mock

import torch
import triton
from triton.backends.compiler import GPUTarget
from triton.compiler import ASTSource, make_backend
from triton.runtime.jit import JITFunction, create_function_from_signature

import aislam
from aislam.evaluation.verification import example
from aislam.ops import backends
from aislam.simulation.scenarios import paper_radio

from .machine_code import executed

TARGETS = {f"sm_{n}": GPUTarget("cuda", n, 32) for n in (80, 90, 120)} | {"gfx942": GPUTarget("hip", "gfx942", 64)}
TOOLS = Path(triton.__file__).parent / "backends" / "nvidia" / "bin"
CUDA = Path(__file__).parents[1] / "csrc" / "cuda" / "launch.cu"
# How often the loops with these names in their `trips:` comments run, at the paper's size.
TRIPS = {
    "bins": 81,
    "paths": 31,
    "features": 30,
    "lanes": 32,
    "chunks": 3,
    "pairs": 16,
    "turns": 27,
    "stage": 2,
    "quads": 8,
}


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


class Launch(NamedTuple):
    """What the `triton` backend passes to a kernel."""

    kernel: JITFunction
    arguments: tuple[Any, ...]
    options: dict[str, Any]


class Resources(NamedTuple):
    """Of one thread."""

    registers: int
    spilled: int  # bytes of stack and local memory


class Usage(NamedTuple):
    registers: int
    shared: int  # bytes of a block
    spilled: int
    instructions: int


def last_launch(call, target):
    """That of `call(backend="triton")` on CPU tensors, and of its backward pass if it has one. No kernel runs."""
    launches = []

    def record(kernel, *arguments, grid, warmup, **options):
        launches.append(Launch(kernel, arguments, options))

    with (
        mock.patch.object(JITFunction, "run", record),
        mock.patch.object(backends, "unavailable", return_value=None),
        mock.patch("torch.version.hip", target.backend == "hip"),
    ):
        result = call(backend="triton")
        if result.requires_grad:
            result.sum().backward()
    return launches[-1]


def paper_launch(name, target, paths=31, dtype=torch.complex64, particles=3, stations=1, radio=None):
    """Of one of `PASSES`, by default at the paper's size."""
    wanted = PASSES[name]
    radio = radio or paper_radio()
    z, *rest = (x.expand(stations, *x.shape).contiguous() for x in example(particles, paths, dtype, radio))
    z.requires_grad_(wanted.for_z)
    for tensor in rest:
        tensor.requires_grad_(wanted.kernel == "backward")
    learned = (radio.antenna_positions, radio.spectrum, radio.antenna_gains)
    leaves = [tensor.clone().requires_grad_(wanted.for_radio) for tensor in learned]
    radio = aislam.Radio(radio.frequencies, radio.carrier_frequency, *leaves)
    return last_launch(lambda backend: aislam.path_log_likelihood(z, *rest, radio, backend=backend), target)


def specialise(launch, target):
    """The source and options that Triton's own binder derives from a launch."""
    kernel = launch.kernel
    backend = make_backend(target)
    bind = create_function_from_signature(kernel.signature, kernel.params, backend)
    bound, specialisation, options = bind(*launch.arguments, **launch.options)
    options, signature, constants, attributes = kernel._pack_args(backend, options, bound, specialisation, options)
    return ASTSource(kernel, signature, constants, attributes), vars(options)


def compile_triton(launch, target):
    """The compiled kernel, and the seconds that took with an empty cache."""
    source, options = specialise(launch, target)
    with tempfile.TemporaryDirectory() as cache, mock.patch.dict("os.environ", TRITON_CACHE_DIR=cache):
        start = time.perf_counter()
        compiled = triton.compile(source, target=target, options=options)
        seconds = time.perf_counter() - start
    return compiled, seconds


def compile_cuda():
    """The sm_80 machine code."""
    with tempfile.TemporaryDirectory() as folder:
        options = ["-std=c++17", "-O3", "-arch=sm_80", "-cubin", "-lineinfo"]
        subprocess.run(["nvcc", *options, CUDA, "-o", f"{folder}/k.cubin"], check=True)
        return Path(folder, "k.cubin").read_bytes()


def _inspect(cubin, tool, *options):
    with tempfile.NamedTemporaryFile(suffix=".cubin") as file:
        Path(file.name).write_bytes(cubin)
        return subprocess.check_output([TOOLS / tool, *options, file.name], text=True, stderr=subprocess.DEVNULL)


def resources(cubin, function):
    """Of the function whose symbol contains `function`."""
    line = re.search(rf"Function \S*{function}\S*:\n(.*)", _inspect(cubin, "cuobjdump", "-res-usage"))[1]
    numbers = {key: int(number) for key, number in re.findall(r"(\w+):(\d+)", line)}
    return Resources(registers=numbers["REG"], spilled=numbers["STACK"] + numbers["LOCAL"])


def usage(cubin, function, name, shared):
    """Of the function whose symbol contains `function`, in one of `PASSES`."""
    used = resources(cubin, function)
    sections = _inspect(cubin, "nvdisasm", "-c", "-gi").split("\t.section\t")[1:]
    listing = next(section for section in sections if function in section.split(",")[0])
    wanted = PASSES[name]
    trips = TRIPS | {"z_chunks": 3 * wanted.for_z, "radio": int(wanted.for_radio), "radio_quads": 21 * wanted.for_radio}
    return Usage(used.registers, shared, used.spilled, instructions=executed(listing, trips))


def cuda_usage(cubin, name):
    """The shared memory is that of `Workspace::bytes` for 31 paths."""
    return usage(cubin, f"{PASSES[name].kernel}_kernelIf", name, 32 * (8 * 8 + 4) + 16 + 32 * 17 * 16)


def triton_usage(compiled, name):
    return usage(compiled.asm["cubin"], PASSES[name].kernel, name, compiled.metadata.shared)


def _print_row(backend, name, used, seconds=""):
    print("|", " | ".join([backend, name, *(f"{number:,}" for number in used), seconds]), "|", flush=True)


def main():
    print("| Backend | Pass | Registers | Shared bytes | Spilled bytes | Warp instructions | Compile, s |")
    print("|---" * 7 + "|")
    target = TARGETS["sm_80"]
    for name in PASSES:
        compiled, seconds = compile_triton(paper_launch(name, target), target)
        _print_row("triton", name, triton_usage(compiled, name), f"{seconds:.0f}")
    cubin = compile_cuda()
    for name in PASSES:
        _print_row("cuda", name, cuda_usage(cubin, name))


if __name__ == "__main__":
    main()
