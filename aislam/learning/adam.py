"""The paper's M-step: Adam on the map's parameters, with the track fixed."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass

import torch
from torch import Tensor

from ..model.maps import MapModule
from ..model.system import Model
from .objective import elbo
from .window import Steps


@dataclass(frozen=True)
class Ascent:
    """θ ← argmax Q(θ), by Adam.

    Attributes:
        iterations: in a round.
        learning_rate: of the geometry.
        variance_rate: that of parameters whose name starts with "variance", over that of the others. The paper's.
    """

    iterations: int
    learning_rate: float
    variance_rate: float = 1e-4 / 5e-3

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
        named = {name: parameter for name, parameter in map.module.named_parameters() if parameter.requires_grad}
        if not named:
            return
        groups = [
            {
                "params": [parameter],
                "lr": self.learning_rate * (self.variance_rate if name.startswith("variance") else 1),
            }
            for name, parameter in named.items()
        ]
        optimiser = torch.optim.Adam(groups)
        for _ in range(self.iterations):
            optimiser.zero_grad()
            with torch.enable_grad():
                for steps, factor in tracks:
                    sources, variances = map.read()
                    if mirrors is not None:
                        sources = sources.replace(mirror=mirrors)
                    (-elbo(model, steps, sources, (variances * factor).expand(len(steps), -1, -1))).backward()
            if combine is not None:
                for parameter in named.values():
                    parameter.grad = torch.zeros_like(parameter) if parameter.grad is None else parameter.grad
                    combine(parameter.grad)
            optimiser.step()
        optimiser.zero_grad()
