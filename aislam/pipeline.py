"""The order in which the parts run. Each function turns one `RunState` into the next."""

import contextlib
import copy
import warnings
from collections.abc import Iterator, Mapping
from dataclasses import dataclass
from functools import partial

import torch
from torch import Tensor

from .estimate import Estimate
from .heights import Site
from .intake import Reading
from .learning.learner import Learner
from .learning.objective import mmse_points
from .learning.schedule import Segments
from .learning.window import Steps
from .model.batch import each, join
from .model.clock import turned_back
from .model.features import Features, to_features, to_sources
from .model.geometry import with_stations
from .model.snapshot import Snapshot
from .model.space import Moments
from .model.state import State
from .model.system import Model, Multipath
from .model.units import GivenUnits, adopted
from .reception import Receiver
from .run_state import RunState
from .spa.belief import Belief, select
from .spa.filter import Filter
from .spa.recovery import Monitor, Standing
from .spa.sighting import Sightings, direct_paths
from .spa.starting import Starter


@dataclass(frozen=True, eq=False)
class Pipeline:
    """The parts of a run. They change nothing in place but the generator and the learner's two modules.

    Attributes:
        method: where the map comes from, as in `Settings`.
        angles: how many a step measures at the most: 0, 1 or 3.
        inputs: the size of each extra measurement.
        reacquire: restart a lost track.
        schedule: of the rounds of learning. None means that there are none.
        protect: learn nothing from steps whose position is uncertain or contradicted.
        learning_particles: P₀, or 0 to learn from the MMSE point.
        initial: the state before the first step.
    """

    method: str
    site: Site
    angles: int
    model: Model
    inputs: Mapping[str, int]
    units: GivenUnits
    starter: Starter
    filter: Filter
    receiver: Receiver
    monitor: Monitor
    reacquire: bool
    learner: Learner
    schedule: Segments | None
    protect: bool
    learning_particles: int
    generator: torch.Generator
    initial: RunState

    def step(self, run: RunState, reading: Reading) -> tuple[RunState, Estimate]:
        """The state and the estimate after one more snapshot."""
        if (reading.known_features is None) == (self.method == "genie"):
            raise ValueError('known_features must be given if, and only if, the method is "genie"')
        run, snapshot, noise = self._take(run, reading)
        run = self._find_lag(run, snapshot)
        model = self.model_of(run)
        received = self.receiver.received(model, run.reception, self._turned_back(run, snapshot), noise)
        snapshot = received.snapshot
        prior = run.belief
        if prior is None:
            snapshot = self.starter.marked(snapshot)
            if (mobile := self.starter.first(model, snapshot, received.sightings, self.generator)) is None:
                return run, run.no_estimate
            prior = self.filter.start(model, mobile, snapshot, self.generator)
            run = run.replace(progress=run.progress.begun())
        prior = self.receiver.following(prior, noise)

        expected = (prior.mobile.position + snapshot.aiding.interval.nan_to_num(0) * prior.mobile.velocity).mean(0)
        expected_state = prior.mobile[0].replace(position=expected)
        snapshot = self._for_factors(model, run, snapshot, received.sightings, expected_state)
        run = self._adopt_map_unit(run, snapshot, expected)
        if self.method == "learned" and self.learner.doubts(run.knowledge) and snapshot.heard.any():
            run = self._vetted(run, prior, snapshot, expected)
        multipath = self._multipath(run, reading.known_features, expected, prior.noise.mean(1))
        update = self.filter.step(model, prior, snapshot, multipath, self.generator)
        run = self._pinned(run.replace(belief=update.belief), snapshot)
        moments = model.space.moments(_belief(run).mobile)
        if (whitening := received.whitening) is not None:
            reception = whitening.learned(model, run.reception, snapshot, multipath, _belief(run), moments.mean)
            run = run.replace(reception=reception)

        standing = Standing(update.predicted, moments, run.knowledge.atlas.covariance, update.belief.visibility)
        assessment = self.monitor.assess(model, run.health, snapshot, received.sightings, standing)
        run = run.replace(health=assessment.health)
        if assessment.rival is not None:
            run = self._restarted(run, standing, assessment.rival, snapshot)
            moments = model.space.moments(_belief(run).mobile)
        run = self._queue(run, moments, update.used)
        if self._round_is_due(run):
            run = self.learn(run)
            moments = model.space.moments(_belief(run).mobile)
        return run, run.estimate(moments, assessment.fit, update.log_evidence)

    def learn(self, run: RunState) -> RunState:
        """The state after a round of learning from the waiting steps. The particles follow the last refined step."""
        if run.belief is None or not run.waiting:
            return run
        knowledge, change = self.learner.learn(self.model_of(run), run.knowledge, join(run.waiting))
        belief = run.belief.replace(mobile=self.model.space.plus(run.belief.mobile, change))
        return run.replace(knowledge=knowledge, belief=belief, waiting=())

    def model_of(self, run: RunState) -> Model:
        """The model, with the radio as it is calibrated by now, and with what is known of dead antennas and tails."""
        return self.model.replace(dead=run.reception.dead, tailed=run.reception.tailed).with_radio(run.knowledge.radio)

    def features(self, run: RunState) -> Features:
        """The map as the user sees it."""
        atlas = run.knowledge.atlas
        return to_features(atlas.sources, run.scale.variances_outwards(atlas.overall_variances), self.plane)

    def smoothed(self, run: RunState) -> tuple[Tensor, State]:
        """The steps [W] in the learner's window and their refined states, as copies on the host."""
        if (window := run.knowledge.window) is None:
            nothing = self.model.stations[:0].cpu()
            return nothing[:, 0].long(), State(nothing, nothing, nothing)
        mobile = mmse_points(self.model, window.steps).mobile[:, 0]
        mobile = each(lambda field: field.to("cpu", copy=True), mobile.replace(angles=run.angles_of(mobile)))
        return window.steps.snapshot.step.to("cpu", copy=True), mobile

    @property
    def plane(self) -> Tensor:
        """[3] the point from which the user's `Features` count."""
        return self.model.stations.new_tensor([0, 0, self.site.level or 0])

    @contextlib.contextmanager
    def all_or_nothing(self) -> Iterator[None]:
        """Puts the generator, the modules and any optimiser back as they were, if the block raises."""
        calibration = self.learner.calibration
        module = self.learner.map.module
        tensors = [*calibration.parameters(), *module.parameters(), *module.buffers()]
        copies = [tensor.detach().clone() for tensor in tensors]
        optimiser = self.learner.map.optimiser
        optimiser_state = {} if optimiser is None else copy.deepcopy(optimiser.state_dict())
        supervised = calibration.supervised
        random_state = self.generator.get_state()
        try:
            with torch.inference_mode(False), torch.no_grad():
                yield
        except BaseException:
            for tensor, saved in zip(tensors, copies, strict=True):
                tensor.data.copy_(saved)
            if optimiser is not None:
                optimiser.load_state_dict(optimiser_state)
            calibration.supervised = supervised
            self.generator.set_state(random_state)
            raise

    def _take(self, run: RunState, reading: Reading) -> tuple[RunState, Snapshot, Tensor]:
        """Counts the step, screens its samples, and brings them and their noise variances [J] to the filter's units."""
        before = run.progress
        snapshot = reading.snapshot(self.model, self.inputs, before.step + 1, before.time)
        time = float(reading.time)
        unmeasured = torch.cat([snapshot.aiding.orientation, snapshot.aiding.odometry]).isnan().all()
        progress = before.replace(
            step=before.step + 1,
            time=time,
            oriented=before.oriented or len(self.model.radio.antenna_gains) > 1 or not unmeasured,
        )
        expected = None if run.belief is None else partial(self._loudest, run, reading.known_features)
        reception, snapshot, noise = self.receiver.screened(
            self.model, run.reception, snapshot, self.generator, expected
        )
        if self.receiver.screen is not None and not torch.equal(reception.dead, run.reception.dead):
            for antenna in (reception.dead & ~run.reception.dead).nonzero()[:, 0].tolist():
                warnings.warn(f"antenna {antenna} hears nothing, and is left out while that lasts", stacklevel=2)
            run = self._closed(run, before.step - self.receiver.screen.hindsight)  # a window holds steps of one array
        scale = run.scale
        if not scale.amplitude.all():
            proposed = self.units.amplitude(self.model, snapshot)
            scale = scale.replace(amplitude=adopted(scale.amplitude, proposed, snapshot.heard))
        run = run.replace(progress=progress, scale=scale, reception=reception)
        return run, snapshot.replace(z=scale.samples_inwards(snapshot.z)), scale.variances_inwards(noise[:, None])[:, 0]

    def _loudest(self, run: RunState, known: Features | None) -> tuple[Tensor, Tensor]:
        """[J] the SNR of each station's loudest path, if all of its map is heard, and the noise in the user's units."""
        belief = _belief(run)
        position = belief.mobile.position.mean(0)
        noise = belief.noise.double().mean(1, keepdim=True)
        atlas = run.knowledge.atlas
        multipath = Multipath(atlas.sources, atlas.overall_variances)
        if self.method != "learned":
            multipath = self._multipath(run, known, position, noise[:, 0])
        los = belief.los.double().mean(1) * (belief.visibility > 0.5)
        variances = torch.cat([los[:, None], multipath.variances], 1)
        energies = variances * self.model.gains(with_stations(self.model.stations, multipath.sources), position)
        return (energies / noise).amax(1), run.scale.variances_outwards(noise)[:, 0]

    def _turned_back(self, run: RunState, snapshot: Snapshot) -> Snapshot:
        """The snapshot without the offsets that a free clock is expected to have."""
        clock = self.model.clock
        if clock is None:
            return snapshot
        expected = self.model.stations.new_zeros(clock.count)
        if run.belief is not None:
            expected = clock.expected(run.belief.mobile, snapshot.aiding.interval).mean(0)
        return turned_back(snapshot, expected, self.model.radio.frequencies)

    def _find_lag(self, run: RunState, snapshot: Snapshot) -> RunState:
        """The first known position tells the hardware's delay. The track then starts again."""
        calibrator = self.learner.calibrator
        calibration = self.learner.calibration
        known = self.model.space.on_level(snapshot.aiding.known_position)
        if calibrator is None or calibration.supervised or self.model.clock is not None:  # a free clock takes it up
            return run
        if known.isnan().any() or not snapshot.heard.any():
            return run
        calibrator.find_lag(calibration, snapshot.z, self.model.los_lengths(known))
        return run.replace(knowledge=run.knowledge.replace(radio=calibration()), belief=None)

    def _for_factors(
        self, model: Model, run: RunState, snapshot: Snapshot, sightings: Sightings, expected: State
    ) -> Snapshot:
        """The snapshot with what the factors read of it, as seen from the expected pose."""
        aiding = snapshot.aiding
        if model.bounded:  # a track that has strayed would otherwise call a returning LOS blocked
            paths = direct_paths(model, expected)
            is_los = self.monitor.referee.takes_for_los(model, run.health.testimony, sightings, paths)
            aiding = aiding.replace(first_is_los=is_los)
        if self.receiver.rays is not None:
            angles = aiding.orientation.where(~aiding.orientation.isnan(), expected.angles)
            rays = self.receiver.rays(model, snapshot.z, sightings, expected.replace(angles=angles))
            aiding = aiding.replace(rays=rays)
        return snapshot.replace(aiding=aiding)

    def _adopt_map_unit(self, run: RunState, snapshot: Snapshot, position: Tensor) -> RunState:
        atlas = run.knowledge.atlas
        if atlas.unit.all():
            return run
        unit = adopted(atlas.unit, self.units.map_unit(self.model_of(run), snapshot, position), snapshot.heard)
        return run.replace(knowledge=run.knowledge.replace(atlas=atlas.replace(unit=unit)))

    def _vetted(self, run: RunState, prior: Belief, snapshot: Snapshot, position: Tensor) -> RunState:
        """The state after a trial of the first heard step with the features that a module came with."""
        model = self.model_of(run)
        multipath = self._multipath(run, None, position, prior.noise.mean(1))
        update = self.filter.step(model, prior, snapshot, multipath, self.generator)
        trial = _mmse_step(update.used, update.belief, model.space.moments(update.belief.mobile))
        return run.replace(knowledge=self.learner.vetted(model, run.knowledge, trial))

    def _multipath(self, run: RunState, known: Features | None, position: Tensor, noise: Tensor) -> Multipath:
        if known is not None:
            sources, variances = to_sources(known, self.plane, self.model.arrays_at)
            return Multipath(sources, run.scale.variances_inwards(variances))
        if self.method == "los-only":
            return self.model.no_multipath
        return self.learner.multipath(self.model_of(run), run.knowledge, position, noise, run.last_los)

    def _pinned(self, run: RunState, snapshot: Snapshot) -> RunState:
        """The state with its particles on the step's known position, if it has one."""
        if snapshot.aiding.known_position.isnan().all():
            return run
        belief = _belief(run)
        progress = run.progress
        mobile = self.model.supervision.pin(belief.mobile, snapshot.aiding, progress.pinned == progress.step - 1)
        return run.replace(belief=belief.replace(mobile=mobile), progress=progress.replace(pinned=progress.step))

    def _restarted(self, run: RunState, standing: Standing, position: Tensor, snapshot: Snapshot) -> RunState:
        """The track begins anew about a position [3]. What was learned since the last LOS belongs to a wrong one."""
        if not self.reacquire:  # the particles are on their own, and the referee says how they fare
            return run.replace(health=run.health.replace(adrift=False))
        model = self.model_of(run)
        old = _belief(run)
        mean = standing.updated.mean
        health = self.monitor.restarted(model, run.health, mean.position, position)
        centre = mean.replace(position=position, velocity=standing.predicted.mean.velocity)
        if health.sighted < 0:  # the constants, such as a compass bias, were learned from a wrong track alone
            constants = {own.name: 0 * mean.extra[own.name] for own in model.space.constants}
            centre = centre.replace(extra=centre.extra | constants)
        snapshot = self.starter.marked(snapshot)
        mobile = self.starter.again(model, centre, self.monitor.spread * model.width, self.generator)
        prior = self.filter.start(model, mobile, snapshot, self.generator)
        if prior.clock_covariance is not None and old.clock_covariance is not None:
            prior.clock_covariance[:, 1, 1] = old.clock_covariance[:, 1, 1]  # the drifts are still known
        belief = self.filter.step(model, prior, snapshot, model.no_multipath, self.generator).belief
        return self._closed(run.replace(belief=belief, health=health, progress=run.progress.begun()), health.sighted)

    def _closed(self, run: RunState, step: int) -> RunState:
        """The state with an empty window. Its steps up to this one go into the atlas, and the later are forgotten."""
        knowledge = self.learner.retire(self.model_of(run), self.learner.forget(run.knowledge, step))
        return run.replace(knowledge=knowledge, waiting=())

    def _queue(self, run: RunState, moments: Moments, snapshot: Snapshot) -> RunState:
        """Hands the step to the learner, as its MMSE point or as P₀ of its particles."""
        # Hardware that contradicts the track can be calibrated only by learning from it.
        is_contradicted = self.monitor.contradicted(run.health) and self.learner.calibrator is None
        is_astray = is_contradicted or self.monitor.uncertain(self.model, run.covariance(moments))
        if self.schedule is None or (self.protect and is_astray) or self.learner.doubts(run.knowledge):
            return run
        belief = _belief(run)
        if not self.learning_particles:
            return run.replace(waiting=(*run.waiting, _mmse_step(snapshot, belief, moments)))
        order = torch.randperm(belief.los.shape[1], generator=self.generator, device=belief.los.device)
        chosen = order[: self.learning_particles]
        los = belief.los[:, chosen].double()
        noise = belief.noise[:, chosen].double()
        row = Steps(snapshot, select(belief.mobile, chosen), los, noise, belief.visibility.double())[None]
        return run.replace(waiting=(*run.waiting, row))

    def _round_is_due(self, run: RunState) -> bool:
        if self.schedule is None:
            return False
        progress = run.progress
        sighted = int((_belief(run).visibility > 0.5).sum())
        return self.schedule.due(progress.step, progress.time - progress.first_time, len(run.waiting), sighted)


def _mmse_step(snapshot: Snapshot, belief: Belief, moments: Moments) -> Steps:
    """[1] a step with the means of its belief."""
    los = belief.los.double().mean(1, keepdim=True)
    noise = belief.noise.double().mean(1, keepdim=True)
    return Steps(snapshot, moments.mean[None], los, noise, belief.visibility.double())[None]


def _belief(run: RunState) -> Belief:
    assert run.belief is not None
    return run.belief
