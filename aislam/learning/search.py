"""Finds the paths that the map leaves unexplained. Gradients alone reach few of them."""

import math
from collections.abc import Iterator
from dataclasses import dataclass

import torch
from torch import Tensor

from ..model.batch import each
from ..model.directions import column, ring, sphere
from ..model.geometry import Paths, Sources, distance, trace
from ..model.likelihood import on_array
from ..model.state import Pose
from ..model.system import Model
from ..radio import array_response, beamform
from ..spectra import power
from .gauge import LosCheck
from .window import Steps

# Of log(1 + x), for x exponential with a mean of 1
NOISE_MEAN = 0.5963
NOISE_DEVIATION = 0.4199
STACKED = 2  # the points of a ring that are above and below the station


@dataclass(frozen=True)
class Seed:
    """A place for a new feature."""

    station: int
    position: Tensor  # [3]
    pole: Tensor  # [3] where it was heard
    steps: int  # at the end of the window, that heard it
    snr: float  # in one snapshot
    variance: float  # at 1 m


@dataclass(frozen=True)
class Scan:
    """One station's residual, summed over n poses at points on N rings about them.

    Each ring has G points, of which the first two are straight above and below the station.
    """

    centre: Tensor  # [3]
    lengths: Tensor  # [N] metres from the centre
    points: Tensor  # [N, G, 3]
    paths: Paths  # [n, N, G]
    summed: Tensor  # [spans, n] whether each span takes each pose
    span: Tensor  # [N, G] the one that scores best
    score: Tensor  # [N, G] in standard deviations of noise alone
    snr: Tensor  # [N, G] in one snapshot


