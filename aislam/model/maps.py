"""Maps: modules that turn station positions into features."""

import contextlib
import copy
import dataclasses
import math
from collections.abc import Iterator
from dataclasses import dataclass
from itertools import chain, pairwise

import torch
from torch import Tensor, nn

from ..ops.threads import all_threads
from .devices import HOST
from .features import Features, pack, to_features, to_sources, unpack
from .geometry import Sources
from .scenes import source_table

REGION = 35.0  # metres either way, over which features start
QUIET = 1e-4  # variance of a feature that has found nothing yet
WIDTH = 64
LARGE = 10**6  # parameters, from which a module is trained on all threads
TRAILING = {"positions": (2,), "mirrors": (3,)}  # the axes of a field of `Features` after [J, D]


@dataclass(frozen=True)
class MapModule:
    """A map module, seen from the stations' coordinates.

    Attributes:
        module: gives `Features` for stations [J, 2]. If it has `assign(stations, features)`, it can be told them.
        stations: [J, 3] metres.
        origin: [3] the point from which the module counts.
        arrays_at: the stations again, if they have arrays.
        optimiser: the user's, for the module's parameters.
        evaluates: whether the module is called in eval mode, since a map with dropout would be another at each call.
        device: of the module. What it gives is brought to the host.
    """

    module: nn.Module
    stations: Tensor
    origin: Tensor
    arrays_at: Tensor | None = None
    optimiser: "torch.optim.Optimizer | None" = None
    evaluates: bool = True
    device: torch.device = HOST

    @property
    def editable(self) -> bool:
        """Whether `write` works."""
        return hasattr(self.module, "assign")

    @property
    def trainable(self) -> dict[str, nn.Parameter]:
        """The parameters that take gradients, by name."""
        return {name: parameter for name, parameter in self.module.named_parameters() if parameter.requires_grad}

    @property
    def inputs(self) -> Tensor:
        """[J, 2] the stations as the module sees them, in the type of its first parameter or buffer."""
        tensors = chain(self.module.parameters(), self.module.buffers(), [self.stations])
        dtype = next(tensor.dtype for tensor in tensors if tensor.is_floating_point())
        return (self.stations - self.origin)[:, :2].to(self.device, dtype)

    def features(self) -> Features:
        """What the module gives, in float64 and with every field's whole shape."""
        in_training = [part for part in self.module.modules() if part.training] if self.evaluates else []
        for part in in_training:
            part.training = False
        try:
            return in_full(self.module(self.inputs), self.stations)
        finally:
            for part in in_training:
                part.training = True

    def needs_double(self) -> bool:
        """Whether the module fails in its own type and runs in float64, as one with a constant of that type does."""

        def runs(map: MapModule) -> bool:
            try:
                map.features()
            except RuntimeError:
                return False
            return True

        return not runs(self) and runs(dataclasses.replace(self, module=copy.deepcopy(self.module).double()))

    @contextlib.contextmanager
    def training(self) -> Iterator[None]:
        """Holds a module of 16 bits in float32 for a while, as optimisers need, and clears its gradients."""
        tensors = chain(self.module.parameters(), self.module.buffers())
        narrow = [(tensor, tensor.dtype) for tensor in tensors if tensor.dtype in (torch.half, torch.bfloat16)]
        self.module.zero_grad()
        for tensor, _ in narrow:
            tensor.data = tensor.data.float()
        is_large = sum(parameter.numel() for parameter in self.module.parameters()) >= LARGE
        try:
            with all_threads() if is_large else contextlib.nullcontext():
                yield
        finally:
            self.module.zero_grad()
            for tensor, dtype in narrow:
                tensor.data = tensor.data.to(dtype)

    def read(self) -> tuple[Sources, Tensor]:
        """The features [J, D], and their variances in the map's own unit."""
        features = self.features()
        if features.heights is None:  # like the images in upright walls
            heights = (self.stations - self.origin)[:, 2:]
            features = dataclasses.replace(features, heights=heights)
        return to_sources(features, self.origin, self.arrays_at)

    def check(self, when: str) -> None:
        """Raises unless the module gives finite numbers."""
        for name, value in vars(self.features()).items():
            if value is not None and not value.isfinite().all():
                raise ValueError(f"map gives {name} that are not finite {when}")

    def write(self, sources: Sources, variances: Tensor) -> None:
        """Makes `read` give these, as nearly as the module can."""
        inputs = self.inputs
        fields = vars(to_features(sources, variances, self.origin)).values()
        features = Features(*(None if field is None else field.to(inputs) for field in fields))  # type: ignore[arg-type]
        self.module.assign(inputs, features)  # type: ignore[operator]

    def holding(self, sources: Sources, variances: Tensor) -> nn.Module:
        """The module if it gives these features, or else a copy that does, whatever it gave before."""
        own_sources, own_variances = self.read()
        own = source_table(own_sources, own_variances)
        if torch.allclose(own, source_table(sources, variances), rtol=1e-12, atol=1e-8):
            return self.module
        duplicate = dataclasses.replace(self, module=copy.deepcopy(self.module))
        if isinstance(duplicate.module, NeuralMap):
            duplicate.module.clear()
        duplicate.write(sources, variances)
        return duplicate.module


