"""What every backend receives and returns."""

from typing import NamedTuple

from torch import Tensor


class Inputs(NamedTuple):
    """Checked arguments with one batch axis. The radio's are in double precision, the others in that of z."""

    z: Tensor  # [B, F, A]
    delays: Tensor  # [B, P, R]
    directions: Tensor  # [B, P, R, d]
    variances: Tensor  # [B, P, R]
    noise: Tensor  # [B, P]
    spectrum: Tensor  # [F]
    gains: Tensor  # [A]
    positions: Tensor  # [A, d] in wavelengths
    frequencies: Tensor  # [F]

    def sizes(self) -> dict[str, int]:
        """The sizes, under the names that the kernels use."""
        names = ("batch", "particles", "paths", "dims", "bins", "antennas")
        return dict(zip(names, (*self.directions.shape, *self.z.shape[1:]), strict=True))


class Partials(NamedTuple):
    """What a backward kernel computes. `partials.py` defines the last three, which are None unless wanted."""

    d_delays: Tensor
    d_directions: Tensor
    d_variances: Tensor
    d_noise: Tensor
    d_matched: Tensor | None  # [B, F, A, 2]
    d_power: Tensor | None  # [F]
    d_array: Tensor | None  # [A, 1 + d]
