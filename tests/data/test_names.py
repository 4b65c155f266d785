import numpy as np
import pytest

from aislam import Layout, load_recording
from aislam.data.layout import NAMES
from aislam.data.names import near_miss

from .files import CLEAN, assert_clean, flat_hdf5, npz, without

pytestmark = pytest.mark.filterwarnings("error")


@pytest.fixture
def path(tmp_path):
    return tmp_path / "input.h5"


@pytest.mark.parametrize(
    ("field", "variable"),
    [
        ("spectrum", "Spectrum"),
        ("initial_position", "init_pos"),
        ("initial_position", "initialPosition"),
        ("initial_position", "inital_position"),
        ("orientations", "orientation"),
        ("orientations", "imu/yaw_deg"),
        ("true_positions", "groundTruth"),
    ],
)
def test_a_near_miss_of_an_optional_field_is_pointed_out_until_it_is_settled(path, field, variable):
    flat_hdf5(path, without(field) | {variable: CLEAN[field]})
    with pytest.warns(UserWarning, match=f"--name {field}={variable}; if not, --value {field}=null"):
        assert_clean(load_recording(path), without(field))
    assert_clean(load_recording(path, Layout(names={field: variable})))
    assert_clean(load_recording(path, Layout(values={field: None})), without(field))


def test_other_variables_are_no_near_misses():
    others = ["station_names", "antenna_gains", "true_velocities", "notes", "snr_db", "seed", "initial_time", "x"]
    assert [name for name in NAMES if near_miss(name, others)] == []


def test_all_missing_fields_are_named_with_a_guess(path):
    npz(path, without("z", "times", "frequencies") | {"CSI": CLEAN["z"], "timestamps": CLEAN["times"]})
    with pytest.raises(ValueError, match="too: frequencies, times. Perhaps --name z=CSI --name times=timestamps$"):
        load_recording(path)
    with pytest.raises(ValueError, match="no variable 'timestamp' for times; did you mean timestamps"):
        load_recording(path, Layout(names={"z": "CSI", "times": "timestamp"}))


def test_the_group_of_z_settles_the_rest_and_another_recording_lends_nothing(path):
    stepped = ("z", "times", "orientations")
    first = {f"first/{name}": 2 * CLEAN[name] for name in stepped}
    second = {f"second/{name}": CLEAN[name] for name in stepped[:2]}
    flat_hdf5(path, {f"site/{name}": value for name, value in without(*stepped).items()} | first | second)
    with pytest.raises(ValueError, match="z could be any of first/z, second/z; choose with --name z=first/z"):
        load_recording(path)
    assert_clean(load_recording(path, Layout(names={"z": "second/z"})), without("orientations"))


def test_columns_apart_and_a_coordinate_called_z(path):
    x, y = CLEAN["true_positions"].T
    columns = {"mocap/x": x, "mocap/y": y, "mocap/z": np.zeros(6), "radio/z": CLEAN["z"]}
    flat_hdf5(path, without("z", "true_positions") | columns)
    assert_clean(load_recording(path, Layout(names={"true_positions": "x,y"})))


def test_an_error_says_where_the_field_was_found(path):
    flat_hdf5(path, without("spectrum") | {"analyser/spectrum": np.ones(1001)})
    with pytest.raises(ValueError, match=r"spectrum must have shape .*\(spectrum was read from analyser/spectrum\)"):
        load_recording(path)
