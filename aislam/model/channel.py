"""How each station's line of sight (LOS) and noise change between steps. Snapshots are on the host."""

import math
from dataclasses import dataclass

import numpy as np
import torch
from torch import Tensor

from .devices import numbers_like, sent
from .distributions import gamma_walk, uniform
from .snapshot import Snapshot

LEAST_NOISE = 1e-11  # of |z|², which float64 still resolves


@dataclass(frozen=True)
class Precision:
    """Which floating-point type the likelihood is computed in.

    Attributes:
        choice: "float32", "float64", or "auto".
        single_limit: the |z|²/η up to which "auto" takes float32, which then errs by up to 0.05 nats.
    """

    choice: str = "auto"
    single_limit: float = 1e5

    @property
    def types(self) -> list[torch.dtype]:
        """Those that the samples may come in."""
        named = {"float32": torch.complex64, "float64": torch.complex128}
        return [dtype for name, dtype in named.items() if self.choice in (name, "auto")]

    def __call__(self, snapshot: Snapshot, noise: Tensor) -> Tensor:
        """The samples [..., F, M] in that type, for noise variances [...]."""
        types = self.types
        is_loud = len(types) > 1 and not float((snapshot.energy / noise).max()) <= self.single_limit
        return snapshot.z.to(types[-1] if is_loud else types[0])


@dataclass(frozen=True)
class LineOfSight:
    """f(γ_k, r_k | γ_{k-1}, r_{k-1}): the visibility r is a Markov chain, and the variance γ a Gamma random walk.

    Attributes:
        birth, survival: p_a and p_v, the probabilities in a step that a blocked LOS appears and a visible one stays.
        shape: c_γ, of the walk.
        ceiling: a new γ is uniform up to this. None means twice that of a LOS which carries the whole snapshot.
    """

    birth: float
    survival: float
    shape: float
    ceiling: float | None = None

    def published(self) -> "LineOfSight":
        """The same with the paper's prior, which is uniform up to 2."""
        return LineOfSight(self.birth, self.survival, self.shape, ceiling=2.0)

    def predicted_visibility(self, visibility: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """The masses of β(γ, 1) that are born and that survive: p_a (1 - p) and p_v p, for probabilities p."""
        return self.birth * (1 - visibility), self.survival * visibility

    def walk(self, variances: Tensor, generator: torch.Generator) -> Tensor:
        """Draws from f(γ_k | γ_{k-1}) = G(c_γ, γ_{k-1} / c_γ)."""
        return gamma_walk(variances, self.shape, generator)

    def born(self, count: int, snapshot: Snapshot, gain: np.ndarray, generator: torch.Generator) -> Tensor:
        """[J, count] draws from f_a(γ). A LOS of γ = 1 would bring the energy `gain` [J] to the snapshot."""
        draws = uniform(generator, gain.shape[0], count)
        if self.ceiling is not None:
            return self.ceiling * draws
        energy = np.maximum(snapshot.energy.numpy(), snapshot.samples)  # that of the noise floor, at the least
        return numbers_like(draws, 2 * (energy / gain)[:, None]) * draws


@dataclass(frozen=True)
class Mismatch:
    """Real paths come in bundles that the radio cannot resolve, so a point source is never quite right.

    That error grows with the signal, and shrinks with the antennas that can tell the bundle's paths apart. Taking it
    as more noise, a station's log-likelihood counts with the exponent

        β = 1 / (1 + share · SNR / A).

    Attributes:
        share: of the signal's energy at one antenna that acts as noise.
        least: β. Far above the noise, the map resolves more of each bundle.
        most: β. Whitening hides a crowd's SNR but not its error, so it needs less than 1.
    """

    share: float
    least: float = 0.1
    most: float = 1.0

    def exponent(self, snapshot: Snapshot, noise: Tensor) -> Tensor:
        """[...] β for samples [..., F, A] under noise variances [...]."""
        snr = np.maximum(snapshot.energy.numpy() / noise.numpy() - snapshot.samples, 0)
        return torch.from_numpy((1 / (1 + self.share / snapshot.z.shape[-1] * snr)).clip(self.least, self.most))


@dataclass(frozen=True)
class PublishedNoise:
    """White noise whose variance η starts uniform up to `ceiling`, and then walks by G(c, η_{k-1} / c)."""

    shape: float
    ceiling: float = 5e-4

    def initial(self, count: int, snapshot: Snapshot, generator: torch.Generator) -> Tensor:
        """[J, count] draws from f(η₀)."""
        return self.ceiling * uniform(generator, len(snapshot.z), count)

    def walk(self, variances: Tensor, snapshot: Snapshot, generator: torch.Generator) -> Tensor:
        """[J, P] draws from f(η_k | η_{k-1})."""
        return gamma_walk(variances, self.shape, generator)


@dataclass(frozen=True)
class AdaptiveNoise:
    """White noise in samples that come in units of their first noise floor. Unmapped paths add to it.

    Attributes:
        shape: the least Gamma shape of its variance's walk.
        jump_share: of the particles whose variance leaps instead.
        jump: the most that they leap by, as a factor either way.
    """

    shape: float
    jump_share: float = 0.02
    jump: float = 30.0

    def initial(self, count: int, snapshot: Snapshot, generator: torch.Generator) -> Tensor:
        """[J, count] log-uniform draws, from half the floor to the whole snapshot's power."""
        power = (snapshot.energy / snapshot.samples).clamp(min=2).float()
        return 0.5 * (2 * power[:, None]) ** uniform(generator, len(power), count)

    def walk(self, variances: Tensor, snapshot: Snapshot, generator: torch.Generator) -> Tensor:
        """[J, P] draws from f(η_k | η_{k-1}). A station that is not heard keeps its own."""
        stations, count = variances.shape
        # Stacking passes each station's spread of variances on to the mobile's weights. Keep the sum bounded.
        walked = gamma_walk(variances, max(self.shape, snapshot.z.numel() / 2), generator)
        jumps = max(1, round(self.jump_share * count))
        reach = math.log(self.jump)
        leaps = walked.new_empty((stations, jumps)).uniform_(-reach, reach, generator=generator).exp_()
        walked[:, -jumps:].mul_(leaps)
        walked.clamp_(min=numbers_like(walked, LEAST_NOISE * snapshot.energy.numpy()[:, None]))
        if snapshot.heard.numpy().all():
            return walked
        return torch.where(sent(snapshot.heard, walked.device)[:, None], walked, variances)
