"""A run is the same in any of torch's modes, and with a radio of any kind of tensors."""

import warnings

import numpy as np
import pytest
import torch

import aislam
from aislam.model.maps import PointMap
from aislam.tracking import Tracker

from .support import quick, seeded


def stepped(recording, radio, **changes):
    slam = aislam.Slam(
        radio, recording.station_positions, quick(**changes), initial_position=recording.initial_position
    )
    return [slam.step(recording.z[k], recording.times[k], recording.orientations[k]).position for k in range(4)]


@pytest.mark.parametrize("calibrate", [False, True])
@pytest.mark.parametrize("mode", [torch.inference_mode, lambda: torch.autocast("cpu")], ids=["inference", "autocast"])
def test_a_callers_mode_changes_no_bit(corner, mode, calibrate):
    expected = stepped(corner, corner.radio(), calibrate=calibrate)
    with mode():
        np.testing.assert_equal(stepped(corner, corner.radio(), calibrate=calibrate), expected)


@pytest.mark.filterwarnings("error")
def test_a_radio_may_have_a_graph_or_a_lazy_sign(corner):
    plain = corner.radio()
    frequencies = (1j * -plain.frequencies).conj().imag
    assert frequencies.is_neg()
    spectrum = plain.spectrum.clone().requires_grad_()
    odd = aislam.Radio(frequencies, plain.carrier_frequency, plain.antenna_positions, spectrum)
    np.testing.assert_equal(stepped(corner, odd, calibrate=True), stepped(corner, plain, calibrate=True))


@pytest.mark.parametrize("factor", [1e-30, 1e20])
def test_a_leap_of_the_scale_brings_no_warning_of_numpys(corner, factor):
    recording = corner[:16]
    z = recording.z.astype(complex)
    z[10:13] *= factor
    with warnings.catch_warnings():
        warnings.simplefilter("ignore")
        warnings.filterwarnings("error", ".* encountered in ")
        track, _ = aislam.run(aislam.Recording(**vars(recording) | {"z": z}), quick())
    assert np.isfinite(track.positions).all()


def test_a_built_in_module_that_the_user_gives_follows_the_map(corner):
    module = PointMap(torch.zeros(1, 2).double(), 6, seeded())
    before = module.geometry.detach().clone()
    aislam.run(corner[:12], quick(), map=module)
    assert not torch.equal(module.geometry, before)


def test_a_resumed_run_stores_the_same_network(corner):
    first, second = (Tracker(corner[:20], quick()) for _ in range(2))
    for _ in range(8):
        first.advance()
    second.load_state_dict(first.state_dict())
    for tracker in [first, second] * 12:
        tracker.advance()
    np.testing.assert_equal(first.state_dict(), second.state_dict())
