"""Delay profiles, and the parts of the model that read them."""

import numpy as np
import pytest
import torch
from torch.testing import assert_close

from aislam import Radio
from aislam.model import State
from aislam.model.channel import AdaptiveNoise, Mismatch
from aislam.model.clutter import Clutter
from aislam.model.first_path import FirstPath
from aislam.model.profiles import Profiles
from aislam.model.surprise import Surprise
from aislam.radio import SPEED_OF_LIGHT, frequency_response, pulse_width
from aislam.spectra import DelayGrid, equaliser, noise_floor

from ..support import aiding, draw, parts, seeded, snapshot_of, tensor, true_steps

EVEN = 4e6 * np.arange(-64, 64)
RADIO = Radio(EVEN, 7e9, [[0.0, 0.0]])
GRID = DelayGrid(RADIO)
WIDTH = pulse_width(RADIO)


def samples(lengths, amplitudes, noise=1.0):
    """[1, F, 1] of paths, each with its SNR's root as its amplitude."""
    paths = torch.as_tensor(amplitudes).cdouble() @ frequency_response(
        RADIO, torch.as_tensor(lengths).double() / SPEED_OF_LIGHT
    )
    return (paths + noise * torch.randn(128, dtype=torch.cdouble, generator=seeded()))[None, :, None]


@pytest.mark.parametrize(
    ("frequencies", "even"),
    [(EVEN, True), (np.delete(np.roll(EVEN, 9), [3, 70]), True), (EVEN + 5e5 * draw(128).numpy(), False)],
)
def test_a_profile_is_the_matched_filters_power_on_any_frequencies(frequencies, even):
    count = len(frequencies)
    radio = Radio(frequencies, 7e9, [[0, 0], [0.02, 0]], torch.view_as_complex(draw(count, 2)))
    grid = DelayGrid(radio)
    z = torch.view_as_complex(draw(count, 2, 2, seed=1))
    filters = frequency_response(radio, grid.lengths / SPEED_OF_LIGHT).conj() / radio.spectrum.norm()
    assert grid.even == even and grid.lengths[1] <= 0.3 * pulse_width(radio)
    assert_close(grid.profile(z, radio.spectrum), (filters @ z).abs().square().mean(-1))
    assert grid.nearest(grid.lengths[7:8] + grid.reach).tolist() == [7]


def test_the_noise_floor_ignores_paths():
    assert float(noise_floor(samples([5.0, 9.0], [300, 100], noise=2.0), RADIO, GRID)) == pytest.approx(4, rel=0.5)


def test_the_exponent_falls_with_the_snr_at_each_antenna():
    z = snapshot_of(torch.ones(3, 10, 4, dtype=torch.cdouble))
    assert_close(Mismatch(0.01).exponent(z, tensor(1, 40 / 440, 1e-9)), tensor(1, 0.5, 0.1))
    assert Mismatch(0).exponent(z, tensor(1e-9)).tolist() == [1, 1, 1]


@pytest.mark.parametrize("heard", [True, False])
def test_the_noise_variance_walks_only_while_its_station_is_heard(corner, heard):
    snapshot = true_steps(parts(corner).model, corner[:2]).snapshot[1].replace(heard=torch.tensor([heard]))
    walked = AdaptiveNoise(shape=100).walk(torch.ones(1, 500), snapshot, seeded())
    assert (walked == 1).all() != heard and (walked.max() > 5) == heard


def test_whitening_flattens_a_crowd_and_leaves_a_lone_path_in_place():
    crowd = torch.linspace(30, 40, 30)
    z = samples([10.0, *crowd], [10, *(7 * torch.view_as_complex(draw(30, 2)))])
    before, after = (GRID.profile(x, RADIO.spectrum)[0] for x in (z, Clutter().whiten(z, GRID, RADIO.spectrum, WIDTH)))
    crowded = (GRID.lengths > 32) & (GRID.lengths < 38)
    quiet = (GRID.lengths > 50) & (GRID.lengths < 70)
    assert before[crowded].mean() > 50 and after[crowded].mean() < 6
    assert 0.7 < after[quiet].mean() / before[quiet].mean() <= 1
    assert after[:80].argmax() == before[:80].argmax() and after[:80].max() > 15
    assert not Clutter().whiten(0 * z, GRID, RADIO.spectrum, WIDTH).any()


