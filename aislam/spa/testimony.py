"""What the referee remembers of each station."""

import math
from dataclasses import dataclass

import torch
from torch import Tensor

from ..model.batch import Value
from ..model.devices import HOST


@dataclass(frozen=True, eq=False)
class Witness(Value):
    """What a station's first path has said of the track so far.

    Attributes:
        usual: the LOS's variance at 1 m, as a running mean over the steps that agreed. It is zero until one has.
        strength: that of the first path, over the last few steps.
        lag: metres by which the last first path came after the track's LOS. It is NaN until there has been one.
        shadowed: the first path has leapt to a later one, as it does when the LOS is blocked.
        followed: it is the one that last agreed, or the first of the run.
        objections: their count, less that of the agreements since.
    """

    usual: float = 0.0
    strength: float = 0.0
    lag: float = math.nan
    shadowed: bool = False
    followed: bool = True
    objections: float = 0.0


@dataclass(frozen=True, eq=False)
class Testimony:
    """One witness for each of J stations."""

    witnesses: tuple[Witness, ...]

    @staticmethod
    def blank(usual: Tensor) -> "Testimony":
        """Of stations with these usual LOS variances [J], none of which has been heard."""
        return Testimony(tuple(map(Witness, usual.tolist())))

    def restarted(self) -> "Testimony":
        """For a track that begins anew. Strengths and objections stand."""
        return Testimony(tuple(Witness(own.usual, objections=own.objections) for own in self.witnesses))

    @property
    def usual(self) -> Tensor:
        """[J] as in `Witness`."""
        return torch.tensor([own.usual for own in self.witnesses], dtype=torch.float64, device=HOST)

    @property
    def references(self) -> list[float]:
        """The strength to expect of each LOS. A station that never agreed is held to the others' mean."""
        known = [own.usual for own in self.witnesses if own.usual > 0]
        mean = sum(known) / max(1, len(known))
        return [own.usual if own.usual > 0 else mean for own in self.witnesses]

    @property
    def most_objections(self) -> float:
        """Of any station."""
        return max(own.objections for own in self.witnesses)
