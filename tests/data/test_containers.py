import collections
import os
import pickle
import struct
import subprocess
import sys
import zipfile

import h5py
import numpy as np
import pytest
import scipy.io
import scipy.sparse
import torch
from hypothesis import given
from hypothesis import strategies as st

import aislam
from aislam import Layout, Recording, load_recording
from aislam.data.containers.pickles import described

from ..support import fields, quick
from .files import (
    CLEAN,
    assert_clean,
    flat_hdf5,
    hdf5,
    matlab5,
    matlab6,
    matlab73,
    matlab_object,
    npz,
    torch_file,
    without,
)

pytestmark = pytest.mark.filterwarnings("error")
Z = CLEAN["z"]
STEPPED = ("z", "times", "orientations", "true_positions")


@pytest.fixture
def path(tmp_path):
    return tmp_path / "input.mat"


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


@pytest.mark.parametrize("write", [npz, hdf5, matlab5, matlab73, torch_file])
@pytest.mark.parametrize(
    "parts",
    [
        {"z": np.stack([Z.real, Z.imag], -1)},
        {"z": np.stack([Z.real, Z.imag])},
        {"z_real": Z.real, "z_imag": Z.imag},
        {"z_I": Z.real, "z_Q": Z.imag},
        {"zr": Z.real, "zi": Z.imag},
    ],
    ids=["last", "first", "real", "IQ", "short"],
)
def test_real_and_imaginary_parts_apart(path, write, parts):
    write(path, without("z") | parts)
    assert_clean(load_recording(path))


def test_parts_as_integers_or_under_other_names(path):
    counts = np.round(2e4 * np.stack([Z.real, Z.imag], -1)).astype(">i2")
    expected = CLEAN | {"z": counts[..., 0] + 1j * counts[..., 1]}
    for z in (counts, counts.view([("I", ">i2"), ("Q", ">i2")])[..., 0]):
        assert_clean(load_recording(flat_hdf5(path, CLEAN | {"z": z})), expected)
    flat_hdf5(path, without("z") | {"a": counts[..., 0], "b": counts[..., 1]})
    assert_clean(load_recording(path, Layout(names={"z": "a,b"})), expected)
    with pytest.raises(ValueError, match="signed integers, and not uint16"):
        load_recording(flat_hdf5(path, CLEAN | {"z": counts.astype("u2")}))
    unsigned = counts.astype("u2")
    for z in {"z_i": unsigned[..., 0], "z_q": unsigned[..., 1]}, {"z": unsigned.view([("i", "u2"), ("q", "u2")])}:
        with pytest.raises(ValueError, match="signed"):
            load_recording(flat_hdf5(path, without("z") | z))


def test_two_antennas_are_never_taken_for_the_parts(path):
    clean = CLEAN | {"z": Z[..., :2], "antenna_positions": CLEAN["antenna_positions"][:2]}
    npz(path, clean | {"z": Z[..., :2].real})
    with pytest.raises(ValueError, match="z must be complex, or have an axis of 2"):
        load_recording(path)
    npz(path, clean | {"z": np.stack([Z.real, Z.imag])[..., :2]})
    with pytest.raises(ValueError, match="--z-axes AKJFC or CKJFA"):
        load_recording(path)
    assert_clean(load_recording(path, Layout(z_axes="CKJFA")), clean)


def test_hdf5_links_of_every_kind(tmp_path):
    flat_hdf5(tmp_path / "site.h5", {"survey/station_positions": CLEAN["station_positions"], "t": CLEAN["times"]})
    links = {"z": h5py.SoftLink("/raw/H"), "times": h5py.ExternalLink("site.h5", "t")}
    links |= {"site": h5py.ExternalLink("site.h5", "survey"), "raw/loop": h5py.SoftLink("/raw")}
    links |= {"gone": h5py.ExternalLink("gone.h5", "x"), "circle": h5py.SoftLink("/circle")}
    content = without("station_positions", "spectrum") | {"raw/H": Z, "a": CLEAN["spectrum"]}
    with h5py.File(flat_hdf5(tmp_path / "a.h5", content | links), "a") as file:
        file["spectrum"] = file["a"]
    assert_clean(load_recording(tmp_path / "a.h5"))
    (tmp_path / "site.h5").unlink()
    with pytest.raises(ValueError, match="times is a link to t in site.h5, which cannot be opened"):
        load_recording(tmp_path / "a.h5")


