"""Lets a GPU backend of aislam take CPU tensors.

with executing("cuda") as launches:
    aislam.path_log_likelihood(..., backend="cuda")
"""

import contextlib
from collections.abc import Iterator
from unittest import mock

import torch

from aislam.ops import backends

from . import cuda_runtime, triton_driver
from .launches import Launch

STAND_INS = {"triton": triton_driver, "cuda": cuda_runtime}


def available() -> contextlib.AbstractContextManager[object]:
    """Every backend passes for able to run."""
    return mock.patch.object(backends, "unavailable", return_value=None)


@contextlib.contextmanager
def executing(backend: str, errors: str = "mixed", target: str = "sm_80") -> Iterator[list[Launch]]:
    """Executes the backend's compiled kernels, and lists their launches."""
    with STAND_INS[backend].executing(errors, target) as launches, available(), _empty_tensors_hold_nan():
        yield launches


@contextlib.contextmanager
def _empty_tensors_hold_nan() -> Iterator[None]:
    """So that no output goes unwritten."""
    before = torch.are_deterministic_algorithms_enabled()
    torch.use_deterministic_algorithms(True)
    try:
        yield
    finally:
        torch.use_deterministic_algorithms(before)
