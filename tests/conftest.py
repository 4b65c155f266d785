import os

import pytest
import torch
from hypothesis import settings

from .ops import shim
from .support import short_corner

settings.register_profile("seeded", derandomize=True, deadline=None, database=None, max_examples=40)
settings.load_profile("seeded")
if "PYTEST_XDIST_WORKER" in os.environ:
    torch.set_num_threads(1)
    os.environ["OMP_NUM_THREADS"] = "1"


def pytest_runtest_setup(item):
    if item.get_closest_marker("gpu") and not torch.cuda.is_available():
        pytest.skip("needs a CUDA device")


@pytest.fixture(scope="session")
def corner():
    return short_corner()


@pytest.fixture(scope="session")
def shim_program(tmp_path_factory):
    return shim.build(tmp_path_factory.mktemp("shim"))
