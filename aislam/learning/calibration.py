"""Fits the calibration χ while the map and the track stand still."""

import math
from dataclasses import dataclass

import torch
from torch import Tensor
from torch.nn.utils import parameters_to_vector

from ..axes import phasor
from ..model.system import Model
from ..radio import SPEED_OF_LIGHT, Calibration, pulse_width
from ..spectra import DelayGrid
from .atlas import Atlas
from .descent import minimise
from .objective import elbo
from .window import Steps


@dataclass(frozen=True)
class Calibrator:
    """Maximises the ELBO over χ, under zero-mean Gaussian priors. Its methods change the `Calibration` in place.

    Attributes:
        weights, gains: standard deviations of the frequency weights and the antenna gains, in nepers and radians.
        offsets: that of the antenna offsets, in wavelengths.
        lag: that of the delay, in pulse widths.
        phase_slope: how far a round expects a phase slope across the array to shift the arrivals.
        slope_memory: what the retired steps' summed path weight adds to the precision of that.
        lag_spacing: pulse widths between the delays that are tried at the first known position.
        calls: of the likelihood in a round, at the most.
        enough: nats. A step that promises less is not taken.
    """

    weights: float = 0.5
    gains: float = 0.5
    offsets: float = 0.02
    lag: float = 1e3
    phase_slope: float = 0.1
    slope_memory: float = 0.1
    lag_spacing: float = 0.1
    calls: int = 6
    enough: float = 0.1

    def slope_precision(self, atlas: Atlas) -> float:
        """Of the prior on a round's phase slope."""
        return self.phase_slope**-2 + self.slope_memory * float(atlas.retired.weight)

    @staticmethod
    def absorb_slope(calibration: Calibration, shift: Tensor) -> None:
        """Turns a shift [d] of every arrival into the antenna phases that equal it."""
        radio = calibration()
        calibration.gains[:, 1] += 2 * math.pi / radio.wavelength * radio.antenna_positions @ shift

    def find_lag(self, calibration: Calibration, z: Tensor, distances: Tensor) -> None:
        """Sets the delay that puts the strongest paths of z [J, F, A] at the stations' known distances [J].

        Gradients find it only within a pulse width.
        """
        radio = calibration.radio
        grid = DelayGrid(radio, self.lag_spacing)
        aligned = z * phasor(radio.frequencies * (distances[:, None] - grid.reach / 2) / SPEED_OF_LIGHT)[..., None]
        aligned = aligned / aligned.norm(dim=(1, 2), keepdim=True).clamp(min=1e-30)
        lag = grid.lengths[grid.profile(aligned, radio.spectrum).sum(0).argmax()] - grid.reach / 2
        calibration.lag.copy_(lag / pulse_width(radio))
        calibration.supervised = True

    def fit(self, calibration: Calibration, model: Model, steps: Steps, atlas: Atlas, variances: Tensor) -> None:
        """One round, for the features' variances [W, J, D]. The retired steps hold χ where it is."""
        snr = steps.snapshot.energy / steps.mean_noise - steps.snapshot.samples
        weight = 2 * float(snr.clamp(min=0).sum())  # the window's summed path weight, which scales the Hessian
        retired_weight = float(atlas.retired.weight)

        # The Hessian's diagonal for a weight of one, by parameter.
        antennas = len(calibration.gains)
        knots = len(calibration.weights)
        curvatures = {"weights": 2 / knots, "gains": 1 / antennas, "offsets": 20 / antennas, "lag": math.pi**2 / 3}
        named = dict(calibration.named_parameters())
        if not calibration.supervised or steps.snapshot.aiding.known_position.isnan().all():
            del named["lag"]
        parameters = list(named.values())
        curvature = torch.cat([torch.full_like(p, curvatures[name]).flatten() for name, p in named.items()])
        precision = torch.cat([torch.full_like(p, getattr(self, name) ** -2).flatten() for name, p in named.items()])
        start = parameters_to_vector(parameters).detach()
        depth = atlas.depth

        def place(x: Tensor) -> None:
            for parameter, values in zip(parameters, x.split([p.numel() for p in parameters]), strict=True):
                parameter.requires_grad_().data.copy_(values.view_as(parameter))

        def cost(x: Tensor) -> tuple[float, Tensor]:
            place(x)
            with torch.enable_grad():
                calibrated = model.replace(radio=calibration())
                value = -elbo(calibrated, steps, atlas.sources[:, :depth], variances[..., :depth])
                gradient = parameters_to_vector(g.contiguous() for g in torch.autograd.grad(value, parameters))
            hold = retired_weight * curvature * (x - start)
            prior = float(precision * x @ x + hold @ (x - start)) / 2
            return float(value.detach()) + prior, gradient + precision * x + hold

        diagonal = (weight + retired_weight) * curvature + precision
        place(minimise(cost, start, cost(start), lambda gradient: gradient / diagonal, self.calls, self.enough))
