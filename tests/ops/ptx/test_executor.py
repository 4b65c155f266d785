"""The executor on kernels with known answers, and on planted faults."""

import functools
import re
import shutil
import subprocess
import tempfile
from fractions import Fraction
from pathlib import Path

import numpy as np
import pytest
import torch

from aislam.ops.triton import interpreted

from . import Fault, Unsupported, launch, parse

triton = pytest.importorskip("triton", minversion="3.6")
import triton.language as tl  # noqa: E402

from .cuda_runtime import NVCC  # noqa: E402
from .triton_driver import executing  # noqa: E402

pytestmark = [pytest.mark.slow, pytest.mark.skipif(interpreted(), reason="needs the real Triton compiler")]


@pytest.fixture
def random():
    torch.manual_seed(0)
    return np.random.default_rng(0)


@triton.jit
def add(x, y, out, n, BLOCK: tl.constexpr):
    i = tl.program_id(0) * BLOCK + tl.arange(0, BLOCK)
    tl.store(out + i, tl.load(x + i, i < n) + tl.load(y + i, i < n), i < n)


@triton.jit
def softmax(x, out, n, BLOCK: tl.constexpr):
    i = tl.arange(0, BLOCK)
    row = tl.load(x + tl.program_id(0) * n + i, i < n, -float("inf"))
    weights = tl.exp(row - tl.max(row, 0))
    tl.store(out + tl.program_id(0) * n + i, weights / tl.sum(weights, 0), i < n)


@triton.jit
def transpose(x, out, N: tl.constexpr):
    at = tl.arange(0, N)[:, None] * N + tl.arange(0, N)
    tl.store(out + at, tl.trans(tl.load(x + at)))


@triton.jit
def gather_and_scan(given, total, scale, N: tl.constexpr):
    x, out = given
    i = tl.arange(0, N)
    row = tl.gather(tl.load(x + i), (5 * i + 1) % N, 0) * scale
    tl.store(out + i, tl.cumsum(row, 0))
    tl.atomic_add(total, tl.sum(row, 0))


@triton.jit
def approximate(x, out):
    i = tl.arange(0, 128)
    root = tl.inline_asm_elementwise("rsqrt.approx.f32 $0, $1;", "=r,r", [tl.load(x + i)], tl.float32, True, 1)
    tl.store(out + i, root)


@functools.cache
def known_answers():
    if not shutil.which("nvcc"):
        pytest.skip("needs nvcc")
    with tempfile.TemporaryDirectory() as folder:
        out = Path(folder, "kernels.ptx")
        source = Path(__file__).with_name("known_answers.cu")
        subprocess.run([*NVCC, "-arch=sm_80", "-ptx", source, "-o", out], check=True)
        return out.read_text()


def run_cuda(name, grid, block, *arguments, shared=0, edit=str, errors="none"):
    return launch(parse(edit(known_answers()))[name], grid, block, arguments, shared, errors)


def swap(pattern, replacement):
    def edit(text):
        assert re.search(pattern, text)
        return re.sub(pattern, replacement, text)

    return edit


def softmax_error(dtype=torch.float32, **options):
    x = torch.randn(3, 300, dtype=dtype, generator=torch.Generator().manual_seed(0))
    out = torch.empty_like(x)
    with executing(**options):
        softmax[(3,)](x, out, 300, 512)
    return float((out / x.double().softmax(1) - 1).abs().max())


@pytest.mark.parametrize("n", [1, 1000, 20_000])
def test_triton_add(random, n):
    x, y, out = torch.randn(3, n)
    with executing():
        add[(triton.cdiv(n, 512),)](x, y, out, n, 512)
    assert torch.equal(out, x + y)


@pytest.mark.parametrize("target", ["sm_80", "sm_120"])
def test_triton_softmax(target):
    assert softmax_error(errors="mixed", target=target) < 2e-6
    assert softmax_error(torch.float64, target=target) < 1e-14


@pytest.mark.parametrize("dtype", [torch.float32, torch.float64])
def test_triton_transpose(random, dtype):
    x, out = torch.randn(2, 32, 32, dtype=dtype)
    with executing() as launches:
        transpose[(1,)](x, out, 32)
    assert torch.equal(out, x.T)
    assert launches[0].counts.instructions["shared"]


@pytest.mark.parametrize("warps", [1, 4])
def test_triton_gather_scan_and_atomic(warps):
    x = torch.arange(128.0)
    out = torch.zeros(128)
    total = torch.zeros(1)
    with executing():
        gather_and_scan[(1,)]((x, out), total, 0.5, 128, num_warps=warps)
    assert torch.equal(out, x[(5 * torch.arange(128) + 1) % 128].cumsum(0) / 2)
    assert total == x.sum() / 2


@pytest.mark.parametrize(("errors", "sign"), [("up", 1), ("down", -1)])
def test_approximations_err_up_to_their_bound(random, errors, sign):
    x, out = torch.rand(2, 128) + 0.1
    with executing(errors):
        approximate[(1,)](x, out)
    error = sign * (out * x.double().sqrt() - 1)
    assert error.min() >= 0
    assert 2**-23.1 < error.max() <= 2**-22.9


def test_cuda_add_and_counts(random):
    x, y, out = random.random((3, 100), np.float32)
    counts = run_cuda("add", (3,), (40,), x, y, out, 100)
    assert (out == x + y).all()
    assert counts.instructions["fp32"] == 5  # the sixth warp has no work
    assert counts.instructions["global"] == 15


