"""Compiles the GPU kernels with no GPU, executes their PTX on the CPU, and prints what they cost.

    python -m bench.gpu_kernels
    python -m bench.gpu_kernels --backend cuda --only forward --lines 20

Counts are for one particle at F = 81 and A = 4, in float32 on sm_80. They are no measure of time.
The last column is how long Triton took to compile the kernel, unless an earlier row had the same one.
"""

import argparse
import tempfile

import triton

from tests.ops.ptx import KINDS, cost
from tests.ops.ptx.backends import STAND_INS

COSTS = ("Registers", "Shared bytes", "Spilled bytes", "Warp instructions", "Cache lines")
COLUMNS = ("Backend", "Pass", *COSTS, "Compile, s")


def _print_row(*cells):
    print("|", " | ".join(cells), "|", flush=True)


def _print_details(launch, lines):
    kinds = launch.counts.instructions
    print("   ", ", ".join(f"{kind} {kinds[kind] / cost.PARTICLES:.0f}" for kind in KINDS if kinds[kind]))
    for where, instructions in cost.by_source_line(launch).most_common(lines):
        print(f"    {instructions:7.0f}  {where}")


def _measure(name, backend, paths):
    """The pass's launch, and as text the seconds of its compilation."""
    seconds = {}

    def note(src, times, **rest):
        seconds[src.name] = f"{times.total / 1e6:.0f}"

    triton.knobs.compilation.listener = note
    launch = cost.launch_of(name, backend, paths)
    return launch, seconds.get(launch.kernel.name, "")


def main():
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawDescriptionHelpFormatter)
    parser.add_argument("--backend", nargs="+", choices=STAND_INS, default=STAND_INS)
    parser.add_argument("--only", nargs="+", choices=cost.PASSES, default=cost.PASSES, help="these passes")
    parser.add_argument("--paths", type=int, default=31)
    parser.add_argument("--lines", type=int, default=0, help="list so many of the source's busiest lines")
    options = parser.parse_args()
    _print_row(*COLUMNS)
    print("|---" * len(COLUMNS) + "|")
    with tempfile.TemporaryDirectory() as empty_cache:
        triton.knobs.cache.dir = empty_cache
        for backend in options.backend:
            for name in options.only:
                launch, seconds = _measure(name, backend, options.paths)
                _print_row(f"`{backend}`", name, *(f"{number:,}" for number in cost.cost_of(launch)), seconds)
                if options.lines:
                    _print_details(launch, options.lines)


if __name__ == "__main__":
    main()
