"""Joint refinement of the window's poses and the features that are in use."""

from typing import NamedTuple

import torch
from torch import Tensor

from ..radio import pulse_width
from ..settings import Settings
from .descent import minimise
from .information import fisher, marginal
from .memory import Memory
from .objective import Objective
from .window import Window

CALLS = 8  # of the objective, a round
ENOUGH = 0.5  # nats
KNOWN = 1e-3  # metres: how well a given position is known
PINNED = 1e8  # precision of a value that must not move
STRIDE = 2.0  # pulse widths: damps a feature's move in one round
HEIGHT_SCALE, BIAS_SCALE = 1.0, 0.03  # of the Cauchy priors that pull height² (m²) and bias (m) to zero
PULL = 2.0  # twice the weight of their logarithm
CRUISE = 0.7  # of the acceleration setting. The filter, too, keeps most particles below it.


class Refined(NamedTuple):
    """The result of a round."""

    poses: Tensor  # [W, 3]
    tilt: Tensor  # [2]
    shapes: Tensor  # [J, D, 4]
    covariance: Tensor  # [2, 2] that the map's uncertainty adds to the last position


def joint_information(objective: Objective, poses: Tensor, shapes: Tensor, used: Tensor, weights: Tensor) -> Tensor:
    """Fisher information of the poses, the tilt and the used features, for path weights [W, J, 1 + D]."""
    sources = torch.cat([shapes[used], objective.sources(shapes)[:, 0]])
    matrix = fisher(poses, sources, torch.cat([weights[..., 1:][:, used], weights[..., 0]], 1), objective.radio)
    return matrix[: -4 * len(used), : -4 * len(used)]


def condense(
    objective: Objective, window: Window, shapes: Tensor, used: Tensor, weights: Tensor
) -> tuple[Tensor, Tensor]:
    """Hessian and gradient of the window's cost in the used features, with the poses marginalised.

    Where a feature has next to no weight, its gradient is noise that no curvature would hold, so it is left out.
    """
    poses, known = window.poses.mean(1), window.known * KNOWN**-2
    matrix, split = joint_information(objective, poses, shapes, used, weights), poses.numel()
    matrix.diagonal()[:split] += (
        torch.stack([known, known, torch.full_like(window.times, objective.settings.heading_noise**-2)], 1).flatten()
        + 1
    )
    with torch.enable_grad():
        free = poses.detach().requires_grad_(), shapes.detach().requires_grad_()
        heard = window._replace(poses=free[0][:, None], variances=window.variances * used * (weights[..., 1:] > 2))
        turned = (free[0][:, 2] - window.headings) / objective.settings.heading_noise
        d_poses, d_shapes = torch.autograd.grad(turned.square().sum() / 2 - objective(heard, free[1]), free)
    slope = torch.cat([d_poses.flatten(), d_poses.new_zeros(2), d_shapes[used].flatten()])
    matrix, slope = marginal(matrix, slope, torch.arange(split, device=poses.device))
    return matrix[split + 2 :, split + 2 :], slope[split + 2 :]


