"""Finds the paths that the map leaves unexplained. Gradients alone reach few of them."""

import math
from collections.abc import Iterator
from dataclasses import dataclass

import torch
from torch import Tensor

from ..model.batch import each
from ..model.diffuse import DiffuseTail
from ..model.geometry import distance, trace
from ..model.system import Model
from ..radio import SPEED_OF_LIGHT
from ..spectra import delayed, power
from .gauge import LosCheck
from .scan import STACKED, Scan, Scanner, likeness
from .window import Steps


@dataclass(frozen=True)
class Seed:
    """A place for a new feature."""

    station: int
    position: Tensor  # [3]
    pole: Tensor  # [3] where it was heard
    steps: int  # at the end of the window, that heard it
    snr: float  # in one snapshot
    variance: float  # at 1 m
    score: float  # standard deviations of noise alone
    mirror: Tensor | None = None  # [3]


@dataclass(frozen=True)
class Search:
    """Looks for peaks of the scanner's sums over recent poses, at points about them.

    Attributes:
        threshold: standard deviations of the sum, over noise alone.
        every: how many of the latest snapshots are all taken. Of those before, every other one is.
        reach: pulse widths that the summed poses may lie from the last.
        most_seeds: of a station, in one search.
        apart: pulse widths between their lengths.
        sidelobe: the share of the strongest peak's SNR below which a peak waits for the next search.
        aside, alike: a peak waits too, while a point this many radians aside would give this share of its power,
            for all that the array and the track can tell. A feature on the wrong side would drive the track astray.
        young: seconds in which the track's own course is in doubt, so that the array alone must tell. After
            them, no peak waits if the mobile has an array and a free clock: left unexplained, it would pull harder.
        margin: standard deviations that the station's image in a floor or a ceiling may trail the peak, and still be
            taken for it. Its side is never in doubt.
        towards: radians from the station's own bearing. A peak that an array finds this near to it is taken to be on
            that side, since most early paths come from there.
        tallest: building cells that such an image may lie further from the mobile's height than the station does, or
            None to look for none.
        beside: pulse widths. When LOS paths alone fix the position, what is left this close to one is more likely the
            pulse's own error, unless a floor or a ceiling would explain it. A station's array tells the two apart.
        los_check: says which paths may come before the LOS. Others have wrapped round the unambiguous range.
        diffuse: finds the plateaus that the whitening has left in the residual. Long sums would otherwise take the
            least excess of a tail for paths, and fill the map with them.
        caution: the power of a plateau's level by which the residual is divided. The opening cuts its top off.
    """

    threshold: float = 4.5
    every: int = 10
    reach: float = 10.0
    most_seeds: int = 5
    apart: float = 1.5
    sidelobe: float = 0.05
    aside: float = math.radians(35)
    alike: float = 0.8
    young: float = 1.05
    margin: float = 1.0
    towards: float = math.radians(25)
    tallest: float | None = 8.0
    beside: float = 2.0
    los_check: LosCheck = LosCheck()
    diffuse: DiffuseTail = DiffuseTail(lone=1, blur=0.5, slack=0)  # with no taper, peaks are narrow
    caution: float = 1.5
    scanner: Scanner = Scanner()

    def __call__(self, model: Model, steps: Steps, residual: Tensor) -> list[Seed]:
        """Seeds for the residual [W, J, F, A] of MMSE steps. Each station's strongest comes first."""
        ages = self._ages(steps.positions, model.width)
        index = len(steps) - 1 - ages
        recent, residual = each(lambda field: field.index_select(0, index), (steps, residual))
        whitened = (residual * recent.noise[..., None].rsqrt().to(residual.real.dtype)).to(torch.cfloat)
        if (lateness := recent.lateness) is not None:
            whitened = delayed(whitened, model.radio.frequencies, lateness[..., 0] / -SPEED_OF_LIGHT)
        correlations = model.grid.correlate(whitened, model.radio.spectrum)
        if model.tailed is not None and model.tailed.any():
            profiles = power(correlations[: self.every]).mean((0, 3)).clamp(min=1e-9)  # [J, T]
            level = self.diffuse.level(model, profiles.double().log()).where(model.tailed[:, None], 1)
            correlations = correlations * level.pow(-self.caution / 2).float()[..., None]
        centre = recent.positions[: self.scanner.spans[0]].mean(0)
        young = float(steps.snapshot.time[-1] - steps.snapshot.time[0]) < self.young
        seeds: list[Seed] = []
        for j in range(len(model.stations)):
            scan = self.scanner(model, recent, ages, j, correlations[:, j], centre)
            seeds += self._peaks(model, recent, ages, j, scan, young)
        return seeds

    def _ages(self, positions: Tensor, width: float) -> Tensor:
        """[n] how many steps before the last each summed one is, counting up from zero."""
        positions = positions.flip(0)[: self.scanner.spans[-1]]
        ages = torch.arange(len(positions), device=positions.device)
        near = (distance(positions - positions[0]) < self.reach * width).cumprod(0).bool()
        return ages[(near | (ages < self.scanner.spans[0])) & ((ages < self.every) | (ages % 2 == 1))]

    def _peaks(self, model: Model, recent: Steps, ages: Tensor, j: int, scan: Scan, young: bool) -> Iterator[Seed]:
        if not scan.score.max() > self.threshold:
            return
        station = model.stations[j]
        centre = scan.centre
        los_length = float(distance(station - centre))
        scores = scan.score.clone()
        if model.arrays_at is None and int((recent.visibility[0] > 0.5).sum()) > model.space.axes:
            scores[(scan.lengths - los_length).abs() < self.beside * model.width, :, STACKED:] = 0
        best = self._best(model, scan, scores, station)
        scores = scores.flatten(1).gather(1, best)[:, 0]
        snrs = scan.snr.flatten(1).gather(1, best)[:, 0]
        scores[snrs < self.sidelobe * snrs[scores.argmax()]] = 0
        for ring in self._strongest_rings(model, scan.lengths, scores):
            kind, point = divmod(int(best[ring]), scan.score.shape[2])
            length = scan.lengths[ring]
            summed = scan.summed[scan.span[ring, kind, point]]
            trial = scan.trials[ring, kind, point]
            position = trial.position
            tied = point < STACKED if trial.mirror is None else kind == 0
            trusted = tied or self._is_towards(model, position - centre, station - centre)
            urgent = not young and model.clock is not None and len(model.radio.antenna_gains) > 1
            if not (trusted or urgent) and self._in_doubt(model, j, scan, (ring, kind, point), summed, young):
                continue
            snr = float(snrs[ring])
            energy = snr * float(recent.noise[summed, j].mean())
            variance = energy / float(model.gain(length))
            los = float(recent.los[0, j, 0])
            if self.los_check.has_wrapped(los_length - float(length), variance / los, model.width):
                length = length + model.grid.reach
                position = self.scanner.points(model, centre, length[None], station)[0, point]
                variance = energy / float(model.gain(length))
            steps = 1 + int(ages[summed][-1])
            yield Seed(j, position, centre, steps, snr, variance, float(scores[ring]), trial.mirror)

    def _strongest_rings(self, model: Model, lengths: Tensor, scores: Tensor) -> list[int]:
        """Of rings with these lengths and scores [N], those that pass and lie apart from better ones, best first."""
        own_scores = scores.tolist()
        is_apart = (model.grid.gaps(lengths[:, None], lengths) >= self.apart * model.width).tolist()
        chosen: list[int] = []
        for ring in sorted(range(len(own_scores)), key=lambda ring: -own_scores[ring]):
            if own_scores[ring] > self.threshold and all(is_apart[ring][other] for other in chosen):
                chosen.append(ring)
        return chosen[: self.most_seeds]

    def _best(self, model: Model, scan: Scan, scores: Tensor, station: Tensor) -> Tensor:
        """[N, 1] the trial of each ring that stands for it, counted over its kinds and points."""
        rise = (scan.trials.position[:, 0, :STACKED, 2] - scan.centre[2]).abs() - (station - scan.centre)[2].abs()
        could_be_image = (rise > 0) & (rise < (self.tallest or 0) * model.building_cell)
        favoured = scores.clone()
        favoured[:, 0, :STACKED] += torch.where(could_be_image, self.margin, -torch.inf)
        favoured[:, 1:, :STACKED] = -torch.inf
        if len(model.radio.antenna_gains) == 1:  # with no arrival to check it, a free departure fits anything
            favoured[:, 1:] -= self.margin
        return favoured.flatten(1).argmax(1, keepdim=True)

    def _is_towards(self, model: Model, offset: Tensor, to_station: Tensor) -> bool:
        """Whether an array has found a point [3] near the station's own bearing [3]."""
        own = offset.numpy()
        other = to_station.numpy()
        is_near = own @ other > math.cos(self.towards) * math.hypot(*own) * math.hypot(*other)
        return len(model.radio.antenna_gains) > 1 and bool(is_near)

    def _in_doubt(
        self, model: Model, j: int, scan: Scan, trial: tuple[int, int, int], summed: Tensor, young: bool
    ) -> bool:
        """Whether the summed poses [n] would hear a point far aside on a trial's ring much like that trial."""
        ring, kind, point = trial
        sources = scan.trials[ring]  # [K, G]
        points = sources.excess_length.shape[1]
        sources = each(
            lambda field: field.flatten(0, 1).float(), sources.replace(position=sources.position - scan.centre)
        )
        paths = trace(scan.poses, sources)
        if not summed.all():
            paths = paths[summed]
        own = paths[:, kind * points + point, None]
        alike = likeness(model, j, paths, own)
        if not young:
            # A pulse's squared autocorrelation is about exp(-(π gap / width)² / 3). Another ring takes the mean gap.
            gaps = paths.length - own.length
            alike = alike * (gaps - gaps.mean(0)).square_().mul_(-((math.pi / model.width) ** 2) / 3).exp_()
        aside = paths.arrival[0] @ own.arrival[0, 0] < math.cos(self.aside)
        return bool((aside & (alike.mean(0) > self.alike)).view(-1, points)[:, STACKED:].any())
