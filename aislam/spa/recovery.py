"""Whether the track is lost, and where it should restart."""

from dataclasses import dataclass

import torch
from torch import Tensor

from ..model.batch import Value
from ..model.clock import lateness
from ..model.geometry import distance
from ..model.snapshot import Snapshot
from ..model.space import Moments
from ..model.system import Model, Multipath
from ..spectra import wrapped
from .acquisition import Acquisition
from .belief import Belief
from .weighing import unexplained


@dataclass(frozen=True, eq=False)
class Health(Value):
    """How the track fares."""

    usual_los: Tensor  # [J] running mean of each LOS variance while it is visible; zero until then
    sighted: int = -1  # the last step with a LOS and a sound track
    adrift: int = 0  # audits failed in a row
    lost: bool = False
    usual_first: Tensor | None = None  # [J] the same mean of what `Sighting` measures, if that is taken


@dataclass(frozen=True)
class Monitor:
    """Sets the `lost` flag.

    Attributes:
        widest: the position's spread, in pulse widths, past which it is of no use.
        failed_audits: in a row that make a track lost.
        sure: the visibility from which a LOS counts as seen.
        memory: seconds over which a LOS variance is averaged.
    """

    widest: float = 2.0
    failed_audits: int = 2
    sure: float = 0.9
    memory: float = 2.0

    def uncertain(self, model: Model, covariance: Tensor) -> bool:
        """Whether a position with this covariance [3, 3] is too uncertain to use."""
        return not covariance.trace() < (self.widest * model.width) ** 2

    def assess(
        self,
        health: Health,
        model: Model,
        belief: Belief,
        snapshot: Snapshot,
        covariance: Tensor,
        strength: Tensor | None = None,
    ) -> Health:
        """The health after a step, whose position has this covariance [3, 3]. `strength` [J] is from `Sighting`."""
        lost = self.uncertain(model, covariance) or health.adrift >= self.failed_audits
        visible = belief.visibility > self.sure
        sighted = int(snapshot.step) if visible.any() and not lost else health.sighted

        weight = 1 - (-snapshot.aiding.interval.nan_to_num(0) / self.memory).exp()

        def averaged(usual: Tensor, latest: Tensor) -> Tensor:
            blended = torch.where(usual > 0, usual.lerp(latest, weight), latest)
            return torch.where(snapshot.heard & visible, blended, usual)

        usual_los = averaged(health.usual_los, belief.los.double().mean(1))
        usual_first = health.usual_first
        if usual_first is not None and strength is not None:
            usual_first = averaged(usual_first, strength)
        return Health(usual_los, sighted, health.adrift, lost, usual_first)


@dataclass(frozen=True)
class Verdict:
    """How a track fares against a snapshot."""

    adrift: bool  # most of the signal is unexplained
    rival: Tensor | None = None  # [3] a position from which the unexplained part is the LOS


@dataclass(frozen=True)
class Audit:
    """Looks at what the track and the map leave of a snapshot.

    An unexplained path counts as a LOS if it outweighs the track's LOS paths, is about as strong as the station's LOS
    usually is, and comes no later than what is explained. It must not come much later than the track expects either:
    that is what a reflection does when the LOS is blocked. A free clock can make any path come on time, so there the
    place must be near, unless the track is lost.

    Attributes:
        period: seconds between audits, at the most.
        minor: a power below this share of another's counts for nothing beside it.
        strong: the share of a station's usual LOS power that a returning LOS must reach.
        same, earlier: pulse widths within which two paths are one, and from which one precedes the other.
        late: pulse widths that a LOS may come after the expected one, beside three times the track's spread.
        spread: of the position that the track restarts from, in pulse widths.
    """

    period: float = 0.5
    minor: float = 0.2
    strong: float = 0.6
    same: float = 0.3
    earlier: float = 0.5
    late: float = 2.5
    spread: float = 1.0
    acquisition: Acquisition = Acquisition()

    def __call__(
        self, model: Model, belief: Belief, moments: Moments, snapshot: Snapshot, multipath: Multipath, health: Health
    ) -> Verdict:
        """The verdict on a belief with these moments, given how the track has fared before."""
        usual = health.usual_los
        mean = moments.mean
        aiding = snapshot.aiding
        noise = belief.noise.double().mean(1)
        los = belief.los.double().mean(1, keepdim=True)
        residual = unexplained(model, snapshot, multipath, mean[None], los, noise[:, None], belief.visibility)
        antennas = residual.shape[-1]
        left, explained = antennas * model.grid.profile(
            torch.stack([residual, snapshot.z - residual]), model.radio.spectrum
        )

        def peak_near(profiles: Tensor, distances: Tensor) -> Tensor:
            return profiles.where(_ahead(model, distances).abs() < self.same * model.width, 0).amax(1)

        strongest = left.amax(1)
        missed = (strongest * (strongest > (self.acquisition.evidence + 2 * antennas) * noise)).sum()
        adrift = bool(explained.amax(1).sum() < self.minor * missed)
        expected = _apparent(model, mean.position, lateness(mean, aiding))
        direct = (belief.visibility * peak_near(explained, expected)).sum()
        if missed <= direct:
            return Verdict(adrift)
        rival = self.acquisition.fix(model, residual, model.attitude.measured(mean, aiding), aiding, mean.position)
        if rival is None:
            return Verdict(adrift)

        late = model.direct_lateness(rival[None], aiding)
        distances = _apparent(model, rival, None if late is None else late[:, 0])
        there = peak_near(left, distances)
        j = there.argmax()
        strong = there[j] > self.strong * usual[j] * model.gain(model.los_lengths(rival)[j])
        before = _ahead(model, distances)[j] > self.earlier * model.width
        first = not (explained[j, before] > self.minor * there[j]).any()
        leeway = self.late * model.width + 3 * moments.position_covariance.trace().sqrt()
        timely = distances[j] < expected[j] + leeway
        if model.clock is not None and not health.lost:
            timely = distance(rival - mean.position) < leeway
        credible = strong and first and timely and there.sum() > direct and (usual[j] > 0 or adrift)
        return Verdict(adrift, rival if credible else None)


def _apparent(model: Model, position: Tensor, late: Tensor | None) -> Tensor:
    """[J] metres at which each LOS to a position [3] shows in the samples."""
    lengths = model.los_lengths(position)
    return lengths if late is None else lengths + late


def _ahead(model: Model, lengths: Tensor) -> Tensor:
    """[J, T] metres by which each cell of a delay profile precedes the lengths [J]. With a free clock they wrap."""
    lead = lengths[:, None] - model.grid.lengths
    return lead if model.clock is None else wrapped(lead, model.grid.reach)