def in_full(features: Features, stations: Tensor) -> Features:
    """A map's features for stations [J, 3], in their type and with every field's whole shape."""
    if isinstance(features, Features) and not all(
        isinstance(field, Tensor | None) for field in vars(features).values()
    ):
        raise TypeError("the fields of aislam.Features must be torch tensors")
    is_right = isinstance(features, Features) and features.positions.dim() == 3
    if not is_right or features.positions.shape[::2] != (len(stations), 2):
        raise TypeError(f"map must give aislam.Features with positions of shape [{len(stations)}, D, 2]")
    whole = {}
    for name, value in vars(features).items():
        if value is None:
            continue
        shape = (*features.positions.shape[:2], *TRAILING.get(name, ()))
        try:
            whole[name] = value.to(stations).expand(shape)
        except RuntimeError as error:
            raise TypeError(f"map must give {name} of shape {list(shape)}, not {list(value.shape)}") from error
    return Features(**whole)


@dataclass(frozen=True)
class Ring:
    """Features start about their station and at its height, and with a little bias, since |b| has no slope at zero.

    Attributes:
        inner, outer: metres from the station.
        heights: [J] of the stations, in metres.
        bias: over the outer radius.
    """

    inner: float
    outer: float
    heights: Tensor
    bias: float = 1e-4


def _start(stations: Tensor, count: int, generator: torch.Generator, ring: Ring | None) -> Tensor:
    """[J, D, 5] packed features, scattered and quiet. Without a ring, they fill the paper's square."""
    table = stations.new_zeros((len(stations), count, 5))
    table[..., 4] = QUIET
    draws = torch.empty_like(table[..., :2])
    if ring is None:
        table[..., :2] = draws.uniform_(-REGION, REGION, generator=generator)
        return table

    # Each feature has a sector of its own, so that no bearing is left out.
    outwards, aside = draws.uniform_(generator=generator).unbind(-1)
    radius = ring.inner + (ring.outer - ring.inner) * outwards
    bearing = 2 * math.pi / count * (torch.arange(count, device=stations.device) + aside)
    table[..., :2] = stations[:, None] + torch.view_as_real(torch.polar(radius, bearing))
    table[..., 2] = ring.heights[:, None]
    table[..., 3] = ring.bias * ring.outer
    return table


def _decode(table: Tensor) -> Features:
    """Biases and variances cannot be negative."""
    position, positive = table.split([3, 2], -1)
    return unpack(torch.cat([position, positive.abs()], -1))


class PointMap(nn.Module):
    """Each feature's numbers are parameters of their own."""

    def __init__(self, stations: Tensor, count: int, generator: torch.Generator, ring: Ring | None = None) -> None:
        super().__init__()
        table = _start(stations, count, generator, ring)
        self.geometry = nn.Parameter(table[..., :4].clone())
        self.variance = nn.Parameter(table[..., 4:].clone())

    def forward(self, stations: Tensor) -> Features:
        return _decode(torch.cat([self.geometry, self.variance], -1))

    @torch.no_grad()
    def assign(self, stations: Tensor, features: Features) -> None:
        table = pack(features)
        self.geometry.copy_(table[..., :4])
        self.variance.copy_(table[..., 4:])


