"""The multipath model as a torch distribution."""

import copy
import math
from collections.abc import Sequence
from typing import Any

import torch
from torch import Tensor
from torch.distributions import Distribution, constraints

from ..axes import Axis, complex_type, kronecker
from ..radio import Radio
from ..tensor_checks import broadcast
from . import backends, synthesis
from .arguments import (
    PathArguments,
    check_number,
    check_paths,
    check_radio,
    check_signal,
    checked_noise,
    once_per_signature,
)
from .inputs import NO_LOS, Inputs
from .likelihood import evaluate
from .precision import precision
from .shapes import as_size, common_shape, leading_shapes

FORMED_ELEMENTS = 1 << 24  # of the responses that a GPU call may form, where z is smaller than that


class MultipathNormal(Distribution):
    """The snapshots of R paths with independent complex Gaussian amplitudes, in white noise:

        z ~ CN(0, η I + Σₙ γₙ hₙhₙᴴ),    hₙ = radio.response(delays[n], directions[n]).

    No path is special, and their order does not matter. The leading shapes `...` broadcast to `batch_shape`, and
    `event_shape` is the radio's `snapshot_shape`. Tensors are kept, not copied, so gradients reach them. A model with
    non-finite input, a negative variance or η ≤ 0 gives NaN, and adds nothing to any gradient.

    Args:
        delays: [..., R] seconds.
        directions: [..., R, d] from the array towards the source, in the array's frame. None with `array_responses`.
        variances: [..., R] amplitude variances γ, in the units of |z|².
        noise_variance: [...] or a float, η per sample, in the units of |z|².
        radio: the band and the arrays. Station arrays [J, B, d] lie along the last batch axis.
        backend: "auto", or one of "torch", "cpu", "triton" and "cuda", which runs or raises.
        departures: [..., R, d] from the station out along the path, for a radio with `station_antenna_positions`.
        dopplers: [..., R] Hz, for a radio with `symbol_times`.
        array_responses: [..., R, A] in place of the plane wave. The radio's `antenna_gains` still apply.
    """

    has_rsample = True

    def __init__(
        self,
        delays: Tensor,
        directions: Tensor | None,
        variances: Tensor,
        noise_variance: Tensor | float,
        radio: Radio,
        *,
        backend: str = "auto",
        departures: Tensor | None = None,
        dopplers: Tensor | None = None,
        array_responses: Tensor | None = None,
    ) -> None:
        self.delays = delays
        self.directions = directions
        self.variances = variances
        self.noise_variance = noise_variance
        self.radio = radio
        self.backend = backend
        self.departures = departures
        self.dopplers = dopplers
        self.array_responses = array_responses
        noise = noise_variance if isinstance(noise_variance, Tensor) else None
        batch_shape = _batch_shape(radio, noise, *self._paths())
        if noise is None:
            check_number(noise_variance)
        backends.check_name(backend)
        super().__init__(batch_shape, as_size(radio.snapshot_shape), validate_args=False)

    @property
    def arg_constraints(self) -> dict[str, constraints.Constraint]:  # type: ignore[override]
        return {}

    @property
    def support(self) -> constraints.Constraint:  # type: ignore[override]
        return constraints.independent(constraints.real, len(self.event_shape))

    def __repr__(self) -> str:
        shapes = f"batch_shape={list(self.batch_shape)}, event_shape={list(self.event_shape)}"
        return f"MultipathNormal(paths={self.delays.shape[-1]}, {shapes})"

    def expand(self, batch_shape: Sequence[int], _instance: Any = None) -> "MultipathNormal":
        """The same distribution over a larger batch. Its tensors keep their shapes, so the copies share all work."""
        batch_shape = torch.Size(batch_shape)
        common = broadcast(own=self.batch_shape, batch_shape=batch_shape)
        if common != list(batch_shape) or any(size < 0 for size in common):
            raise ValueError(f"batch_shape {list(batch_shape)} is no expansion of {list(self.batch_shape)}")
        expanded = copy.copy(self)
        expanded._batch_shape = batch_shape
        return expanded

    def log_prob(self, value: Tensor) -> Tensor:
        """[...] log CN(z; 0, C) in nats, for complex z [..., *event_shape], whose type sets the precision."""
        _check_sample(self.radio, value, *self._paths())
        axes = self._axes()
        leading = broadcast(batch_shape=self.batch_shape, z=value.shape[: -len(axes)])
        x = Inputs(value, self.variances, self._noise(precision(value)), axes)
        if not value.is_cpu and _is_better_formed(x):
            x = _formed(x)
        result = evaluate(x, NO_LOS, self.backend)
        return result if list(result.shape) == leading else result.expand(leading).contiguous()

    def rsample(self, sample_shape: Sequence[int] = (), *, generator: torch.Generator | None = None) -> Tensor:
        """[*sample_shape, *batch_shape, *event_shape] z = Σₙ √γₙ aₙ hₙ + √η w, for standard complex normal a and w.

        It is complex128 if the delays or the variances are float64, and otherwise complex64. The draws come from
        `generator`, or like those of every torch distribution from torch's own. A variance of zero gets no gradient,
        and η = 0 gives snapshots without noise.
        """
        return synthesis.draw(self._model(), (*sample_shape, *self.batch_shape), generator)

    def sample(self, sample_shape: Sequence[int] = (), *, generator: torch.Generator | None = None) -> Tensor:
        """`rsample` without gradients."""
        with torch.no_grad():
            return self.rsample(sample_shape, generator=generator)

    @property
    def mean(self) -> Tensor:
        """[*batch_shape, *event_shape] zeros."""
        dtype = complex_type(self._precision())
        return self.variances.new_zeros((*self.batch_shape, *self.event_shape), dtype=dtype)

    @property
    def variance(self) -> Tensor:
        """[*batch_shape, *event_shape] E|z|² = η + Σₙ γₙ |hₙ|² for each sample."""
        return synthesis.power(self._model()).expand(*self.batch_shape, *self.event_shape)

    def _paths(self) -> PathArguments:
        further = (self.departures, self.dopplers, self.array_responses)
        return PathArguments(self.delays, self.directions, self.variances, *further)

    def _axes(self) -> tuple[Axis, ...]:
        """Made anew for each use, so that a change to any tensor counts."""
        return self._paths().axes(self.radio, particle_axis=False)

    def _precision(self) -> torch.dtype:
        return torch.float64 if torch.float64 in (self.delays.dtype, self.variances.dtype) else torch.float32

    def _noise(self, real: torch.dtype) -> Tensor:
        return checked_noise(self.noise_variance, real, self.variances.device)

    def _model(self) -> synthesis.Model:
        real = self._precision()
        return synthesis.load_paths(self._axes(), self.variances, self._noise(real), real)


