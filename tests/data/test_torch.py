import collections
import os
import pickle

import numpy as np
import pytest
import torch
from hypothesis import given
from hypothesis import strategies as st

from aislam import load_recording
from aislam.data.containers.pickles import described

from .files import (
    CLEAN,
    Z,
    assert_clean,
    torch_file,
)

pytestmark = pytest.mark.filterwarnings("error")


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


def test_a_torch_file_may_have_no_checksums(path):
    torch.serialization.set_crc32_options(False)
    try:
        torch_file(path, CLEAN)
    finally:
        torch.serialization.set_crc32_options(True)
    assert_clean(load_recording(path))
