"""`Radio.response` gives the h of the likelihood, or names what is wrong."""

import numpy as np
import pytest
import torch
from torch.testing import assert_close

from aislam.evaluation.verification import dense_low_rank

from .cases import call, log_prob, make, radio_of


def with_three_stations(batch):
    """Paths [batch, J, R], as `MultipathNormal` takes them."""
    x = make(batch=(batch,), particles=3, station_antennas=2)
    x["station_antenna_positions"] = make(batch=(3,), station_antennas=2, own_arrays=True)["station_antenna_positions"]
    return x | {"z": x["z"][:, None]}


@pytest.mark.parametrize("shared", [False, True])
@pytest.mark.parametrize(("batch", "station_axis"), [(5, None), (3, -2)])
def test_station_arrays_lie_where_the_distribution_has_them(batch, station_axis, shared):
    x = with_three_stations(batch)
    if shared:
        x["departures"] = x["departures"][0, 0]
    h = radio_of(x).response(x["delays"], x["directions"], departures=x["departures"], station_axis=station_axis)
    wanted = dense_low_rank(x["z"].flatten(2), h.flatten(3), x["variances"], x["noise_variance"])
    assert_close(call(x, log_prob), wanted)


def test_station_arrays_lie_where_the_filter_has_them():
    x = make(batch=(2,), particles=4, station_antennas=2, own_arrays=True)
    h = radio_of(x).response(x["delays"], x["directions"], departures=x["departures"])
    wanted = dense_low_rank(x["z"].flatten(1)[:, None], h.flatten(3), x["variances"], x["noise_variance"])
    assert_close(call(x, project_los=False)[..., 1], wanted)


@pytest.mark.parametrize(("batch", "station_axis"), [(3, None), (1, None), (5, -3), (5, 0)])
def test_the_stations_axis_is_never_guessed(batch, station_axis):
    x = with_three_stations(batch)
    with pytest.raises(ValueError, match="^station_axis"):
        radio_of(x).response(x["delays"], x["directions"], departures=x["departures"], station_axis=station_axis)


@pytest.mark.parametrize(
    ("name", "bad"),
    [
        ("delays", 1e-8),
        ("delays", torch.zeros(2, 3, 5, dtype=torch.half)),
        ("array_responses", torch.ones(2, 3, 5, 1)),
        ("departures", torch.ones(2, 3, 5, 2)),
        ("dopplers", torch.ones(4)),
    ],
)
def test_errors_name_the_argument(name, bad):
    x = make(given=True, station_antennas=2, symbols=2)
    paths = {key: x[key] for key in ("delays", "array_responses", "departures", "dopplers")}
    with pytest.raises((TypeError, ValueError), match=f"^{name}"):
        radio_of(x).response(directions=None, **paths | {name: bad})


def test_single_precision_keeps_the_phase_of_many_turns():
    x = make(dtype=torch.cfloat, reach=1e-5)
    radio = radio_of(x | {"frequencies": x["frequencies"] + 7e9})
    wanted = radio.response(x["delays"].double(), x["directions"].double())
    assert_close(radio.response(x["delays"], x["directions"]), wanted.cfloat())


def test_whole_numbers_are_coordinates_too():
    radio = radio_of(make())
    wanted = radio.response(torch.tensor(0.0), torch.tensor([1.0, 0.0]))
    assert_close(radio.response(torch.tensor(0), torch.tensor([1, 0])), wanted)


def test_an_array_that_is_set_on_a_radio_later_is_named():
    x = make()
    radio = radio_of(x)
    radio.spectrum = np.ones(7)
    with pytest.raises(TypeError, match="^spectrum must be a tensor"):
        log_prob(
            x["z"], **{key: x[key] for key in ("delays", "directions", "variances")}, noise_variance=1, radio=radio
        )
