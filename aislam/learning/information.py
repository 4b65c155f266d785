"""Approximate Fisher information of poses and features, taking the paths as resolved."""

import math

import torch
from torch import Tensor

from ..geometry import rays
from ..radio import SPEED_OF_LIGHT, Radio, rms_bandwidth


def fisher(poses: Tensor, sources: Tensor, weights: Tensor, radio: Radio) -> Tensor:
    """A square matrix over poses [W, 3], a tilt [2] of all directions, and the shapes of sources [L, 4].

    A path of weight w [W, L], twice its SNR, informs its length by w (2π β/c)², with β the RMS bandwidth, and its
    direction by w (2π/λ)² times the covariance of the antenna positions.
    """
    offsets = sources[:, :2] - poses[:, None, :2]
    distances, local = rays(offsets, sources[:, 2], poses[:, None, 2])
    distances = distances.clamp(min=0.1)[..., None]
    along = offsets / distances
    cos, sin = poses[:, 2].cos(), poses[:, 2].sin()
    turn = torch.stack([cos, sin, -sin, cos], -1).view(-1, 1, 2, 2)

    # Rows: length, then direction. Columns: the source's x, y, height² and bias, then the heading.
    jacobian = poses.new_zeros((*weights.shape, 3, 5))
    jacobian[..., 0, :2], jacobian[..., 0, 2:3], jacobian[..., 0, 3] = along, 0.5 / distances, 1
    jacobian[..., 1:, :2] = (turn - local[..., None] * along[..., None, :]) / distances[..., None]
    jacobian[..., 1:, 2] = local / (-2 * distances.square())
    jacobian[..., 1, 4], jacobian[..., 2, 4] = local[..., 1], -local[..., 0]
    array = radio.antenna_positions.double() * (2 * math.pi / radio.wavelength)
    array = array - array.mean(0)
    ranging = array.new_full((1, 1), (2 * math.pi * rms_bandwidth(radio) / SPEED_OF_LIGHT) ** 2)
    metric = torch.block_diag(ranging, array.T @ array / len(array))
    weighted = (jacobian.mT @ metric) * weights[..., None, None]
    blocks, tilted = weighted @ jacobian, weighted[..., 1:]

    of_pose = poses.new_tensor([[-1, 0, 0], [0, -1, 0], [0, 0, 0], [0, 0, 0], [0, 0, 1]])
    pose_tilt, source_tilt = (of_pose.T @ tilted.sum(1)).flatten(0, 1), tilted.sum(0)[:, :4].flatten(0, 1)
    pose_source = (blocks[..., :4, :] @ of_pose).permute(0, 3, 1, 2).reshape(3 * len(poses), -1)
    rows = [
        [diagonal_blocks(of_pose.T @ blocks.sum(1) @ of_pose), pose_tilt, pose_source],
        [pose_tilt.T, weights.sum() * metric[1:, 1:], source_tilt.T],
        [pose_source.T, source_tilt, diagonal_blocks(blocks.sum(0)[:, :4, :4])],
    ]
    return torch.cat([torch.cat(row, 1) for row in rows])


def diagonal_blocks(blocks: Tensor) -> Tensor:
    """[N n, N n] of [N, n, n]."""
    count, size, _ = blocks.shape
    return blocks.permute(1, 2, 0).diag_embed().permute(2, 0, 3, 1).reshape(count * size, count * size)


def marginal(information: Tensor, slope: Tensor, gone: Tensor) -> tuple[Tensor, Tensor]:
    """The Hessian and gradient of a quadratic, minimised over the indices `gone`. Their rows become zero."""
    rows = information[gone]
    block = rows[:, gone]
    block = block + (1e-9 * block.diagonal() + 1e-6).diag()
    solved = torch.linalg.solve_ex(block, rows).result
    left, slope = information - rows.T @ solved, slope - slope[gone] @ solved
    left[gone], left[:, gone], slope[gone] = 0, 0, 0
    return (left + left.T) / 2, slope
