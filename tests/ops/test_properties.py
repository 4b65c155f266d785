"""Seeded property tests of the CPU kernels. CI runs them again on a build with sanitizers."""

import contextlib
import math
import os
from unittest import mock

import pytest
import torch
from hypothesis import given
from hypothesis import strategies as st

import aislam
from aislam.ops import batching, plan

from .cases import (
    PARTICLE,
    assert_amplitudes_match_twin,
    assert_matches_twin,
    assert_same,
    call,
    log_prob,
    make,
    make_low_rank,
    radio_of,
    with_gradients,
)

pytestmark = pytest.mark.filterwarnings("ignore:.*over 70 dB")

SIZES = st.fixed_dictionaries(
    {
        "batch": st.sampled_from([(), (1,), (3,), (2, 2)]),
        "particles": st.integers(1, 40),
        "paths": st.integers(1, 20),
        "bins": st.integers(1, 30),
        "antennas": st.integers(1, 6),
        "dims": st.sampled_from([2, 3]),
        "even": st.booleans(),
        "reach": st.sampled_from([1e-9, 1e-7, 1e-5]),
        "station_antennas": st.sampled_from([0, 0, 1, 3]),
        "own_arrays": st.booleans(),
        "symbols": st.sampled_from([0, 0, 1, 2]),
        "given": st.booleans(),
        "seed": st.integers(0, 99),
    }
)
LOW_RANK_SIZES = st.fixed_dictionaries(
    {"paths": st.integers(1, 40), "samples": st.integers(1, 120), "seed": st.integers(0, 99)}
)
WAYS = st.sampled_from(["", "particles", "factored", "formed"])
PRECISIONS = st.sampled_from([torch.cfloat, torch.cdouble])
EXTREMES = st.sampled_from([math.nan, math.inf, -math.inf, 0, -1, 1e-44, 1e-3, 1e10, 3e38, -3e38])
OF_PARTICLE = {*PARTICLE, "array_responses", "responses", "departures", "dopplers"}


def forced(way):
    return mock.patch.dict(os.environ, AISLAM_WAY=way)


@contextlib.contextmanager
def threads(count):
    before = torch.get_num_threads()
    torch.set_num_threads(count)
    try:
        yield
    finally:
        torch.set_num_threads(before)


def thinned(x, names, data, axes):
    """The same, with each of these tensors broadcast along some of its first axes."""
    for name in sorted(names):
        for axis in data.draw(st.sets(st.integers(0, axes - 1))):
            x[name] = x[name].narrow(axis, 0, 1)
    return x


@given(SIZES, st.booleans(), WAYS)
def test_any_size_matches_the_twin(sizes, project_los, way):
    with forced(way):
        assert_matches_twin(make(**sizes), "cpu", project_los=project_los)
        assert_amplitudes_match_twin(make(**sizes), "cpu", project_los=project_los)


@given(LOW_RANK_SIZES, st.tuples(st.integers(1, 3), st.integers(1, 70), st.integers(1, 5)), WAYS, st.data())
def test_any_low_rank_size_and_broadcast_matches_the_twin(sizes, leading, way, data):
    x = make_low_rank(leading, leading, **sizes)
    wanted = data.draw(st.sampled_from([None, ["variances"]]))
    with forced(way):
        assert_matches_twin(thinned(x, x, data, 3), "cpu", wanted=wanted)


@given(SIZES, WAYS, st.data())
def test_any_broadcast_of_the_distribution_matches_the_twin(sizes, way, data):
    x = make(**sizes | {"batch": (3, 2), "particles": 5, "own_arrays": False})
    x["z"] = torch.stack([x["z"] * factor for factor in (1, 2j, -1, 0.5, 0)], 2)
    with forced(way):
        assert_matches_twin(thinned(x, x.keys() & {"z", *OF_PARTICLE}, data, 3), "cpu", function=log_prob)


@given(SIZES | LOW_RANK_SIZES, PRECISIONS, WAYS, EXTREMES, st.data())
def test_an_extreme_particle_leaves_the_others_alone(sizes, dtype, way, extreme, data):
    x = make(**sizes, dtype=dtype) if "bins" in sizes else make_low_rank((), (9,), **sizes, dtype=dtype)
    particles = x["noise_variance"].numel()
    with forced(way):
        before = with_gradients(x, backend="cpu")["value"].view(particles, -1)
        x[data.draw(st.sampled_from(sorted(x.keys() & OF_PARTICLE)))].view(-1)[0] = extreme
        after = with_gradients(x, backend="cpu")
    torch.testing.assert_close(after["value"].view(particles, -1)[1:], before[1:], rtol=1e-3, atol=0.05)
    for name in after.keys() & OF_PARTICLE:
        assert after[name].view(particles, -1)[1:].isfinite().all(), name


