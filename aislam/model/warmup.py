"""Has a GPU's kernels compiled before a run begins, so that no step waits for a compiler."""

import logging
from collections.abc import Sequence

import torch

from ..ops import backends
from .devices import sent
from .state import Pose
from .system import Model

Gradients = tuple[str, ...]  # the tensors of a `Scene` whose gradients one call wants

_ANNOUNCED: set[tuple[object, ...]] = set()


def warm_up(model: Model, gradients: Sequence[Gradients]) -> None:
    """Makes a tiny call of the value and of each kind of gradient, in each precision that the run may need.

    Triton compiles for the radio's axes, the count of paths, the precision and the gradients, and for no other size.
    """
    if model.device.type == "cpu":
        return
    _announce(model, gradients)
    on_device = model.on_device
    stations = model.stations
    ones = stations.new_ones((len(stations), 1))
    pose = Pose(stations[:1] + 1, stations[:1] * 0)
    lateness = None if model.clock is None else 0 * ones
    for dtype in model.precision.types:
        z = stations.new_ones((len(stations), *model.radio.snapshot_shape), dtype=dtype).flatten(2)
        scene = on_device.scene(*sent((z, pose, model.no_multipath, ones, ones, lateness), model.device))
        values = on_device.likelihood(scene)
        for wanted in gradients:
            on_device.likelihood.slopes(scene, torch.ones_like(values), wanted)


def _announce(model: Model, gradients: Sequence[Gradients]) -> None:
    """Once for each kind of run in a process, if Triton is to serve it."""
    takes_triton = model.backend in ("auto", "triton") and backends.within_limits(model.least_paths)
    kind = model.device, model.radio.snapshot_shape[1:], model.least_paths, model.precision, *gradients
    if not takes_triton or backends.unavailable("triton", model.device) or kind in _ANNOUNCED:
        return
    _ANNOUNCED.add(kind)
    calls = len(model.precision.types) * (1 + len(gradients))
    logging.getLogger("aislam").warning(
        "aislam is compiling its GPU kernels for %d kinds of call before the run starts. That can take minutes the"
        " first time; Triton then keeps them on disk.",
        calls,
    )
