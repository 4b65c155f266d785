import struct

import h5py
import numpy as np
import pytest
import scipy.io
import scipy.sparse

from aislam import Layout, load_recording

from ..support import fields
from .files import (
    CLEAN,
    Z,
    assert_clean,
    flat_hdf5,
    matlab6,
    matlab73,
    matlab_object,
    without,
)

pytestmark = pytest.mark.filterwarnings("error")
STEPPED = ("z", "times", "orientations", "true_positions")


def cells(rows, shape):
    array = np.empty(len(rows), object)
    for number, row in enumerate(rows):
        array[number] = row
    return array.reshape(shape)


def matlab73_cells(file, name, rows, shape):
    """Each row as a dataset under #refs#, and `name` as the references to them."""
    references = []
    for row in rows:
        array = np.atleast_2d(row).T
        if np.iscomplexobj(array):
            array = np.rec.fromarrays([array.real, array.imag], names="real,imag")
        data = file.require_group("#refs#").create_dataset(str(len(file["#refs#"])), data=array)
        data.attrs["MATLAB_class"] = b"double"
        references.append(data.ref)
    return file.create_dataset(name, data=np.array(references, h5py.ref_dtype).reshape(shape).T)


@pytest.mark.parametrize("compressed", [False, True])
@pytest.mark.parametrize("shape", [(6, 1), (1, 6), (6, 3)])
def test_matlab_cells_of_snapshots(path, shape, compressed):
    rows = Z.reshape(-1, 81, 4) if shape == (6, 3) else Z
    scipy.io.savemat(path, CLEAN | {"z": cells(rows, shape)}, do_compression=compressed)
    assert_clean(load_recording(path))


def test_an_empty_cell_is_a_station_that_was_not_heard(path):
    z = cells(Z.reshape(-1, 81, 4), (6, 3))
    z[0, 0] = z[2, 1] = np.empty((0, 0))
    matlab6(path, CLEAN | {"z": z})
    expected = Z.copy()
    expected[0, 0] = expected[2, 1] = np.nan
    assert_clean(load_recording(path), CLEAN | {"z": expected})


def test_cells_of_different_shapes_name_the_cell(path):
    matlab6(path, CLEAN | {"z": cells([*Z[:5], Z[5, :, :80]], (6, 1))})
    with pytest.raises(ValueError, match=r"z holds cells of different shapes: cell 6 is \[3, 80, 4\]"):
        load_recording(path)


@pytest.mark.parametrize("form", ["struct array", "cell of structs"])
def test_a_struct_for_each_step_may_repeat_what_is_constant(path, form):
    steps = [{name: CLEAN[name][k] for name in STEPPED} | {"frequencies": CLEAN["frequencies"]} for k in range(6)]
    as_array = np.array([tuple(step.values()) for step in steps], [(name, object) for name in steps[0]])
    log = as_array if form == "struct array" else cells(steps, (6, 1))
    scipy.io.savemat(path, without(*steps[0]) | {"log": log}, do_compression=True)
    assert_clean(load_recording(path))


def test_cells_and_struct_arrays_of_v73(path):
    matlab73(path, without(*STEPPED))
    with h5py.File(path, "a") as file:
        matlab73_cells(file, "z", Z.reshape(-1, 81, 4), (6, 3)).attrs["MATLAB_class"] = b"cell"
        file.create_group("log").attrs["MATLAB_class"] = b"struct"
        for name in STEPPED[1:]:
            matlab73_cells(file, f"log/{name}", CLEAN[name], (1, 6))
    assert_clean(load_recording(path))


def test_matlab_v4(path, corner):
    names = ("z", "frequencies", "carrier_frequency", "station_positions", "times", "antenna_positions")
    clean = {name: fields(corner[:5])[name] for name in names}
    clean |= {"z": clean["z"][..., :1], "antenna_positions": np.zeros((1, 2))}
    scipy.io.savemat(path, clean | {"z": clean["z"].squeeze(), "note": "text"}, format="4")
    assert_clean(load_recording(path), clean)


def test_objects_beside_the_data_do_not_matter_and_one_in_its_place_is_named(path):
    others = {"graph": scipy.sparse.eye(3).tocsc(), "notes": cells(["a", 1.0], (2, 1)), "nothing": {}}
    matlab6(path, without("times") | others)
    plain = path.read_bytes()
    path.write_bytes(plain + matlab_object("note", "string"))
    assert_clean(load_recording(path, Layout(values={"times": CLEAN["times"]})))
    path.write_bytes(plain + matlab_object("times", "datetime"))
    with pytest.raises(ValueError, match=r"times is a MATLAB datetime.*posixtime\(x\)"):
        load_recording(path)
    flat_hdf5(path, CLEAN, times={"MATLAB_class": b"duration"})
    with pytest.raises(ValueError, match=r"times is a MATLAB duration.*seconds\(x\)"):
        load_recording(path)


@pytest.mark.parametrize("in_struct", [False, True])
def test_octave_overstates_the_length_of_a_small_char_matrix(path, in_struct):
    content = {"w": np.array(["ab", "cd"])} | CLEAN
    matlab6(path, {"s": content} if in_struct else content)
    data = bytearray(path.read_bytes())
    data[:40] = b"MATLAB 5.0 MAT-file, written by Octave 7"
    char_matrix = data.rindex(b"\x0e\0\0\0", 0, data.index(b"acbd"))
    for tag in {128, char_matrix}:
        struct.pack_into("<I", data, tag + 4, struct.unpack_from("<I", data, tag + 4)[0] + 4)
    path.write_bytes(data)
    assert_clean(load_recording(path))


def test_truth_that_is_no_array_is_left_out_with_a_warning(path):
    matlab6(path, CLEAN | {"walls": cells([np.ones((2, 2)), np.ones((3, 2))], (2, 1))})
    with pytest.warns(UserWarning, match="walls holds cells of different shapes.*left out"):
        assert_clean(load_recording(path), without("walls"))


def test_a_member_that_the_first_cell_lacks_is_found(path):
    steps = [{"z": Z[k], "orientations": CLEAN["orientations"][k]} for k in range(6)]
    steps[:2] = np.empty((0, 0)), {"z": Z[1]}
    matlab6(path, without("z", "orientations") | {"log": cells(steps, (6, 1))})
    recording = load_recording(path)
    assert np.isnan(recording.z[0]).all() and np.array_equal(recording.z[1:], Z[1:])
    np.testing.assert_array_equal(recording.orientations, [np.nan, np.nan, *CLEAN["orientations"][2:]])