@given(SIZES, WAYS, EXTREMES, st.data())
def test_an_extreme_snapshot_or_radio_stays_in_bounds(sizes, way, extreme, data):
    x = make(**sizes)
    x[data.draw(st.sampled_from(sorted(x.keys() - OF_PARTICLE)))].view(-1)[0] = extreme
    with forced(way):
        assert with_gradients(x, backend="cpu")["value"].shape == (*x["noise_variance"].shape, 2)


@given(st.integers(1, 40), st.integers(0, 9), WAYS, EXTREMES)
def test_an_extreme_pose_leaves_the_others_alone(particles, count, way, extreme):
    x = make(dtype=torch.cfloat)
    generator = torch.Generator().manual_seed(count)
    one = torch.ones(())
    poses = 10 * torch.rand(particles, 3, generator=generator)
    places = 10 * torch.rand(2, 1 + count, 2, generator=generator)
    scene = (places[:, 0], aislam.Features(places[:, 1:], one), one, one, radio_of(x))
    values = []
    for poses[0, 0] in (1.0, extreme):
        with forced(way):
            values.append(aislam.log_likelihood(x["z"], poses[:, :2], poses[:, 2], *scene))
    torch.testing.assert_close(values[0][:, 1:], values[1][:, 1:], rtol=1e-3, atol=1e-3)


def with_one_dictionary(x):
    return x | {"responses": x["responses"][:1]}


LARGE = {
    "particles": lambda: make(batch=(2,), particles=101, paths=12, station_antennas=2, own_arrays=True),
    "shared paths": lambda: make(particles=101, paths=12) | {n: make(paths=12)[n][:, :1] for n in PARTICLE[:2]},
    "one long snapshot": lambda: make(batch=(), particles=1, paths=20, bins=1700, antennas=20),
    "models": lambda: make_low_rank((3, 1), (61,), paths=3, samples=300),
    "snapshots": lambda: make_low_rank((900,), (), paths=12, samples=50),
    "one large model": lambda: make_low_rank((2,), (), paths=170, samples=200),
    "one large dense model": lambda: make_low_rank((2,), (), paths=400, samples=170),
    "one dictionary": lambda: with_one_dictionary(make_low_rank((9, 1), (61,), paths=12, samples=50)),
    "one dense dictionary": lambda: with_one_dictionary(make_low_rank((9, 1), (61,), paths=50, samples=12)),
}


@pytest.mark.parametrize("way", ["particles", "factored", "formed"])
@pytest.mark.parametrize("name", LARGE)
def test_threads_share_the_work(name, way):
    x = LARGE[name]()
    with forced(way), threads(3):
        first = with_gradients(x, backend="cpu")
        again = with_gradients(x, backend="cpu")
    assert all(map(torch.equal, first.values(), again.values()))
    assert_same(first, with_gradients(x, backend="torch"), 1e-9)


@pytest.mark.parametrize("count", [1, 3])
@pytest.mark.parametrize(
    "x",
    [make(batch=(70,), particles=2, bins=300), make_low_rank((300, 1), (3,), samples=600)],
    ids=["band", "low rank"],
)
def test_gradients_of_the_variances_alone_come_from_what_the_value_saved(x, count):
    x = {name: tensor.clone() for name, tensor in x.items()}
    x["z"][1].view(-1)[0] = math.nan
    x["variances"].view(-1)[0] = -1
    wanted = with_gradients(x, wanted=["variances", "noise_variance"], backend="torch")
    with forced("factored"), threads(count):
        assert_same(with_gradients(x, wanted=["variances", "noise_variance"], backend="cpu"), wanted, 1e-9)
        variances = x["variances"].requires_grad_()
        total = call(x).nansum()
        (before,) = torch.autograd.grad(total, variances, retain_graph=True)
        x["z"].data.zero_()
        assert torch.equal(torch.autograd.grad(total, variances)[0], before)


def test_a_broadcast_that_would_be_large_goes_in_chunks(monkeypatch, request):
    x = make(batch=(40, 1), particles=3)
    x["directions"] = make(batch=(1, 30), particles=3)["directions"]
    whole = with_gradients(x, backend="cpu")
    request.addfinalizer(plan.make_plan.cache_clear)
    plan.make_plan.cache_clear()
    monkeypatch.setattr(plan, "CHUNK_ELEMENTS", 100)
    with mock.patch.object(batching, "split", wraps=batching.split) as split:
        assert_same(with_gradients(x, backend="cpu"), whole, 1e-12)
    assert split.called
