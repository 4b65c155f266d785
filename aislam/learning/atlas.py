"""The map as the learner holds it, in a size that does not grow with the track."""

from dataclasses import dataclass
from functools import cached_property

import numpy as np
import torch
from torch import Tensor
from torch.nn.functional import pad

from ..model.batch import Batch, Value
from ..model.geometry import Sources
from ..model.polar import Polar
from .information import Quadratic

MOST_FEATURES = 1024  # of all stations, that are refined together. Their matrix is dense, and grows as the square.


@dataclass(frozen=True, eq=False)
class Slots(Batch):
    """[J, D] the bookkeeping of each feature."""

    used: Tensor  # bool
    born: Tensor  # the step
    retired_gain: Tensor  # nats: a fading sum over the steps that have left the window
    pole: Tensor  # [J, D, 3] where it was first heard, which its coordinates are about; NaN until then


@dataclass(frozen=True, eq=False)
class Places(Batch):
    """[N] where the mobile has been, oldest first, and each feature's evidence summed there."""

    position: Tensor  # [N, 3]
    power: Tensor  # [N, J, D]
    leverage: Tensor  # [N, J, D]

    @cached_property
    def evidence(self) -> Tensor:
        """[N, 2 J D] the power, and then the leverage."""
        return torch.stack([self.power, self.leverage], 1).flatten(1)


@dataclass(frozen=True, eq=False)
class Retired(Value):
    """The cost of the steps that have left the window, as a quadratic in the constants and then the features.

    In a map of up to MOST_FEATURES slots, each has its rows. In a larger one, only the features that need them do.
    """

    constants: Tensor  # [C] about which it is expanded
    coordinates: Tensor  # [J, D, m] likewise
    cost: Quadratic  # of C + m L variables
    weight: Tensor  # the steps' summed path weights
    held: Tensor  # [J, D] the L features that have rows

    @staticmethod
    def blank(constants: Tensor, coordinates: Tensor, weight: Tensor, features: Tensor) -> "Retired":
        """A cost of zero, with rows for the features where the mask [J, D] is true."""
        held = features if features.numel() > MOST_FEATURES else torch.ones_like(features)
        size = len(constants) + coordinates.shape[-1] * int(held.sum())
        cost = Quadratic(weight.new_zeros((size, size)), weight.new_zeros(size))
        return Retired(constants, coordinates, cost, weight, held)

    def rows(self, features: Tensor) -> Tensor:
        """The indices in `cost` of the constants, and of the held features where the mask [J, D] is true."""
        of_features = features.numpy()[self.held.numpy()].repeat(self.coordinates.shape[-1])
        return torch.from_numpy(np.append(np.ones(self.constants.shape, bool), of_features).nonzero()[0])

    def over(self, features: Tensor) -> "Retired":
        """With rows for the features where the mask [J, D] is true. Any that lose theirs are taken as exactly known."""
        is_as_asked = torch.equal(features, self.held) if features.numel() > MOST_FEATURES else self.held.all()
        if is_as_asked:
            return self
        new = Retired.blank(self.constants, self.coordinates, self.weight, features)
        kept = self.cost.part(self.rows(new.held))
        return new.replace(cost=new.cost.plus(new.rows(self.held), kept))

    def including(self, features: Tensor) -> "Retired":
        """With rows for these features [J, D] too."""
        return self.over(self.held | features)

    def about(self, constants: Tensor, coordinates: Tensor) -> "Retired":
        """The same cost, expanded about other values."""
        moves = Polar.minus(coordinates, self.coordinates).numpy()[self.held.numpy()]
        change = torch.cat([constants - self.constants, torch.from_numpy(moves.ravel())])
        return Retired(constants, coordinates, self.cost.moved(change), self.weight, self.held)


