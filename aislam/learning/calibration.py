"""Fits the calibration χ while the map and the track stand still."""

import dataclasses
import math

import torch
from torch import Tensor
from torch.nn.utils import parameters_to_vector

from ..radio import Calibration
from .descent import minimise
from .objective import Objective
from .window import Window

CALLS = 6
SPREADS = {"weights": 0.5, "gains": 0.5, "offsets": 0.02, "lag": 1.0}  # of the zero-mean Gaussian priors


def calibrate(
    calibration: Calibration, objective: Objective, window: Window, shapes: Tensor, information: float, earlier: float
) -> None:
    """Maximises the ELBO over χ.

    `information` is the summed weight of the window's paths, which scales the Hessian. `earlier` is that of retired
    steps, which holds χ near what they agreed on.
    """
    radio = calibration.radio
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
