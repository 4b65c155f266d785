"""Random poses and sources by name, and the op on them: with the geometry fused in, or by `trace` and the twin."""

import dataclasses
import math

import torch

from aislam.axes import Axis, kronecker
from aislam.model.geometry import NEAR_FIELD, Sources, path_loss, trace
from aislam.model.state import Pose
from aislam.ops import backends, twin
from aislam.ops.inputs import PROJECTED, AxisSizes, Geometry, GeometryGradients, Inputs, Outputs, Sizes

from .cases import TOLERANCE, assert_same, at_precision, drawer

OF_PARTICLES = ("places", "angles", "los_variances", "lateness", "noise")  # whose gradients are always made
OF_MAP = ("sources", "mirrors")
OF_RADIO = ("spectrum", "gains", "positions", "station_gains", "station_positions")
SUMS = (*OF_MAP, "z", *OF_RADIO)  # the gradients that add up over particles


def make_scene(
    poses=2,
    stations=1,
    particles=3,
    paths=5,
    bins=7,
    antennas=3,
    dims=2,
    station_antennas=0,
    station_dims=3,
    late=False,
    even=False,
    dtype=torch.cdouble,
):
    """A mobile in a room of 6 m. The stations' arrays bring mirrors. `even` gives a symmetric band."""
    draw = drawer(0)
    batch = poses * stations
    lengths = [bins, antennas, station_antennas] if station_antennas else [bins, antennas]
    sources = [6 * draw(batch, paths, 3) - 3, 2 * draw(batch, paths, 1), 10 * draw(batch, paths, 1)]
    scene = {
        "z": draw(batch, *lengths, dtype=torch.cdouble) - 0.5 - 0.5j,
        "places": 2 * draw(poses, particles, 3) - 1,
        "angles": 4 * math.pi * (draw(poses, particles, 3) - 0.5),
        "sources": torch.cat(sources, -1),
        "los_variances": 10 * draw(batch, particles),
        "noise": 0.1 + draw(batch, particles),
        "d_value": 3 * draw(batch, particles, 2) - 1,
    }
    spectrum = 0.2 + draw(bins, dtype=torch.cdouble)
    radio = {
        "frequencies": 1e7 * torch.arange(bins).double() if even else 8e8 * draw(bins) - 3e8,
        "spectrum": spectrum / spectrum.norm(),
        "positions": draw(antennas, dims),
        "gains": 0.2 + draw(antennas, dtype=torch.cdouble),
    }
    if late:
        scene["lateness"] = 8 * draw(batch, particles) - 4
    if station_antennas:
        signs = (draw(batch, paths, 2) - 0.5).sign()
        scene["mirrors"] = torch.cat([4 * math.pi * draw(batch, paths, 1), signs], -1)
        radio["station_positions"] = draw(batch, station_antennas, station_dims)
        radio["station_gains"] = (0.2 + draw(station_antennas, dtype=torch.cdouble)) / station_antennas**0.5
    return at_precision(scene, dtype) | radio


def _inputs(x, variances=None, delays=None, arrivals=None, departures=None):
    """Of tensors or of their gradients, by name. The arrays' positions are in wavelengths."""
    axes = [
        Axis(delays, x.get("frequencies"), x.get("spectrum"), -1.0),
        Axis(arrivals, x.get("positions"), x.get("gains"), 1.0),
    ]
    if "mirrors" in x:
        axes.append(Axis(departures, x.get("station_positions"), x.get("station_gains"), 1.0))
    return Inputs(x.get("z"), variances, x["noise"], tuple(axes))


