"""The options that mend a file's headings, orders and heights."""

import numpy as np
import pytest

from aislam import Layout, load_recording
from aislam.commands.config import read_config

from ..support import deployment


def loaded(recording, folder, **options):
    recording.save(folder / "file.npz", overwrite=True)
    return load_recording(folder / "file.npz", Layout(**options))


def test_a_heading_convention_changes_the_yaw_alone(tmp_path):
    flight = deployment("drone", steps=3)
    mended = loaded(flight, tmp_path, clockwise=True, heading_offset=90)
    for name in ("orientations", "true_orientations"):
        assert np.allclose(getattr(mended, name), [np.pi / 2, 0, 0] + getattr(flight, name) * [-1, 1, 1])


def test_orders_take_patterns_and_arrays_along_and_leave_z(tmp_path):
    sounder = deployment("sounder", steps=3)
    mended = loaded(sounder, tmp_path, antenna_order=(1, 2, 0, 3))
    assert np.allclose(mended.antenna_positions[:, :2], sounder.antenna_positions[[1, 2, 0, 3], :2])
    assert np.allclose(mended.antenna_patterns, sounder.antenna_patterns[[1, 2, 0, 3]])
    assert np.array_equal(mended.z, sounder.z)

    uplink = deployment("uplink", steps=3)
    mended = loaded(uplink, tmp_path, station_order=np.array([1, 0]), station_heights=[7, 8])
    assert np.allclose(mended.station_positions, np.c_[uplink.station_positions[::-1, :2], [7, 8]])
    assert np.allclose(mended.station_antenna_positions, uplink.station_antenna_positions[::-1])


def test_the_options_are_keys_of_the_config(tmp_path):
    (tmp_path / "c.toml").write_text("[input]\nclockwise = true\nstation_order = [1, 0]\nstation_heights = 2.5\n")
    _, options = read_config(tmp_path / "c.toml")
    assert (loaded(deployment("ceiling", steps=3), tmp_path, **options).station_positions[:, 2] == 2.5).all()


@pytest.mark.parametrize(
    ("options", "complaint"),
    [
        ({"antenna_order": [1, 2, 3, 4]}, "each index from 0 once"),
        ({"antenna_order": "0,1"}, "each index from 0 once"),
        ({"station_order": [0.0, 1.0]}, "each index from 0 once"),
        ({"station_order": [0, 2, 1]}, "has 3 entries, but there are 2 stations"),
        ({"station_heights": [1, 2, 3]}, "has 3 entries, but there are 2 stations"),
        ({"station_heights": []}, "finite number of metres"),
        ({"station_heights": [np.nan]}, "finite number of metres"),
        ({"heading_offset": "north"}, "finite number of degrees"),
        ({"clockwise": 1}, "true or false"),
        ({"clockwise": True, "values": {"orientations": None, "true_orientations": None}}, "need orientations"),
    ],
)
def test_bad_values_are_refused(options, complaint, tmp_path):
    with pytest.raises(ValueError, match=complaint):
        loaded(deployment("ceiling", steps=3), tmp_path, **options)