@pytest.mark.parametrize(("start", "lines"), [(0, 1), (1, 2)])
def test_cache_lines(start, lines):
    room = np.zeros(128, np.float32)
    aligned = room[-room.ctypes.data % 128 // 4 :]
    x = aligned[start : start + 32]
    assert run_cuda("add", (1,), (32,), x, x, x, 32).lines == 3 * lines


@pytest.mark.parametrize(("pitch", "passes"), [(32, 32 + 32 * 32), (33, 64)])
def test_cuda_transpose_and_bank_conflicts(random, pitch, passes):
    x, out = random.random((2, 32, 32), np.float32)
    counts = run_cuda("transpose", (1,), (32, 32), x, out, pitch, shared=4 * 32 * pitch)
    assert (out == x.T).all()
    assert counts.wavefronts == passes
    assert not counts.unwritten


def test_cuda_sum():
    total = np.zeros(1)
    run_cuda("sum", (3,), (64,), np.arange(1000.0), total, 1000)
    assert total == 499_500


def test_cuda_divergence():
    orbits = [[n] for n in range(1, 33)]
    for orbit in orbits:
        while orbit[-1] > 1:
            orbit.append(3 * orbit[-1] + 1 if orbit[-1] % 2 else orbit[-1] // 2)
    steps = np.array([len(orbit) - 1 for orbit in orbits])
    out = np.zeros((32, 5), np.uint32)
    counts = run_cuda("collatz", (1,), (32,), out)
    scan, seen, ballot, shuffled, longest = out.T
    assert (scan == steps.cumsum()).all()
    assert list(seen) == [sum(n % 8 == lane % 8 for n in orbit[1:]) for lane, orbit in enumerate(orbits)]
    assert (ballot == sum(int(n % 2) << lane for lane, n in enumerate(steps))).all()
    assert (shuffled == steps[3::8].repeat(8)).all()
    assert (longest == steps.max()).all()
    assert counts.instructions["shuffle"] == 8
    assert counts.instructions["local"]


def test_cuda_integers(random):
    x = random.integers(-(2**31), 2**31, (2, 32), np.int32) >> random.integers(0, 24, (2, 32), np.int32)
    out = np.zeros((11, 32), np.uint32)
    run_cuda("integers", (1,), (32,), x, out)
    for (a, b), found in zip(x.T.tolist(), out.T.tolist(), strict=True):
        u = a % 2**32
        v = b % 2**32
        wanted = [
            int(a / b),
            a - b * int(a / b),
            int(a / 7),
            a * b >> 32,
            a >> (b & 31),
            u.bit_count(),
            32 - v.bit_length(),
            ((a >> 8) + 128) % 256 - 128,
            u & 255 | (v & 255) << 8 | (u >> 8 & 255) << 16 | (v >> 16 & 255) << 24,
            v << 5 | u >> 27,
            min(max(int(np.float32(a) * np.float32(-1e3)), -(2**31)), 2**31 - 1),
        ]
        assert found == [n % 2**32 for n in wanted]


@pytest.mark.parametrize("bits", [32, 64])
def test_cuda_library_functions(random, bits):
    x = random.uniform(0.05, 0.95, 32).astype(f"float{bits}")
    out = np.zeros((8, 32), x.dtype)
    run_cuda(f"functions{bits}", (1,), (32,), x, out, errors="mixed")
    a = x.astype(float)
    sine = np.sin(np.pi * np.minimum(a, 1 - a))
    wanted = [np.exp(a), np.log(a), np.log1p(a), a**-0.5, sine, np.cbrt(a), np.arctan(a)]
    assert np.abs(out[:7] / wanted - 1).max() < 4 * np.finfo(x.dtype).eps
    assert list(out[7]) == [Fraction(float(n)) ** 2 - Fraction(float(n * n)) for n in x]


@pytest.mark.parametrize(
    "edit", [swap(r"(bfly.b32\s+\S+ \S+) 4,", r"\1 2,"), swap(r"0f3FB8AA3B", "0f3FB8AB3B"), swap(r"add.f32", "sub.f32")]
)
def test_planted_wrong_values(edit):
    assert not softmax_error(edit=edit) < 2e-6


@pytest.mark.parametrize(
    ("edit", "error", "message"),
    [
        (swap(r"bar.sync\s+0;", ""), Fault, "race"),
        (swap(r"@%p\d+ (st.global)", r"\1"), Fault, "out of bounds"),
        (swap(r"(ld.global.*\+) 0", r"\1 2"), Fault, "misaligned"),
        (swap(r"ex2.approx", "ex3.approx"), Unsupported, "ex3"),
        (swap(r"ex2.approx", "ex2.approx.relu"), Unsupported, "relu"),
    ],
)
def test_planted_faults(edit, error, message):
    with pytest.raises(error, match=message):
        softmax_error(edit=edit)


def test_cuda_faults():
    x, out = np.ones((2, 32, 32), np.float32)
    with pytest.raises(Fault, match="out of bounds.*shared"):
        run_cuda("transpose", (1,), (32, 32), x, out, 33, shared=4096)
    with pytest.raises(Fault, match="race between warps"):
        run_cuda("transpose", (1,), (32, 32), x, out, 32, shared=4096, edit=swap(r"bar.sync\s+0;", ""))
    with pytest.raises(Fault, match="race between blocks"):
        run_cuda("race_of_blocks", (2,), (32,), out)
    run_cuda("race_of_lanes", (1,), (32,), out)
    with pytest.raises(Fault, match="race between threads"):
        run_cuda("race_of_lanes", (1,), (32,), out, edit=swap(r"bar.warp.sync.*", ""))
    with pytest.raises(Fault, match="deadlock"):
        run_cuda("deadlock", (1,), (32,), out)


def test_unwritten_shared_memory_reads_as_nan():
    x, out = np.ones((2, 32, 32), np.float32)
    counts = run_cuda("transpose", (1,), (32, 32), x, out, 32, shared=4096, edit=swap(r"st.shared.*", ""))
    assert counts.unwritten
    assert np.isnan(out).all()
