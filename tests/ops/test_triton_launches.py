"""What the `triton` backend compiles for, by Triton's own cache keys, and when it cannot run. Nothing is compiled."""

import functools
import re
import sys
from types import SimpleNamespace
from unittest import mock

import pytest
import torch

import aislam
from aislam.ops import triton
from aislam.ops.inputs import UNPROJECTED

from . import scenes
from .cases import PARTICLE, call, log_prob, make, make_low_rank, with_gradients

pytest.importorskip("triton", minversion="3.6")
from .ptx.backends import available
from .ptx.triton_driver import cache_keys

pytestmark = pytest.mark.skipif(triton.interpreted(), reason="needs the real Triton compiler")
GPU = torch.device("cuda", 0)


def misaligned(x):
    """The same tensors, each one element into its memory."""
    return {name: torch.cat([each.flatten()[:1], each.flatten()])[1:].view(each.shape) for name, each in x.items()}


def with_backward(x, wanted, **options):
    """Unlike `with_gradients`, it leaves the tensors where they are."""
    leaves = {name: tensor.detach().requires_grad_(name in wanted) for name, tensor in x.items()}
    call(leaves, backend="triton", **options).sum().backward()


def band(wanted=PARTICLE, change=dict, **sizes):
    return lambda **options: with_backward(change(make(**{"dtype": torch.cfloat} | sizes)), wanted, **options)


def scene(sums=(), change=dict, **sizes):
    x = change(scenes.make_scene(**{"dtype": torch.cfloat} | sizes))
    return functools.partial(scenes.fused, x, "triton", sums=sums)


def low_rank(*sizes, change=dict, wanted=("variances",)):
    return lambda: with_backward(change(make_low_rank(*sizes, dtype=torch.cfloat)), wanted)


def for_the_distribution(x):
    return x | {"z": x["z"][:, None]}


# The calls of each group share their kernels.
GROUPS = {
    "band": [
        band(),
        band(batch=(), particles=1, bins=1, paths=1),
        band(batch=(16,), particles=16, bins=48, paths=8),
        band(batch=(3,), particles=37, bins=200, even=True),
        band(change=misaligned),
        band(wanted=("z", "variances")),
        functools.partial(band(), project_los=False),
        functools.partial(band(change=for_the_distribution, wanted=["delays"]), function=log_prob),
        lambda: call(make(dtype=torch.cfloat), aislam.path_amplitudes, backend="triton"),
    ],
    "the radio's gradients": [band(wanted=[name]) for name in ("spectrum", "antenna_gains", "antenna_positions")],
    "long axes": [
        band(antennas=40, station_antennas=5, symbols=5),
        band(antennas=64, station_antennas=16, symbols=32, own_arrays=True),
    ],
    "geometry": [
        scene(),
        scene(poses=1, particles=1, bins=16, paths=2),
        scene(stations=16, late=True),
        scene(sums=scenes.OF_MAP, particles=32),
        scene(change=misaligned, late=True),
        functools.partial(scene(), los=UNPROJECTED),
    ],
    "low rank": [
        low_rank((), (), 1, 1),
        low_rank((16, 1), (16,), 16, 32),
        low_rank((300,), (), 5, 77),
        low_rank((3,), (3,), 2, 9, change=misaligned),
    ],
}
# Each of these needs some kernel that no other call does.
OTHERS = [
    band(paths=9),
    band(paths=64),
    band(antennas=2),
    band(antennas=4),
    band(dims=3),
    band(dtype=torch.cdouble),
    band(change=lambda x: x | {"antenna_positions": x["antenna_positions"].float()}),
    band(given=True, wanted=["delays"]),
    scene(station_antennas=2),
    scene(station_antennas=4),
    low_rank((), (), 17, 20),
    low_rank((), (), 9, 2),
    low_rank((), (), 2, 9, wanted=["z"]),
]


def compilations(calls, target="sm_80"):
    """For each launch, the variant that the backend foretells, and the key under which Triton keeps the kernel."""
    foretold = []
    run = triton.run

    def foretell_and_run(*arguments):
        foretold.extend(triton.variants(*arguments))
        run(*arguments)

    with cache_keys(target) as keys, available(), mock.patch.object(triton, "run", foretell_and_run):
        for each in calls:
            each()
    return set(zip(foretold, keys, strict=True))


@pytest.mark.parametrize("name", GROUPS)
def test_sizes_alignment_and_flags_do_not_recompile(name):
    assert compilations(GROUPS[name]) == compilations(GROUPS[name][:1])


def test_variants_are_equal_exactly_where_tritons_keys_are():
    pairs = compilations(group[0] for group in GROUPS.values())
    for other in OTHERS:
        own = compilations([other])
        assert not own <= pairs
        pairs |= own
    assert len({variant for variant, _ in pairs}) == len(pairs)
    assert len({key for _, key in pairs}) == len(pairs)


def test_variants_need_no_driver():
    with available(), mock.patch.object(triton, "run") as run:
        with_gradients(make(), backend="triton")
    kernels = [variant.kernel for each in run.call_args_list for variant in triton.variants(*each.args)]
    assert kernels == ["preparation", "band_forward", "preparation", "band_backward"]


def test_every_launch_asks_for_fused_multiply_adds():
    for _, (_, key) in compilations(group[0] for group in GROUPS.values()):
        assert "'enable_fp_fusion': True" in key


@pytest.mark.parametrize(("target", "lanes", "warps"), [("sm_80", 32, 2), ("gfx1100", 32, 2), ("gfx942", 64, 1)])
def test_a_program_fills_the_targets_warps(target, lanes, warps):
    def backward_of(paths):
        (variant,) = (each for each, _ in compilations([band(paths=paths)], target) if each.kernel == "band_backward")
        return dict(variant.compiled_in)

    assert backward_of(5)["band.block"] == lanes
    assert backward_of(64)["num_warps"] == warps
    assert ("maxnreg" in backward_of(64)) == target.startswith("sm_")


@pytest.mark.parametrize(
    ("module", "message"),
    [
        (None, "Triton is not installed.*Windows"),
        (SimpleNamespace(__version__="3.3.1"), "needs Triton 3.6 or later, and has 3.3.1"),
    ],
    ids=["absent", "old"],
)
def test_the_message_without_a_fit_triton(module, message):
    with mock.patch.dict(sys.modules, triton=module):
        assert re.search(message, triton.unavailable(GPU))


@pytest.mark.parametrize("version", ["3.6.0", "3.10.0+git1a2b", "4.0"])
def test_later_versions_are_taken(version):
    with mock.patch.dict(sys.modules, triton=SimpleNamespace(__version__=version)):
        assert triton.unavailable(GPU) is None
