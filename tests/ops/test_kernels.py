"""Every fused kernel for band calls passes the same tests."""

import math

import pytest
import torch

from aislam.evaluation.verification import example
from aislam.ops import gpu
from aislam.simulation.scenarios import paper_radio

from .cases import (
    PARTICLE,
    assert_amplitudes_match_twin,
    assert_matches_twin,
    call,
    log_prob,
    make,
    with_gradients,
)

SIZES = {
    "small": {},
    "single": {"dtype": torch.cfloat, "particles": 19, "paths": 9},
    "symmetric": {"even": True, "particles": 11, "antennas": 4},
    "los alone": {"paths": 1, "antennas": 1},
    "one bin": {"bins": 1, "paths": 2},
    "3-d, two tiles": {"dims": 3, "antennas": 6, "paths": 8},
    "a table of 20 km": {"reach": 7e-5, "particles": 9},
    "beyond the table": {"reach": 2e-3, "particles": 9},
    "more paths than samples": {"paths": 13, "bins": 3, "antennas": 2},
}
AXES = {
    "uplink": {"antennas": 1, "station_antennas": 6},
    "an array for each station": {"batch": (2, 2), "particles": 2, "station_antennas": 2, "own_arrays": True},
    "doppler": {"symbols": 5, "dtype": torch.cfloat, "particles": 9},
    "given responses": {"given": True, "antennas": 5},
    "all axes, symmetric": {"even": True, "antennas": 2, "station_antennas": 3, "symbols": 2, "particles": 9},
    "all axes, given": {"given": True, "antennas": 2, "station_antennas": 3, "symbols": 2, "dtype": torch.cfloat},
}
EVERY_AXIS = {"given": True, "antennas": 2, "station_antennas": 2, "symbols": 2}


@pytest.mark.parametrize("project_los", [True, False])
@pytest.mark.parametrize("name", SIZES | AXES)
def test_value_and_gradients(kernel, name, project_los):
    assert_matches_twin(make(**(SIZES | AXES)[name]), **kernel, project_los=project_los)


@pytest.mark.parametrize("name", ["symmetric", "all axes, symmetric"])
def test_gradients_without_the_radios(kernel, name):
    """The CPU's Gram matrix is then real."""
    x = make(**(SIZES | AXES)[name])
    assert_matches_twin(x, **kernel, wanted=[name for name in ("z", *PARTICLE, "departures", "dopplers") if name in x])


@pytest.mark.parametrize("wanted", [["variances"], ["z", "noise_variance"]], ids=str)
def test_gradients_without_the_paths(kernel, wanted):
    assert_matches_twin(make(symbols=2), **kernel, wanted=wanted)


def test_given_responses_that_need_no_gradient(kernel):
    assert_matches_twin(make(given=True), **kernel, wanted=["delays", "variances"])


@pytest.mark.parametrize("project_los", [True, False])
@pytest.mark.parametrize("name", ["single", "symmetric", "los alone", "more paths than samples", *list(AXES)[1::2]])
def test_amplitudes(kernel, name, project_los):
    assert_amplitudes_match_twin(make(**(SIZES | AXES)[name]), **kernel, project_los=project_los)


@pytest.mark.parametrize("sizes", [{"particles": 2}, {"paths": 9, "bins": 2}, EVERY_AXIS], ids=str)
def test_the_distribution(kernel, sizes):
    x = make(**sizes)
    x["z"] = x["z"][:, None]
    assert_matches_twin(x, **kernel, function=log_prob)


@pytest.mark.parametrize("function", [None, log_prob])
def test_snapshots_that_share_their_models(kernel, function):
    x = make(batch=(), particles=2, station_antennas=2)
    z = make(batch=(11,), station_antennas=2)["z"]
    z[3, 0] = math.nan
    x["z"] = z[:, None] if function else z
    assert_matches_twin(x, **kernel, function=function)
    if not function:
        assert_amplitudes_match_twin(x, **kernel)


@pytest.mark.parametrize("sizes", [{"even": True}, {"paths": 9, "bins": 2}, EVERY_AXIS], ids=str)
@pytest.mark.parametrize("shared", [(slice(None), slice(1)), (slice(1), slice(1))], ids=["by item", "by all"])
def test_particles_that_share_their_paths(kernel, sizes, shared):
    x = make(particles=3 if kernel["backend"] == "triton" else 11, **sizes)
    for name in x.keys() & {"delays", "directions", "array_responses", "departures", "dopplers"}:
        x[name] = x[name][shared]
    x["variances"][0, 0, 1] = math.nan
    assert_matches_twin(x, **kernel)
    assert_amplitudes_match_twin(x, **kernel)


