"""The public functions: their checks, and the choice of backend."""

import torch
from torch import Tensor
from torch.nn.functional import pad

from ..axes import Axis
from ..radio import Radio
from ..tensor_checks import broadcast, check_real, check_responses
from . import backends, twin
from .arguments import (
    PathArguments,
    as_complex,
    check_particles,
    check_samples,
    checked_noise,
)
from .inputs import NO_LOS, PROJECTED, UNPROJECTED, Inputs
from .library import fused_amplitudes, fused_value
from .precision import precision
from .shapes import matrix_rows


def path_log_likelihood(
    z: Tensor,
    delays: Tensor,
    directions: Tensor | None,
    variances: Tensor,
    noise_variance: Tensor,
    radio: Radio,
    *,
    project_los: bool = True,
    backend: str = "auto",
    departures: Tensor | None = None,
    dopplers: Tensor | None = None,
    array_responses: Tensor | None = None,
) -> Tensor:
    """log CN(z; 0, C) for P sets of R paths, with the line of sight (LOS) blocked and visible.

        C = η I + r γ₀ h₀h₀ᴴ + Π (Σ_{n≥1} γₙ hₙhₙᴴ) Π,    r = 0 and 1,

    where hₙ is `radio.response` of path n, and Π = I - h₀h₀ᴴ / |h₀|². Batch shapes `...` broadcast, and so does P.
    It is differentiable in every tensor argument, and in all of the radio's tensors but its frequencies.
    A particle with non-finite input, a negative variance or η ≤ 0 gives NaN, and adds nothing to any gradient.

    This is the particle filter's form. For a plain likelihood use `MultipathNormal`, which avoids two traps:

    - The particle axis P is never optional. With z [B, F, A] and delays [B, R], B is taken for P, and the result
      [B, B, 2] pairs every snapshot with every set of paths. Pass delays [B, 1, R].
    - Path 0 is special, so the value depends on the order of the paths. Only the "visible" value under
      `project_los=False` does not.

    Args:
        z: [..., F, A] samples, followed by B and then T if the radio has them. complex64 or complex128 sets the
            precision of the result.
        delays: [..., P, R] seconds. Path 0 is the LOS.
        directions: [..., P, R, d] from the array towards the source, in the array's frame. Used as given. None with
            `array_responses`.
        variances: [..., P, R] amplitude variances γ, path loss included, in the units of |z|².
        noise_variance: [..., P] η per sample, in the units of |z|².
        radio: the band and the arrays, on the device of z.
        project_los: False sets Π = I.
        backend: "auto", or one of "torch", "cpu", "triton" and "cuda", which runs or raises.
        departures: [..., P, R, d] from the station out along the path, for a radio with `station_antenna_positions`.
        dopplers: [..., P, R] Hz, for a radio with `symbol_times`.
        array_responses: [..., P, R, A] in place of the plane wave and the patterns. `antenna_gains` still apply.

    Returns:
        [..., P, 2] in nats: LOS blocked, LOS visible.
    """
    paths = PathArguments(delays, directions, variances, departures, dopplers, array_responses)
    x = _particles(z, paths, noise_variance, radio)
    return evaluate(x, PROJECTED if project_los else UNPROJECTED, backend)


def path_amplitudes(
    z: Tensor,
    delays: Tensor,
    directions: Tensor | None,
    variances: Tensor,
    noise_variance: Tensor,
    radio: Radio,
    *,
    project_los: bool = True,
    backend: str = "auto",
    departures: Tensor | None = None,
    dopplers: Tensor | None = None,
    array_responses: Tensor | None = None,
) -> Tensor:
    """The posterior mean γₙ hₙᴴ C⁻¹ z of each path's amplitude, for the arguments of `path_log_likelihood`.

    Under `project_los`, hₙ is the projected response Π hₙ for n ≥ 1. A blocked LOS has amplitude 0. Only the "torch"
    backend has derivatives; the others raise when one is asked for.

    Returns:
        [..., P, 2, R] complex, in the units of z / h: LOS blocked, LOS visible.
    """
    paths = PathArguments(delays, directions, variances, departures, dopplers, array_responses)
    x = _particles(z, paths, noise_variance, radio)
    return evaluate(x, PROJECTED if project_los else UNPROJECTED, backend, amplitudes=True)


