"""A user's own motion model and factors, wrapped so that a mistake in one gets an error that names it."""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any

import torch
from torch import Tensor

from .batch import each
from .snapshot import Aiding
from .state import Extra, State


@dataclass(frozen=True)
class Checked:
    """Passes calls on to a `Process` or a `Factor`, and checks what comes back. It gets copies, to spoil at will."""

    part: Any

    @staticmethod
    def of(part: Any, role: str, *methods: str) -> "Checked":
        """The part, if it has these methods."""
        for method in methods:
            if not callable(getattr(part, method, None)):
                raise TypeError(f"{role} must have a method {method}, which {type(part).__name__} lacks")
        return Checked(part)

    def sample(self, state: State, aiding: Aiding, generator: torch.Generator) -> State:
        """As in `Process`."""
        device = state.position.device
        drawn = self.part.sample(*each(lambda own: own.to(device, copy=True), (state, aiding)), generator)
        name = f"{type(self.part).__name__}.sample"
        if not isinstance(drawn, State) or drawn.extra.keys() != state.extra.keys():
            raise TypeError(f"{name} must return a State with every extra that it was given; use state.replace(...)")

        def checked(new: Tensor, old: Tensor) -> Tensor:
            if new.shape != old.shape:
                raise ValueError(f"{name} changed a field's shape from {list(old.shape)} to {list(new.shape)}")
            return new.double()

        drawn = each(checked, drawn, state)
        if not torch.cat([drawn.position, drawn.angles, drawn.velocity, *drawn.extra.values()], 1).isfinite().all():
            raise ValueError(f"{name} gave NaN or infinity; an input that was not measured is NaN")
        return drawn

    def residual(self, *arguments: Any) -> Tensor:
        """As in `Process` and `Factor`."""
        residual = self.part.residual(*(each(torch.clone, argument) for argument in arguments))
        leading = arguments[0].position.shape[:-1]
        if not isinstance(residual, Tensor) or residual.shape[:-1] != leading or residual.dim() == 0:
            found = list(residual.shape) if isinstance(residual, Tensor) else type(residual).__name__
            raise ValueError(
                f"{type(self.part).__name__}.residual must return a tensor [..., m] with the state's leading axes"
                f" {list(leading)}, not {found}"
            )
        return residual.double()


def declared_extras(parts: Sequence[Any]) -> list[Extra]:
    """The extra state that the parts ask for."""
    found: dict[str, Extra] = {}
    for part in parts:
        for extra in getattr(part, "extras", ()):
            if not isinstance(extra, Extra):
                raise TypeError(f"{type(part).__name__}.extras must hold aislam.model.Extra, not {extra!r}")
            if found.setdefault(extra.name, extra) != extra:
                raise ValueError(f"two parts declare the extra state {extra.name!r} differently")
    return list(found.values())


def declared_inputs(parts: Sequence[Any]) -> dict[str, int]:
    """The size of each measurement that the parts read."""
    found: dict[str, int] = {}
    for part in parts:
        for name, size in dict(getattr(part, "inputs", {})).items():
            if found.setdefault(name, size) != size:
                raise ValueError(f"two parts declare the input {name!r} with different sizes")
    return found
