"""A path that bounces once ties the mobile to its station, whatever it bounced off."""

from dataclasses import dataclass

import torch
from torch import Tensor

from .snapshot import Aiding, Rays
from .state import State


@dataclass(frozen=True, eq=False)
class SingleBounces:
    """A factor that gives a free clock its range back, with no map. It takes an array at either end.

    Seen from above, a ray leaves its station s along u, turns once after d₁ and travels d₂ more. The mobile p hears it
    from the direction v. With t half-way between u and v, n square to t, and α the angle from t to u,

        p - s = d₁ u - d₂ v = (d₁ - d₂) cos α · t + ℓ sin α · n,    ℓ = d₁ + d₂.

    So the mobile lies on a stretch of line: n·(p - s) = ℓ sin α, and |t·(p - s)| ≤ ℓ |cos α|. That holds for a wall,
    for a scatterer, and for the LOS, whose stretch is a point. A station's lengths share an unknown offset, and each
    pose takes the one that suits it best. A ray that misses by e standard deviations has the likelihood

        stray + (1 - stray) exp(-e² / 2).

    Attributes:
        stations: [J, 3] metres.
        stray: the likelihood of a ray that has bounced more often, over that of one which fits.
        lasting: seconds for which a ray's error stays. Steps that are closer count in proportion.
        proposers: how many of the strongest rays each propose an offset.
        free_offset: metres by which least squares is expected to move the best of those.
    """

    stations: Tensor
    stray: float = 0.05
    lasting: float = 0.5
    proposers: int = 4
    free_offset: float = 1.0

    def residual(self, state: State, aiding: Aiding) -> Tensor:
        """[..., J K] whitened, for each station's K rays."""
        rays = aiding.rays
        assert rays is not None
        lines = _Lines.of(rays, state.position[..., None, :2] - self.stations[:, :2], state.angles[..., 0])
        offset = self._best_offset(lines)
        cost = -self._log_likelihood(lines.squares(offset)).movedim(0, -1).flatten(-2)
        weight = (aiding.interval / self.lasting).nan_to_num(1).clamp(max=1)
        return (2 * weight * cost).clamp(min=0).sqrt()

    def _best_offset(self, lines: "_Lines") -> Tensor:
        """[..., J] metres. Each reading of a strong ray proposes one, and least squares refines the best."""
        fitting = (lines.across[:, : self.proposers] / lines.sin[:, : self.proposers]).nan_to_num(0, 0, 0)
        proposals = fitting.transpose(0, 1).flatten(0, 1)  # [proposers H, ..., J]
        scores = torch.stack([self._log_likelihood(lines.squares(proposal)).sum(0) for proposal in proposals], -1)
        offset = proposals.gather(0, scores.argmax(-1)[None])[0]
        weights = (lines.squares(offset) / -2).exp() * lines.precision
        pull = (weights * lines.sin * (lines.across - offset * lines.sin)).sum((0, 1))
        information = (weights * lines.sin.square()).sum((0, 1))
        return offset + pull / (information + self.free_offset**-2)

    def _log_likelihood(self, squares: Tensor) -> Tensor:
        """[K, ...] of rays whose readings miss by these squares [H, K, ...]."""
        return (self.stray + (1 - self.stray) * (squares.amin(0) / -2).exp()).log()


@dataclass(frozen=True)
class _Lines:
    """[H, K, ..., J] a pose against the stretches of K rays, each in the H readings that the arrays' aliases allow.

    The poses come last, so that every product runs along them.

    Attributes:
        across: n·(p - s) - ℓ sin α, in metres.
        beyond: |t·(p - s)| - ℓ |cos α|.
        sin, cos: sin α and |cos α|.
        precision: 1/m², or zero where there is no ray.
    """

    across: Tensor
    beyond: Tensor
    sin: Tensor
    cos: Tensor
    precision: Tensor

    @staticmethod
    def of(rays: Rays, from_station: Tensor, yaw: Tensor) -> "_Lines":
        """For p - s [..., J, 2] and yaws [...]."""

        def readings_first(values: Tensor) -> Tensor:
            padded = values[(None,) * (from_station.dim() + 1 - values.dim())]
            return padded.movedim((-1, -2), (0, 1)).contiguous()

        arrival = readings_first(rays.arrival) + yaw[..., None]
        departure = readings_first(rays.departure)
        length = readings_first(rays.length[..., None])
        middle = (departure + arrival) / 2
        half = (departure - arrival) / 2
        x, y = from_station.unbind(-1)
        along_x = middle.cos()  # t
        along_y = middle.sin()
        sin = half.sin()
        cos = half.cos().abs()
        across = y * along_x - x * along_y - length * sin
        beyond = (x * along_x + y * along_y).abs() - length * cos
        return _Lines(across, beyond, sin, cos, readings_first(rays.precision[..., None]))

    def squares(self, offset: Tensor) -> Tensor:
        """e², if every length is greater by this offset [..., J] in metres."""
        across = torch.addcmul(self.across, offset, self.sin, value=-1)
        beyond = torch.addcmul(self.beyond, offset, self.cos, value=-1).clamp_(min=0)
        return across.square_().addcmul_(beyond, beyond).mul_(self.precision)