@pytest.mark.parametrize("size", [512, 4096, 1 << 16])
def test_a_user_block_of_any_size_and_content(path, size):
    with h5py.File(path, "w", userblock_size=size) as file:
        file.update(CLEAN)
    with open(path, "r+b") as file:
        file.write(b"PK, a note")
    assert_clean(load_recording(path))


def test_a_virtual_dataset_needs_all_of_its_sources(tmp_path):
    layout = h5py.VirtualLayout(Z.shape, Z.dtype)
    for name, steps in ("early.h5", slice(3)), ("late.h5", slice(3, 6)):
        flat_hdf5(tmp_path / name, {"part": Z[steps]})
        layout[steps] = h5py.VirtualSource(name, "part", Z[steps].shape)
    with h5py.File(flat_hdf5(tmp_path / "a.h5", without("z")), "a") as file:
        file.create_virtual_dataset("z", layout)
    assert_clean(load_recording(tmp_path / "a.h5"))
    flat_hdf5(tmp_path / "late.h5", {"other": Z[3:]})
    with pytest.raises(ValueError, match="z takes values from part in .*late.h5, which is not there"):
        load_recording(tmp_path / "a.h5")
    (tmp_path / "late.h5").unlink()
    with pytest.raises(ValueError, match="z takes values from the file late.h5, which is missing"):
        load_recording(tmp_path / "a.h5")


def test_raw_storage_outside_must_be_whole(tmp_path):
    Z.tofile(raw := tmp_path / "z.bin")
    with h5py.File(flat_hdf5(tmp_path / "a.h5", without("z")), "a") as file:
        file.create_dataset("z", Z.shape, Z.dtype, external=str(raw))
    assert_clean(load_recording(tmp_path / "a.h5"))
    os.truncate(raw, Z.nbytes - 8)
    with pytest.raises(ValueError, match="z takes values from .*z.bin, which is too short"):
        load_recording(tmp_path / "a.h5")


def test_a_compression_plugin_is_used_if_it_is_installed(path):
    hdf5plugin = pytest.importorskip("hdf5plugin")
    with h5py.File(flat_hdf5(path, without("z")), "a") as file:
        file.create_dataset("z", data=Z, **hdf5plugin.Zstd())
    assert_clean(load_recording(path))


def test_an_unknown_filter_is_named_only_where_it_is_needed(path):
    with h5py.File(flat_hdf5(path, CLEAN), "a") as file:
        data = file.create_dataset("H", Z.shape, Z.dtype, chunks=Z.shape, compression=511, allow_unknown_filter=True)
        data.id.write_direct_chunk((0, 0, 0, 0), b"packed")
    assert_clean(load_recording(path))
    with pytest.raises(ValueError, match="H is compressed with HDF5's filter 511.*hdf5plugin"):
        load_recording(path, Layout(names={"z": "H"}))


def test_scales_offsets_and_fill_values(path):
    truth = np.round((CLEAN["true_positions"] - 5) / 1e-3).astype("i2")
    truth[2] = -32767
    headings = CLEAN["orientations"].astype("f4")
    headings[4] = 1e20
    packing = {"scale_factor": 1e-3, "add_offset": [5.0], "_FillValue": np.int16(-32767)}
    content = CLEAN | {"true_positions": truth, "orientations": headings}
    flat_hdf5(path, content, true_positions=packing, orientations={"missing_value": 1e20})
    with h5py.File(path, "a") as file:
        file.create_dataset("odometry", (6, 2), float, fillvalue=-9999)[:4] = 1
    recording = load_recording(path)
    expected = CLEAN["true_positions"].copy()
    expected[2] = np.nan
    np.testing.assert_allclose(recording.true_positions, expected, atol=5e-4)
    assert np.flatnonzero(np.isnan(recording.orientations)).tolist() == [4]
    np.testing.assert_array_equal(recording.odometry[:, 0], [1, 1, 1, 1, np.nan, np.nan])


