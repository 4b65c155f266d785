"""Finds the paths that the map leaves unexplained. Gradients alone reach few of them."""

import math
from collections.abc import Iterator
from dataclasses import dataclass

import numpy as np
import torch
from torch import Tensor

from ..model.batch import each
from ..model.diffuse import DiffuseTail
from ..model.geometry import distance, trace
from ..model.system import Model
from ..radio import SPEED_OF_LIGHT
from ..spectra import delayed, power, wrapped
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
        threshold, cells: standard deviations of the sum, over noise alone, where the unambiguous range has up to this
            many pulse widths. A longer one asks for more: see `least_score`.
        every: how many of the latest snapshots are all taken. Of those before, every other one is.
        reach: pulse widths that the summed poses may lie from the last.
        most_samples: of the summed snapshots together.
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
    cells: float = 256.0
    every: int = 10
    reach: float = 10.0
    most_samples: int = 1 << 24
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
        most = max(1, self.most_samples // residual[0].numel())
        ages = self._ages(steps.positions, model.width)[:most]
        index = len(steps) - 1 - ages
        recent, residual = each(lambda field: field.index_select(0, index), (steps, residual))
        whitened = (residual * recent.noise[..., None].rsqrt().to(residual.real.dtype)).to(torch.cfloat)
        if (lateness := recent.lateness) is not None:
            whitened = delayed(whitened, model.radio.frequencies, lateness[..., 0] / -SPEED_OF_LIGHT)
        correlations = model.grid.correlate(whitened, model.radio.spectrum)
        if model.tailed is not None and model.tailed.any():
            profiles = power(correlations[: self.every]).mean((0, 3)).clamp(min=1e-9)  # [J, T]
            level = np.where(model.tailed[:, None], self.diffuse.level(model, profiles.double().log().numpy()), 1)
            correlations *= torch.from_numpy(level ** (-self.caution / 2)).float()[..., None]
        centre = recent.positions[: self.scanner.spans[0]].mean(0)
        young = bool(np.ptp(steps.snapshot.time.numpy()) < self.young)
        seeds: list[Seed] = []
        for j in range(len(model.stations)):
            scan = self.scanner(model, recent, ages, j, correlations[:, j], centre)
            seeds += self._peaks(model, recent, ages, j, scan, young)
        return seeds

    def least_score(self, model: Model) -> float:
        """t = √(threshold² + 2 ln(n / cells)) for n pulse widths, so that noise does not fill the map in a long range.

        It passes t in each of them with a chance that falls about as exp(-t² / 2), and slower for short sums.
        """
        excess = max(1.0, model.grid.reach / (model.width * self.cells))
        return math.sqrt(self.threshold**2 + 2 * math.log(excess))

    def _ages(self, positions: Tensor, width: float) -> Tensor:
        """[n] how many steps before the last each summed one is, counting up from zero."""
        latest = positions.numpy()[::-1][: self.scanner.spans[-1]]
        ages = np.arange(len(latest))
        near = np.logical_and.accumulate(distance(latest - latest[0]) < self.reach * width)
        return torch.from_numpy(ages[(near | (ages < self.scanner.spans[0])) & ((ages < self.every) | (ages % 2 == 1))])

    def _peaks(self, model: Model, recent: Steps, ages: Tensor, j: int, scan: Scan, young: bool) -> Iterator[Seed]:
        if not scan.score.max() > self.least_score(model):
            return
        centre = scan.centre.numpy()
        to_station = model.stations.numpy()[j] - centre
        los_length = float(distance(to_station))
        lengths = scan.lengths.numpy()
        offsets = scan.trials.position.numpy() - centre
        scores = scan.score.copy()
        if model.arrays_at is None and (recent.visibility.numpy()[0] > 0.5).sum() > model.space.axes:
            scores[np.abs(lengths - los_length) < self.beside * model.width, :, STACKED:] = 0
        best = np.arange(len(lengths)), *self._best(model, scores, offsets, to_station)
        scores = scores[best]
        snrs = scan.snr[best]
        scores[snrs < self.sidelobe * snrs[scores.argmax()]] = 0
        has_array = model.radio.antenna_gains.shape[0] > 1
        urgent = has_array and not young and model.clock is not None

        for ring in self._strongest_rings(model, lengths, scores):
            index = ring, int(best[1][ring]), int(best[2][ring])
            _, kind, point = index
            summed = scan.summed[scan.span[index]]
            tied = point < STACKED if model.arrays_at is None else kind == 0
            trusted = tied or (has_array and self._is_towards(offsets[index], to_station))
            if not (trusted or urgent) and self._in_doubt(model, j, scan, index, summed, young):
                continue
            trial = scan.trials[index]
            position = trial.position
            length = lengths[ring]
            snr = float(snrs[ring])
            energy = snr * recent.noise.numpy()[summed, j].mean()
            share = energy / model.gain(length) / recent.los.numpy()[0, j, 0]
            if self.los_check.has_wrapped(los_length - length, share, model.width):
                length = length + model.grid.reach
                ring_of = scan.lengths.new_full((1,), length)
                position = self.scanner.points(model, scan.centre, ring_of, model.stations[j])[0, point]
            steps = 1 + int(ages.numpy()[summed][-1])
            variance = float(energy / model.gain(length))
            yield Seed(j, position, scan.centre, steps, snr, variance, float(scores[ring]), trial.mirror)

    def _strongest_rings(self, model: Model, lengths: np.ndarray, scores: np.ndarray) -> list[int]:
        """Of rings with these lengths and scores [N], those that pass and lie apart from better ones, best first."""
        is_near = np.abs(wrapped(lengths[:, None] - lengths, model.grid.reach)) < self.apart * model.width
        left = scores.copy()
        chosen: list[int] = []
        while len(chosen) < self.most_seeds and left.max() > self.least_score(model):
            chosen.append(int(left.argmax()))
            left[is_near[chosen[-1]]] = 0
        return chosen

    def _best(
        self, model: Model, scores: np.ndarray, offsets: np.ndarray, to_station: np.ndarray
    ) -> tuple[np.ndarray, np.ndarray]:
        """[N] the kind and the point that stand for each ring, of trials at offsets [N, K, G, 3] from the centre."""
        rise = np.abs(offsets[:, 0, :STACKED, 2]) - abs(to_station[2])
        could_be_image = (rise > 0) & (rise < (self.tallest or 0) * model.building_cell)
        favoured = scores.copy()
        favoured[:, 0, :STACKED] += np.where(could_be_image, self.margin, -np.inf)
        favoured[:, 1:, :STACKED] = -np.inf
        if model.radio.antenna_gains.shape[0] == 1:  # with no arrival to check it, a free departure fits anything
            favoured[:, 1:] -= self.margin
        return np.divmod(favoured.reshape(len(scores), -1).argmax(1), scores.shape[2])

    def _is_towards(self, offset: np.ndarray, to_station: np.ndarray) -> bool:
        """Whether a point [3] is near the station's own bearing [3]."""
        return bool(offset @ to_station > math.cos(self.towards) * math.hypot(*offset) * math.hypot(*to_station))

    def _in_doubt(
        self, model: Model, j: int, scan: Scan, trial: tuple[int, int, int], summed: np.ndarray, young: bool
    ) -> bool:
        """Whether the summed poses [n] would hear a point far aside on a trial's ring much like that trial."""
        ring, kind, point = trial
        points = scan.score.shape[2]
        own = kind * points + point
        sources = scan.trials[ring]
        sources = sources.replace(position=sources.position - scan.centre)
        paths = trace(scan.poses, each(lambda field: field.flatten(0, 1).float(), sources))  # [n, K G]
        alike = likeness(model, j, paths, paths[:, own : own + 1]).numpy()[summed]
        if not young:
            # A pulse's squared autocorrelation is about exp(-(π gap / width)² / 3). Another ring takes the mean gap.
            lengths = paths.length.numpy()[summed]
            gaps = lengths - lengths[:, own, None]
            alike *= np.exp((math.pi / model.width * (gaps - gaps.mean(0))) ** 2 / -3)
        arrivals = paths.arrival.numpy()[summed.argmax()]
        is_rival = (arrivals @ arrivals[own] < math.cos(self.aside)) & (alike.mean(0) > self.alike)
        return bool(is_rival.reshape(-1, points)[:, STACKED:].any())
