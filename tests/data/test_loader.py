import io
import zipfile

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

from aislam import Layout, Recording, load_recording
from aislam.data.stream import Stream

from ..support import deployment, fields, short_corner
from .files import CLEAN, assert_clean, compressed_npz, hdf5, matlab5, matlab73, npz, torch_file

WRITERS = st.sampled_from([npz, compressed_npz, hdf5, matlab5, matlab73, torch_file])


@pytest.fixture(scope="module")
def path(tmp_path_factory):
    return tmp_path_factory.mktemp("files") / "recording.mat"


@given(WRITERS, st.permutations(range(4)), st.booleans(), st.booleans(), st.booleans())
def test_any_way_of_saving_gives_the_clean_recording(path, write, axes, transposed, absolute, shifted):
    content = dict(CLEAN)
    if shifted:
        content |= {
            name: np.fft.ifftshift(CLEAN[name], axis) for name, axis in [("z", 2), ("frequencies", 0), ("spectrum", 0)]
        }
    if transposed:
        content |= {name: np.atleast_2d(value).T for name, value in content.items() if np.ndim(value) < 3}
        content["walls"] = CLEAN["walls"]
    content |= {"z": content["z"].transpose(axes), "frequencies": content["frequencies"] + absolute * 7e9}
    path.unlink(missing_ok=True)
    write(path, content)
    recording = load_recording(path)
    assert_clean(recording)
    assert isinstance(recording.z, Stream) == (write in (hdf5, matlab73))
    assert np.array_equal(recording.z[-2], CLEAN["z"][-2])


@given(st.sampled_from(sorted(CLEAN)), st.lists(st.integers(0, 4), max_size=4), st.sampled_from("fDi?U"))
def test_any_array_in_any_field_loads_or_is_refused_by_name(path, name, shape, kind):
    path.unlink(missing_ok=True)
    npz(path, CLEAN | {name: np.ones(shape, kind)})
    try:
        assert load_recording(path).z.shape == CLEAN["z"].shape
    except ValueError as error:
        assert str(error).startswith(str(path)) and name.removesuffix("_visible") in str(error)


def test_dropped_singletons_and_other_names(tmp_path, corner):
    clean = fields(corner[:5])
    content = {name: np.squeeze(value) for name, value in clean.items() if name not in ("z", "carrier_frequency")}
    npz(
        file := tmp_path / "a.npz",
        content
        | {
            "H": clean["z"].squeeze(),
            "orientations": np.degrees(clean["orientations"]),
            "true_orientations": np.degrees(clean["true_orientations"]),
        },
    )
    with pytest.raises(ValueError, match="z is missing.*H.*--name z="):
        load_recording(file)
    assert_clean(load_recording(file, Layout(names={"z": "H"}, values={"carrier_frequency": 7e9}, degrees=True)), clean)


def test_guard_bands_are_dropped(tmp_path):
    wide = {"z": np.pad(CLEAN["z"], [(0, 0), (0, 0), (3, 3), (0, 0)]), "spectrum": np.pad(CLEAN["spectrum"], 3)}
    npz(tmp_path / "a.npz", CLEAN | wide | {"frequencies": 1e7 * np.arange(-43, 44)})
    assert_clean(load_recording(tmp_path / "a.npz"))


def test_taps_with_a_sample_rate(tmp_path):
    content = {name: value for name, value in CLEAN.items() if name != "frequencies"}
    content |= {"z": np.fft.ifft(np.fft.ifftshift(CLEAN["z"], 2), axis=2, norm="ortho"), "sample_rate": 8.1e8}
    npz(file := tmp_path / "a.npz", content | {"spectrum": np.fft.ifftshift(CLEAN["spectrum"])})
    with pytest.raises(ValueError, match="--domain taps"):
        load_recording(file)
    assert_clean(load_recording(file, Layout(domain="taps")))


def test_ambiguous_axes_and_lists_name_their_flags(tmp_path):
    clean = fields(short_corner(stations=[(4, 6), (0, -4)])[:4])
    turned = {name: clean[name].T for name in ("z", "station_positions", "antenna_positions")}
    npz(file := tmp_path / "a.npz", clean | turned)
    with pytest.raises(ValueError, match="--points columns"):
        load_recording(file)
    with pytest.raises(ValueError, match="--z-axes AFJK or KFJA"):
        load_recording(file, Layout(points="columns"))
    assert_clean(load_recording(file, Layout(points="columns", z_axes="AFJK")), clean)


