"""The paper's M-step: Adam on the map's parameters, with the track fixed."""

from collections.abc import Callable, Sequence

import torch
from torch import Tensor, nn

from ..geometry import pack
from .objective import Objective, shapes_of
from .window import Window

VARIANCE_RATE = 1e-4 / 5e-3  # the paper's rate for the variance network, over that for the geometry


def ascend(
    model: nn.Module,
    problems: Sequence[tuple[Objective, Window, Tensor]],
    objective: Objective,
    combine: Callable[[Tensor], object] | None = None,
) -> None:
    """Takes `settings.iterations` steps on the summed ELBO of the problems.

    In each, the window's variances are the map's times a factor that broadcasts to [W, J, D]. Parameters whose name
    starts with "variance" take the lower rate. `combine` adds the gradients of other processes, in place.
    """
    settings = objective.settings
    named = {name: parameter for name, parameter in model.named_parameters() if parameter.requires_grad}
    if not named:
        return
    rates = [settings.learning_rate * (VARIANCE_RATE if name.startswith("variance") else 1) for name in named]
    optimiser = torch.optim.Adam([{"params": [p], "lr": rate} for p, rate in zip(named.values(), rates, strict=True)])
    for _ in range(settings.iterations):
        optimiser.zero_grad()
        with torch.enable_grad():
            for own, window, factor in problems:
                table = pack(model(objective.stations)).double()
                variances = (table[..., 4] * factor).expand_as(window.variances)
                (-own(window._replace(variances=variances), shapes_of(table))).backward()
        for parameter in named.values() if combine else ():
            parameter.grad = torch.zeros_like(parameter) if parameter.grad is None else parameter.grad
            combine(parameter.grad)  # type: ignore[misc]
        optimiser.step()
    optimiser.zero_grad()
