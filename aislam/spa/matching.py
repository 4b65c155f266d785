"""How well the mapped paths line up with a snapshot's, if the snapshot may hold paths that the map lacks."""

import math
from dataclasses import dataclass

import torch
from torch import Tensor
from torch.nn.functional import normalize

from ..axes import kronecker, phasor
from ..model.geometry import Paths, on_array, on_station
from ..model.system import Model
from ..pieces import pieces
from ..radio import axes_of
from ..spectra import power


@dataclass(frozen=True)
class Matching:
    """A score of clock offsets that counts paths, where the likelihood counts energy.

    By its likelihood, an offset that lays any feature on a strong new path beats the true one, which explains several
    weak ones. Here each path of SNR s and probability p meets the matched-filter power x, and scores

        log(1 - p + p f(x | s) / f₀(x)),    f(x | s) = exp(-x / (1 + s)) / (1 + s),
        f₀(x) = (1 - crowding) exp(-x) + crowding (1 + x)^(-3/2) / 2.

    f₀ is noise, or now and then a path of any strength. So no single path scores more than a few nats.

    Attributes:
        presence: p of a feature.
        crowding: the share of all delays and beams that hold an unmapped path.
        linear: nats. The likelihood is added as it is up to about this far below its peak, and further on by its log.
    """

    presence: float = 0.7
    crowding: float = 0.05
    linear: float = 3.0

    def votes(self, model: Model, z: Tensor, paths: Paths, snr: Tensor, visible: Tensor, lateness: Tensor) -> Tensor:
        """[J, G] nats, if the paths [J, R] with these SNRs [J, R] come late by each of [J, G] metres.

        The samples z [J, F, M] have noise of unit variance. Path 0 is the LOS, whose probability is `visible` [J].
        """
        cells = model.grid.nearest(lateness)[..., None].expand(-1, -1, snr.shape[1])
        parts = pieces(snr.shape[1], len(snr) * len(model.grid.lengths))
        powers = [_matched_powers(model, z, paths[:, part]).gather(1, cells[..., part]) for part in parts]
        x = torch.cat(powers, -1)  # [J, G, R]
        snr = snr[:, None].to(x)
        log_path = -x / (1 + snr) - snr.log1p()
        log_other = torch.logaddexp(math.log(1 - self.crowding) - x, math.log(self.crowding / 2) - 1.5 * x.log1p())
        presence = torch.full_like(snr, self.presence)
        presence[:, 0, 0] = visible
        return torch.logaddexp((-presence).log1p(), presence.log() + log_path - log_other).sum(-1)

    def compressed(self, log_likelihood: Tensor) -> Tensor:
        """[..., G] -c log(1 + d / c) of log-likelihoods that lie d below their peak, with c = `linear`."""
        deficit = log_likelihood.amax(-1, keepdim=True) - log_likelihood
        return -self.linear * (deficit / self.linear).log1p()


def _matched_powers(model: Model, z: Tensor, paths: Paths) -> Tensor:
    """[J, T, R] |hᴴz|² / |h|² of each path, made longer by each length of the model's grid."""
    radio = model.radio
    departures = on_station(paths.departure, radio)
    _, *arrays = axes_of(radio, paths.delay, on_array(paths.arrival, radio), departures, None, None, inner_axes=0)
    steering = normalize(kronecker([axis.factor(torch.float32) for axis in arrays]), dim=-1)  # [J, R, M]
    advance = phasor(radio.frequencies.double()[:, None] * paths.delay[:, None]).to(torch.cfloat)  # [J, F, R]
    return power(model.grid.correlate(z.to(torch.cfloat) @ steering.mH * advance, radio.spectrum))