def test_what_other_programs_put_in_attributes_does_not_matter(path):
    opaque = h5py.h5t.create(h5py.h5t.OPAQUE, 4)
    opaque.set_tag(b"serial")
    with h5py.File(flat_hdf5(path, CLEAN, z={"units": "V"}), "a") as file:
        file.attrs.update({"format": "sounder", "format_version": 17, "odometry": h5py.Empty("f")})
        for item in file, file["times"]:
            h5py.h5a.create(item.id, b"stamp", opaque, h5py.h5s.create(h5py.h5s.SCALAR))
    assert_clean(load_recording(path))


def test_a_file_that_another_program_writes_is_called_locked(path):
    code = "import h5py, sys; file = h5py.File(sys.argv[1], 'a'); print(flush=True); input()"
    command = [sys.executable, "-c", code, flat_hdf5(path, CLEAN)]
    with subprocess.Popen(command, stdin=subprocess.PIPE, stdout=subprocess.PIPE) as writer:
        writer.stdout.readline()
        with pytest.raises(ValueError, match="is locked by a program that writes it"):
            load_recording(path)
        writer.communicate(b"\n")


def test_torch_views_lists_and_numbers(path):
    z = torch.from_numpy(Z)
    wide = torch.from_numpy(np.repeat(CLEAN["frequencies"], 2))
    content = {name: torch.tensor(value) for name, value in CLEAN.items()}
    content |= {"carrier_frequency": 7e9, "times": CLEAN["times"].tolist(), "frequencies": wide[1::2]}
    content |= {"spectrum": torch.nn.Parameter(content["spectrum"]), "odometry": None, "model": torch.nn.Linear(1, 1)}
    for form in (list(z), z.conj().resolve_conj().conj(), z.permute(3, 0, 2, 1).contiguous().permute(1, 3, 2, 0)):
        for protocol in (2, 5):
            torch.save({"run": collections.OrderedDict(content | {"z": form})}, path, pickle_protocol=protocol)
            assert_clean(load_recording(path))


class Trap:
    def __init__(self, path):
        self.path = path

    def __reduce__(self):
        return os.mkdir, (str(self.path),)


def test_nothing_in_a_torch_file_is_run(path, tmp_path):
    content = {name: torch.tensor(value) for name, value in CLEAN.items()}
    torch.save(content | {"note": Trap(tmp_path / "sprung")}, path)
    assert_clean(load_recording(path))
    torch.save(content | {"times": Trap(tmp_path / "sprung")}, path)
    with pytest.raises(ValueError, match=r"times is a pickled object \(\w+.mkdir\), and aislam never unpickles"):
        load_recording(path)
    assert not (tmp_path / "sprung").exists()


PLAIN = st.recursive(
    st.none() | st.booleans() | st.integers() | st.floats(allow_nan=False) | st.text(),
    lambda inner: st.lists(inner) | st.lists(inner).map(tuple) | st.dictionaries(st.text(), inner),
    max_leaves=12,
)


@given(PLAIN, st.integers(2, 5))
def test_a_pickle_of_plain_values_is_described_as_it_is(value, protocol):
    assert described(pickle.dumps([value, value], protocol)) == [value, value]


@pytest.mark.parametrize(
    ("write", "message"),
    [
        (lambda file: np.save(file, Z), "holds one array.*np.savez"),
        (lambda file: np.savez(file, CLEAN), "arr_0 holds objects"),
        (lambda file: pickle.dump(CLEAN, file), "is a pickle"),
        (lambda file: torch.save(torch.ones(3), file), "is no dict"),
        (lambda file: file.write(b"CDF\x01" + bytes(28)), "nccopy"),
        (lambda file: file.write(b"time,x,y\n0,1,2\n"), "not an .npz, HDF5, MATLAB or torch file"),
        (lambda file: zipfile.ZipFile(file, "w").close(), "holds no arrays"),
    ],
)
def test_other_files_are_called_what_they_are(path, write, message):
    with open(path, "wb") as file:
        write(file)
    with pytest.raises(ValueError, match=f"input.mat: .*{message}"):
        load_recording(path)


