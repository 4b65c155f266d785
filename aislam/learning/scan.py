"""Sums a station's residual along the paths that trial features would send to the recent poses."""

import math
from dataclasses import dataclass

import numpy as np
import torch
from torch import Tensor

from ..model import mirrors
from ..model.batch import each
from ..model.directions import column, ring, sphere
from ..model.geometry import Paths, Sources, on_array, trace
from ..model.state import Placed, Pose
from ..model.system import Model
from ..ops import backends
from ..ops.beams import beam_powers
from ..pieces import pieces
from ..radio import array_response, beamform
from ..spectra import matched_weights, power
from .beams import station_response, steered
from .window import Steps

# Of log(1 + x), for x exponential with a mean of 1
NOISE_MEAN = 0.5963
NOISE_DEVIATION = 0.4199
RESPONSES_AT_ONCE = 1 << 24  # poses × trials × antennas
STACKED = 2  # the points of a ring that are above and below the station


@dataclass(frozen=True)
class Scan:
    """One station's residual, summed over n poses for trial features on each of N rings about them.

    A ring has each of its G points in K kinds. The first two points are straight above and below the station. If that
    has an array, the first kind bounces once, and each other has one of the scanner's parities. Otherwise K is 1.
    """

    centre: Tensor  # [3]
    lengths: Tensor  # [N] metres from the centre
    poses: Pose  # [n] counted from the centre, in float32
    trials: Sources  # [N, K, G]
    summed: np.ndarray  # [spans, n] whether each span takes each pose
    span: np.ndarray  # [N, K, G] the one that scores best
    score: np.ndarray  # [N, K, G] in standard deviations of noise alone
    snr: np.ndarray  # [N, K, G] in one snapshot


@dataclass(frozen=True)
class Scanner:
    """Takes Σ_k log(1 + |hᴴ r_k|² / η). With the logarithm, a path that is always there outweighs a burst.

    If the station has an array, every point is tried as a single bounce, which sets its departure. It is also tried
    with each of `parities`, departing along the strongest beam of its ring.

    Attributes:
        spans: how many snapshots the sums go back: for paths that have just appeared, for weak ones, and for those
            whose bearing only the track's bends can tell.
        rings: how many path lengths are tried, of those where the residual is strongest.
        bearings, directions: how many points a ring has at the least: on a level, and in flight.
        parities: of paths that bounce more than once.
    """

    spans: tuple[int, ...] = (5, 20, 40)
    rings: int = 24
    bearings: int = 72
    directions: int = 300
    parities: tuple[float, ...] = (1.0, -1.0)

    def __call__(self, model: Model, recent: Steps, ages: Tensor, j: int, correlations: Tensor, centre: Tensor) -> Scan:
        """For station j's correlations [n, T, M] at recent steps, which are `ages` [n] steps before the last."""
        latest = correlations[: self.spans[0]]
        cells = power(latest).sum((0, 2)).topk(min(self.rings, correlations.shape[1])).indices
        lengths = model.grid.lengths[cells]
        points = self.points(model, centre, lengths, model.stations[j])

        pose = Placed((recent.positions - centre).float(), recent.mobile.angles[:, 0].float())
        offsets = (points - centre).float()
        if model.arrays_at is None:
            trials = Sources.at(points[:, None])
            beams = _beams(model, pose, correlations, offsets)[:, :, None]  # [n, N, K, G]
        else:
            departure = _strongest_departure(model, j, latest[:, cells], centre, lengths, self._count(model))
            mirror = self._mirrors(points, model.stations[j], centre, departure)
            trials = Sources.at(points[:, None].expand_as(mirror)).replace(mirror=mirror)
            per_pose = mirror[..., 0].numel() * sum(model.radio.snapshot_shape[1:])
            parts = pieces(len(correlations), per_pose, RESPONSES_AT_ONCE)
            beams = torch.cat([_both_ends(model, j, pose[part], correlations[part], offsets, mirror) for part in parts])

        summed = (ages.numpy() < np.array(self.spans)[:, None]) & recent.snapshot.heard.numpy()[:, j]
        terms = np.maximum(summed.sum(1, keepdims=True), 1)
        weights = torch.from_numpy(summed.astype(np.float32))
        flat = beams.flatten(1)
        totals = (weights @ flat).numpy()
        logs = (weights @ flat.add_(1).log_()).numpy()
        scores = (logs - NOISE_MEAN * summed.sum(1, keepdims=True)) / (NOISE_DEVIATION * np.sqrt(terms))
        span = scores.argmax(0)
        best = span, np.arange(len(span))
        snr = (totals[best] - summed.sum(1)[span]) / terms[span, 0]
        of_trials = [values.reshape(beams.shape[1:]) for values in (span, scores[best], snr)]
        return Scan(centre, lengths, pose, trials, summed, *of_trials)

    def points(self, model: Model, centre: Tensor, lengths: Tensor, station: Tensor) -> Tensor:
        """[N, G, 3]. On a level, those round the centre are as high as the station, like its images in walls."""
        if model.space.level is None:
            around = sphere(centre, lengths, round(self._count(model) / self.bearings * self.directions))
        else:
            around = ring(centre, lengths, station[2], self._count(model))
        return torch.cat([column(centre, lengths, station), around], 1)

    def _count(self, model: Model) -> int:
        """Of bearings. `bearings` suits arrays whose radius is up to a wavelength."""
        radio = model.radio
        arrays = [array for array in (radio.antenna_positions, radio.station_antenna_positions) if array is not None]
        centred = [array - array.mean(-2, keepdims=True) for array in map(Tensor.numpy, arrays)]
        radius = max(math.sqrt((array**2).sum(-1).max()) for array in centred)
        return round(self.bearings * min(4.0, max(1.0, radius / radio.wavelength)))

    def _mirrors(self, points: Tensor, station: Tensor, centre: Tensor, departure: Tensor) -> Tensor:
        """[N, K, G, 3] for points [N, G, 3], and each ring's azimuth of departure [N]."""
        kinds = [mirrors.single_bounce(station, points)]
        for parity in self.parities:
            kinds.append(mirrors.of_walls(departure[:, None] - parity * mirrors.azimuth(centre - points), parity))
        return torch.stack(kinds, 1)


