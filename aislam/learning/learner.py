"""Rounds of learning over a sliding window."""

from dataclasses import dataclass

import numpy as np
import torch
from torch import Tensor, nn

from ..model.batch import each, join
from ..model.channel import LEAST_NOISE
from ..model.geometry import distance
from ..model.maps import QUIET, MapModule
from ..model.polar import Polar
from ..model.snapshot import signal_energy
from ..model.system import Model, Multipath
from ..radio import Calibration
from .adam import Ascent
from .atlas import Atlas, LocalVariance
from .births import Births
from .calibration import Calibrator
from .duplicates import merged, pooled
from .gauge import LosCheck
from .knowledge import Knowledge, visits
from .objective import explain
from .probation import Probation
from .smoother import Smoother
from .tutor import Tutor
from .vetting import Vetting
from .window import Evidence, Steps, Window


@dataclass(frozen=True)
class Learner:
    """Turns one `Knowledge` into the next. It changes nothing in place but the two modules.

    A part that is None is off.

    Attributes:
        map, calibration: the modules that hold θ and χ.
        window: how many steps a round learns from at the most, or None for the whole track.
        frozen: the map stays as it is, and only the track and the constants are refined.
        smoother: refines the track and the map together. Without it, `ascent` trains the map alone.
        tutor: trains a module that has no `assign` to hold what the search and the smoother find.
        vetting: of the features that such a module comes with.
        least_snr: that a feature is given where it is not heard, so that it can come back. None leaves the variances
            to `ascent`, and takes no evidence.
        audible_snr: below which the filter leaves a feature out.
        spared: the share of a station's features' Fisher information, Σ s² / (1 + s) over their SNRs s, that the
            filter may leave out with the faintest. Its cost grows with the square of their count.
        leads: the smoother holds the features, so the module is written only when it is stored.
        baseline: pulse widths of track that place a feature well enough for its steps to be condensed. The smoother
            makes do with `brief_share` of the window if that covers them, and hears several stations. With one, a
            brief window lets a passer-by drag a blocked track twice as often.
        retiring_share: of the window, that leaves it at once at the least, so that most rounds have none to condense.
        most_new_steps: in a round with births and refinement. The search sees only recent steps, so a long segment is
            taken in parts.
    """

    map: MapModule
    calibration: Calibration
    window: int | None
    ascent: Ascent
    frozen: bool = False
    births: Births | None = None
    smoother: Smoother | None = None
    tutor: Tutor | None = None
    vetting: Vetting | None = None
    los_check: LosCheck | None = None
    calibrator: Calibrator | None = None
    local_variance: LocalVariance | None = None
    probation: Probation | None = None
    least_snr: float | None = 0.3
    audible_snr: float | None = 0.5
    spared: float = 0.0
    leads: bool = False
    baseline: float = 5.0
    brief_share: float = 1.0
    retiring_share: float = 0.0
    most_new_steps: int = 9

    def begin(self, model: Model, polar: Polar) -> Knowledge:
        """What is known before the first step.

        If features are searched for, all start idle, but for those that wait to be `vetted`.
        """
        constants = model.space.size - model.space.step_size
        sources, variances = self.map.read()
        if self.vetting is not None:  # an untrained module may give anything
            sources = sources.replace(excess_length=sources.excess_length.clamp(min=0))
            variances = variances.clamp(min=0)
        used = self.births is None or self.vetting is not None
        return Knowledge(Atlas.blank(sources, variances, polar, constants, used), None, self.calibration())

    def doubts(self, knowledge: Knowledge) -> bool:
        """Whether the features are still those that a user's module came with, which may be trained or random."""
        return self.vetting is not None and bool(knowledge.atlas.slots.pole.isnan().all())

    def vetted(self, model: Model, knowledge: Knowledge, first: Steps) -> Knowledge:
        """The knowledge with those features if the first step bears them out.

        If not, the search starts with none. With no search they are all there is, so they start quiet where they are.
        """
        assert self.vetting is not None
        atlas = knowledge.atlas.with_poles(first.positions[0])
        thinned = merged(atlas, first.positions[0], model.width)
        is_trained = self.vetting.is_trained(model, first, thinned)
        if self.births is not None:
            atlas = self.vetting.for_search(thinned if is_trained else atlas, is_trained)
        elif not is_trained:
            atlas = atlas.replace(variances=atlas.variances.clamp(QUIET / 2, QUIET))
            Tutor(self.ascent.iterations)(self.map, atlas, model.width, in_order=True)
        return knowledge.replace(atlas=atlas)

    def as_held(self, atlas: Atlas) -> Atlas:
        """The atlas with the features that the module gives, unless that is only trained to follow it, or doubted."""
        if self.leads or (self.tutor is not None and self.smoother is not None) or self.vetting is not None:
            return atlas
        return atlas.with_geometry(*self.map.read())

    def stored_module(self, atlas: Atlas) -> nn.Module:
        """The map's module, or a copy that gives the atlas's features if it has fallen behind them."""
        return self.map.holding(atlas.sources, atlas.variances) if self.leads else self.map.module

    def variances(self, model: Model, knowledge: Knowledge, positions: Tensor, noise: Tensor) -> Tensor:
        """[n, J, D] of the features at 1 m, for a mobile at positions [n, 3] under noise variances [n, J]."""
        at = positions.numpy()
        unit_snr = _unit_snrs(model, knowledge.atlas, at, noise.numpy())
        return torch.from_numpy(self._variances(model, knowledge, at, unit_snr))

    def _variances(self, model: Model, knowledge: Knowledge, at: np.ndarray, unit_snr: np.ndarray) -> np.ndarray:
        atlas = knowledge.atlas
        overall = atlas.overall_variances.numpy()
        if self.local_variance is None:
            return np.tile(overall, (len(at), 1, 1))
        return self.local_variance(at, knowledge.places, overall, model.width, unit_snr) * atlas.slots.used.numpy()

    def multipath(
        self, model: Model, knowledge: Knowledge, position: Tensor, noise: Tensor, last_los: int | None = None
    ) -> Multipath:
        """The features worth evaluating at a position [3], under noise variances [J].

        `last_los` is the last step that had a LOS, or None while that lasts.
        """
        atlas = knowledge.atlas
        at = position.numpy()
        unit_snr = _unit_snrs(model, atlas, at, noise.numpy())
        variances = self._variances(model, knowledge, at[None], unit_snr)[0]
        if self.audible_snr is None:
            return Multipath(atlas.sources, torch.from_numpy(variances))
        snr = variances * unit_snr
        if self.probation is not None and last_los is not None:
            variances *= self.probation.shares(model, atlas, position, torch.from_numpy(snr), last_los).numpy()

        # With the loudest first, a station's idle paths come last, where they cost the CPU's kernel nothing.
        stations = np.arange(len(snr))[:, None]
        order = np.argsort(-snr, 1, kind="stable")
        snr = snr[stations, order]
        information = snr**2 / (1 + snr)
        so_far = information.cumsum(1)
        is_audible = (snr > self.audible_snr) & (so_far - information < (1 - self.spared) * so_far[:, -1:])
        count = is_audible.sum(1).max()
        loudest = stations, order[:, :count]
        sources = each(lambda field: torch.from_numpy(field.numpy()[loudest]), atlas.sources)
        return Multipath(sources, torch.from_numpy(variances[loudest] * is_audible[:, :count]))

    def learn(self, model: Model, knowledge: Knowledge, new: Steps) -> tuple[Knowledge, Tensor]:
        """The knowledge after these steps, and the change [size] that it makes to the last one's state.

        The model has the knowledge's radio.
        """
        size = self.most_new_steps if self.births and self.smoother else len(new)
        for start in range(0, len(new), size):
            if start and self.calibrator is not None:
                model = model.with_radio(knowledge.radio)
            knowledge = self._round(model, knowledge, new[start : start + size] if size < len(new) else new)
        assert knowledge.window is not None
        return knowledge, model.space.minus(knowledge.window.steps.mobile[-1, 0], new.mobile[-1, 0])

    def retire(self, model: Model, knowledge: Knowledge, count: int | None = None) -> Knowledge:
        """Moves what the window's oldest steps know into the atlas. The default is all of them."""
        if knowledge.window is None or (count is not None and count <= 0):
            return knowledge
        old = knowledge.window[:count]
        kept = knowledge.window[len(old) :]
        atlas = knowledge.atlas
        retired = atlas.retired
        if self.smoother is not None:
            retired = self.smoother.retire(model, old, atlas, self._free(atlas))
        atlas = atlas.replace(retired=retired.replace(weight=retired.weight + old.evidence.weight.sum()))
        if not self.frozen:
            atlas = atlas.replace(
                places=(self.local_variance or LocalVariance()).visit(atlas.places, visits(old), model.width)
            )
        if self.births is not None:
            earlier = self.births.faded(atlas.slots.retired_gain, old.steps.snapshot.aiding.interval.nansum())
            gain = earlier + old.evidence.features.gain.sum(0).clamp(min=0)
            atlas = atlas.replace(slots=atlas.slots.replace(retired_gain=gain))
        return Knowledge(atlas, kept if len(kept) else None, knowledge.radio)

    def forget(self, knowledge: Knowledge, step: int) -> Knowledge:
        """Drops the steps after this one, and the features that they made."""
        atlas = knowledge.atlas
        if self.births is not None:
            atlas = atlas.without(atlas.slots.used & (atlas.slots.born > step))
        window = knowledge.window
        if window is not None:
            window = window[window.steps.snapshot.step <= step]
        return Knowledge(atlas, window or None, knowledge.radio)

    def _round(self, model: Model, knowledge: Knowledge, new: Steps) -> Knowledge:
        knowledge = self.retire(model, knowledge, self._overdue(model, knowledge.window, len(new)))
        window = self._extended(model, knowledge, new)
        atlas = knowledge.atlas.with_poles(window.steps.positions.mean(0))
        calibrator = None if self.frozen else self.calibrator
        if calibrator is not None:  # first, or features would take up the hardware's errors
            calibrator.fit(self.calibration, model, window.steps, atlas, window.variances)
            model = model.with_radio(self.calibration())
        residual = None
        if self.least_snr is not None:
            window, atlas, residual = self._review(model, window, atlas, self.least_snr)
        if self.smoother is not None:
            window, atlas = self._refine(self.smoother, calibrator, model, window, atlas, residual)
        if not self.frozen:
            atlas = self._train(model, window, atlas)
        return Knowledge(atlas, window, knowledge.radio if calibrator is None else self.calibration())

    def _overdue(self, model: Model, window: Window | None, new: int) -> int:
        """How many steps leave the window before so many new ones enter it."""
        if self.window is None or window is None:
            return 0
        if self.smoother is None:
            return len(window) + new - self.window
        travelled = distance(np.diff(window.steps.positions.numpy(), axis=0)).sum()
        stations = window.steps.snapshot.heard.numpy().any(0).sum()
        is_brief = travelled > self.baseline * model.width and stations > 1
        length = round(self.brief_share * self.window) if is_brief else self.window
        excess = len(window) + new - length
        return max(excess, int(self.retiring_share * length)) if excess > 0 else 0

    @property
    def _holds(self) -> bool:
        """Whether the module can be made to give the atlas's features."""
        return self.map.editable or self.tutor is not None

    def _free(self, atlas: Atlas) -> Tensor:
        """[J, D] the features that refinement may move."""
        return atlas.refinable & (not self.frozen)

    def _extended(self, model: Model, knowledge: Knowledge, new: Steps) -> Window:
        """The window with the new steps at its end. They take on its constants, and have no evidence yet."""
        variances = self.variances(model, knowledge, new.positions, new.mean_noise)
        nothing = torch.nn.functional.pad(torch.zeros_like(variances), (1, 0))
        added = Window(new, variances, Evidence(nothing, nothing, nothing, nothing))
        if knowledge.window is None:
            return added
        old = knowledge.window.steps.mobile.extra
        constants = {own.name: old[own.name][-1].expand_as(new.mobile.extra[own.name]) for own in model.space.constants}
        mobile = new.mobile.replace(extra=new.mobile.extra | constants)
        return join([knowledge.window, added.replace(steps=new.replace(mobile=mobile))])

    def _review(self, model: Model, window: Window, atlas: Atlas, least_snr: float) -> tuple[Window, Atlas, Tensor]:
        """Takes each path's evidence, and from it the noise, the births and the variances. Last comes the residual."""
        steps = window.steps
        least = least_snr / _unit_snrs(model, atlas, steps.positions.numpy(), steps.mean_noise.numpy())
        variances = window.variances.maximum(torch.from_numpy(least)) * atlas.slots.used
        evidence, residual = explain(model, steps, atlas.sources, variances, atlas.depth)
        if self.births is None:  # so nothing keeps the map to one feature a path
            evidence = pooled(model, steps, atlas, variances, evidence)
        if self.smoother is not None:
            steps = steps.replace(noise=residual_noise(steps, evidence, residual))
        if self.frozen:  # what this run hears must not change the map's variances
            nothing = torch.zeros_like(evidence.power)
            return Window(steps, window.variances, evidence.replace(power=nothing, leverage=nothing)), atlas, residual
        window = Window(steps, variances, evidence)
        if self.births is not None:
            window, atlas = self.births(model, window, atlas, residual)
        knowledge = Knowledge(atlas, window, model.radio)
        if self._holds:
            power = knowledge.places.power.sum(0)
            leverage = knowledge.places.leverage.sum(0)
            overall = power / (leverage * atlas.unit[:, None]).clamp(min=1e-30)  # MacKay's update
            knowledge = knowledge.with_atlas(atlas.replace(variances=overall.where(leverage > 0, atlas.variances)))
        variances = self.variances(model, knowledge, steps.positions, steps.mean_noise)
        return window.replace(variances=variances), knowledge.atlas, residual

    def _refine(
        self,
        smoother: Smoother,
        calibrator: Calibrator | None,
        model: Model,
        window: Window,
        atlas: Atlas,
        residual: Tensor | None,
    ) -> tuple[Window, Atlas]:
        slope_precision = None if calibrator is None else calibrator.slope_precision(atlas)
        refined = smoother.refine(model, window, atlas, self._free(atlas), slope_precision, residual)
        if refined is None:
            return window, atlas
        if calibrator is not None:
            calibrator.absorb_slope(self.calibration, refined.phase_slope)
        window = window.replace(steps=window.steps.replace(mobile=refined.track[:, None]))
        if self.frozen:
            return window, atlas
        atlas = atlas.replace(sources=refined.sources, covariance=refined.covariance)
        return (window, atlas) if self.los_check is None else self.los_check(model, window, atlas)

    def _train(self, model: Model, window: Window, atlas: Atlas) -> Atlas:
        """Brings the map's module up to date, and returns the atlas with what that then gives."""
        if self.leads:
            return atlas
        if self.tutor is not None:
            self.tutor(self.map, atlas, model.width, in_order=self.smoother is None)
        elif self.map.editable and self.least_snr is not None:
            self.map.write(atlas.sources, atlas.variances)
        if self.smoother is not None:
            return self.as_held(atlas)

        factor = atlas.unit[:, None] * atlas.slots.used
        if self.local_variance is not None and self.map.editable:
            factor = window.variances / atlas.variances.clamp(min=1e-30)
        self.ascent(model, self.map, [(window.steps, factor)])
        self.map.check("after training; lower the optimiser's rate, and keep its variances positive")
        sources, variances = self.map.read()  # Adam has moved the features, and their mirrors with them
        return atlas.replace(sources=sources, variances=variances)


def _unit_snrs(model: Model, atlas: Atlas, positions: np.ndarray, noise: np.ndarray) -> np.ndarray:
    """[..., J, D] of the features for a variance of one, at positions [..., 3] under noise variances [..., J]."""
    sources = atlas.sources
    lengths = distance(sources.position.numpy() - positions[..., None, None, :]) + sources.excess_length.numpy()
    return model.gain(lengths) / noise[..., None]


def residual_noise(steps: Steps, evidence: Evidence, residual: Tensor) -> Tensor:
    """[W, J, 1] η = |residual|² over the degrees of freedom that the paths leave."""
    spare = (steps.snapshot.samples - evidence.leverage.sum(2)).clamp(min=1)
    noise = (signal_energy(residual) / spare).maximum(LEAST_NOISE * steps.snapshot.energy)
    return torch.where(steps.snapshot.heard, noise, 1)[..., None]
