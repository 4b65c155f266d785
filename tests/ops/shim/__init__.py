"""Runs the real .cu kernels on the CPU, in place of `aislam.ops.cuda.launch`."""

import contextlib
import os
import platform
import shutil
import subprocess
import tempfile
from pathlib import Path
from unittest import mock

import numpy as np
import pytest
import torch

from aislam.ops import backends, cuda
from aislam.ops.gpu_arguments import Preparation

HERE = Path(__file__).parent
KERNELS = HERE.parents[2] / "csrc" / "cuda"
PREPARED = ("matched", "matched_odd", "lengths", "scales", "frequencies", "power", "table", "elements")


def build(folder, *flags, kernels=KERNELS):
    if platform.system() != "Linux" or not shutil.which("g++"):
        pytest.skip("the fiber shim needs Linux and g++")
    program = Path(folder) / "replay"
    options = ["-std=c++17", "-O1", "-g", "-fno-strict-aliasing", *flags, f"-I{HERE}", f"-I{kernels}"]
    subprocess.run(["g++", *options, HERE / "replay.cpp", "-o", program], check=True)
    return program


def is_output(name, kind):
    name = name.rpartition(".")[2]
    if kind is Preparation:
        return name in PREPARED
    return name in ("value", "amplitudes", "legal") or (name.startswith("d_") and name != "d_value")


def replay(program, fields):
    tensors = {name: value for name, value in fields.items() if isinstance(value, torch.Tensor)}
    arguments = [f"{name}={int(value)}" for name, value in fields.items() if isinstance(value, int)]
    with tempfile.TemporaryDirectory() as folder:
        for name, tensor in tensors.items():
            assert tensor.is_contiguous()
            tensor.detach().numpy().tofile(f"{folder}/{name}")
            arguments.append(f"{name}@{folder}/{name}")
        environment = os.environ | {"TSAN_OPTIONS": "halt_on_error=1"}
        done = subprocess.run([program, *arguments], capture_output=True, text=True, env=environment)
        if done.returncode:
            raise RuntimeError(done.stderr)
        for name, tensor in tensors.items():
            array = tensor.detach().numpy()
            left = np.fromfile(f"{folder}/{name}", array.dtype).reshape(array.shape)
            if is_output(name, cuda.KINDS[fields["kind"]]):
                array[...] = left
            else:
                assert left.tobytes() == array.tobytes(), f"the kernel wrote to its input {name}"


@contextlib.contextmanager
def installed(program):
    with (
        mock.patch.object(cuda, "launch", lambda fields: replay(program, fields)),
        mock.patch.object(cuda, "unavailable", lambda device: None),
    ):
        backends.unavailable.cache_clear()
        try:
            yield
        finally:
            backends.unavailable.cache_clear()