def low_rank_log_likelihood(
    z: Tensor, responses: Tensor, variances: Tensor, noise_variance: Tensor | float, *, backend: str = "auto"
) -> Tensor:
    """log CN(z; 0, η I + Σₙ γₙ hₙhₙᴴ), for responses hₙ of any kind.

    Leading shapes `...` broadcast as in `torch.distributions`. Snapshots that share a model share its factorisation,
    which is of the R×R Gram matrix or the M×M covariance. It is differentiable in every tensor. A model with
    non-finite input, a negative variance or η ≤ 0 gives NaN, and adds nothing to any gradient.

    Args:
        z: [..., M] samples. complex64 or complex128 sets the precision of the result.
        responses: [..., R, M] hₙ, complex or real, used as given.
        variances: [..., R] γ, in the units of |z|² / |h|².
        noise_variance: [...] or a float, η per sample, in the units of |z|².
        backend: "auto", or one of "torch", "cpu", "triton" and "cuda", which runs or raises.

    Returns:
        [...] in nats.
    """
    check_samples(z)
    if z.dim() == 0 or z.shape[-1] == 0:
        raise ValueError(f"z must have shape [..., M] with M >= 1, not {list(z.shape)}")
    check_responses("responses", responses, "[..., R, M]", 2, z.device, (z.shape[-1],))
    check_real("variances", variances, "[..., R]", 1, z.device, (responses.shape[-2],))
    noise = checked_noise(noise_variance, precision(z), z.device)
    leading = {"z": z.shape[:-1], "responses": responses.shape[:-2], "variances": variances.shape[:-1]}
    broadcast(**leading, noise_variance=noise.shape)
    return evaluate(Inputs(z, variances, noise, (Axis(as_complex(responses)),)), NO_LOS, backend)


def evaluate(x: Inputs, los: str, backend: str, amplitudes: bool = False) -> Tensor:
    """The log-likelihood of checked inputs, or their paths' amplitudes."""
    if x.z.is_mps:  # Apple's GPUs lack float64 and complex solvers, and share their memory with the CPU
        on_cpu = Inputs.from_row([tensor.cpu() for tensor in x.tensors()], x.scales())
        return evaluate(on_cpu, los, backend, amplitudes).to(x.z.device)
    if x.variances.shape[-1] == 0:
        x = _with_a_silent_path(x)
    fits = backends.within_limits(matrix_rows(x))
    call = None if torch.compiler.is_compiling() else backends.Call(x, los, amplitudes)  # a compiler needs constants
    name = backends.choose(backend, x.z.device, fits, len(x.axes) == 1, call)
    if amplitudes:
        return twin.amplitudes(x, los) if name == "torch" else fused_amplitudes(x, los, name)
    return twin.value(x, los) if name == "torch" else fused_value(x, los, name)


def _with_a_silent_path(x: Inputs) -> Inputs:
    """Backends need at least one path."""
    axes = [axis._replace(paths=pad(axis.paths, (0, 1) if axis.is_scalar() else (0, 0, 0, 1))) for axis in x.axes]
    return Inputs(x.z, pad(x.variances, (0, 1)), x.noise, tuple(axes))


def _particles(z: Tensor, paths: PathArguments, noise_variance: Tensor, radio: Radio) -> Inputs:
    """The arguments of `path_log_likelihood`, checked, with P as the last leading axis."""
    check_particles(radio, z, noise_variance, *paths)
    axes = paths.axes(radio, particle_axis=True)
    if z.dim() > len(axes):
        z = z.unsqueeze(-1 - len(axes))
    return Inputs(z, paths.variances, noise_variance, axes)
