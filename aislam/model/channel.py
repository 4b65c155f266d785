"""How each station's line of sight (LOS) and noise change between steps."""

from dataclasses import dataclass

import torch
from torch import Tensor

from .distributions import gamma_walk, uniform
from .snapshot import Snapshot

LEAST_NOISE = 1e-11  # of |z|², which float64 still resolves


def signal_energy(z: Tensor) -> Tensor:
    """[...] |z|² of samples [..., F, A]."""
    return torch.view_as_real(z).square().sum((-1, -2, -3))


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

    def predicted_visibility(self, visibility: Tensor) -> tuple[Tensor, Tensor]:
        """The masses of β(γ, 1) that are born and that survive: p_a (1 - p) and p_v p, for probabilities p."""
        return self.birth * (1 - visibility), self.survival * visibility

    def walk(self, variances: Tensor, generator: torch.Generator) -> Tensor:
        """Draws from f(γ_k | γ_{k-1}) = G(c_γ, γ_{k-1} / c_γ)."""
        return gamma_walk(variances, self.shape, generator)

    def born(self, count: int, z: Tensor, gain: Tensor, generator: torch.Generator) -> Tensor:
        """[J, count] draws from f_a(γ). A LOS of γ = 1 would bring the energy `gain` [J] to z [J, F, A]."""
        draws = uniform(generator, len(z), count)
        if self.ceiling is not None:
            return self.ceiling * draws
        energy = signal_energy(z).clamp(min=z[0].numel())  # that of the noise floor, at the least
        return (2 * energy / gain).float()[:, None] * draws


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

    def exponent(self, z: Tensor, noise: Tensor) -> Tensor:
        """[...] β for samples [..., F, A] under noise variances [...]."""
        bins, antennas = z.shape[-2:]
        snr = (signal_energy(z) / noise - bins * antennas).clamp(min=0)
        return (1 + self.share * snr / antennas).reciprocal().clamp(self.least, self.most)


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
        power = (signal_energy(snapshot.z) / snapshot.z[0].numel()).clamp(min=2).float()
        return 0.5 * (2 * power[:, None]) ** uniform(generator, len(power), count)

    def walk(self, variances: Tensor, snapshot: Snapshot, generator: torch.Generator) -> Tensor:
        """[J, P] draws from f(η_k | η_{k-1}). A station that is not heard keeps its own."""
        stations, count = variances.shape
        # Stacking passes each station's spread of variances on to the mobile's weights. Keep the sum bounded.
        walked = gamma_walk(variances, max(self.shape, snapshot.z.numel() / 2), generator)
        jumps = max(1, round(self.jump_share * count))
        walked[:, -jumps:] *= self.jump ** (2 * uniform(generator, stations, jumps) - 1)
        least = LEAST_NOISE * signal_energy(snapshot.z).float()
        return torch.where(snapshot.heard[:, None], walked.maximum(least[:, None]), variances)
