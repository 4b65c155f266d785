"""What the learner keeps beside the map, in a size that does not grow with the track."""

import torch
from torch import Tensor, nn

from .information import marginal

PLACES = 512
RADIUS = 0.3  # metres over which a feature's variance is averaged


class Memory(nn.Module):
    """Which features are in use, how well steps that left the window know them, and where they were heard."""

    used: Tensor  # [J, D] bool
    born: Tensor  # [J, D] step
    merit: Tensor  # [J, D] fading sum of the gain in retired steps
    anchors: Tensor  # [J, D, 4] shapes about which the retired steps' cost is expanded
    slope: Tensor  # [4 J D] its gradient there
    information: Tensor  # [4 J D, 4 J D] its Hessian
    places: Tensor  # [N, 2] where the mobile has been; infinite if vacant
    heard: Tensor  # [N, J, D, 2] power and degrees of freedom summed there
    cursor: Tensor  # the place to overwrite next
    unit: Tensor  # [J] the variance that the map calls 1; zero until the station is heard
    covariance: Tensor  # [2, 2] that the map's uncertainty adds to the position

    def __init__(self, stations: Tensor, count: int) -> None:
        super().__init__()
        shape, zeros = (len(stations), count), stations.new_zeros
        buffers = {
            "used": zeros(shape).bool(),
            "born": zeros(shape).long(),
            "merit": zeros(shape),
            "anchors": zeros((*shape, 4)),
            "slope": zeros(4 * len(stations) * count),
            "information": zeros((4 * len(stations) * count,) * 2),
            "places": stations.new_full((PLACES, 2), torch.inf),
            "heard": zeros((PLACES, *shape, 2)),
            "cursor": zeros(()).long(),
            "unit": zeros(len(stations)),
            "covariance": zeros((2, 2)),
        }
        for name, value in buffers.items():
            self.register_buffer(name, value)

    def index(self, chosen: Tensor | None = None) -> Tensor:
        """The rows of `information` that belong to the chosen features, or to the used ones."""
        return (self.used if chosen is None else chosen).flatten().repeat_interleave(4).nonzero()[:, 0]

    def release(self, chosen: Tensor) -> None:
        """Forgets the chosen features [J, D]."""
        index = self.index(chosen)
        if self.information.diagonal()[index].any():
            self.information, self.slope = marginal(self.information, self.slope, index)
        self.used &= ~chosen
        self.merit[chosen], self.heard[:, chosen] = 0, 0

    def slope_at(self, shapes: Tensor) -> Tensor:
        """[4 J D] gradient of the retired steps' cost."""
        return self.slope + self.information @ (shapes - self.anchors).flatten()

    def absorb(self, shapes: Tensor, information: Tensor, slope: Tensor) -> None:
        """Adds a cost of the used features, given by its Hessian and gradient at `shapes`."""
        index = self.index()
        self.slope, self.anchors = self.slope_at(shapes).index_add(0, index, slope), shapes.clone()
        self.information[index[:, None], index] += information

    def visit(self, positions: Tensor, heard: Tensor) -> None:
        """Adds what was heard [n, J, D, 2] at positions [n, 2] to the nearest place, or to a new one."""
        for position, sums in zip(positions, heard, strict=True):
            distance, place = (self.places - position).norm(dim=1).min(0)
            if distance > RADIUS / 2:
                place, self.cursor = self.cursor, (self.cursor + 1) % PLACES
                self.places[place], self.heard[place] = position, 0
            self.heard[place] += sums


def local_variances(at: Tensor, places: Tensor, heard: Tensor, overall: Tensor) -> Tensor:
    """[n, J, D] at positions [n, 2]: Σ w power / Σ w freedom, with Gaussian weights w of the distance to each place.

    This is MacKay's update for a variance, made local. Far from every place it tends to `overall` [J, D].
    """
    weights = ((at[:, None] - places).square().sum(-1) / (-2 * RADIUS**2)).clamp(min=-50).exp()
    power, freedom = (weights @ heard.flatten(1)).view(len(at), *heard.shape[1:]).unbind(-1)
    return (power + 1e-4 * overall) / (freedom + 1e-4)
