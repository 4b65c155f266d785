import collections
import copy
import itertools
import os
import pickle
import tracemalloc
import zipfile

import h5py
import numpy as np
import pytest
import scipy.io
import torch
from hypothesis import given
from hypothesis import strategies as st

from aislam import Layout, load_recording
from aislam.data import samples, spool
from aislam.data.containers import inflating

from .files import CLEAN, assert_clean, compressed_npz, flat_hdf5, matlab5, matlab6, npz, torch_file, without

RADIO = {name: CLEAN[name] for name in ("frequencies", "carrier_frequency", "antenna_positions", "station_positions")}


def long_recording(steps):
    z = np.random.default_rng(0).standard_normal((steps, 3, 81, 4, 2), np.float32).view(np.complex64)[..., 0]
    return RADIO | {"z": z, "times": 0.1 * np.arange(steps)}


def peak_of(work):
    tracemalloc.start()
    try:
        work()
        return tracemalloc.get_traced_memory()[1]
    finally:
        tracemalloc.stop()


@pytest.fixture(scope="module")
def folder(tmp_path_factory):
    return tmp_path_factory.mktemp("streams")


@given(st.permutations(range(4)), st.data(), st.sampled_from([2_000, 10**9]))
def test_any_chunks_are_each_read_once_and_give_the_same_steps(folder, axes, data, held):
    content = long_recording(23)
    stored = content["z"].transpose(axes)
    chunks = tuple(data.draw(st.integers(-(-size // 4), size)) for size in stored.shape)
    (folder / "a.h5").unlink(missing_ok=True)
    with h5py.File(flat_hdf5(folder / "a.h5", without("z", content=content)), "a") as file:
        file.create_dataset("z", data=stored, chunks=chunks)
    reads = collections.Counter()
    read = h5py.Dataset.__getitem__

    def counted(dataset, index):
        if dataset.name == "/z":
            spans = [range(at.start // size, -(-at.stop // size)) for at, size in zip(index, chunks, strict=True)]
            reads.update(itertools.product(*spans))
        return read(dataset, index)

    with pytest.MonkeyPatch.context() as patch:
        for module, name, value in (samples, "BLOCK_SAMPLES", 1), (samples, "MOST_HELD_BYTES", held):
            patch.setattr(module, name, value)
        patch.setattr(samples, "SPOOLED_BYTES", 3 * content["z"][0].nbytes)
        patch.setattr(spool, "BOX_BYTES", 20_000)
        stream = load_recording(folder / "a.h5").z
        patch.setattr(h5py.Dataset, "__getitem__", counted)
        np.testing.assert_array_equal([stream[k] for k in range(23)], content["z"])
    assert max(reads.values(), default=1) == 1
    for index in (np.s_[20:2:-7, 1], np.s_[::-1], np.s_[1:-1:2], np.s_[5:5], np.s_[-2, 0], [7, 2], np.s_[..., 1]):
        np.testing.assert_array_equal(stream[index], content["z"][index])


def test_chunks_that_span_all_steps_are_never_held_together(tmp_path, monkeypatch):
    monkeypatch.setattr(samples, "MOST_HELD_BYTES", 1 << 20)
    monkeypatch.setattr(samples, "SPOOLED_BYTES", 1 << 19)
    monkeypatch.setattr(spool, "BOX_BYTES", 1 << 19)
    content = long_recording(2000)
    with h5py.File(flat_hdf5(tmp_path / "a.h5", without("z", content=content)), "a") as file:
        file.create_dataset("z", data=content["z"], chunks=(2000, 1, 9, 1))

    def stream_all():
        assert all(map(np.array_equal, load_recording(tmp_path / "a.h5").z, content["z"]))

    assert peak_of(stream_all) < content["z"].nbytes / 4


@pytest.mark.parametrize("write", [npz, matlab6, torch_file])
def test_a_load_holds_z_once(tmp_path, write):
    content = long_recording(2000)
    content["z"][:, :, :5] = 0
    write(tmp_path / "a.mat", content | {"z": content["z"].transpose(2, 3, 1, 0)})
    loaded = []
    peak = peak_of(lambda: loaded.append(load_recording(tmp_path / "a.mat", Layout(conjugate=True))))
    assert peak < 1.25 * content["z"].nbytes
    np.testing.assert_array_equal(loaded[0].z, content["z"][:, :, 5:].conj())


@pytest.mark.parametrize("write", [compressed_npz, flat_hdf5, matlab5, matlab6, torch_file])
def test_what_no_field_needs_is_never_held(tmp_path, write):
    unrelated = np.zeros((2000, 1000))
    write(tmp_path / "a.mat", {"video": unrelated} | CLEAN)
    assert_clean(load_recording(tmp_path / "a.mat"))
    assert peak_of(lambda: load_recording(tmp_path / "a.mat")) < unrelated.nbytes / 6


def test_a_compressed_struct_is_read_in_any_order(tmp_path, monkeypatch):
    monkeypatch.setattr(inflating, "BOOKMARK_BYTES", 100_000)
    content = long_recording(200)
    scipy.io.savemat(tmp_path / "a.mat", {"s": content, "t": {"u": content["z"]}}, do_compression=True)
    assert_clean(load_recording(tmp_path / "a.mat"), content)


@pytest.mark.parametrize("form", ["cells", "views"])
def test_a_snapshot_to_a_cell_or_a_view_does_not_read_the_file_for_each(tmp_path, monkeypatch, form):
    content = long_recording(200)
    if form == "cells":
        log = np.array([(z, time) for z, time in zip(content["z"], content["times"], strict=True)], "O,O")
        log.dtype.names = "z", "times"
        scipy.io.savemat(tmp_path / "a.mat", RADIO | {"log": log}, do_compression=True)
    else:
        tensors = {name: torch.tensor(value) for name, value in content.items()}
        torch.save(tensors | {"z": list(tensors["z"])}, tmp_path / "a.mat")
    counts = []
    for reader in (inflating.Plain, zipfile.ZipExtFile):

        def counted(*arguments, read=reader.read):
            counts.append(len(data := read(*arguments)))
            return data

        monkeypatch.setattr(reader, "read", counted)
    assert_clean(load_recording(tmp_path / "a.mat"), content)
    assert sum(counts) < 10 * content["z"].nbytes


def test_a_stream_goes_to_another_process_by_its_file(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    content = long_recording(200)
    flat_hdf5("a.h5", without("z", content=content) | {"H": content["z"].conj()})
    recording = load_recording("a.h5", Layout(names={"z": "H"}, conjugate=True))
    monkeypatch.chdir("/")
    pickled = pickle.dumps(recording)
    assert len(pickled) < content["z"].nbytes / 100
    assert_clean(pickle.loads(pickled), content)
    assert_clean(copy.deepcopy(recording), content)
    os.utime(tmp_path / "a.h5", (0, 0))
    with pytest.raises(ValueError, match="a.h5: the file has changed"):
        pickle.loads(pickled)


@pytest.mark.parametrize("linked", [False, True])
def test_a_file_that_changes_under_a_stream_is_an_error(tmp_path, linked):
    content = long_recording(300)
    path = flat_hdf5(tmp_path / "a.h5", content)
    outer = flat_hdf5(tmp_path / "b.h5", content | {"z": h5py.ExternalLink("a.h5", "z")})
    stream = load_recording(outer if linked else path).z
    os.truncate(path, 10_000)
    with pytest.raises(ValueError, match="a.h5: the file has changed since it was opened"):
        stream[299]


def test_a_deleted_file_stays_whole_and_a_step_is_ones_own(tmp_path):
    content = long_recording(300)
    recording = load_recording(flat_hdf5(tmp_path / "a.h5", content))
    (tmp_path / "a.h5").unlink()
    recording.z[0][:] = 0
    assert_clean(recording, content)
