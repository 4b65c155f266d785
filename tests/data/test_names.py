import h5py
import numpy as np
import pytest

from aislam import Layout, load_recording
from aislam.data.layout import NAMES
from aislam.data.names import near_miss

from .files import CLEAN, assert_clean, flat_hdf5, matlab6, npz, without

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
    others = ["station_names", "antenna_gains", "true_velocities", "notes", "snr_db", "seed", "final_position", "x"]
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


@pytest.mark.parametrize("z", ["radio/z", "z/re"])
def test_another_recording_lends_nothing_however_deep_its_samples_lie(path, z):
    samples = {"radio/z": CLEAN["z"]} if z == "radio/z" else {"z/re": CLEAN["z"].real, "z/im": CLEAN["z"].imag}
    runs = {f"run{n}/{name}": value for n in (1, 2) for name, value in (without("z", "orientations") | samples).items()}
    flat_hdf5(path, runs | {"run1/imu/orientations": CLEAN["orientations"]})
    with pytest.raises(ValueError, match=f"choose with --name z=run1/{z.removesuffix('/re')}$"):
        load_recording(path)
    for run, clean in ("run1", CLEAN), ("run2", without("orientations")):
        assert_clean(load_recording(path, Layout(names={"z": f"{run}/{z.removesuffix('/re')}"})), clean)


@pytest.mark.parametrize("name", ["run/z", "/run/z", "run.z", "run/z/re,run/z/im"])
def test_parts_that_are_members_go_with_their_own_group_however_they_are_named(path, name):
    own = without("z") | {"z/re": CLEAN["z"].real, "z/im": CLEAN["z"].imag}
    flat_hdf5(path, {key: 2 * value for key, value in own.items()} | {f"run/{key}": own[key] for key in own})
    assert_clean(load_recording(path, Layout(names={"z": name})))


@pytest.mark.parametrize(
    "z", [{"z_real": CLEAN["z"].real, "z_imag": CLEAN["z"].imag}, {"radio/z": CLEAN["z"]}], ids=["parts", "deep"]
)
def test_the_nearest_group_around_z_wins_over_the_top(path, z):
    own = without("z", "spectrum") | z | {"spectrum/re": CLEAN["spectrum"].real, "spectrum/im": CLEAN["spectrum"].imag}
    others = {"times": 2 * CLEAN["times"], "spectrum/re": np.ones(3), "spectrum/im": np.ones(3)}
    flat_hdf5(path, {f"7GHz/{name}": value for name, value in own.items()} | others)
    assert_clean(load_recording(path))


def test_a_group_around_z_is_no_nearer_than_one_within_and_lends_nothing_beside_its_own_z(path):
    stations = CLEAN["station_positions"]
    run = {f"day/run/{name}": value for name, value in without("station_positions").items()}
    flat_hdf5(path, run | {"day/station_positions": 2 * stations, "day/run/setup/station_positions": stations})
    with pytest.raises(ValueError, match="could be any of day/station_positions, day/run/setup/station_positions"):
        load_recording(path)
    flat_hdf5(path, run | {"day/z": CLEAN["z"], "day/station_positions": 2 * stations, "station_positions": stations})
    assert_clean(load_recording(path, Layout(names={"z": "day/run/z"})))


def test_two_names_of_one_variable_are_no_ambiguity(path):
    links = {"latest": h5py.SoftLink("/run"), "plot/z": h5py.SoftLink("/run/z"), "run/up": h5py.SoftLink("/")}
    with h5py.File(
        flat_hdf5(path, {f"run/{name}": v for name, v in without("carrier_frequency").items()} | links), "a"
    ) as file:
        file["run"].attrs["carrier_frequency"] = 7e9
    assert_clean(load_recording(path))


def test_text_is_no_field(path):
    with h5py.File(flat_hdf5(path, {f"run/{name}": v for name, v in without("walls").items()}), "a") as file:
        file.attrs.update({"z": "complex CFR", "walls": "concrete", "heading": "Monday's walk"})
    assert_clean(load_recording(path), without("walls"))


def test_an_optional_field_far_from_z_is_pointed_out_and_not_taken(path, tmp_path):
    flat_hdf5(tmp_path / "other.h5", {"spectrum": np.ones(81)})
    flat_hdf5(path, without("spectrum") | {"log": h5py.ExternalLink("other.h5", "/")})
    ragged = np.array([(np.ones(3),), (np.ones(4),)], [("spectrum", object)])
    matlab6(tmp_path / "a.mat", without("spectrum") | {"log": ragged})
    for file in (path, tmp_path / "a.mat"):
        with pytest.warns(UserWarning, match="--name spectrum=log/spectrum"):
            assert_clean(load_recording(file), without("spectrum"))


def test_parts_under_another_name_are_guessed(path):
    npz(path, without("z") | {"H_Re": CLEAN["z"].real, "H_Im": CLEAN["z"].imag})
    with pytest.raises(ValueError, match="Perhaps --name z=H$"):
        load_recording(path)
    assert_clean(load_recording(path, Layout(names={"z": "H"})))


def test_a_recording_at_the_top_lends_no_compass(path):
    flat_hdf5(path, CLEAN | {f"second/{name}": value for name, value in without("orientations").items()})
    with pytest.warns(UserWarning, match="beside another z.*--name orientations=orientations"):
        assert_clean(load_recording(path, Layout(names={"z": "second/z"})), without("orientations"))


@pytest.mark.parametrize("z", [{"meas/z": CLEAN["z"]}, {"z_re": CLEAN["z"].real, "z_im": CLEAN["z"].imag}])
def test_heights_called_z_are_no_samples(path, z):
    site = {f"site/{name}": value for name, value in without("z").items()}
    flat_hdf5(path, site | z | {"z": np.zeros(6), "site/floor/z": np.zeros((5, 5))})
    assert_clean(load_recording(path))