def _paths_to(poses: Pose, points: Tensor) -> Paths:
    """[n, N, G] from points [N, G, 3] to poses [n]."""
    paths = trace(poses, Sources.at(points.flatten(0, 1)))
    return each(lambda field: field.unflatten(1, points.shape[:2]), paths)


def _beams(model: Model, poses: Pose, correlations: Tensor, points: Tensor) -> Tensor:
    """[n, N, G] |aᴴx|² / |a|² of the path from each point [N, G, 3], in the correlations [n, T, A] of poses [n]."""
    is_fused = model.radio.antenna_patterns is None and not backends.unavailable("cpu", correlations.device)
    if is_fused:
        return fused_beams(model, poses, correlations, points)
    parts = pieces(len(correlations), points[..., 0].numel() * correlations.shape[-1], RESPONSES_AT_ONCE)
    return torch.cat([unfused_beams(model, poses[part], correlations[part], points) for part in parts])


def _both_ends(model: Model, j: int, poses: Pose, correlations: Tensor, points: Tensor, mirror: Tensor) -> Tensor:
    """[n, N, K, G] the same with station j's array steered too, along the departures that mirrors [N, K, G, 3] give."""
    paths = _paths_to(poses, points)[:, :, None]
    outwards = (poses.position[:, None, None, None] - points[:, None]) / paths.length[..., None]
    departures = mirrors.depart(mirror.float(), outwards)
    samples = steered(model.radio, j, correlations, model.grid.nearest(paths.length), departures)
    return power(beamform(model.radio, on_array(paths.arrival, model.radio), samples))


def fused_beams(model: Model, poses: Pose, correlations: Tensor, points: Tensor) -> Tensor:
    """The same by the CPU's kernel, which takes no patterns."""
    radio = model.radio
    array = (radio.antenna_positions / radio.wavelength).float()
    antennas_at = array @ poses.rotation.mT[:, : array.shape[1]]
    weighted = correlations * matched_weights(radio.antenna_gains).to(correlations.dtype)
    powers = beam_powers(weighted, poses.position, antennas_at, points.flatten(0, 1), 1 / model.grid.step)
    return powers.unflatten(1, points.shape[:2])


def unfused_beams(model: Model, poses: Pose, correlations: Tensor, points: Tensor) -> Tensor:
    """The same in plain torch."""
    paths = _paths_to(poses, points)
    steps = torch.arange(len(correlations), device=correlations.device)
    samples = correlations[steps[:, None, None], model.grid.nearest(paths.length)]
    return power(beamform(model.radio, on_array(paths.arrival, model.radio), samples))


def likeness(model: Model, j: int, paths: Paths, own: Paths) -> Tensor:
    """[...] |aᴴa'|² between the arrays' responses of unit norm to some paths [...] and to others, which broadcast."""
    radio = model.radio
    response = torch.nn.functional.normalize(array_response(radio, on_array(own.arrival, radio)), dim=-1)
    alike = power(beamform(radio, on_array(paths.arrival, radio), response))
    if paths.departure is None:
        return alike
    products = station_response(radio, j, paths.departure).conj() * station_response(radio, j, own.departure)
    return alike * power(products.sum(-1))


def _strongest_departure(model: Model, j: int, samples: Tensor, centre: Tensor, lengths: Tensor, count: int) -> Tensor:
    """[N] the azimuth of the strongest of `count` beams from station j, in samples [n, N, M] at lengths [N]."""
    station = model.stations[j]
    directions = (ring(station, lengths, centre[2], count) - station) / lengths.clamp(min=1e-9)[:, None, None]
    steering = station_response(model.radio, j, directions.float())  # [N, count, B]
    beams = power(samples.unflatten(-1, model.radio.snapshot_shape[1:]) @ steering.mH).sum((0, 2))
    return beams.argmax(1) * (2 * math.pi / count)