@once_per_signature
def _batch_shape(radio: Radio, noise_variance: Tensor | None, *given: Any) -> torch.Size:
    """Of checked `PathArguments`, and a noise variance that is a tensor, or None for a number."""
    check_radio(radio)
    leading = check_paths(radio, PathArguments(*given), particle_axis=False)
    if noise_variance is not None:
        leading["noise_variance"] = checked_noise(noise_variance, torch.float64, radio.frequencies.device).shape
    return as_size(broadcast(**leading))


@once_per_signature
def _check_sample(radio: Radio, z: Tensor, *given: Any) -> None:
    """The distribution's attributes, which are the `PathArguments`, may have changed since it was made."""
    check_signal(z, radio)
    check_paths(radio, PathArguments(*given), particle_axis=False)


def _is_better_formed(x: Inputs) -> bool:
    """Whether a GPU should take the responses as a matrix: its low-rank kernel alone shares a model among snapshots,
    and has the form for more paths than samples.
    """
    shapes = leading_shapes(x)
    models = math.prod(common_shape(shapes[1:]))
    paths = x.variances.shape[-1]
    samples = math.prod(x.z.shape[-len(x.axes) :])
    gains = math.prod(common_shape(shapes)) > models or paths > samples
    return gains and models * paths * samples <= max(FORMED_ELEMENTS, x.z.numel())


def _formed(x: Inputs) -> Inputs:
    """The same call with one given axis. A path with a non-finite coordinate spoils its model, and no gradient."""
    real = precision(x.z)
    variances = x.variances
    factors = []
    for axis in x.axes:
        variances = torch.where(axis.is_finite(), variances, math.nan)
        factors.append(axis.harmless().precise_factor(real))
    return Inputs(x.z.flatten(-len(x.axes)), variances, x.noise, (Axis(kronecker(factors)),))
