"""The first particles of a track."""

from dataclasses import dataclass

import torch
from torch import Tensor

from ..model.distributions import Tails
from ..model.first_path import FirstPath
from ..model.observability import unlocatable
from ..model.snapshot import Snapshot
from ..model.state import State
from ..model.system import Model
from .acquisition import Acquisition
from .belief import select, systematic
from .sighting import Sightings


@dataclass(frozen=True, eq=False)
class Starter:
    """Starts from a known position, or else from the user's rough one, or else from the LOS.

    Attributes:
        particles: P.
        position: [3] metres, with NaN for what the user did not give.
        velocity: [3] m/s at the first step, or None.
        first_path: rules out places whose LOS would come after a strong path, unless it is None. With no map yet, the
            likelihood would take the strongest path for the LOS, and floor and ceiling together can outdo that.
        least_kept: share of the particles. A first path that leaves fewer has wrapped round, or is a sidelobe.
        spread: of a position that was not given, in pulse widths.
        acquisition: finds a position that was not given.
    """

    particles: int
    position: Tensor
    velocity: Tensor | None
    first_path: FirstPath | None = None
    least_kept: float = 0.05
    spread: float = 2.0
    acquisition: Acquisition = Acquisition()

    def marked(self, snapshot: Snapshot) -> Snapshot:
        """The snapshot as the first of a track: with no step before it, and in step 0 with the rough start."""
        aiding = snapshot.aiding.replace(interval=snapshot.aiding.interval * torch.nan)
        if snapshot.step == 0:
            velocity = aiding.rough_velocity if self.velocity is None else self.velocity
            aiding = aiding.replace(rough_position=self.position, rough_velocity=velocity)
        return snapshot.replace(aiding=aiding)

    def first(self, model: Model, snapshot: Snapshot, sightings: Sightings, generator: torch.Generator) -> State | None:
        """Particles [P] that still lack their angles, or None if the snapshot does not fix the position."""
        start = model.start
        known = snapshot.aiding.known_position
        position = known.where(~known.isnan(), self.position)
        spreads = torch.full_like(position, start.position_spread).where(~position.isnan(), start.free_height_spread)
        if position.isnan().all():
            is_oriented = not snapshot.aiding.orientation[0].isnan()
            if not sightings.found.any() or unlocatable(model, is_oriented, sightings.found):
                return None
            places = self.acquisition(model, sightings, snapshot.aiding.orientation, torch.zeros_like(sightings.noise))
            position = places.position[places.score.argmax()]
            start = start.replace(tails=Tails())
            spreads = torch.full_like(position, self.spread * model.width)
        velocity = self.velocity if snapshot.step == 0 else None
        centre = State(
            position.where(~position.isnan(), model.stations.mean(0)),
            angles=torch.zeros_like(position),
            velocity=torch.zeros_like(position) if velocity is None else velocity,
            extra={own.name: position.new_zeros(own.size) for own in model.space.extras},
        )
        particles = start.sample(model.space, centre, spreads, self.particles, velocity is not None, generator)
        return self._bounded(model, particles, snapshot, generator)

    def again(self, model: Model, centre: State, spread: float, generator: torch.Generator) -> State:
        """Particles [P] for a restart, `spread` metres about the centre's position, and with its extras."""
        speed = float(centre.velocity.norm())  # in any direction, by now
        velocity_spread = max(speed, model.start.free_velocity_spread)
        start = model.start.replace(free_velocity_spread=velocity_spread, tails=Tails(), speed_tails=Tails())
        centre = centre.replace(velocity=torch.zeros_like(centre.velocity))
        spreads = torch.full_like(centre.position, spread)
        return start.sample(model.space, centre, spreads, self.particles, False, generator)

    def _bounded(self, model: Model, particles: State, snapshot: Snapshot, generator: torch.Generator) -> State:
        if self.first_path is None:
            return particles
        lengths = self.first_path.measure(model.profiles(snapshot.z), model.grid, model.radio)
        residual = self.first_path.residual(particles, snapshot.aiding.replace(first_path=lengths))
        chances = (residual.square().nansum(-1) / -2).exp()
        return particles if chances.mean() < self.least_kept else select(particles, systematic(chances, generator))
