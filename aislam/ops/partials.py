"""The last step of the chain rule, shared by all fused backends.

Kernels see the snapshot and the radio only through

    matched[f, a] = conj(s[f] g[a]) z[f, a] / |z|,   power[f] = |s[f]|²,   weight[a] = |g[a]|²,

where s and g are the spectrum and the gains at unit norm. They return the gradient for `matched`, and for `power` and
`weight` the part that comes from off the Gram matrix's diagonal. `d_array` is that of `weight` beside the positions'.
"""

import torch
from torch import Tensor

from .inputs import Inputs, Partials


def normalise(x: Inputs) -> tuple[Tensor, Tensor, Tensor, Tensor]:
    """z / |z| (zero where that fails), |z| as [B], s and g, all in double precision."""
    z = x.z.to(torch.complex128)
    length = torch.view_as_real(z).square().sum((1, 2, 3)).sqrt()
    usable = (length.isfinite() & (length > 0))[:, None, None]
    unit = torch.where(usable, z / length[:, None, None], 0)
    return unit, length, x.spectrum / x.spectrum.norm(), x.gains / x.gains.norm()


def shared_gradients(x: Inputs, d_value: Tensor, value: Tensor, partials: Partials) -> list[Tensor]:
    """Gradients of z and, if the partials hold them, of the spectrum, the gains and the antenna positions."""
    assert partials.d_matched is not None
    unit, length, s, g = normalise(x)
    d_matched = torch.view_as_complex(partials.d_matched.double())
    good = ~value[..., 0].isnan()
    d_energy = -torch.where(good, d_value.sum(-1).double() / x.noise, 0).sum(1)
    length = torch.where(length.isfinite(), length, 0)[:, None, None]
    response = s[:, None] * g
    d_z = torch.where(length > 0, d_matched * response / length, 0) + 2 * d_energy[:, None, None] * length * unit
    if partials.d_power is None or partials.d_array is None:
        return [d_z.to(x.z.dtype)]

    d_response = (d_matched.conj() * unit).sum(0)
    # Scaling the Gram matrix equals scaling the variances and, by the inverse root, the correlations. What the
    # off-diagonal part leaves of that derivative belongs to the diagonal.
    d_scale = torch.where(good[..., None], x.variances * partials.d_variances, 0).sum(dtype=torch.float64)
    d_scale = d_scale - (d_response * response.conj()).real.sum() / 2

    def finish(unit: Tensor, given: Tensor, linear: Tensor, d_square: Tensor) -> Tensor:
        diagonal = d_scale - (unit.abs().square() * d_square).sum()
        return (linear + 2 * unit * (d_square + diagonal)) / given.norm()

    return [
        d_z.to(x.z.dtype),
        finish(s, x.spectrum, (d_response * g.conj()).sum(1), partials.d_power.double()),
        finish(g, x.gains, (d_response * s.conj()[:, None]).sum(0), partials.d_array[:, 0].double()),
        partials.d_array[:, 1:].to(torch.float64, memory_format=torch.contiguous_format, copy=True),
    ]
