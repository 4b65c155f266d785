"""The paper's M-step: Adam on the map's parameters, with the track fixed."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass
from functools import partial

import torch
from torch import Tensor

from ..model.devices import sent
from ..model.maps import MapModule
from ..model.system import Model
from .annealing import Annealing, narrowed
from .objective import elbo
from .window import Steps


@dataclass(frozen=True)
class Ascent:
    """θ ← argmax Q(θ), by a new Adam in each round, or by the map's own optimiser.

    Attributes:
        iterations: in a round. Bands share them evenly, and the whole band takes the rest.
        learning_rate: of the geometry.
        variance_rate: that of parameters whose name starts with "variance", over that of the others. The paper's.
        annealing: widens the band in each round, unless it is None. Biases learn on the whole band only.
    """

    iterations: int
    learning_rate: float
    variance_rate: float = 1e-4 / 5e-3
    annealing: Annealing | None = None

    def __call__(
        self,
        model: Model,
        map: MapModule,
        tracks: Sequence[tuple[Steps, Tensor]],
        combine: Callable[[Tensor], object] | None = None,
        mirrors: Tensor | None = None,
    ) -> None:
        """Trains the map on the summed ELBO of the tracks.

        Each comes with a factor that broadcasts to [W, J, D], which turns the map's variances into those of its steps.
        `combine` adds the gradients of other processes, in place. `mirrors` [J, D, 3] take the place of the map's.
        """
        if not map.trainable:
            return
        optimiser = map.optimiser or self._adam(model, map)

        def loss(parts: Sequence[tuple[Model, Steps, Tensor]], is_whole: bool) -> float:
            """-Q, whose gradient it leaves in the parameters."""
            map.module.zero_grad()
            total = 0.0
            for own_model, steps, factor in parts:
                with torch.enable_grad():
                    sources, variances = map.read()
                    if mirrors is not None:
                        sources = sources.replace(mirror=mirrors)
                    if not is_whole:  # a wide pulse cannot tell a bias from a distance
                        sources = sources.replace(excess_length=sources.excess_length.detach())
                    own = -elbo(own_model, steps, sources, (variances * factor).expand(len(steps), -1, -1))
                own.backward()
                total += float(own.detach())
            if combine is not None:
                for parameter in map.trainable.values():
                    parameter.grad = torch.zeros_like(parameter) if parameter.grad is None else parameter.grad
                    combine(parameter.grad)
            return total

        bandwidths = [] if self.annealing is None else self.annealing.bandwidths(model)
        in_each = self.iterations // (len(bandwidths) + 1)
        with map.training():
            for bandwidth in bandwidths:
                narrow = [(*narrowed(model, steps, bandwidth), factor) for steps, factor in tracks]
                parts = [(own, sent(steps, model.device), factor) for own, steps, factor in narrow]
                for _ in range(in_each):
                    optimiser.step(partial(loss, parts, is_whole=False))
            parts = [(model, sent(steps, model.device), factor) for steps, factor in tracks]
            for _ in range(self.iterations - in_each * len(bandwidths)):
                optimiser.step(partial(loss, parts, is_whole=True))

    def _adam(self, model: Model, map: MapModule) -> "torch.optim.Optimizer":
        stride = 1 if self.annealing is None else self.annealing.span(model) / self.annealing.paper_span
        variance = [parameter for name, parameter in map.trainable.items() if name.startswith("variance")]
        geometry = [parameter for name, parameter in map.trainable.items() if not name.startswith("variance")]
        return torch.optim.Adam(
            [
                {"params": geometry, "lr": self.learning_rate * stride},
                {"params": variance, "lr": self.learning_rate * self.variance_rate},
            ]
        )
