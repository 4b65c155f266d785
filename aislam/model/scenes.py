"""The likelihood of a `Scene`, and its gradients: by the fused op where that can run, and else through `trace`."""

import math
from collections.abc import Collection
from dataclasses import dataclass
from typing import Any

import torch
from torch import Tensor

from ..ops import backends, path_log_likelihood, traced
from ..ops.library import is_batched, is_plain
from ..ops.precision import precision
from ..ops.traced import Scene, Tracing
from ..pieces import pieces
from ..radio import SPEED_OF_LIGHT, Radio
from ..tensor_checks import broadcast
from .batch import each
from .geometry import NEAR_FIELD, Sources, on_array, on_station, path_loss, trace
from .state import Pose


def source_table(sources: Sources, variances: Tensor) -> Tensor:
    """[..., R, 5] as `Scene.sources`, for sources and variances [..., R] that broadcast."""
    columns = [sources.position, sources.excess_length[..., None], variances[..., None]]
    if sources.excess_length.shape != variances.shape:
        shape = broadcast(sources=sources.excess_length.shape, variances=variances.shape)
        columns = [column.expand(*shape, -1) for column in columns]
    return torch.cat(columns, -1)


@dataclass(frozen=True, eq=False)
class Likelihood:
    """f(z | x, γ, r, η) under one radio, which is on the device of the scenes."""

    radio: Radio
    project_los: bool
    backend: str

    def scene(
        self,
        z: Tensor,
        pose: Pose,
        table: Tensor,
        los_variance: Tensor,
        noise: Tensor,
        lateness: Tensor | None = None,
        mirrors: Tensor | None = None,
    ) -> Scene:
        """Of tensors that broadcast to the shapes in `Scene`. Geometry is computed at the precision of z."""
        radio = self.radio
        real = precision(z)
        *batch, stations, particles = broadcast(
            z=(*z.shape[:-2], 1),
            positions=(*pose.position.shape[:-2], 1, pose.position.shape[-2]),
            orientations=(*pose.angles.shape[:-2], 1, pose.angles.shape[-2]),
            features=(*table.shape[:-2], 1),
            los_variance=los_variance.shape,
            noise_variance=noise.shape,
            lateness=() if lateness is None else lateness.shape,
        )
        rows = [*batch, stations]
        arrays = radio.station_antenna_positions
        return Scene(
            z=_fitted(z, z.dtype, *rows, *z.shape[-2:]),
            places=_fitted(pose.position, real, *batch, particles, 3),
            angles=_fitted(pose.angles, real, *batch, particles, 3),
            sources=_fitted(table, real, *rows, *table.shape[-2:]),
            los_variances=_fitted(los_variance, real, *rows, particles),
            noise=_fitted(noise, real, *rows, particles),
            frequencies=_fitted(radio.frequencies, torch.double),
            spectrum=_fitted(radio.spectrum, torch.cdouble),
            positions=_fitted(radio.antenna_positions, torch.double),
            gains=_fitted(radio.antenna_gains, torch.cdouble),
            lateness=_fitted(lateness, real, *rows, particles),
            mirrors=_fitted(mirrors, real, *rows, table.shape[-2], 3),
            station_positions=None if arrays is None else _fitted(arrays, torch.double, *rows, *arrays.shape[-2:]),
            station_gains=_fitted(radio.station_antenna_gains, torch.cdouble),
        )

    def __call__(self, scene: Scene) -> Tensor:
        """[..., J, P, 2] in nats, with the LOS blocked and visible. It is differentiable in the scene's tensors."""
        tracing = self._tracing(scene)
        if tracing is None:
            return self.unfused(scene)
        if torch.is_grad_enabled() and any(tensor is not None and tensor.requires_grad for tensor in scene):
            return _Fused.apply(self, tracing, *scene)
        return traced.value(scene, tracing)

    def with_slopes(self, scene: Scene, weights: Tensor, wanted: Collection[str]) -> tuple[Tensor, Scene]:
        """The values, and the named tensors' gradients of Σ weights · values, with no graph. The others may be None."""
        if (tracing := self._tracing(scene)) is not None:
            return traced.value_and_gradients(scene, tracing, weights, wanted)
        names = [name for name in wanted if getattr(scene, name) is not None]
        with torch.inference_mode(False), torch.enable_grad():
            scene = each(torch.clone, scene)  # autograd saves no tensor that was made in inference mode
            leaves = {name: getattr(scene, name).detach().requires_grad_() for name in names}
            values = self.unfused(scene._replace(**leaves))
            found = torch.autograd.grad(values, list(leaves.values()), weights.to(values.dtype, copy=True))
        return values.detach(), _only(dict(zip(names, found, strict=True)))

    def slopes(self, scene: Scene, weights: Tensor, wanted: Collection[str]) -> Scene:
        """Those gradients alone."""
        if (tracing := self._tracing(scene)) is not None:
            return traced.gradients(scene, tracing, weights, wanted)
        return self.with_slopes(scene, weights, wanted)[1]

    def unfused(self, scene: Scene) -> Tensor:
        """The values, from paths that are made in torch. This serves patterns, transforms and the `torch` backend."""
        radio = self.radio
        per_particle = math.prod(scene.sources.shape[:-1]) * len(radio.antenna_gains)
        if radio.antenna_patterns is None or len(parts := pieces(scene.noise.shape[-1], per_particle)) == 1:
            return self._unfused(scene)
        return torch.cat([self._unfused(_of_particles(scene, part)) for part in parts], -2)

    def _unfused(self, scene: Scene) -> Tensor:
        """With patterns, this holds the response of every antenna to every path."""
        radio = Radio(
            scene.frequencies,
            self.radio.carrier_frequency,
            scene.positions,
            scene.spectrum,
            scene.gains,
            antenna_patterns=self.radio.antenna_patterns,
            station_antenna_positions=None if scene.mirrors is None else _per_row(scene.station_positions),
            station_antenna_gains=scene.station_gains,
        )
        position, excess_length, variances = scene.sources.unsqueeze(-3).split([3, 1, 1], -1)
        mirrors = None if scene.mirrors is None else scene.mirrors.unsqueeze(-3)
        pose = Pose(scene.places.unsqueeze(-3), scene.angles.unsqueeze(-3))
        paths = trace(pose, Sources(position, excess_length[..., 0], mirrors))  # [..., J, P, R]

        is_los = torch.arange(position.shape[-2], device=position.device) == 0
        received = torch.where(is_los, scene.los_variances[..., None], variances[..., 0]) * path_loss(paths.length)
        way = paths.length if scene.lateness is None else paths.length + scene.lateness[..., None]
        last_row = scene.noise.dim() - 2
        departures = on_station(paths.departure, radio)
        values = path_log_likelihood(
            scene.z.unflatten(-1, radio.snapshot_shape[1:]).flatten(0, last_row),
            (way / SPEED_OF_LIGHT).flatten(0, last_row),
            on_array(paths.arrival, radio).flatten(0, last_row),
            received.flatten(0, last_row),
            scene.noise.flatten(0, last_row),
            radio,
            project_los=self.project_los,
            backend=self.backend,
            departures=None if departures is None else departures.flatten(0, last_row),
        )
        return values.view(*scene.noise.shape, 2)

    def _tracing(self, scene: Scene) -> Tracing | None:
        """How the fused op would take the scene, or None if it cannot."""
        if self.radio.antenna_patterns is not None or not is_plain([tensor for tensor in scene if tensor is not None]):
            return None
        backend = backends.choose(self.backend, scene.z.device, backends.within_limits(scene.sources.shape[-2]))
        return None if backend == "torch" else Tracing(self.radio.wavelength, NEAR_FIELD, self.project_los, backend)