def _run(scene, outputs, backend, los):
    batch, particles = scene["noise"].shape
    axes = [AxisSizes(len(scene["frequencies"]), 1, False), AxisSizes(*scene["positions"].shape, False)]
    if "mirrors" in scene:
        axes.append(AxisSizes(*scene["station_positions"].shape[1:], True))
    sizes = Sizes(batch, particles, 1, scene["sources"].shape[1], tuple(axes), los)
    tensors = {name: scene.get(name) for name in Geometry._fields}
    geometry = Geometry(**tensors | {"stations": batch // len(scene["places"]), "near_field": NEAR_FIELD})
    backends.load(backend).run(_inputs(scene), sizes, outputs, geometry)


def fused_value(scene, backend, los=PROJECTED):
    value = torch.full_like(scene["d_value"], math.inf)
    _run(scene, Outputs(value=value), backend, los)
    return value


def fused_gradients(scene, backend, sums=SUMS, los=PROJECTED):
    """Those of the particles, and these of the sums. What a backend is to find unset starts as NaN."""
    noise = scene["noise"]
    found = {name: torch.full_like(noise, math.nan) for name in ("los_variances", "lateness", "noise")}
    found |= {name: noise.new_full((*noise.shape, 3), math.nan) for name in ("places", "angles")}
    found |= {name: torch.zeros_like(scene[name]) if name in sums else None for name in SUMS if name in scene}
    d_geometry = GeometryGradients(*map(found.get, GeometryGradients._fields))
    _run(scene, Outputs(d_value=scene["d_value"], gradients=_inputs(found), d_geometry=d_geometry), backend, los)
    return {name: gradient for name, gradient in found.items() if gradient is not None}


def fused(scene, backend, device="cpu", sums=SUMS, los=PROJECTED):
    """The value and the gradients by name, on the CPU."""
    scene = {name: tensor.to(device) for name, tensor in scene.items()}
    found = {"value": fused_value(scene, backend, los)} | fused_gradients(scene, backend, sums, los)
    return {name: tensor.cpu() for name, tensor in found.items()}


def traced(x):
    """The `Inputs` that the scene stands for. Each item must have poses of its own."""
    sources = x["sources"][:, None]
    mirrors = x["mirrors"][:, None] if "mirrors" in x else None
    paths = trace(Pose(x["places"], x["angles"]), Sources(sources[..., :3], sources[..., 3], mirrors))
    of_features = sources[..., 1:, 4].expand(*x["noise"].shape, -1)
    variances = torch.cat([x["los_variances"][..., None], of_features], -1) * path_loss(paths.length)
    delays = dataclasses.replace(paths, length=paths.length + x["lateness"][..., None]).delay
    arrivals = paths.arrival[..., : x["positions"].shape[-1]]
    x = x | {"z": x["z"][:, None]}
    if mirrors is None:
        return _inputs(x, variances, delays, arrivals)
    departures = paths.departure[..., : x["station_positions"].shape[-1]]
    return _inputs(x | {"station_positions": x["station_positions"][:, None]}, variances, delays, arrivals, departures)


def dense_value(x, los):
    """`twin.value` from the covariance itself, C = η I + r γ₀ h₀h₀ᴴ + Π (Σ γ hhᴴ) Π."""
    responses = kronecker([axis.factor(torch.double) for axis in x.axes])
    columns = (x.variances.sqrt()[..., None] * responses).mT
    direct = columns[..., :1]
    identity = torch.eye(responses.shape[-1])
    projection = identity - (los == PROJECTED) * (direct @ direct.mH) / (direct.mH @ direct)
    others = projection @ columns[..., 1:]
    blocked = x.noise[..., None, None] * identity + others @ others.mH
    covariances = torch.stack([blocked, blocked + direct @ direct.mH], -3)
    z = x.z.flatten(2)[:, :, None, :, None].expand(*covariances.shape[:-1], 1)
    energy = (z.mH @ torch.linalg.solve(covariances, z)).real[..., 0, 0]
    return -energy - torch.linalg.slogdet(math.pi * covariances).logabsdet


def unfused(scene, sums=SUMS, los=PROJECTED, likelihood=twin.value):
    """What `fused` should give, by autograd in double precision."""
    x = at_precision({"lateness": torch.zeros_like(scene["noise"])} | scene, torch.cdouble)
    for name in ("places", "angles"):
        x[name] = x[name].repeat_interleave(len(x["z"]) // len(x[name]), 0)
    leaves = {name: x[name].clone().requires_grad_() for name in (*OF_PARTICLES, *sums) if name in x}
    value = likelihood(traced(x | leaves), los)
    gradients = torch.autograd.grad(value, list(leaves.values()), x["d_value"])
    return {"value": value.detach()} | dict(zip(leaves, gradients, strict=True))


def assert_matches_trace(scene, backend, device="cpu", **options):
    assert_same(fused(scene, backend, device, **options), unfused(scene, **options), TOLERANCE[scene["z"].dtype])
