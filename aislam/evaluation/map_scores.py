"""A learned map against the true images."""

import math
from dataclasses import dataclass

import numpy as np
import torch
from numpy.typing import ArrayLike

from ..data import Recording
from ..heights import at_height, heights_of
from ..model.features import Features, pack
from ..model.geometry import path_loss
from ..radio import energy

CUTOFF = 2.0  # metres
AUDIBLE_DB = 5.0  # the SNR in one snapshot from which a path is of use
FAINT_DB = 0.0  # the SNR below which a source has no part in the score
AUDIBLE_STEPS = 10  # for which a source must be of use; half the steps of a shorter recording


def gospa(estimated: ArrayLike, truth: ArrayLike, cutoff: float = CUTOFF, order: float = 1.0) -> dict[str, float]:
    """The generalised optimal sub-pattern assignment metric of two sets of points, with α = 2.

        gospaᵖ = min over pairings of  Σ |x - y|ᵖ  +  cᵖ/2 · (true points left over)  +  cᵖ/2 · (estimates left over)

    Args:
        estimated, truth: [N, d] and [M, d] metres. Either may be empty.
        cutoff: c in metres. Points that are further apart than this are never paired.
        order: p, at least 1.

    Returns:
        `gospa` in metres, and the three terms `localisation`, `missed` and `false` in metres to the power p. With the
        defaults they add up to `gospa`, and each point that is left over costs 1 m.
    """
    _check(cutoff, order)
    estimates = _points("estimated", estimated)
    targets = _points("truth", truth)
    if len(estimates) and len(targets) and estimates.shape[1] != targets.shape[1]:
        raise ValueError(f"estimated has points of {estimates.shape[1]} coordinates, and truth of {targets.shape[1]}")
    return _totalled([_terms(Heard.all(estimates), Heard.all(targets), cutoff, order)], order)


def map_score(
    features: Features, recording: Recording, *, space: str | None = None, cutoff: float = CUTOFF, order: float = 1.0
) -> dict[str, float]:
    """`gospa` of a map against the true images that the walk could hear, over all stations.

    A source with the variance γ at 1 m has the SNR γ |h|² / (d² η) at the path length d from the true position. It is
    *audible* if it is visible and has 5 dB or more in ten steps, or in half the steps if that is fewer. Images and
    features that are audible must be paired, or else count as missed or false. One that only reaches 0 dB in some step
    may stand in a pair, and costs nothing if left over, so that the score does not jump at the threshold. The rest,
    such as idle and quiet features, are left out. Without `true_noise_variance`, any variance above zero is audible.

    A feature pairs only with an image of its own station. Distances are over x, y, height and bias. A scatterer is no
    image, so a feature that holds one is false.

    Args:
        features: [J, D], as from `Slam.features`.
        recording: without `true_features` or `true_positions`, the result has no keys.
        space: `Slam.space`, which says where the features' heights count from. The default is the truth's own.
        cutoff, order: as for `gospa`.

    Returns:
        What `gospa` does, and the numbers of audible `images` and `features`.
    """
    _check(cutoff, order)
    if recording.true_features is None or recording.true_positions is None:
        return {}
    learned = heard_features(features, recording, space)
    images = heard_images(recording)
    terms = [_terms(own, true, cutoff, order) for own, true in zip(learned, images, strict=True)]
    counts = {"images": _count_audible(images), "features": _count_audible(learned)}
    return _totalled(terms, order) | counts


@dataclass(frozen=True)
class Heard:
    """The N sources of one station that have a part in the score."""

    points: np.ndarray  # [N, d] metres; of a map, x, y, height and bias
    audible: np.ndarray  # [N] bool; the others are faint

    @staticmethod
    def all(points: np.ndarray) -> "Heard":
        """Points that must all be paired."""
        return Heard(points, np.ones(len(points), bool))


def heard_images(recording: Recording) -> list[Heard]:
    """Each station's true images."""
    return _heard(recording.true_features, recording, recording.true_features_visible)


