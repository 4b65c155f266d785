"""A clean recording, and the ways in which programs save one."""

import struct

import h5py
import numpy as np
import scipy.io
import torch

from ..support import fields, short_corner

CLEAN = fields(short_corner(stations=[(4, 6), (0, -4), (8, 1)])[:6])
Z = CLEAN["z"]


def npz(path, content):
    with open(path, "wb") as file:
        np.savez(file, **content)


def hdf5(path, content):
    with h5py.File(path, "w") as file:
        group = file.create_group("day/run")
        for name, value in content.items():
            (group if np.ndim(value) else group.attrs)[name] = value


def matlab5(path, content):
    scipy.io.savemat(path, {"measurement": content, "note": "text"}, oned_as="column", do_compression=True)


def matlab73(path, content):
    with h5py.File(path, "w", userblock_size=512) as file:
        for name, value in content.items():
            array = np.atleast_2d(value).T
            if np.iscomplexobj(array):
                array = np.rec.fromarrays([array.real, array.imag], names="real,imag")
            file.create_dataset(f"s/{name}", data=array).attrs["MATLAB_class"] = b"double"
    with open(path, "r+b") as file:
        file.write(b"MATLAB 7.3 MAT-file")


def compressed_npz(path, content):
    with open(path, "wb") as file:
        np.savez_compressed(file, **content)


def matlab6(path, content):
    scipy.io.savemat(path, content, appendmat=False)


def torch_file(path, content):
    torch.save({name: torch.from_numpy(np.array(value, order="K")) for name, value in content.items()}, path)


def flat_hdf5(path, content, **attributes):
    """Each keyword gives the attributes of that dataset."""
    with h5py.File(path, "w") as file:
        for name, value in content.items():
            file[name] = value
        for name, own in attributes.items():
            file[name].attrs.update(own)
    return path


def matlab_element(kind, data):
    return struct.pack("<II", kind, len(data)) + data + bytes(-len(data) % 8)


def matlab_object(name, kind):
    """A variable of a v5 file, as MATLAB writes a string, a datetime or a table."""
    flags = matlab_element(6, struct.pack("<II", 17, 0))
    names = [matlab_element(1, text.encode()) for text in (name, "MCOS", kind)]
    return matlab_element(14, b"".join([flags, *names, matlab_element(14, b"")]))


def without(*names, content=CLEAN):
    return {name: value for name, value in content.items() if name not in names}


def assert_clean(recording, clean=CLEAN):
    assert fields(recording).keys() == clean.keys()
    for name, value in clean.items():
        np.testing.assert_allclose(np.asarray(getattr(recording, name)), value, rtol=1e-9, atol=1e-7, err_msg=name)
