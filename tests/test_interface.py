"""The habits of NumPy's and torch's users."""

import copy
import json
import pickle
import warnings

import numpy as np
import pytest
import torch

import aislam
from aislam.simulation import corner
from aislam.tracking import Feed

from .support import quick, short_corner


def test_settings_hold_numpy_scalars_as_pythons():
    plain = {"seed": 1, "particles": 200, "acceleration": 0.5, "ties": False, "map": "points"}
    settings = aislam.Settings(
        seed=np.uint64(1),
        particles=torch.tensor(200),
        acceleration=np.float32(0.5),
        ties=np.False_,
        map=np.str_("points"),
    )
    assert json.dumps(vars(settings)) == json.dumps(vars(aislam.Settings(**plain)))


@pytest.mark.parametrize("wrong", [{"seed": np.float64(1.5)}, {"seed": np.True_}, {"particles": np.array([9, 9])}])
def test_numpy_values_of_another_kind_are_refused(wrong):
    with pytest.raises(ValueError, match="must be of type int"):
        aislam.Settings(**wrong)


def test_a_calibration_follows_its_module():
    calibration = aislam.Calibration(corner().radio, supervised=np.True_)
    with torch.no_grad():
        for parameter in calibration.parameters():
            parameter.copy_(torch.linspace(0, 0.1, parameter.numel()).view_as(parameter))
    wanted = calibration().spectrum
    single = pickle.loads(pickle.dumps(calibration)).float()
    torch.testing.assert_close(single().spectrum, wanted, atol=1e-7, rtol=0)
    single().antenna_gains.real.sum().backward()
    assert single.gains.grad.dtype == torch.float32 and single.gains.grad.any()
    moved = copy.deepcopy(calibration).to("meta")()
    assert moved.spectrum.is_meta and moved.frequencies.is_meta and calibration().spectrum.is_cpu


def test_a_real_type_does_not_drop_a_radios_phases():
    radio = aislam.Radio([-1e8, 1e8], 7e9, [[0.0, 0.0]], spectrum=[1j, -1])
    assert radio.to(torch.float32).spectrum.tolist() == [1j, -1]


@pytest.fixture(scope="module")
def learned():
    recording = short_corner()[:16]
    return recording, aislam.run(recording[:12], quick())[1]


def test_copies_of_a_run_go_on_alike(learned):
    recording, slam = learned
    copies = copy.deepcopy(slam), pickle.loads(pickle.dumps(slam))
    first, second = ([own.step(**vars(Feed(recording)[k])).position for k in range(12, 16)] for own in copies)
    np.testing.assert_array_equal(first, second)
    assert slam.state_dict()["step"] == 11


def test_a_loaded_map_is_the_map_that_was_saved(learned, tmp_path):
    recording, slam = learned
    slam.save_map(tmp_path / "first.npz")
    loaded, restored = (aislam.Slam(recording.radio(), recording.station_positions, quick()) for _ in range(2))
    loaded.load_map(tmp_path / "first.npz")
    restored.load_state_dict(loaded.state_dict())
    assert slam.features.variances.max() > 0.1
    torch.testing.assert_close(restored.features.variances, slam.features.variances)
    restored.save_map(tmp_path / "second.npz")
    first, second = (dict(np.load(tmp_path / name)) for name in ("first.npz", "second.npz"))
    assert first.keys() == second.keys()
    for name, array in first.items():
        if array.dtype.kind != "U":
            np.testing.assert_allclose(second[name], array, rtol=1e-12, atol=1e-12, err_msg=name)


def test_a_loud_first_snapshot_takes_float64_by_itself():
    recording = short_corner(snr_db=80)[:2]
    with warnings.catch_warnings(action="error"):
        aislam.run(recording, quick(particles=2000))
