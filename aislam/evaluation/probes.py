"""One small call for each kind of kernel, with its definition."""

import dataclasses
import functools
from collections.abc import Callable, Iterator
from dataclasses import dataclass
from typing import Any

import torch
from torch import Tensor

from ..model.features import Features
from ..model.likelihood import log_likelihood
from ..ops import low_rank_log_likelihood, path_log_likelihood
from ..radio import SPEED_OF_LIGHT, Radio
from ..simulation.scenarios import paper_radio
from .verification import dense_log_likelihood, dense_low_rank, dense_pose_log_likelihood, example

DISTINCT = 3  # particles of a probe. It is odd, so the copies that one program works through differ
Tensors = dict[str, Tensor]


@dataclass(frozen=True)
class Probe:
    """A call whose value has the particles as its first axis. The tensors that require a gradient get one.

    Attributes:
        function: takes the tensors, any radio and `backend` by name.
        definition: takes the same in double precision, and no backend.
        shared: the tensors that all particles have in common.
        own: those with the particles as their first axis.
    """

    name: str
    function: Callable[..., Tensor]
    definition: Callable[..., Tensor]
    shared: Tensors
    own: Tensors
    radio: Radio | None = None

    def leaves(self) -> list[Tensor]:
        """The tensors that get a gradient."""
        return [tensor for tensor in (self.shared | self.own).values() if tensor.requires_grad]

    def changed(self, change: Callable[[Tensor], Tensor]) -> "Probe":
        """With the change made to every tensor but the radio's."""
        shared = {name: change(tensor) for name, tensor in self.shared.items()}
        own = {name: change(tensor) for name, tensor in self.own.items()}
        return dataclasses.replace(self, shared=shared, own=own)

    def picked(self, particles: Tensor) -> "Probe":
        """With the particles of these numbers, which may repeat."""
        return dataclasses.replace(self, own={name: tensor[particles] for name, tensor in self.own.items()})

    def to(self, device: torch.device) -> "Probe":
        """The same call on another device."""
        moved = self.changed(lambda tensor: tensor.to(device))
        return moved if self.radio is None else dataclasses.replace(moved, radio=self.radio.to(device))

    def value(self, backend: str) -> Tensor:
        """What the backend gives."""
        return self.function(**self.arguments(), backend=backend)

    def defined_value(self) -> Tensor:
        """What it should give."""
        doubled = self.changed(lambda tensor: tensor.to(torch.promote_types(tensor.dtype, torch.float64)))
        return self.definition(**doubled.arguments())

    def arguments(self) -> dict[str, Any]:
        """The tensors and any radio, by name."""
        return {**self.shared, **self.own, **({} if self.radio is None else {"radio": self.radio})}


def probes(dtype: torch.dtype) -> Iterator[Probe]:
    """On the CPU, for z of this type."""
    yield _paper_size(dtype)
    yield _four_axes(dtype)
    yield _low_rank("low rank", dtype, paths=5, samples=24)
    yield _low_rank("more paths than samples", dtype, paths=24, samples=5)
    yield _poses(dtype)


def _paper_size(dtype: torch.dtype) -> Probe:
    radio = paper_radio()
    z, *of_particles = (tensor.requires_grad_() for tensor in example(DISTINCT, 31, dtype, radio))
    own = dict(zip(("delays", "directions", "variances", "noise_variance"), of_particles, strict=True))
    return Probe("the paper's size", path_log_likelihood, dense_log_likelihood, {"z": z}, own, radio)


def _drawn(dtype: torch.dtype, seed: int, **shapes: tuple[int, ...]) -> Tensors:
    """Tensors from 0 to 1 that need gradients. Samples and responses are complex, about 0."""
    generator = torch.Generator().manual_seed(seed)
    drawn = {}
    for name, shape in shapes.items():
        if name == "z" or name.endswith("responses"):
            drawn[name] = torch.randn(shape, generator=generator, dtype=dtype).requires_grad_()
        else:
            drawn[name] = torch.rand(shape, generator=generator, dtype=dtype.to_real()).requires_grad_()
    return drawn


def _drawn_for_particles(dtype: torch.dtype, **shapes: tuple[int, ...]) -> Tensors:
    """`_drawn`, for the shapes of one particle."""
    return _drawn(dtype, 1, **{name: (DISTINCT, *shape) for name, shape in shapes.items()})


def _four_axes(dtype: torch.dtype) -> Probe:
    """With given array responses, an array at the station, and Doppler, in units that make every phase about a turn."""
    line = torch.tensor([[0.0, 0.0], [0.5, 0.0], [1.0, 0.3]])
    radio = Radio(torch.arange(5.0), SPEED_OF_LIGHT, line[:2], station_antenna_positions=line, symbol_times=[0.0, 0.7])
    shared = _drawn(dtype, 0, z=radio.snapshot_shape)
    own = _drawn_for_particles(
        dtype, delays=(4,), array_responses=(4, 2), departures=(4, 2), dopplers=(4,), variances=(4,), noise_variance=()
    )
    function = functools.partial(path_log_likelihood, directions=None)
    definition = functools.partial(dense_log_likelihood, directions=None)
    return Probe("four axes", function, definition, shared, own, radio)


def _low_rank(name: str, dtype: torch.dtype, paths: int, samples: int) -> Probe:
    """Each particle meets three snapshots."""
    shared = _drawn(dtype, 0, z=(3, samples))
    own = _drawn_for_particles(dtype, responses=(1, paths, samples), variances=(1, paths), noise_variance=(1,))
    return Probe(name, low_rank_log_likelihood, dense_low_rank, shared, own)


def _poses(dtype: torch.dtype) -> Probe:
    """Two stations with five features each, all within a metre, on a band and an array that resolve such distances."""
    triangle = [[0.0, 0.0], [0.1, 0.0], [0.0, 0.15]]
    radio = Radio(torch.linspace(-4e8, 4e8, 9, dtype=torch.float64), 1e9, triangle)
    of_map = {"feature_positions": (2, 5, 2), "feature_variances": (2, 5), "biases": (2, 5), "heights": (2, 5)}
    shared = _drawn(dtype, 0, z=(2, *radio.snapshot_shape), stations=(2, 2), **of_map)
    shared["z"].requires_grad_(False)  # as in a run
    own = _drawn_for_particles(dtype, positions=(2,), orientations=(), los_variance=(2,), noise_variance=(2,))
    return Probe("poses", _by_particle(log_likelihood), _by_particle(dense_pose_log_likelihood), shared, own, radio)


def _by_particle(function: Callable[..., Tensor]) -> Callable[..., Tensor]:
    """A likelihood of poses that takes the map's tensors one by one, and has the particles before the stations."""

    def call(
        feature_positions: Tensor,
        feature_variances: Tensor,
        biases: Tensor,
        heights: Tensor,
        los_variance: Tensor,
        noise_variance: Tensor,
        **others: Any,
    ) -> Tensor:
        features = Features(feature_positions, feature_variances, biases, heights)
        value = function(features=features, los_variance=los_variance.T, noise_variance=noise_variance.T, **others)
        return value.transpose(0, 1)

    return call