def measured(factor, z, radio=RADIO):
    return factor.measure(Profiles.of(z, Profiles.filters(radio), GRID), GRID, radio)


def test_the_first_path_is_the_earliest_strong_one_and_bounds_the_los():
    factor = FirstPath(tensor([0, 0, 0]), WIDTH)
    assert float(measured(factor, samples([7.13, 12.0], [60, 100]))) == pytest.approx(7.13, abs=0.04)
    assert measured(factor, samples([7.13], [0])).isnan().all()

    position = tensor(3, 7.1, 7.13 + 0.27 * WIDTH, 12)[:, None] * tensor(0.6, 0, 0.8)
    nearer, at, just_past, far = factor.residual(State(position, position, position), aiding(first_path=[7.13]))[:, 0]
    assert nearer == at == 0 and float(just_past) == pytest.approx(1, rel=0.02) and 10 < far < 20


@pytest.mark.parametrize("period", [None, GRID.reach])
def test_an_echo_in_the_pulse_is_not_taken_for_an_earlier_path(period):
    ringing = Radio(EVEN, 7e9, [[0.0, 0.0]], spectrum=1 + 0.7 * np.exp(-2j * np.pi * EVEN * 1.5 / SPEED_OF_LIGHT))
    z = samples([7.13], [100], noise=0) * ringing.spectrum[:, None] + samples([7.13], [0])
    plain, equalised = (FirstPath(tensor([0, 0, 0]), WIDTH, period, own) for own in (None, equaliser(ringing, GRID)))
    assert float(measured(plain, z, ringing)) == pytest.approx(7.13 - 1.5, abs=0.1)
    assert float(measured(equalised, z, ringing)) == pytest.approx(7.13, abs=0.05)


@pytest.mark.parametrize("spectrum", [np.ones(128), np.hanning(130)[1:-1], np.arange(128) % 50 > 5])
def test_a_pulse_that_does_not_ring_is_not_equalised(spectrum):
    assert equaliser(Radio(EVEN, 7e9, [[0.0, 0.0]], spectrum=1.0 * spectrum), GRID) is None


@pytest.mark.parametrize("first", [7.13, -0.2, GRID.reach - 3])
def test_with_a_free_clock_the_first_path_may_have_wrapped_round(first):
    factor = FirstPath(tensor([0, 0, 0]), WIDTH, period=GRID.reach)
    found = measured(factor, samples([first, first + 5], [60, 100]))
    assert float(GRID.gaps(found, first)) < 0.04


@pytest.mark.parametrize("first", [-5.0, 0.0, 30.0])
def test_so_may_one_before_zero_on_bins_that_are_on_no_even_grid(first):
    """These are an Intel 5300's, whose profile does not repeat with the usual spacing."""
    radio = Radio(312.5e3 * np.r_[-28:-1:2, -1:28:2, 28], 5.2e9, [[0.0, 0.0]])
    grid = DelayGrid(radio)
    assert not grid.even
    z = frequency_response(radio, tensor(first / SPEED_OF_LIGHT))[..., None]
    factor = FirstPath(tensor([0, 0, 0]), pulse_width(radio), period=grid.reach)
    found = factor.measure(Profiles.of(z, Profiles.filters(radio), grid), grid, radio)
    assert float(found) == pytest.approx(first, abs=0.3)


def test_no_pose_gains_more_than_is_bearable_from_an_unexplained_path():
    def exponent(amplitude):
        return float(Surprise().exponent(tensor(0.5), samples([9.0], [amplitude]), tensor(1), GRID, RADIO.spectrum))

    assert exponent(0) == pytest.approx(0.5, rel=0.1)
    for amplitude in (30, 300):
        snr = float(samples([9.0], [amplitude]).abs().square().sum())
        assert 0.7 * Surprise.bearable < exponent(amplitude) * snr < 1.3 * Surprise.bearable