def refine(
    objective: Objective, window: Window, shapes: Tensor, memory: Memory, weights: Tensor, stiffness: float
) -> Refined:
    """Maximises the ELBO plus the priors on motion, headings and features, by L-BFGS from the Fisher information.

    A phase slope across the array tilts every direction, and trades against the whole track and map. Alternation would
    take very long to find it, so it is refined here, under a prior of precision `stiffness`.
    """
    used, poses = memory.used, window.poses[:, 0]
    last, split = poses.numel() - 3, poses.numel() + 2
    start = torch.cat([poses.flatten(), poses.new_zeros(2), shapes[used].flatten()])
    # The op sees each station's used features first, and no more columns than the fullest station needs.
    order = used.sort(dim=1, descending=True, stable=True).indices[:, : int(used.sum(1).max())]
    rows = (used.flatten().cumsum(0).view_as(used) - 1).clamp(min=0).gather(1, order)
    compact = window._replace(variances=(window.variances * used).gather(2, order.expand(len(poses), -1, -1)))
    lowest = start.new_tensor([-torch.inf, -torch.inf, 0, 0])

    def misfit(x: Tensor) -> tuple[Tensor, Tensor]:
        with torch.enable_grad():
            x = x.detach().requires_grad_()
            features = x[split:].view(-1, 4).clamp(min=lowest)[rows]
            value = -objective(compact._replace(poses=x[: split - 2].view(-1, 1, 3)), features, x[split - 2 : split])
            return value.detach(), torch.autograd.grad(value, x)[0]

    value, gradient = misfit(start)
    track_precision, track_slope = _track_prior(window, objective.settings)
    map_precision, map_slope = _map_prior(shapes, memory, gradient[split:], objective)
    precision, slope = (
        torch.block_diag(track_precision, poses.new_full((2,), stiffness).diag(), map_precision),
        torch.cat([track_slope, poses.new_zeros(2), map_slope]),
    )

    def cost(x: Tensor) -> tuple[float, Tensor]:
        (value, gradient), pull = misfit(x), precision @ (x - start)
        return float(value + (slope + pull / 2) @ (x - start)), gradient + slope + pull

    hessian = joint_information(objective, poses, shapes, used, weights) + precision
    hessian.diagonal().mul_(1 + 1e-9)
    factor, failed = torch.linalg.cholesky_ex(hessian)
    if failed:
        return Refined(poses, poses.new_zeros(2), shapes, memory.covariance)

    def forward(vectors: Tensor) -> Tensor:
        return torch.linalg.solve_triangular(factor, vectors, upper=False)

    def solve(vector: Tensor) -> Tensor:
        return torch.linalg.solve_triangular(factor.T, forward(vector[:, None]), upper=True)[:, 0]

    best = minimise(cost, start, (float(value), gradient + slope), solve, CALLS, ENOUGH)
    shapes = shapes.clone()
    shapes[used] = best[split:].view(-1, 4).clamp(min=lowest)
    position = start.new_zeros((len(start), 2))
    position[last : last + 2].fill_diagonal_(1)
    through_map = forward(position)[split - 2 :]
    return Refined(best[: split - 2].view(-1, 3), best[split - 2 : split], shapes, through_map.T @ through_map)


def _track_prior(window: Window, settings: Settings) -> tuple[Tensor, Tensor]:
    """Precision and gradient, at the window's poses, of the motion model, the measured headings and known positions."""
    poses, gaps = window.poses[:, 0], window.times.diff()[:, None]
    eye = torch.eye(len(poses), dtype=poses.dtype, device=poses.device)
    spread = CRUISE * settings.acceleration * ((gaps[1:].square() + gaps[:-1].square()) / 2).sqrt()
    bends = (eye.diff(dim=0) / gaps).diff(dim=0) / spread
    motion = bends.T @ bends
    held = torch.where(window.known, KNOWN**-2, (4 * settings.position_spread) ** -2).to(poses.dtype)
    planar = poses.new_tensor([1, 1, 0]).diag()
    precision = (
        torch.kron(motion + held.diag(), planar)
        + torch.kron(eye, planar.new_tensor([0, 0, 1]).diag()) / settings.heading_noise**2
    )
    turned = (poses[:, 2] - window.headings) / settings.heading_noise**2
    return precision, torch.cat([motion @ poses[:, :2], turned[:, None]], 1).flatten()


def _map_prior(shapes: Tensor, memory: Memory, gradient: Tensor, objective: Objective) -> tuple[Tensor, Tensor]:
    """The same for the features: what retired steps knew of them, and the pull on heights and biases."""
    index, now = memory.index(), shapes[memory.used]
    precision = memory.information[index][:, index]
    slope = memory.slope_at(shapes)[index].view(-1, 4)
    own = torch.full_like(now, (STRIDE * pulse_width(objective.radio)) ** -2)
    own[:, 2:] = PULL / (now.new_tensor([HEIGHT_SCALE, BIAS_SCALE]).square() + now[:, 2:].square())
    slope[:, 2:] += own[:, 2:] * now[:, 2:]
    pinned = (now <= 1e-6) & (gradient.view(-1, 4) + slope > 0)
    pinned[:, :2] = False
    pinned[:, 2] |= not objective.settings.heights
    return precision + torch.where(pinned, PINNED, own).flatten().diag(), slope.flatten()
