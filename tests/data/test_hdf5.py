import os
import subprocess
import sys

import h5py
import numpy as np
import pytest

from aislam import Layout, load_recording

from .files import (
    CLEAN,
    Z,
    assert_clean,
    flat_hdf5,
    without,
)

pytestmark = pytest.mark.filterwarnings("error")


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