@dataclass(frozen=True)
class Search:
    """Looks for peaks of Σ_k log(1 + |hᴴ r_k|² / η), summed over recent poses, at points about them.

    With the logarithm, a path that is always there outweighs a burst, as when two others cross.

    Attributes:
        threshold: standard deviations of the sum, over noise alone.
        spans: how many snapshots the sums go back: for paths that have just appeared, for weak ones, and for those
            whose bearing only the track's bends can tell.
        every: how many of the latest snapshots are all taken. Of those before, every other one is.
        reach: pulse widths that the summed poses may lie from the last.
        rings: how many path lengths are tried, of those where the residual is strongest.
        bearings, directions: how many points a ring has at the least: on a level, and in flight.
        most_seeds: of a station, in one search.
        apart: pulse widths between their lengths.
        sidelobe: the share of the strongest peak's SNR below which a peak waits for the next search.
        aside, alike: a peak waits too, while a point this many radians aside would give this share of its power,
            for all that the array and the track can tell. A feature on the wrong side would drive the track astray.
        young: seconds in which the track's own course is in doubt, so that the array alone must tell.
        margin: standard deviations that the station's image in a floor or a ceiling may trail the peak, and still be
            taken for it. Its side is never in doubt.
        towards: radians from the station's own bearing. A peak that an array finds this near to it is taken to be on
            that side, since most early paths come from there.
        tallest: pulse widths that such an image may lie further from the mobile's height than the station does, or
            None to look for none.
        beside: pulse widths. When LOS paths alone fix the position, what is left this close to one is more likely the
            pulse's own error.
        los_check: says which paths may come before the LOS. Others have wrapped round the unambiguous range.
    """

    threshold: float = 4.5
    spans: tuple[int, ...] = (5, 20, 40)
    every: int = 10
    reach: float = 10.0
    rings: int = 24
    bearings: int = 72
    directions: int = 300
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

    def __call__(self, model: Model, steps: Steps, residual: Tensor) -> list[Seed]:
        """Seeds for the residual [W, J, F, A] of MMSE steps. Each station's strongest comes first."""
        ages = self._ages(steps.positions, model.width)
        recent = steps[-1 - ages]
        whitened = (residual[-1 - ages] / recent.noise[..., None].sqrt()).to(torch.cfloat)
        correlations = model.grid.correlate(whitened, model.radio.spectrum)
        centre = recent.positions[: self.spans[0]].mean(0)
        young = float(steps.snapshot.time[-1] - steps.snapshot.time[0]) < self.young
        seeds: list[Seed] = []
        for j in range(len(model.stations)):
            scan = self._scan(model, recent, ages, j, correlations[:, j], centre)
            seeds += self._peaks(model, recent, ages, j, scan, young)
        return seeds

    def _ages(self, positions: Tensor, width: float) -> Tensor:
        """[n] how many steps before the last each summed one is, counting up from zero."""
        positions = positions.flip(0)[: self.spans[-1]]
        ages = torch.arange(len(positions), device=positions.device)
        near = (distance(positions - positions[0]) < self.reach * width).cumprod(0).bool()
        return ages[(near | (ages < self.spans[0])) & ((ages < self.every) | (ages % 2 == 1))]

    def _scan(self, model: Model, recent: Steps, ages: Tensor, j: int, correlations: Tensor, centre: Tensor) -> Scan:
        """Sums a station's correlations [n, T, A] along the paths that each point would send to the recent poses."""
        _, cells, antennas = correlations.shape
        strength = power(correlations[: self.spans[0]]).sum((0, 2))
        lengths = model.grid.lengths[strength.topk(min(self.rings, cells)).indices]
        points = self._points(model, centre, lengths, model.stations[j])

        mobile = recent.mobile[:, 0]
        pose = Pose((mobile.position - centre).float(), mobile.angles.float())
        paths = trace(pose, Sources.at((points - centre).float().flatten(0, 1)))
        samples = correlations.gather(1, model.grid.nearest(paths.length)[..., None].expand(-1, -1, antennas))
        beams = power(beamform(model.radio, on_array(paths.arrival, model.radio), samples))  # [n, N G]

        summed = ((ages < ages.new_tensor(self.spans)[:, None]) & recent.snapshot.heard[:, j]).float()
        terms = summed.sum(1, keepdim=True).clamp(min=1)
        scores = summed @ (beams.log1p() - NOISE_MEAN) / (NOISE_DEVIATION * terms.sqrt())
        score, span = scores.max(0, keepdim=True)
        snr = (summed @ (beams - 1) / terms).gather(0, span)
        shape = points.shape[:2]
        paths = each(lambda field: field.unflatten(1, shape), paths)
        return Scan(centre, lengths, points, paths, summed.bool(), span.view(shape), score.view(shape), snr.view(shape))

    def _points(self, model: Model, centre: Tensor, lengths: Tensor, station: Tensor) -> Tensor:
        """[N, G, 3]. On a level, those round the centre are as high as the station, like its images in walls."""
        array = model.radio.antenna_positions
        aperture = float((array - array.mean(0)).norm(dim=1).max()) / model.radio.wavelength
        finer = min(4.0, max(1.0, aperture))  # the counts suit an array whose radius is a wavelength
        if model.space.level is None:
            around = sphere(centre, lengths, round(finer * self.directions))
        else:
            around = ring(centre, lengths, station[2], round(finer * self.bearings))
        return torch.cat([column(centre, lengths, station), around], 1)

    def _peaks(self, model: Model, recent: Steps, ages: Tensor, j: int, scan: Scan, young: bool) -> Iterator[Seed]:
        station = model.stations[j]
        centre = scan.centre
        los_length = float(distance(station - centre))
        best = self._best(model, scan, station)
        scores = scan.score.gather(1, best)[:, 0]
        snrs = scan.snr.gather(1, best)[:, 0]
        if int((recent.visibility[0] > 0.5).sum()) > model.space.axes:
            scores[(scan.lengths - los_length).abs() < self.beside * model.width] = 0
        scores[snrs < self.sidelobe * snrs[scores.argmax()]] = 0
        for _ in range(self.most_seeds):
            ring = int(scores.argmax())
            if scores[ring] <= self.threshold:
                return
            point = int(best[ring])
            length = scan.lengths[ring]
            scores[model.grid.gaps(scan.lengths, length) < self.apart * model.width] = 0
            summed = scan.summed[scan.span[ring, point]]
            position = scan.points[ring, point]
            trusted = point < STACKED or self._is_towards(model, position - centre, station - centre)
            if not trusted and self._in_doubt(model, scan.paths[summed, ring], point, young):
                continue
            snr = float(snrs[ring])
            energy = snr * recent.noise[summed, j].mean()
            share = float(energy / model.gain(length) / recent.los[0, j, 0])
            if self.los_check.has_wrapped(los_length - float(length), share, model.width):
                length = length + model.grid.reach
                position = self._points(model, centre, length[None], station)[0, point]
            yield Seed(j, position, centre, 1 + int(ages[summed][-1]), snr, float(energy / model.gain(length)))

    def _best(self, model: Model, scan: Scan, station: Tensor) -> Tensor:
        """[N, 1] the point of each ring that stands for it."""
        rise = (scan.points[:, :STACKED, 2] - scan.centre[2]).abs() - (station - scan.centre)[2].abs()
        could_be_image = (rise > 0) & (rise < (self.tallest or 0) * model.width)
        favoured = scan.score.clone()
        favoured[:, :STACKED] += torch.where(could_be_image, self.margin, -torch.inf)
        return favoured.argmax(1, keepdim=True)

    def _is_towards(self, model: Model, offset: Tensor, to_station: Tensor) -> bool:
        """Whether an array has found a point [3] near the station's own bearing [3]."""
        cosine = torch.cosine_similarity(offset, to_station, dim=0)
        return len(model.radio.antenna_gains) > 1 and bool(cosine > math.cos(self.towards))

    def _in_doubt(self, model: Model, paths: Paths, point: int, young: bool) -> bool:
        """Whether the summed poses would hear a point far aside much like this one, from a ring's paths [n, G]."""
        radio = model.radio
        own = paths[:, point, None]
        response = array_response(radio, on_array(own.arrival, radio)) / radio.antenna_gains.norm().float()
        likeness = power(beamform(radio, on_array(paths.arrival, radio), response))
        if not young:
            # A pulse's squared autocorrelation is about exp(-(π gap / width)² / 3). Another ring takes the mean gap.
            gaps = paths.length - own.length
            likeness = likeness * (-(math.pi * (gaps - gaps.mean(0)) / model.width).square() / 3).exp()
        aside = paths.arrival[0] @ own.arrival[0, 0] < math.cos(self.aside)
        aside[:STACKED] = False
        return bool((likeness.mean(0)[aside] > self.alike).any())