def heard_features(features: Features, recording: Recording, space: str | None = None) -> list[Heard]:
    """Each station's features, with heights as the truth counts them."""
    table = pack(features).detach().cpu().double().numpy()
    stations = len(recording.station_positions)
    if table.ndim != 3 or len(table) != stations:
        shape = list(features.positions.shape)
        raise ValueError(f"the features' positions must have shape [J={stations}, D, 2], not {shape}")
    heights = table[..., 2]
    if space is not None:
        heights += _level(recording, flies=space == "3d") - _level(recording, truth_flies(recording))
    if not truth_flies(recording) and (recording.true_features[..., 2] >= 0).all():
        np.abs(heights, out=heights)  # the truth of a flat array has no sign, since above and below sound alike
    return _heard(table, recording, visible=None)


def truth_flies(recording: Recording) -> bool:
    """Whether the true track has heights of its own."""
    return recording.mobile_height is None and recording.true_positions.shape[1] == 3


def _level(recording: Recording, flies: bool) -> float:
    """The height in metres that `Features` count from."""
    if flies:
        return 0.0
    if recording.mobile_height is not None:
        return recording.mobile_height
    known = [*heights_of(recording.initial_position), *heights_of(recording.station_positions), 0.0]
    return float(known[0])


def _heard(table: np.ndarray, recording: Recording, visible: np.ndarray | None) -> list[Heard]:
    """Of packed features [J, D, 5], which are `visible` [K, J, D] or else seen from everywhere."""
    known = np.isfinite(recording.true_positions).all(1)
    walk = recording.true_positions[known]
    walk = walk if truth_flies(recording) else at_height(walk[:, :2], 0)
    noise = (recording.true_noise_variance or 0) / float(energy(recording.radio()))  # η / |h|²
    needed_steps = np.clip(len(walk) // 2, 1, AUDIBLE_STEPS)

    stations = []
    for j, sources in enumerate(table):
        lengths = np.linalg.norm(walk[:, None] - sources[:, :3], axis=-1) + sources[:, 3]  # [K, D]
        powers = sources[:, 4] * path_loss(torch.from_numpy(lengths)).numpy()
        if visible is not None:
            powers = powers * visible[known, j]
        audible = (powers > noise * 10 ** (AUDIBLE_DB / 10)).sum(0) >= needed_steps
        counted = (powers > noise * 10 ** (FAINT_DB / 10)).any(0)
        stations.append(Heard(sources[counted, :4], audible[counted]))
    return stations


def _terms(estimates: Heard, targets: Heard, cutoff: float, order: float) -> dict[str, float]:
    """The three terms of gospaᵖ under the best pairing."""
    from scipy.optimize import linear_sum_assignment

    false_costs = cutoff**order / 2 * estimates.audible
    miss_costs = cutoff**order / 2 * targets.audible
    pair_costs = np.zeros((len(false_costs), len(miss_costs)))
    if pair_costs.size:
        pair_costs = np.linalg.norm(estimates.points[:, None] - targets.points, axis=-1) ** order

    # A pair is made only if it costs less than leaving both of its points over.
    savings = (false_costs[:, None] + miss_costs - pair_costs).clip(min=0)
    rows, columns = linear_sum_assignment(savings, maximize=True)
    paired = savings[rows, columns] > 0
    return {
        "localisation": float(pair_costs[rows[paired], columns[paired]].sum()),
        "missed": float(np.delete(miss_costs, columns[paired]).sum()),
        "false": float(np.delete(false_costs, rows[paired]).sum()),
    }


def _totalled(terms: list[dict[str, float]], order: float) -> dict[str, float]:
    """The metric and its terms, over sets whose points cannot pair with each other's."""
    sums = {name: sum(own[name] for own in terms) for name in terms[0]}
    return {"gospa": sum(sums.values()) ** (1 / order), **sums}


def _count_audible(stations: list[Heard]) -> int:
    return sum(int(own.audible.sum()) for own in stations)


def _check(cutoff: float, order: float) -> None:
    if not 0 < cutoff < math.inf:
        raise ValueError(f"cutoff must be positive and finite, not {cutoff}")
    if not 1 <= order < math.inf:
        raise ValueError(f"order must be finite and at least 1, not {order}")


def _points(name: str, given: ArrayLike) -> np.ndarray:
    points = np.asarray(given.detach().cpu() if isinstance(given, torch.Tensor) else given, float)
    if points.ndim != 2 and points.shape != (0,):
        raise ValueError(f"{name} must have shape [N, d], not {list(points.shape)}")
    if not np.isfinite(points).all():
        raise ValueError(f"{name} holds NaN or infinity")
    return points