def test_masked_values_are_no_measurements():
    z = np.ma.masked_array(Z.copy())
    z[2] = 1e6
    z[2] = np.ma.masked
    headings = np.ma.masked_array(CLEAN["orientations"], np.arange(6) == 3)
    for samples in (z, list(z)):
        recording = Recording(**CLEAN | {"z": samples, "orientations": headings})
        assert np.flatnonzero(np.isnan(recording.z).all((1, 2, 3))).tolist() == [2]
        assert np.flatnonzero(np.isnan(recording.orientations)).tolist() == [3]
    positions = []
    for samples in (z, recording.z):
        slam = aislam.Slam(recording.radio(), CLEAN["station_positions"], quick(), initial_position=[-1, 1])
        positions.append([slam.step(samples[k], CLEAN["times"][k]).position for k in range(3)])
    np.testing.assert_array_equal(*positions)
    with pytest.raises(ValueError, match="times holds NaN or infinity, or values that are marked as missing"):
        Recording(**CLEAN | {"times": np.ma.masked_less(CLEAN["times"], 0.05)})


@pytest.mark.parametrize(("kind", "complex_kind"), [("f4", "c8"), ("f8", "c16"), ("i8", "c8")])
def test_numpys_own_fill_value_is_no_measurement(path, kind, complex_kind):
    z = np.ma.masked_array(Z.astype(complex_kind))
    z[2] = np.ma.masked
    headings = np.ma.masked_array(CLEAN["orientations"].astype(kind), np.arange(6) == 3)
    npz(path, CLEAN | {"z": z.filled(), "orientations": headings.filled()})
    recording = load_recording(path)
    assert np.flatnonzero(np.isnan(recording.orientations)).tolist() == [3]
    np.testing.assert_array_equal(recording.z, z.filled(np.nan))


def test_an_offset_widens_the_type_and_a_valid_range_masks(path):
    headings = np.where(np.arange(6) == 1, -99, CLEAN["orientations"])
    said = {"times": {"add_offset": 1.7e9}, "orientations": {"valid_range": [-4, 4]}}
    with h5py.File(
        flat_hdf5(
            path, without("true_positions") | {"times": CLEAN["times"].astype("f4"), "orientations": headings}, **said
        ),
        "a",
    ) as file:
        file.create_dataset("true_positions", (6,), ("f8", (2,)))[...] = CLEAN["true_positions"]
    recording = load_recording(path)
    np.testing.assert_allclose(recording.times - 1.7e9, CLEAN["times"], atol=1e-6)
    assert np.flatnonzero(np.isnan(recording.orientations)).tolist() == [1]
    np.testing.assert_array_equal(recording.true_positions, CLEAN["true_positions"])


def test_a_member_that_the_first_cell_lacks_is_found(path):
    steps = [{"z": Z[k], "orientations": CLEAN["orientations"][k]} for k in range(6)]
    steps[:2] = np.empty((0, 0)), {"z": Z[1]}
    matlab6(path, without("z", "orientations") | {"log": cells(steps, (6, 1))})
    recording = load_recording(path)
    assert np.isnan(recording.z[0]).all() and np.array_equal(recording.z[1:], Z[1:])
    np.testing.assert_array_equal(recording.orientations, [np.nan, np.nan, *CLEAN["orientations"][2:]])


def test_a_torch_file_may_have_no_checksums(path):
    torch.serialization.set_crc32_options(False)
    try:
        torch_file(path, CLEAN)
    finally:
        torch.serialization.set_crc32_options(True)
    assert_clean(load_recording(path))


def test_an_antenna_of_nan_is_dead_and_costs_no_snapshot(path):
    z = Z.copy()
    z[..., 2] = np.nan
    z[1, 0] = np.nan
    npz(path, CLEAN | {"z": z})
    with pytest.warns(UserWarning, match="z is NaN at antenna 2 of the mobile"):
        loaded = load_recording(path).z
    z[..., 2] = 0
    np.testing.assert_array_equal(loaded, z)
