"""No input loses precision that it needs, unless the call says so."""

import warnings

import pytest
import torch
from torch.testing import assert_close

import aislam

from .cases import ENTRIES, assert_same, at_precision, call, make, make_low_rank, radio_of, with_gradients


@pytest.mark.parametrize(("name", "offset"), [("delays", 1e-2), ("dopplers", 1e7), ("departures", 1e5)])
def test_large_coordinates_in_double_keep_their_phases_beside_a_single_z(name, offset):
    x = ENTRIES["all axes"].make()
    x[name] += offset
    wanted = with_gradients(x, wanted=["variances", name])
    x["z"] = x["z"].cfloat()
    found = with_gradients(x, wanted=["variances", name])
    assert found["value"].dtype == torch.float32
    assert_same(found, wanted, 1e-4)


def test_absolute_frequencies_and_times_keep_their_phases():
    x = make(symbols=3, dtype=torch.cfloat)
    moved = {"frequencies": x["frequencies"] + 6e10, "symbol_times": x["symbol_times"] + 1e4}
    assert_close(call(x | moved), call(x), atol=1e-3, rtol=0)


@pytest.mark.parametrize("noise", [1e-50, torch.tensor(1e-50, dtype=torch.double)])
def test_a_noise_below_the_range_of_float32(noise):
    x = make_low_rank()
    x |= {"z": 1e-25 * x["z"], "variances": 1e-50 * x["variances"], "noise_variance": noise}
    assert_close(call(x | {"z": x["z"].cfloat()}), call(x).float())


def test_survey_coordinates_in_double_beside_a_single_z():
    x = make()
    generator = torch.Generator().manual_seed(0)
    positions, stations, features = (10 * torch.rand(*n, 2, generator=generator).double() for n in [(5,), (2,), (2, 3)])
    one = torch.ones(())

    def value(z, origin):
        scene = (stations + origin, aislam.Features(features + origin, one), one, 0.01 * one, radio_of(x))
        return aislam.log_likelihood(z, positions + origin, torch.zeros(5), *scene)

    assert_close(value(x["z"].cfloat(), torch.tensor([5e5, 5e6])), value(x["z"], 0).float(), rtol=1e-4, atol=0)


def test_delays_in_float16_are_refused():
    x = make()
    with pytest.raises(TypeError, match="^delays is float16"):
        call(x | {"delays": x["delays"].half()})


@pytest.mark.parametrize("name", ["delays", "departures", "dopplers", "symbol_times", "station_antenna_positions"])
def test_coordinates_in_16_bits_are_warned_of_every_time(name):
    x = ENTRIES["all axes"].make()
    for _ in range(2):
        with pytest.warns(RuntimeWarning, match=f"^{name} is torch.bfloat16"):
            call(x | {name: x[name].bfloat16()})


def test_variances_from_an_autocast_network_are_enough(entry):
    x = entry.make(dtype=torch.cfloat)
    coarse = x["variances"].bfloat16()
    with warnings.catch_warnings(action="error"):
        assert torch.equal(entry(x | {"variances": coarse}), entry(x | {"variances": coarse.float()}))


def test_a_signal_too_loud_for_complex64_is_warned_of(likelihood):
    x = likelihood.make()
    x["z"] *= 1e4
    with warnings.catch_warnings(action="error"):
        likelihood(x)
    with pytest.warns(RuntimeWarning, match="pass z as complex128"):
        likelihood(at_precision(x, torch.cfloat))


@pytest.mark.parametrize("paths", [6, 121], ids=["woodbury", "dense"])
def test_a_model_too_loud_for_complex64_is_warned_of_at_the_callers_line(paths):
    responses = torch.exp(1j * torch.linspace(-0.2, 0.2, paths)[:, None] * torch.arange(16))
    with pytest.warns(RuntimeWarning, match="pass z as complex128") as said:
        aislam.low_rank_log_likelihood(responses[0], responses, torch.full((paths,), 1e7 / paths), 1.0)
    assert said[0].filename == __file__


@pytest.mark.parametrize("way", ["particles", "factored"])
@pytest.mark.parametrize(
    ("loud", "project_los", "is_harmless"),
    [([0], True, True), ([2], False, True), ([2], True, False), ([1, 2], False, False), ([0, 2], False, False)],
)
def test_one_loud_path_is_harmless_and_two_are_not(monkeypatch, way, loud, project_los, is_harmless):
    monkeypatch.setenv("AISLAM_WAY", way)
    x = make()
    x["variances"][..., loud] = 1e9
    with warnings.catch_warnings(record=True, action="always") as said:
        found = call(at_precision(x, torch.cfloat), project_los=project_los)
    assert len(said) == (0 if is_harmless else 1)
    if is_harmless:
        assert_close(found, call(x, project_los=project_los).float(), atol=1e-3, rtol=0)


@pytest.mark.parametrize("unit", [1e-22, 1e22])
def test_responses_and_variances_beyond_the_range_of_float32(unit):
    x = make_low_rank()
    scaled = {"responses": unit * x["responses"], "variances": x["variances"] / unit**2, "z": x["z"].cfloat()}
    assert_close(call(x | scaled), call(x).float())