@dataclass(frozen=True, eq=False)
class Atlas(Value):
    """The features, and what the steps that have left the window knew of them."""

    sources: Sources  # [J, D]
    variances: Tensor  # [J, D] at 1 m, over the whole track, in `unit`
    unit: Tensor  # [J] the variance that the map calls 1; zero until the station is heard
    polar: Polar
    slots: Slots
    places: Places
    retired: Retired
    covariance: Tensor  # [3, 3] m² that the map's uncertainty adds to the mobile's position

    @staticmethod
    def blank(sources: Sources, variances: Tensor, polar: Polar, constants: int, used: bool) -> "Atlas":
        """An atlas of these features that no step has told anything."""
        zeros = variances.new_zeros
        stations, count = variances.shape
        slots = Slots(
            used=torch.full_like(variances, used, dtype=torch.bool),
            born=torch.zeros_like(variances, dtype=torch.long),
            retired_gain=torch.zeros_like(variances),
            pole=torch.full_like(sources.position, torch.nan),
        )
        places = Places(zeros((0, 3)), zeros((0, stations, count)), zeros((0, stations, count)))
        coordinates = zeros((stations, count, polar.size))
        retired = Retired.blank(zeros(constants), coordinates, zeros(()), torch.zeros_like(slots.used))
        return Atlas(sources, variances, zeros(stations), polar, slots, places, retired, zeros((3, 3)))

    @cached_property
    def overall_variances(self) -> Tensor:
        """[J, D] in the units of the snapshots. Idle features have zero."""
        return self.variances * self.unit[:, None] * self.slots.used

    @cached_property
    def coordinates(self) -> Tensor:
        """[J, D, m] of the features, or zero for one that has no pole."""
        return self.polar.coordinates(self.sources, self.slots.pole).nan_to_num(0)

    @cached_property
    def depth(self) -> int:
        """How many slots of each station it takes to cover all that are used."""
        _, slots = self.slots.used.numpy().nonzero()
        return 1 + int(slots.max(initial=-1))

    @cached_property
    def refinable(self) -> Tensor:
        """[J, D] the used features, or MOST_FEATURES of them: first those with retired rows, then the lowest slots."""
        used = self.slots.used.numpy()
        if used.sum() <= MOST_FEATURES:
            return self.slots.used
        count = used.shape[1]
        rank = np.where(used, np.arange(count) + count * ~self.retired.held.numpy(), np.inf)
        chosen = np.zeros_like(used)
        chosen.flat[rank.argsort(None, kind="stable")[:MOST_FEATURES]] = True
        return torch.from_numpy(chosen)

    def with_poles(self, position: Tensor) -> "Atlas":
        """This position [3] becomes the pole of every feature that has none."""
        if not self.slots.pole.isnan().any():
            return self
        return self.replace(slots=self.slots.replace(pole=self.slots.pole.where(~self.slots.pole.isnan(), position)))

    def with_geometry(self, sources: Sources, variances: Tensor) -> "Atlas":
        """With what a map module gives. The mirrors stay, since the built-in modules do not hold them."""
        return self.replace(sources=sources.replace(mirror=self.sources.mirror), variances=variances)

    def without(self, features: Tensor) -> "Atlas":
        """Forgets the features where the mask [J, D] is true. What they told of the others stays."""
        if not features.any():
            return self
        kept = ~features
        rows = self.retired.rows(features)[len(self.retired.constants) :]
        cost = self.retired.cost
        if cost.hessian.diagonal()[rows].any():
            cost = cost.minimised_over(rows)
        return self.replace(
            slots=self.slots.replace(used=self.slots.used & kept, retired_gain=self.slots.retired_gain * kept),
            places=self.places.replace(power=self.places.power * kept, leverage=self.places.leverage * kept),
            retired=self.retired.replace(cost=cost).over(self.retired.held & self.slots.used & kept),
        )


@dataclass(frozen=True)
class LocalVariance:
    """Lets a feature's variance follow the mobile's position, since reflections come and go along a track.

    Attributes:
        radius: pulse widths over which the variance is averaged.
        overall_weight: the degrees of freedom that the variance over the whole track counts for, at any place.
        faint: the SNR below which a path's few steps within `radius` cannot tell its variance.
        region: how many times further the average of such a path reaches.
        region_weight: the degrees of freedom that this wider average counts for.
        most_places: that are remembered. Past it, the oldest go.
    """

    radius: float = 0.5
    overall_weight: float = 1e-4
    faint: float = 3.0
    region: float = 5.0
    region_weight: float = 4.0
    most_places: int = 512

    def __call__(
        self, at: np.ndarray, places: Places, overall: np.ndarray, width: float, unit_snr: np.ndarray | None = None
    ) -> np.ndarray:
        """[n, J, D] at positions [n, 3]: Σ w power / Σ w leverage, with Gaussian weights w of each place's distance.

        This is MacKay's update for a variance, made local. Far from every place it tends to `overall` [J, D]. The
        same average over a wider region is its prior, with the weight region_weight / (1 + (s / faint)⁴) for the SNR s
        that it gives. A variance of one has the SNR `unit_snr` [n, J, D]; without that there is no such prior.
        """
        squares = sum((own[:, None] - others) ** 2 for own, others in zip(at.T, places.position.numpy().T, strict=True))
        radii = np.array([1, self.region])[:, None, None] * self.radius * width  # near, and over the region
        weights = np.exp(np.maximum(squares / (-2 * radii**2), -50))
        sums = (torch.from_numpy(weights) @ places.evidence).numpy().reshape(2, len(at), 2, *overall.shape)
        power, regional_power = sums[:, :, 0] + self.overall_weight * overall
        leverage, regional_leverage = sums[:, :, 1] + self.overall_weight
        if unit_snr is None or not self.region_weight:
            return power / leverage
        regional = regional_power / regional_leverage
        weight = self.region_weight / (1 + np.square(np.square(regional * unit_snr / self.faint)))
        return (power + weight * regional) / (leverage + weight)

    def visit(self, places: Places, visits: Places, width: float) -> Places:
        """The places, with each visit added to the nearest one if that is within half the radius, or else as new."""
        positions = np.concatenate([places.position.numpy(), visits.position.numpy()])
        known = count = len(places.position)
        targets = []
        for position in visits.position.numpy():
            squares = np.square(positions[:count] - position).sum(1)
            if count and squares.min() <= (self.radius * width / 2) ** 2:
                targets.append(squares.argmin())
            else:
                positions[count] = position
                targets.append(count)
                count += 1

        def summed(earlier: Tensor, visiting: Tensor) -> Tensor:
            index = torch.from_numpy(np.array(targets, np.int64))
            return pad(earlier, (0, 0, 0, 0, 0, count - known)).index_add_(0, index, visiting)

        power = summed(places.power, visits.power)
        leverage = summed(places.leverage, visits.leverage)
        return Places(torch.from_numpy(positions[:count]), power, leverage)[-self.most_places :]
