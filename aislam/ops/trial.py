"""The tiny calls on which a GPU backend must match the twin before `auto` takes it."""

import torch
from torch import Tensor

from ..axes import Axis
from . import batching, twin
from .inputs import NO_LOS, PROJECTED, Inputs


def worst_error(backend: str, device: torch.device, low_rank: bool) -> float:
    """The largest relative error of the value and of every gradient, in a band call or a low-rank one."""
    generator = torch.Generator("cpu").manual_seed(0)

    def draw(*shape: int, dtype: torch.dtype = torch.float32) -> Tensor:
        return torch.rand(shape, generator=generator, dtype=dtype, device="cpu").to(device)

    if low_rank:
        los = NO_LOS
        z = draw(2, 1, 21, dtype=torch.cfloat)
        axes = [Axis(draw(2, 3, 19, 21, dtype=torch.cfloat) - (0.5 + 0.5j))]
    else:
        los = PROJECTED
        z = draw(2, 1, 7, 3, dtype=torch.cfloat)
        band = Axis(draw(2, 3, 19), 5 * draw(7), draw(7, dtype=torch.cfloat), -1.0)
        axes = [band, Axis(draw(2, 3, 19, 2), draw(3, 2), draw(3, dtype=torch.cfloat), 1.0)]
    x = Inputs(z, draw(2, 3, 19), 1 + draw(2, 3), tuple(axes))
    tensors = x.tensors()
    wanted = [tensor is not x.axes[0].positions for tensor in tensors]
    options = batching.Options(x.scales(), los, backend)
    value = batching.value(tensors, options)
    d_value = draw(*value.shape)
    found = [value, *batching.gradients(d_value, tensors, options, wanted)]

    leaves = [tensor.requires_grad_() for tensor, needed in zip(tensors, wanted, strict=True) if needed]
    reference = twin.value(x, los)
    expected = [reference.detach(), *torch.autograd.grad(reference, leaves, d_value)]
    return float(torch.stack([(a - b).norm() / b.norm() for a, b in zip(found, expected, strict=True)]).max())
