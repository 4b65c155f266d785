"""What every backend receives and fills in.

A path's response is the Kronecker product of one factor for each axis of a snapshot, so the Gram matrix is the
elementwise product of one small matrix for each axis. A backend sees B items. Each has P models of R paths, and S
snapshots, and every model meets every snapshot of its item.
"""

from collections.abc import Iterable, Sequence
from typing import Any, NamedTuple

from torch import Tensor

from ..axes import Axis

# How path 0 is treated. The first two give two hypotheses, LOS blocked and visible. The last gives one value.
PROJECTED = "projected"
UNPROJECTED = "unprojected"
NO_LOS = "none"

FIRST_OF_AXES = 3  # where the axes' tensors start in `Inputs.tensors`


class Inputs(NamedTuple):
    """The tensors of one call, or their gradients, which are None where they are not wanted.

    Above `batching.py` the leading axes are the caller's, and broadcast. A backend gets contiguous tensors whose
    memory is in the order noted here, whatever their shape says. They are in the precision of z, but for the axes'
    positions and gains, which are in float32 or float64. Gains may be real. The gradients of those two are always
    float64 and complex128.

    There are two kinds of call. In a *band* call the first axis is the frequency, a plane wave with d = 1, and one to
    three axes of either kind follow. A *low-rank* call has one given axis, and no LOS.
    """

    z: Tensor  # [B, S, N₀, N₁, ...]
    variances: Tensor  # [B, P, R]
    noise: Tensor  # [B, P]
    axes: tuple[Axis, ...]  # paths [B, P, R, d] or [B, P, R, N]; positions [N, d] or [B, N, d]; gains [N]

    def tensors(self) -> list[Tensor]:
        """All of them in a row, as operators and autograd need them."""
        row = [self.z, self.variances, self.noise]
        for axis in self.axes:
            row += (axis.paths, axis.positions, axis.gains) if axis.scale else (axis.paths,)  # type: ignore[arg-type]
        return row

    def scales(self) -> tuple[float, ...]:
        return tuple([axis.scale for axis in self.axes])

    @staticmethod
    def from_row(tensors: Iterable[Any], scales: Sequence[float]) -> "Inputs":
        """Undoes `tensors`. It names the entries of any list in that order."""
        row = iter(tensors)
        z = next(row)
        variances = next(row)
        noise = next(row)
        axes = [Axis(next(row), next(row), next(row), scale) if scale else Axis(next(row)) for scale in scales]
        return Inputs(z, variances, noise, tuple(axes))


class AxisSizes(NamedTuple):
    length: int  # N
    dims: int  # d, or 0 where the responses are given
    per_item: bool  # whether each item has positions of its own


class Sizes(NamedTuple):
    """The sizes of one launch. B, P, S, R and every N are at least 1."""

    batch: int
    particles: int
    snapshots: int
    paths: int
    axes: tuple[AxisSizes, ...]
    los: str
    sharing: int = 1  # consecutive models with the same paths, which are then [B P / sharing, R, ...]; only on `cpu`


class Geometry(NamedTuple):
    """What a backend makes the paths from, as `model.geometry.trace` does, so that they never reach memory.

    It goes with a band call that has a LOS, S = 1 and plane waves alone: the mobile's array, and a station's if there
    are mirrors. The variances and every axis's paths are then None. With o = source - place and d = √(|o|² + 10⁻¹²),

        length = d + excess length,    delay = (length + lateness) / c,    arrival = R(angles)ᵀ o / d,
        variance = (los_variance or the source's) / max(length², near_field²),    departure = mirror (-o / d).

    An array with d = 2 sees the first two parts of a direction. As in `Inputs`, the tensors here and their gradients
    are contiguous, in the precision of z, and in the order noted whatever their shape says.
    """

    places: Tensor  # [N, P, 3] metres
    angles: Tensor  # [N, P, 3] yaw, pitch and roll
    sources: Tensor  # [B, R, 5] as (x, y, z, excess length, variance); the first is the station, whose variance is idle
    los_variances: Tensor  # [B, P]
    lateness: Tensor | None  # [B, P] metres
    mirrors: Tensor | None  # [B, R, 3] as (turn, parity, flip)
    stations: int  # B / N: item b is heard at the poses b // stations
    near_field: float  # metres


class GeometryGradients(NamedTuple):
    """Those of a `Geometry`, for each item on its own. The last two start at zero, and the others start unset."""

    places: Tensor  # [B, P, 3]
    angles: Tensor  # [B, P, 3]
    los_variances: Tensor  # [B, P]
    lateness: Tensor  # [B, P], even if there is none
    sources: Tensor | None  # [B, R, 5] summed over the particles, or None if it is not wanted
    mirrors: Tensor | None  # [B, R, 3] likewise. It is wanted with `sources`, if there are mirrors


class Outputs(NamedTuple):
    """What a backend is to write: the value, the amplitudes, or the gradients under `d_value`. All are contiguous.

    H is 2, or 1 with no LOS. An illegal model, or a snapshot that is not finite, gives NaN in the first two. It adds
    zero to every gradient, whatever `d_value` holds for it.
    """

    value: Tensor | None = None  # [B, P, S, H]; `cpu` alone can give it beside the gradients
    amplitudes: Tensor | None = None  # [B, P, S, 2, R] complex; only in a band call with a LOS
    d_value: Tensor | None = None  # [B, P, S, H]
    # Those of the variances and the noise are always wanted. So are those of the plane waves' paths, unless on `cpu`
    # nothing of any axis is. None is wanted for the frequencies. Those of z, positions, gains and shared paths start at
    # zero, and the others start unset.
    gradients: Inputs | None = None
    saved: Tensor | None = None  # what the value may leave for the gradients; see `batching.room_to_save`
    # With a `Geometry` this stands for the gradients of the variances and the paths, which are then None.
    d_geometry: GeometryGradients | None = None
