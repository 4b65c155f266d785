"""Fits the calibration χ while the map and the track stand still."""

import dataclasses
import math

import torch
from torch import Tensor
from torch.nn.utils import parameters_to_vector

from ..radio import SPEED_OF_LIGHT, Calibration, phasor, pulse_width
from ..spectra import delay_profile, length_grid
from .descent import minimise
from .objective import Objective
from .window import Window

CALLS = 6
SPREADS = {"weights": 0.5, "gains": 0.5, "offsets": 0.02, "lag": 1e3}  # of the zero-mean Gaussian priors


@torch.no_grad()
def absorb_tilt(calibration: Calibration, tilt: Tensor) -> None:
    """Turns a shift [2] of every direction into the antenna phases that equal it."""
    radio = calibration()
    calibration.gains[:, 1] += 2 * math.pi / radio.wavelength * radio.antenna_positions @ tilt


@torch.no_grad()
def find_lag(calibration: Calibration, z: Tensor, distances: Tensor) -> None:
    """Sets the delay that puts the strongest paths of z [J, F, A] at the stations' known distances [J].

    Gradients find it only within a pulse width.
    """
    radio = calibration.radio
    lags = length_grid(radio, 0.1)
    lags = lags - lags[-1] / 2
    aligned = z * phasor(radio.frequencies * distances[:, None] / SPEED_OF_LIGHT)[..., None]
    aligned = aligned / aligned.norm(dim=(1, 2), keepdim=True).clamp(min=1e-30)
    calibration.lag.copy_(lags[delay_profile(aligned, radio, lags).sum(0).argmax()] / pulse_width(radio))
    calibration.supervised = True


def calibrate(calibration: Calibration, objective: Objective, window: Window, shapes: Tensor, earlier: float) -> None:
    """Maximises the ELBO over χ. `earlier` is the retired steps' summed path weight, which holds χ where it is."""
    radio = calibration.radio
    excess = window.z.abs().square().sum((2, 3)) / window.noise.mean(2) - window.z[0, 0].numel()
    information = 2 * float(excess.clamp(min=0).sum())  # the same weight for the window, which scales the Hessian
    antennas, knots = len(radio.antenna_gains), len(calibration.weights)
    curvatures = {"weights": 2 / knots, "gains": 1 / antennas, "offsets": 20 / antennas, "lag": math.pi**2 / 3}
    named = dict(calibration.named_parameters())
    if not (calibration.supervised and window.known.any()):
        del named["lag"]
    parameters = list(named.values())
    curvature = torch.cat([torch.full_like(p, curvatures[name]).flatten() for name, p in named.items()])
    precision = torch.cat([torch.full_like(p, SPREADS[name] ** -2).flatten() for name, p in named.items()])
    start = parameters_to_vector(parameters).detach()

    def place(x: Tensor) -> None:
        for parameter, values in zip(parameters, x.split([p.numel() for p in parameters]), strict=True):
            parameter.requires_grad_().data.copy_(values.view_as(parameter))

    def cost(x: Tensor) -> tuple[float, Tensor]:
        place(x)
        with torch.enable_grad():
            value = -dataclasses.replace(objective, radio=calibration())(window, shapes)
            gradient = parameters_to_vector(g.contiguous() for g in torch.autograd.grad(value, parameters))
        hold = earlier * curvature * (x - start)
        return float(value.detach() + (precision * x @ x + hold @ (x - start)) / 2), gradient + precision * x + hold

    diagonal = (information + earlier) * curvature + precision
    place(minimise(cost, start, cost(start), lambda gradient: gradient / diagonal, CALLS, 0.1))