def test_the_limits_of_size(kernel):
    assert_matches_twin(make(batch=(), particles=1, paths=64, bins=3, antennas=2), **kernel)
    assert_matches_twin(make(batch=(), particles=1, paths=2, bins=3, antennas=66), **kernel)


def test_the_published_size(kernel):
    radio = paper_radio()
    x = dict(zip(("z", *PARTICLE), example(17, 31, torch.cfloat, radio), strict=True))
    shared = {name: getattr(radio, name) for name in ("frequencies", "spectrum", "antenna_positions")}
    assert_matches_twin(x | shared, **kernel, wanted=list(x))


def test_zero_variances_and_equal_paths(kernel):
    x = make()
    x["variances"][:, 0] = 0
    x["variances"][:, 1, 2] = 0
    for name in ("delays", "directions"):
        x[name][:, 2, 1] = x[name][:, 2, 0]
        x[name][:, 2, 3] = x[name][:, 2, 4]
    assert_matches_twin(x, **kernel)


def test_a_dead_antenna_and_an_empty_bin_have_gradients(kernel):
    x = make(station_antennas=2)
    for name in ("spectrum", "antenna_gains", "station_antenna_gains"):
        x[name][0] = 0
    assert_matches_twin(x, **kernel)


@pytest.mark.parametrize("project_los", [True, False])
def test_a_response_of_zero_is_an_absent_path(kernel, project_los):
    x = make(given=True)
    x["array_responses"][:, 0, 0] = 0
    x["array_responses"][:, 1, 2] = 0
    assert_matches_twin(x, **kernel, project_los=project_los)
    assert_amplitudes_match_twin(x, **kernel, project_los=project_los)


def test_particles_that_share_a_row_of_sums(kernel, monkeypatch):
    monkeypatch.setattr(gpu, "ROWS", 4)
    assert_matches_twin(make(particles=5, station_antennas=2, own_arrays=True), **kernel)


def test_a_bad_particle_spoils_itself_alone(kernel):
    x = make(batch=(), particles=9)
    x["delays"][0, 1] = math.nan
    x["delays"][1, 0] = math.inf
    x["directions"][2, 3, 0] = -math.inf
    x["variances"][3, 2] = -1e-3
    x["noise_variance"][4:7] = torch.tensor([0, -1, math.inf])
    assert with_gradients(x, **kernel)["value"].isnan().all(-1).tolist() == [True] * 7 + [False] * 2
    assert_matches_twin(x, **kernel)
    assert_amplitudes_match_twin(x, **kernel)


def test_a_bad_value_on_any_axis_spoils_its_particle_alone(kernel):
    x = make(batch=(), particles=5, **EVERY_AXIS)
    x["array_responses"][0, 1, 1] = complex(0, math.nan)
    x["departures"][1, 4, 2] = math.inf
    x["dopplers"][2, 0] = math.nan
    assert with_gradients(x, **kernel)["value"].isnan().all(-1).tolist() == [True] * 3 + [False] * 2
    assert_matches_twin(x, **kernel)


@pytest.mark.parametrize("unit", [1e-12, 1e12])
def test_units_do_not_matter(kernel, unit):
    x = {name: tensor.to(kernel["device"]) for name, tensor in make(dtype=torch.cfloat, given=True).items()}
    louder = {"z": x["z"] * unit, "noise_variance": x["noise_variance"] * unit**2}
    wanted = call(x, backend=kernel["backend"]) - 21 * math.log(unit**2)
    for source in ({"variances": x["variances"] * unit**2}, {"array_responses": x["array_responses"] * unit}):
        torch.testing.assert_close(call(x | louder | source, backend=kernel["backend"]), wanted, atol=1e-3, rtol=0)


def test_equal_runs_give_equal_bits(kernel):
    x = make(particles=40, dtype=torch.cfloat, symbols=2)
    assert all(map(torch.equal, with_gradients(x, **kernel).values(), with_gradients(x, **kernel).values()))


@pytest.mark.parametrize("sizes", [{"particles": 0}, {"batch": (0,)}])
def test_nothing_to_do(kernel, sizes):
    x = make(**sizes)
    found = with_gradients(x, **kernel)
    assert found["value"].shape == (*x["noise_variance"].shape, 2) and not found["z"].any()
