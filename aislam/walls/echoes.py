"""The map's features as evidence of walls."""

from dataclasses import dataclass

import numpy as np
import torch
from torch import Tensor

from ..learning.atlas import Atlas, LocalVariance
from ..model.system import Model
from .lines import Rows


@dataclass(frozen=True, eq=False)
class Echoes(Rows):
    """[E] features that may be images of their stations, seen from above.

    Attributes:
        station, image: [E, 2] metres.
        covariance: [E, 2, 2] m² of the image.
        gain: [E] nats that the feature has earned.
        strength: [E] its variance over that of its station's LOS.
        places: [E, M, 2] metres, an even sample of where it was heard. They repeat if there were fewer.
        doubt: [E] m², the variance that the track shares with all of its map.
    """

    station: np.ndarray
    image: np.ndarray
    covariance: np.ndarray
    gain: np.ndarray
    strength: np.ndarray
    places: np.ndarray
    doubt: np.ndarray


@dataclass(frozen=True)
class Listener:
    """Picks the features that may be images, and says how well each is known and where it was heard.

    Attributes:
        least_gain: nats that a feature must have earned.
        most_excess: building cells of excess length. A feature that has more is a scatterer.
        least_offset: building cells that it must lie beside its station. If it is nearer, or more above or below than
            beside it, it is the floor's image or the ceiling's.
        optimism: by which the Fisher information understates a deviation, since it takes all paths as resolved.
        least_deviation: building cells that are added to an image's. Its echoes off floor and ceiling pull at it.
        height: building cells, the deviation of a feature's height before the data.
        audible: the share of its usual variance from which a feature counts as heard at a place.
        samples: M, how many of those places are kept.
    """

    least_gain: float = 40.0
    most_excess: float = 0.5
    least_offset: float = 0.5
    optimism: float = 2.0
    least_deviation: float = 0.12
    height: float = 1.6
    audible: float = 0.4
    samples: int = 32

    def __call__(self, model: Model, atlas: Atlas, los: Tensor) -> Echoes:
        """The echoes of an atlas that holds all steps, given the variances [J] of the LOS at 1 m."""
        places = atlas.places
        nothing = np.zeros(atlas.variances.shape)
        local = torch.from_numpy(LocalVariance()(places.position.numpy(), places, nothing, model.width))
        usual = (local * places.power).sum(0) / places.power.sum(0).clamp(min=1e-30)  # where the feature is heard
        is_heard = (local > self.audible * usual) & (places.leverage > 0)
        is_image = atlas.sources.excess_length < self.most_excess * model.building_cell
        offset = atlas.sources.position - model.stations[:, None]
        least_offset = offset[..., 2].abs().clamp(min=self.least_offset * model.building_cell)
        is_image &= offset[..., :2].norm(dim=-1) > least_offset
        chosen = atlas.refinable & is_image & (atlas.slots.retired_gain > self.least_gain) & is_heard.any(0)
        stations = chosen.nonzero()[:, 0]

        # The m-th sample is the first place by which the share m / (M - 1) of the heard ones has passed.
        counts = is_heard[:, chosen].T.cumsum(1).contiguous()
        shares = torch.linspace(0, 1, self.samples, device=counts.device)
        ranks = 1 + (shares * (is_heard.sum(0)[chosen][:, None] - 1)).round().long()
        sampled = torch.searchsorted(counts, ranks)
        fields = (
            model.stations[stations, :2],
            atlas.sources.position[chosen][:, :2],
            self._covariances(model, atlas, chosen),
            atlas.slots.retired_gain[chosen],
            usual[chosen] / los[stations],
            places.position[sampled, :2],
            atlas.covariance[:2, :2].trace().expand(len(stations)) / 2,
        )
        return Echoes(*(field.cpu().numpy() for field in fields))

    def _covariances(self, model: Model, atlas: Atlas, chosen: Tensor) -> Tensor:
        """[E, 2, 2] optimism² J (H + H₀)⁻¹ Jᵀ + least_deviation² I of the features where the mask [J, D] is true.

        H is a feature's own block of the atlas's information, and J turns its polar coordinates into x and y. H₀ holds
        the excess length at zero, and leaves the azimuths free by a radian.
        """
        cell = model.building_cell
        polar = atlas.polar
        retired = atlas.retired.including(chosen)
        rows = retired.rows(chosen)[len(retired.constants) :].view(-1, polar.size)
        information = retired.cost.hessian[rows[:, :, None], rows[:, None]]
        coordinates = atlas.coordinates[chosen]
        length = coordinates[:, 0].clamp(min=cell)
        elevation = self.height * cell / length
        one = torch.ones_like(length)
        deviations = [length, one, elevation if polar.signed else elevation.square(), 1e-2 * cell * one, one]
        prior = torch.stack(deviations[: polar.size], 1).pow(-2).diag_embed()
        slopes = polar.jacobian(coordinates, atlas.sources[chosen].mirror)[:, :2]
        covariance = slopes @ torch.linalg.solve_ex(information + prior, slopes.mT).result
        return self.optimism**2 * covariance + (self.least_deviation * cell) ** 2 * torch.diag(covariance.new_ones(2))
