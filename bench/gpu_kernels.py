"""Compiles the GPU kernels with no GPU, and prints registers, shared memory, spills and instruction counts.

    python -m bench.gpu_kernels

Counts are warp instructions for one particle at R = 31, F = 81, A = 4 in float32 on sm_80. `machine_code.py` says
how they are bounded.
"""

import importlib
import re
import subprocess
import tempfile
import time
from pathlib import Path
from typing import NamedTuple
from unittest import mock

import torch
import triton
from triton.backends.compiler import GPUTarget
from triton.compiler import ASTSource, make_backend
from triton.runtime.jit import create_function_from_signature

from aislam.evaluation.verification import example
from aislam.ops import triton as launcher
from aislam.ops.inputs import Inputs
from aislam.ops.likelihood import radio_tensors
from aislam.simulation.scenarios import paper_radio

from .machine_code import executed

TARGETS = {f"sm_{n}": GPUTarget("cuda", n, 32) for n in (80, 90, 120)} | {"gfx942": GPUTarget("hip", "gfx942", 64)}
PASSES = {
    "forward": None,
    "backward": (False, False),
    "backward + z": (True, False),
    "backward + z + radio": (True, True),
}
TOOLS = Path(triton.__file__).parent / "backends" / "nvidia" / "bin"
CUDA = Path(__file__).parents[1] / "csrc" / "cuda" / "launch.cu"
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


class Usage(NamedTuple):
    registers: int
    shared: int
    spilled: int  # bytes of stack and local memory
    instructions: int


def launch_arguments(name, target, paths=31, dtype=torch.complex64, particles=3, stations=1, radio=None):
    """The kernel, and what the real launcher passes to it."""
    radio, wanted = radio or paper_radio(), PASSES[name]
    tensors = [x.expand(stations, *x.shape).contiguous() for x in example(particles, paths, dtype, radio)]
    x, kind = Inputs(*tensors, *radio_tensors(radio)), name.split()[0]
    kernel = getattr(importlib.import_module(f"aislam.ops.triton.{kind}_kernel"), kind)
    with mock.patch.object(kernel, "run") as run, mock.patch("torch.version.hip", target.backend == "hip"):
        launcher.backward(x, True, torch.ones_like(tensors[1][..., :2]), *wanted) if wanted else launcher.forward(
            x, True
        )
    return kernel, {key: value for key, value in run.call_args.kwargs.items() if key not in ("grid", "warmup")}


def specialise(kernel, arguments, target):
    """The source and options that Triton's own binder derives from a launch."""
    backend = make_backend(target)
    bound, specialisation, options = create_function_from_signature(kernel.signature, kernel.params, backend)(
        **arguments
    )
    options, signature, constants, attributes = kernel._pack_args(backend, options, bound, specialisation, options)
    return ASTSource(kernel, signature, constants, attributes), vars(options)


def compile_triton(name, target, **sizes):
    """The compiled kernel, and the seconds that took with an empty cache."""
    source, options = specialise(*launch_arguments(name, target, **sizes), target)
    with tempfile.TemporaryDirectory() as cache, mock.patch.dict("os.environ", TRITON_CACHE_DIR=cache):
        start = time.perf_counter()
        return triton.compile(source, target=target, options=options), time.perf_counter() - start


def compile_cuda():
    """The sm_80 machine code."""
    with tempfile.TemporaryDirectory() as folder:
        options = ["-std=c++17", "-O3", "-arch=sm_80", "-cubin", "-lineinfo"]
        subprocess.run(["nvcc", *options, CUDA, "-o", f"{folder}/k.cubin"], check=True)
        return Path(folder, "k.cubin").read_bytes()


def usage(cubin, function, name, shared=0):
    """Of the function whose symbol contains `function`."""
    with tempfile.NamedTemporaryFile(suffix=".cubin") as file:
        Path(file.name).write_bytes(cubin)
        resources = subprocess.check_output(
            [TOOLS / "cuobjdump", "-res-usage", file.name], text=True, stderr=subprocess.DEVNULL
        )
        listing = subprocess.check_output(
            [TOOLS / "nvdisasm", "-c", "-gi", file.name], text=True, stderr=subprocess.DEVNULL
        )
    found = dict(re.findall(r"(\w+):(\d+)", re.search(rf"Function \S*{function}\S*:\n(.*)", resources)[1]))
    section = next(part for part in listing.split("\t.section\t")[1:] if function in part.split(",")[0])
    for_z, for_radio = PASSES[name] or (False, False)
    trips = TRIPS | {"z_chunks": 3 * for_z, "radio": int(for_radio), "radio_quads": 21 * for_radio}
    return Usage(int(found["REG"]), shared, int(found["STACK"]) + int(found["LOCAL"]), executed(section, trips))


def cuda_usage(cubin, name):
    """The shared memory is that of `Workspace::bytes` for 31 paths."""
    return usage(cubin, f"{name.split()[0]}_kernelIf", name, 32 * (8 * 8 + 4) + 16 + 32 * 17 * 16)


def triton_usage(compiled, name):
    return usage(compiled.asm["cubin"], name.split()[0], name, compiled.metadata.shared)


def main():
    print(
        "| Backend | Pass | Registers | Shared bytes | Spilled bytes | Warp instructions | Compile, s |\n"
        + "|---" * 7
        + "|"
    )
    for name in PASSES:
        compiled, seconds = compile_triton(name, TARGETS["sm_80"])
        print(
            f"| triton | {name} | {' | '.join(f'{n:,}' for n in triton_usage(compiled, name))} | {seconds:.0f} |",
            flush=True,
        )
    cubin = compile_cuda()
    for name in PASSES:
        print(f"| cuda | {name} | {' | '.join(f'{n:,}' for n in cuda_usage(cubin, name))} | |")


if __name__ == "__main__":
    main()
