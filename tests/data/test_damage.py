import contextlib
import struct
import warnings

import h5py
import numpy as np
import pytest
import scipy.io
from hypothesis import given, settings
from hypothesis import strategies as st

from aislam import load_recording

from .files import CLEAN, assert_clean, compressed_npz, hdf5, matlab5, matlab6, matlab73, npz, torch_file

# So small that most bytes are headers
TINY = {name: CLEAN[name] for name in ("carrier_frequency", "antenna_positions", "station_positions")}
TINY |= {name: CLEAN[name][:2] for name in ("times", "orientations")}
TINY |= {name: CLEAN[name][39:42] for name in ("frequencies", "spectrum")} | {"z": CLEAN["z"][:2, :, 39:42]}
FLIPS = st.lists(st.tuples(st.integers(0, 2**16), st.integers(1, 255)), min_size=1, max_size=3)


def checked_hdf5(path, content):
    with h5py.File(path, "w", libver="latest") as file:
        for name, value in content.items():
            file.create_dataset(name, data=np.atleast_1d(value), fletcher32=True)


def matlab4(path, content):
    content = content | {"z": content["z"][:, 0, :, 0], "antenna_positions": [0, 0], "station_positions": [1, 2]}
    scipy.io.savemat(path, content, format="4")


@pytest.fixture(scope="module")
def path(tmp_path_factory):
    return tmp_path_factory.mktemp("files") / "recording.mat"


def damaged(path, write, flips, content=TINY):
    path.unlink(missing_ok=True)
    write(path, content)
    data = bytearray(path.read_bytes())
    for place, bits in flips:
        data[place % len(data)] ^= bits
    path.write_bytes(data)
    return path


@contextlib.contextmanager
def refusal_that_names(path):
    try:
        yield
    except ValueError as error:
        assert str(error).startswith(f"{path}: ")


@given(st.sampled_from([npz, compressed_npz, hdf5, matlab5, matlab73, torch_file]), st.floats(0, 0.99))
def test_a_truncated_file_is_named(path, write, share):
    data = damaged(path, write, [], CLEAN).read_bytes()
    path.write_bytes(data[: int(share * len(data))])
    with pytest.raises(ValueError, match="recording.mat: "):
        load_recording(path)


@pytest.mark.filterwarnings("ignore:.* is damaged")
@pytest.mark.parametrize("write", [npz, compressed_npz, matlab5, torch_file, checked_hdf5])
@settings(max_examples=80)
@given(FLIPS)
def test_damage_to_a_file_with_checksums_never_changes_a_value(path, write, flips):
    with refusal_that_names(damaged(path, write, flips)):
        assert_clean(load_recording(path), TINY)


@pytest.mark.parametrize("write", [matlab6, matlab4])
@settings(max_examples=150)
@given(FLIPS)
def test_damage_to_any_other_gives_a_recording_or_a_refusal(path, write, flips):
    with refusal_that_names(damaged(path, write, flips)), warnings.catch_warnings(action="ignore"):
        recording = load_recording(path)
        assert len(recording.z) == len(recording.times) == 2


def test_a_shorter_npy_header_does_not_shift_the_samples(path):
    data = damaged(path, npz, [], CLEAN).read_bytes()
    length = data.index(b"\x93NUMPY", data.index(b"z.npy")) + 8
    with pytest.raises(ValueError, match="z cannot be read.*damaged"):
        load_recording(damaged(path, npz, [(length, 16)], CLEAN))


def test_a_member_is_not_lost_to_a_flip_in_the_directory(path):
    name = damaged(path, npz, []).read_bytes().rindex(b"orientations.npy")
    comment_length = name - 14
    for flip in (name + 14, 1), (comment_length, 64):
        with pytest.raises(ValueError, match="damaged"):
            load_recording(damaged(path, npz, [flip]))


def test_a_matlab_element_of_no_known_type_is_refused(path):
    """SciPy's reader indexes a table with this byte, and the process ends."""
    type_of_values = damaged(path, matlab6, []).read_bytes().index(b"times") + 8
    with pytest.raises(ValueError, match="times cannot be read.*damaged"):
        load_recording(damaged(path, matlab6, [(type_of_values, 128)]))


def test_a_negative_size_in_v4_does_not_lead_back_for_ever(path):
    data = damaged(path, matlab4, []).read_bytes()
    path.write_bytes(data + struct.pack("<5i", 0, -3, 1, 0, 4) + b"abc\0")  # its 24 bytes, and then -24 of values
    with pytest.raises(ValueError, match="damaged"):
        load_recording(path)


@pytest.mark.parametrize("write", [npz, matlab6, torch_file])
def test_damage_to_what_no_field_needs_does_not_matter(path, write):
    content = TINY | {"video": np.full(9000, 7, np.uint8)}
    middle = damaged(path, write, [], content).read_bytes().index(bytes([7] * 9000)) + 4500
    assert_clean(load_recording(damaged(path, write, [(middle, 255)], content)), TINY)