@pytest.mark.parametrize(
    ("changes", "message"),
    [
        ({"z": CLEAN["z"].real}, "z must be complex"),
        ({"z": CLEAN["z"][:, :, :80]}, "z has shape .* F = 81 frequencies"),
        ({"z": 0 * CLEAN["z"]}, "z holds nothing"),
        ({"times": CLEAN["times"][::-1]}, "times must increase"),
        ({"times": np.array([{"a": 1}] * 6)}, "times holds objects"),
        ({"mobile_height": np.array(1.1, object)}, "mobile_height holds objects"),
        ({"mobile_height": np.array({"a": [None] * 999})}, "mobile_height holds objects"),
        ({"frequencies": CLEAN["frequencies"] / 1e6}, "frequencies .* must be in Hz"),
        ({"orientations": np.zeros((6, 2))}, r"orientations must have shape \[K=6\] or \[K=6, 3\] .the yaw, or"),
        ({"odometry": np.zeros(6)}, r"odometry must have shape \[K=6, 2\] or \[K=6, 3\] .velocity in the mobile"),
        ({"mobile_height": np.ones(6)}, "mobile_height must have shape .*--space 3d.*--value mobile_height=null"),
        ({"station_positions": np.full((3, 2), np.nan)}, "station_positions holds NaN"),
        ({"format": "aislam recording", "format_version": 99}, "format_version is 99.*upgrade"),
    ],
)
def test_bad_content_names_the_file_and_the_field(tmp_path, changes, message):
    npz(tmp_path / "a.npz", {name: value for name, value in (CLEAN | changes).items() if value is not None})
    with pytest.raises(ValueError, match=f"a.npz: {message}"):
        load_recording(tmp_path / "a.npz")


def test_a_recording_that_could_not_be_loaded_again_is_not_saved(tmp_path):
    steps = 2 * 10**6
    radio = {
        name: CLEAN[name] for name in ("frequencies", "carrier_frequency", "antenna_positions", "station_positions")
    }
    recording = Recording(z=np.broadcast_to(CLEAN["z"][0], (steps, 3, 81, 4)), times=np.arange(steps), **radio)
    with pytest.raises(ValueError, match="past the limit of 8 GiB"):
        recording.save(tmp_path / "a.npz")


def test_sizes_are_refused_from_the_header(tmp_path):
    npz(file := tmp_path / "a.npz", {name: value for name, value in CLEAN.items() if name != "walls"})
    np.lib.format.write_array_header_1_0(
        header := io.BytesIO(), {"descr": "<f8", "fortran_order": False, "shape": (10**12, 4)}
    )
    with zipfile.ZipFile(file, "a") as archive:
        archive.writestr("walls.npy", header.getvalue())
    with pytest.raises(ValueError, match="walls .* past the limit"):
        load_recording(file)


@pytest.mark.parametrize("write", [npz, hdf5, matlab5, matlab73])
@pytest.mark.parametrize("transposed", [False, True])
@pytest.mark.parametrize("kind", ["ceiling", "drone"])
def test_heights_angles_and_odometry_come_back(tmp_path, write, transposed, kind):
    clean = fields(deployment(kind, steps=7, odometry_noise=0.03))
    stepped = ("orientations", "odometry", "true_positions", "true_orientations")
    write(tmp_path / "a.mat", clean | {name: clean[name].T for name in stepped if transposed})
    assert_clean(load_recording(tmp_path / "a.mat"), clean)


def raised(height, *names):
    return {name: np.insert(CLEAN[name], 2, height, -1) for name in names}


def test_one_common_height_keeps_the_planar_shapes_and_is_not_lost(tmp_path):
    content = raised(1.5, "station_positions", "initial_position", "true_positions") | raised(0, "antenna_positions")
    npz(tmp_path / "a.npz", CLEAN | content)
    assert_clean(load_recording(tmp_path / "a.npz"), CLEAN | {"mobile_height": 1.5})


def test_a_height_that_only_the_stations_have_is_pointed_out(tmp_path):
    npz(tmp_path / "a.npz", CLEAN | raised(3, "station_positions"))
    with pytest.warns(UserWarning, match="station_positions are at a height of 3 m.*mobile_height"):
        load_recording(tmp_path / "a.npz")
    recording = load_recording(tmp_path / "a.npz", Layout(values={"mobile_height": 1}))
    assert recording.station_positions[:, 2].tolist() == [3, 3, 3]


def test_a_field_that_means_something_else_can_be_left_out(tmp_path):
    npz(tmp_path / "a.npz", CLEAN | {"odometry": np.arange(6)})
    assert_clean(load_recording(tmp_path / "a.npz", Layout(values={"odometry": None})))


def test_a_field_that_was_saved_as_none_is_absent(corner, tmp_path):
    assert corner.odometry is None and corner.mobile_height is None
    np.savez(tmp_path / "a.npz", **vars(corner))
    loaded = load_recording(tmp_path / "a.npz")
    assert loaded.odometry is None and loaded.mobile_height is None and np.array_equal(loaded.z, corner.z)
