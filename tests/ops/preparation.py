"""The arrays that a GPU backend prepares for a call, and their comparison with the same steps in plain torch."""

from unittest import mock

import torch

from aislam.ops import gpu

from .cases import call
from .reference_preparation import prepare
from .shim import PREPARED

ROUNDING = {torch.float32: 2e-7, torch.float64: 1e-12}  # of an array's largest entry


def prepared(x, backend, device):
    """The preparation of a call, once it has run."""
    with mock.patch.object(gpu, "band_arguments", wraps=gpu.band_arguments) as band_arguments:
        call({name: tensor.to(device) for name, tensor in x.items()}, backend=backend)
    _, _, _, preparation, _ = band_arguments.call_args.args
    return preparation


def outputs_of(preparation):
    arrays = {name: getattr(preparation, name) for name in PREPARED if name != "elements"}
    return arrays | {f"axis {n}": axis.elements for n, axis in enumerate(preparation.axes) if axis.dims}


def assert_equals_reference(preparation):
    found = {name: array.clone() for name, array in outputs_of(preparation).items()}
    prepare(preparation)
    for name, wanted in outputs_of(preparation).items():
        size = wanted.abs() if name in ("scales", "lengths") else wanted.abs().max()
        close = (found[name] - wanted).abs() <= ROUNDING[wanted.dtype] * size
        assert (close | (found[name].isnan() & wanted.isnan())).all(), name
