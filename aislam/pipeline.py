"""The order in which the parts run. Each function turns one `RunState` into the next."""

import contextlib
import math
import warnings
from collections.abc import Iterator, Mapping
from dataclasses import dataclass
from functools import cached_property, partial

import numpy as np
import torch
from torch import Tensor

from .estimate import Estimate
from .heights import Site
from .intake import Reading
from .learning.backup import Backup
from .learning.learner import Learner
from .learning.objective import mmse_points
from .learning.schedule import Moment, Segments
from .learning.window import Steps
from .model.batch import each, stacked
from .model.clock import turned_back
from .model.devices import HOST, fetched, sent
from .model.features import Features, to_features, to_sources
from .model.geometry import with_stations
from .model.snapshot import Snapshot, is_measured
from .model.state import State
from .model.system import Model, Multipath
from .model.units import GivenUnits, Scale, adopted
from .ops.threads import one_thread
from .reception import Receiver, Screened
from .run_state import RunState
from .spa.belief import Belief, Summary, select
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
        needs_autograd: a module is trained, or the user has given a part. If not, steps change no module, and run in
            inference mode.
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
    needs_autograd: bool
    initial: RunState

    def step(self, run: RunState, reading: Reading) -> tuple[RunState, Estimate]:
        """The state and the estimate after one more snapshot."""
        if (reading.known_features is None) == (self.method == "genie"):
            raise ValueError('known_features must be given if, and only if, the method is "genie"')
        run, screened = self._take(run, reading)
        run = self._find_lag(run, screened.snapshot)
        model = self.model_of(run)
        received = self.receiver.received(model, run.reception, self._turned_back(run, screened))
        snapshot = received.snapshot
        prior = run.belief
        if prior is None:
            snapshot = self.starter.marked(snapshot)
            if (mobile := self.starter.first(model, snapshot, received.sightings, self.generator)) is None:
                return run, run.no_estimate
            prior = self.filter.start(model, mobile, snapshot, self.generator)
            run = run.replace(progress=run.progress.begun())
        prior = self.receiver.following(prior, screened.noise)

        last = prior.summary.moments.mean
        expected = torch.addcmul(last.position, snapshot.aiding.interval.nan_to_num(0), last.velocity)
        snapshot = self._for_factors(model, run, snapshot, received.sightings, last.replace(position=expected))
        run = self._adopt_map_unit(run, snapshot, expected)
        if self.method == "learned" and self.learner.doubts(run.knowledge) and snapshot.heard.any():
            run = self._vetted(run, prior, snapshot, expected)
        multipath = self._multipath(model, run, reading.known_features, expected, prior.summary.noise)
        update = self.filter.step(model, prior, snapshot, multipath, self.generator)
        run = self._pinned(run.replace(belief=update.belief), snapshot)
        summary = run.summary
        if (whitening := received.whitening) is not None:
            run = run.replace(reception=whitening.learned(model, run.reception, snapshot, multipath, summary))

        standing = Standing(update.predicted, summary.moments, run.knowledge.atlas.covariance, summary.visibility)
        assessment = self.monitor.assess(model, run.health, snapshot, received.sightings, standing)
        run = run.replace(health=assessment.health)
        if assessment.rival is not None:
            run = self._restarted(run, standing, assessment.rival, snapshot)
        run = self._queue(run, update.used)
        if self._round_is_due(run):
            run = self.learn(run)
        return run, run.estimate(assessment.fit, update.log_evidence)

    def learn(self, run: RunState) -> RunState:
        """The state after a round of learning from the waiting steps. The particles follow the last refined step."""
        if run.belief is None or not run.waiting:
            return run
        if self.needs_autograd:
            self.backup.keep()
        model = self.model_of(run)
        knowledge, change = self.learner.learn(model, run.knowledge, stacked(run.waiting))
        belief = run.belief.replace(mobile=model.on_device.space.plus(run.belief.mobile, sent(change, model.device)))
        return run.replace(knowledge=knowledge, belief=belief, waiting=())

    def model_of(self, run: RunState) -> Model:
        """The model, with the radio as it is calibrated by now, and with what is known of dead antennas and tails.

        The last one is kept while it serves, since it holds what follows from the radio.
        """
        reception = run.reception
        key = run.knowledge.radio, *reception.dead.tolist(), *reception.tailed.tolist()
        if key not in self._models:
            self._models.clear()
            model = self.model.replace(dead=reception.dead, tailed=reception.tailed)
            self._models[key] = model.with_radio(run.knowledge.radio)
        return self._models[key]

    @cached_property
    def _models(self) -> dict[tuple[object, ...], Model]:
        return {}

    def features(self, run: RunState) -> Features:
        """The map as the user sees it."""
        atlas = run.knowledge.atlas
        return to_features(
            each(torch.clone, atlas.sources), run.scale.features_outwards(atlas.overall_variances), self.plane
        )

    def smoothed(self, run: RunState) -> tuple[Tensor, State]:
        """The steps [W] in the learner's window and their refined states, as copies."""
        if (window := run.knowledge.window) is None:
            nothing = self.model.stations[:0]
            return nothing[:, 0].long(), State(nothing, nothing, nothing)
        mobile = mmse_points(self.model, window.steps).mobile[:, 0]
        mobile = each(torch.clone, mobile.replace(angles=run.angles_of(mobile)))
        return window.steps.snapshot.step.clone(), mobile

    @property
    def plane(self) -> Tensor:
        """[3] the point from which the user's `Features` count."""
        return self.model.stations.new_tensor([0, 0, self.site.level or 0])

    @cached_property
    def backup(self) -> Backup:
        """For `all_or_nothing`. The steps keep one before they change a module."""
        return Backup(self.learner.map, self.learner.calibration)

    @contextlib.contextmanager
    def all_or_nothing(self, is_step: bool = False) -> Iterator[None]:
        """Runs a block on one thread. If it raises, the generator, the modules and any optimiser are as they were.

        `is_step`: it only calls this pipeline's `step` and `learn`.
        """
        random_state = self.generator.get_state()
        self.backup.forget()
        try:
            with (
                one_thread(),
                torch.inference_mode(is_step and not self.needs_autograd),
                torch.no_grad(),
                _no_autocast(self.model.device),
                np.errstate(all="ignore"),  # as in torch, an overflow or a NaN is dealt with where it matters
            ):
                if not is_step:
                    self.backup.keep()
                yield
        except BaseException:
            self.backup.restore()
            self.generator.set_state(random_state)
            raise
        finally:
            self.backup.forget()

    def _take(self, run: RunState, reading: Reading) -> tuple[RunState, Screened]:
        """Counts the step, brings its samples to the filter's units, and screens them."""
        before = run.progress
        snapshot = reading.snapshot(self.model, self.inputs, before.step + 1, before.time)
        aiding = snapshot.aiding
        has_array = self.model.radio.antenna_gains.shape[0] > 1
        oriented = before.oriented or has_array or is_measured(aiding.orientation) or is_measured(aiding.odometry)
        progress = before.replace(step=before.step + 1, time=float(reading.time), oriented=oriented)
        model = self.model_of(run)
        snapshot = snapshot.replace(z=run.scale.samples_inwards(snapshot.z))
        expected = None if run.belief is None else partial(self._loudest, run, reading.known_features)
        reception, screened = self.receiver.screened(model, run.reception, snapshot, self.generator, expected)
        if (reception.dead != run.reception.dead).any():
            run = self._with_antennas(run, reception.dead)
        run = run.replace(progress=progress, reception=reception)
        return (run, screened) if run.scale.is_settled else self._adopt_scale(run, screened)

    def _with_antennas(self, run: RunState, dead: np.ndarray) -> RunState:
        """The state before a step in which these antennas [A] hear nothing. A window holds steps of one array."""
        assert self.receiver.screen is not None
        for antenna in np.flatnonzero(dead & ~run.reception.dead):
            warnings.warn(f"antenna {antenna} hears nothing, and is left out while that lasts", stacklevel=2)
        return self._closed(run, run.progress.step - self.receiver.screen.hindsight)

    def _adopt_scale(self, run: RunState, screened: Screened) -> tuple[RunState, Screened]:
        """Stations that are heard for the first time get their units, and their samples are brought to those."""
        snapshot = screened.snapshot
        amplitude = adopted(run.scale.amplitude, self.units.amplitude(self.model, snapshot), snapshot.heard)
        new = Scale(amplitude * (run.scale.amplitude == 0))
        snapshot = snapshot.replace(z=new.samples_inwards(snapshot.z))
        noise = new.variances_inwards(torch.from_numpy(screened.noise)[:, None]).numpy()[:, 0]
        scale = run.scale.replace(amplitude=amplitude)
        return run.replace(scale=scale), screened.replace(snapshot=snapshot, noise=noise)

    def _loudest(self, run: RunState, known: Features | None) -> tuple[np.ndarray, np.ndarray]:
        """[J] the SNR of each station's loudest path, if all of its map is heard, and its noise, or zero if unknown."""
        summary = run.summary
        position = summary.moments.mean.position
        atlas = run.knowledge.atlas
        multipath = Multipath(atlas.sources, atlas.overall_variances)
        if self.method != "learned":
            multipath = self._multipath(self.model, run, known, position, summary.noise)
        los = summary.los * (summary.visibility > 0.5)
        variances = torch.cat([los[:, None], multipath.variances], 1)
        energies = variances * self.model.gains(with_stations(self.model.stations, multipath.sources), position)
        return (energies.amax(1) / summary.noise).numpy(), (summary.noise * (run.scale.amplitude > 0)).numpy()

    def _turned_back(self, run: RunState, screened: Screened) -> Screened:
        """The snapshot without the offsets that a free clock is expected to have."""
        clock = self.model.clock
        if clock is None:
            return screened
        expected = self.model.stations.new_zeros(clock.count)
        if run.belief is not None:
            expected = clock.expected(run.summary.moments.mean, screened.snapshot.aiding.interval)
        return screened.replace(snapshot=turned_back(screened.snapshot, expected, self.model.radio.frequencies))

    def _find_lag(self, run: RunState, snapshot: Snapshot) -> RunState:
        """The first known position tells the hardware's delay. The track then starts again."""
        calibrator = self.learner.calibrator
        calibration = self.learner.calibration
        if calibrator is None or calibration.supervised or self.model.clock is not None:  # a free clock takes it up
            return run
        known = self.model.space.on_level(snapshot.aiding.known_position)
        if known.isnan().any() or not snapshot.heard.any():
            return run
        self.backup.keep()
        calibrator.find_lag(calibration, snapshot.z, self.model.los_lengths(known))
        return run.replace(knowledge=run.knowledge.replace(radio=calibration()), belief=None)

    def _for_factors(
        self, model: Model, run: RunState, snapshot: Snapshot, sightings: Sightings, expected: State
    ) -> Snapshot:
        """The snapshot with what the factors read of it, as seen from the expected pose."""
        if not model.bounded and self.receiver.rays is None:
            return snapshot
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
        if atlas.unit.numpy().all():
            return run
        unit = adopted(atlas.unit, self.units.map_unit(self.model_of(run), snapshot, position), snapshot.heard)
        return run.replace(knowledge=run.knowledge.replace(atlas=atlas.replace(unit=unit)))

    def _vetted(self, run: RunState, prior: Belief, snapshot: Snapshot, position: Tensor) -> RunState:
        """The state after a trial of the first heard step with the features that a module came with."""
        self.backup.keep()
        model = self.model_of(run)
        multipath = self._multipath(model, run, None, position, prior.summary.noise)
        update = self.filter.step(model, prior, snapshot, multipath, self.generator)
        trial = _mmse_step(update.used, update.belief.summary)[None]
        return run.replace(knowledge=self.learner.vetted(model, run.knowledge, trial))

    def _multipath(
        self, model: Model, run: RunState, known: Features | None, position: Tensor, noise: Tensor
    ) -> Multipath:
        if known is not None:
            sources, variances = to_sources(known, self.plane, model.arrays_at)
            return Multipath(sources, run.scale.variances_inwards(variances))
        if self.method == "los-only":
            return model.no_multipath
        return self.learner.multipath(model, run.knowledge, position, noise, run.last_los)

    def _pinned(self, run: RunState, snapshot: Snapshot) -> RunState:
        """The state with its particles on the step's known position, if it has one."""
        if not is_measured(snapshot.aiding.known_position):
            return run
        belief = _belief(run)
        progress = run.progress
        aiding = sent(snapshot.aiding, self.model.device)
        mobile = self.model.supervision.pin(belief.mobile, aiding, progress.pinned == progress.step - 1)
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

    def _queue(self, run: RunState, snapshot: Snapshot) -> RunState:
        """Hands the step to the learner, as its MMSE point or as P₀ of its particles."""
        if self.schedule is None or self.learner.doubts(run.knowledge):
            return run
        # Hardware that contradicts the track can be calibrated only by learning from it.
        is_contradicted = self.monitor.contradicted(run.health) and self.learner.calibrator is None
        if self.protect and (is_contradicted or self.monitor.uncertain(self.model, run.covariance.trace())):
            return run
        if not self.learning_particles:
            return run.replace(waiting=(*run.waiting, _mmse_step(snapshot, run.summary)))
        belief = _belief(run)
        order = torch.randperm(belief.size, generator=self.generator, device=HOST)
        chosen = sent(order[: self.learning_particles], self.model.device)
        particles = select(belief.mobile, chosen), belief.los[:, chosen].double(), belief.noise[:, chosen].double()
        row = Steps(snapshot, *fetched(particles, self.model.device), run.summary.visibility)
        return run.replace(waiting=(*run.waiting, row))

    def _round_is_due(self, run: RunState) -> bool:
        if self.schedule is None or not run.waiting:
            return False
        progress = run.progress
        first, last = (run.waiting[index].mobile.position.numpy()[0] for index in (0, -1))
        now = Moment(
            step=progress.step,
            seconds=progress.time - progress.first_time,
            waiting=len(run.waiting),
            travelled=math.dist(first, last) / self.model.width,
            sighted=sum(visibility > 0.5 for visibility in run.summary.visibility.tolist()),
            is_disputed=run.health.testimony.most_objections >= 1,
        )
        return self.schedule.due(now)


@contextlib.contextmanager
def _no_autocast(device: torch.device) -> Iterator[None]:
    """A caller's mixed precision would round the run's own products to 16 bits."""
    with contextlib.ExitStack() as stack:
        for kind in {"cpu", device.type} & {"cpu", "cuda"}:
            if torch.is_autocast_enabled(kind):
                stack.enter_context(torch.autocast(kind, enabled=False))
        yield


def _mmse_step(snapshot: Snapshot, belief: Summary) -> Steps:
    """A step with the means of its belief."""
    return Steps(snapshot, *belief.as_particle(), belief.visibility)


def _belief(run: RunState) -> Belief:
    assert run.belief is not None
    return run.belief