class NeuralMap(nn.Module):
    """The paper's two ReLU networks of the station's position: one for geometry, one for variances.

    The input is the position followed by `encodings` octaves of its sines and cosines. Least squares on the last layer
    scatters the features at the start. `quiet` scales the input, silences the variances, and freezes the geometry
    network's hidden layers, where one Adam step would move features by metres.
    """

    def __init__(
        self,
        stations: Tensor,
        count: int,
        generator: torch.Generator,
        encodings: int,
        quiet: bool,
        ring: Ring | None = None,
    ) -> None:
        super().__init__()
        self.encodings = encodings
        self.scale = max(1.0, float(stations.abs().max())) if quiet else 1.0
        self.geometry = _network(2 + 4 * encodings, 4 * count, stations, generator)
        self.variance = _network(2 + 4 * encodings, count, stations, generator)
        self.geometry[:-1].requires_grad_(not quiet)
        table = _start(stations, count, generator, ring)
        with torch.no_grad():
            for parameter in [*self.geometry[-1].parameters(), *(self.variance[-1].parameters() if quiet else ())]:
                parameter.zero_()
            if not quiet:
                table[..., 4] = self(stations).variances
        self.assign(stations, unpack(table))

    def forward(self, stations: Tensor) -> Features:
        inputs = self._encode(stations)
        return _decode(torch.cat([self.geometry(inputs).unflatten(-1, (-1, 4)), self.variance(inputs)[..., None]], -1))

    @torch.no_grad()
    def assign(self, stations: Tensor, features: Features) -> None:
        """The smallest change to the last layers that gives these features."""
        table = pack(features)
        for network, target in ((self.geometry, table[..., :4].flatten(1)), (self.variance, table[..., 4])):
            hidden = self._hidden(network, stations)
            last = network[-1]
            change = torch.linalg.pinv(hidden) @ (target - last(hidden[:, :-1]))
            last.weight += change[:-1].T
            last.bias += change[-1]

    @torch.no_grad()
    def clear(self) -> None:
        """Sets the last layers to zero."""
        for parameter in chain(self.geometry[-1].parameters(), self.variance[-1].parameters()):
            parameter.zero_()

    @torch.no_grad()
    def separates(self, stations: Tensor) -> bool:
        """Whether the last layers can give each station features of its own."""
        hidden = torch.stack([self._hidden(network, stations) for network in (self.geometry, self.variance)])
        return bool((torch.linalg.matrix_rank(hidden, rtol=1e-7) == len(stations)).all())

    def _hidden(self, network: nn.Sequential, stations: Tensor) -> Tensor:
        return nn.functional.pad(network[:-1](self._encode(stations)), (0, 1), value=1)

    def _encode(self, stations: Tensor) -> Tensor:
        octaves = 2.0 ** torch.arange(self.encodings, device=stations.device, dtype=stations.dtype)
        angles = (math.pi / REGION * stations[..., None] * octaves).flatten(-2)
        return torch.cat([stations / self.scale, angles.sin(), angles.cos()], -1)


def is_built_in(module: nn.Module) -> bool:
    """Whether this is one of aislam's own maps."""
    return isinstance(module, NeuralMap | PointMap)


def _network(inputs: int, outputs: int, like: Tensor, generator: torch.Generator) -> nn.Sequential:
    """Initialised as nn.Linear does it, but from the generator."""
    layers: list[nn.Module] = []
    for before, after in pairwise((inputs, WIDTH, WIDTH, outputs)):
        layer = nn.Linear(before, after, device="meta")
        for name, shape in (("weight", (after, before)), ("bias", (after,))):
            values = like.new_empty(shape).uniform_(-(before**-0.5), before**-0.5, generator=generator)
            setattr(layer, name, nn.Parameter(values))
        layers += [layer, nn.ReLU()]
    return nn.Sequential(*layers[:-1])
