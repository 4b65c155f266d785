"""Tells a LOS from a reflection by its strength."""

from dataclasses import dataclass

from torch import Tensor

from ..model.snapshot import Snapshot
from ..model.system import Model


@dataclass(frozen=True)
class Sighting:
    """Takes a first path for the LOS if it is about as strong as that usually is.

    A track that has strayed would otherwise call a returning LOS blocked, and map it as a reflection.

    Attributes:
        strong: the share of the usual strength that it takes.
        late: pulse widths after the expected LOS, past which even a strong path is a reflection.
    """

    strong: float = 0.4
    late: float = 2.5

    def __call__(
        self, model: Model, snapshot: Snapshot, z: Tensor, position: Tensor, usual: Tensor
    ) -> tuple[Snapshot, Tensor]:
        """The snapshot with `first_is_los`, and each first path's strength [J], or zero where there is none.

        The strength is the variance at 1 m that it would have as a LOS to the expected position [3].

        Args:
            z: [J, F, M] the samples before any whitening, which hides strengths.
            usual: [J] the strength while the LOS is visible, or zero until it has been.
        """
        first_path = snapshot.aiding.first_path
        lengths = model.los_lengths(position)
        cells = model.grid.nearest(first_path.nan_to_num(0))
        power = z.shape[-1] * model.grid.profile(z, model.radio.spectrum).gather(1, cells[:, None])[:, 0]
        strength = (power / model.gain(lengths)).where(~first_path.isnan(), 0)

        timely = model.grid.gaps(first_path, lengths) < self.late * model.width
        is_los = timely & (usual > 0) & (strength > self.strong * usual)
        return snapshot.replace(aiding=snapshot.aiding.replace(first_is_los=is_los)), strength