class _Fused(torch.autograd.Function):
    """The fused op in autograd. What its backward pass cannot serve goes through the unfused one."""

    @staticmethod
    def forward(ctx: Any, likelihood: Likelihood, tracing: Tracing, *tensors: Any) -> Tensor:
        ctx.save_for_backward(*tensors)
        ctx.likelihood = likelihood
        ctx.tracing = tracing
        return traced.value(Scene(*tensors), tracing)

    @staticmethod
    def backward(ctx: Any, d_value: Tensor) -> tuple[Tensor | None, ...]:  # type: ignore[override]
        scene = Scene(*ctx.saved_tensors)
        wanted = [name for name, needed in zip(Scene._fields, ctx.needs_input_grad[2:], strict=True) if needed]
        keeps_graph = torch.is_grad_enabled()
        if is_plain([d_value]) and not (keeps_graph or is_batched(d_value) or "frequencies" in wanted):
            found = traced.gradients(scene, ctx.tracing, d_value, wanted)
        else:
            with torch.enable_grad():
                aliases = {name: getattr(scene, name)[...] for name in wanted}  # one may depend on another
                values = ctx.likelihood.unfused(scene._replace(**aliases))
            slopes = torch.autograd.grad(values, list(aliases.values()), d_value, create_graph=keeps_graph)
            found = _only(dict(zip(wanted, slopes, strict=True)))
        return None, None, *[getattr(found, name) if name in wanted else None for name in Scene._fields]


def _of_particles(scene: Scene, part: slice) -> Scene:
    return scene._replace(
        places=scene.places[..., part, :],
        angles=scene.angles[..., part, :],
        los_variances=scene.los_variances[..., part],
        noise=scene.noise[..., part],
        lateness=None if scene.lateness is None else scene.lateness[..., part],
    )


def _only(tensors: dict[str, Tensor]) -> Scene:
    return Scene(*map(tensors.get, Scene._fields))  # type: ignore[arg-type]


def _per_row(arrays: Tensor | None) -> Tensor | None:
    """[B, E, d] of the stations' arrays [..., J, E, d]."""
    return None if arrays is None else arrays.flatten(0, -3)


def _fitted(x: Any, dtype: torch.dtype, *shape: int) -> Any:
    """x in this type, and broadcast to any shape that is given. None stays."""
    if x is None:
        return None
    x = x if x.dtype == dtype else x.to(dtype)
    return x if not shape or x.shape == shape else x.expand(shape)
