import pickle
import zipfile

import numpy as np
import pytest
import torch

import aislam
from aislam import Layout, Recording, load_recording

from ..support import quick
from .files import (
    CLEAN,
    Z,
    assert_clean,
    flat_hdf5,
    hdf5,
    matlab5,
    matlab73,
    npz,
    torch_file,
    without,
)

pytestmark = pytest.mark.filterwarnings("error")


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


def test_an_antenna_of_nan_is_dead_and_costs_no_snapshot(path):
    z = Z.copy()
    z[..., 2] = np.nan
    z[1, 0] = np.nan
    npz(path, CLEAN | {"z": z})
    with pytest.warns(UserWarning, match="z is NaN at antenna 2 of the mobile"):
        loaded = load_recording(path).z
    z[..., 2] = 0
    np.testing.assert_array_equal(loaded, z)
