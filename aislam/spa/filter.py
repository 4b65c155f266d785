"""One step of the filter."""

import torch
from torch import Tensor

from ..geometry import Features, log_likelihood, path_loss
from ..radio import Radio, energy, pulse_width
from ..settings import Settings
from .belief import POSE, Belief, Posterior, Prediction, Snapshot, effective_size, resample, shifted, update
from .models import gamma_walk, move, normal, uniform, visibility_weights
from .tempering import temper

PAPER_LOS, PAPER_NOISE = 2.0, 5e-4  # upper ends of the published priors
SINGLE_LIMIT = 1e5  # |z|²/η at which float32 errs by up to 0.05 nats
LEAST_NOISE = 1e-11  # of |z|², which float64 still resolves
STARVED = 0.005  # effective share of the particles below which an update is tempered
SWERVING, SWERVE, CALM = 0.05, 3.0, 0.76  # share and scales of a mixture of unit variance
NOISE_JUMPS = 0.02  # share of noise particles that leap, by up to 30 times either way


class Filter:
    """Tracks the mobile and, for each station, the LOS visibility, the LOS variance and the noise variance."""

    def __init__(self, radio: Radio, stations: Tensor, settings: Settings, generator: torch.Generator) -> None:
        self.radio, self.stations, self.settings, self.generator = radio, stations, settings, generator

    def step(self, belief: Belief, snapshot: Snapshot, features: Features | None) -> Belief:
        """The belief after the snapshot."""
        snapshot = snapshot._replace(z=snapshot.z.to(self._precision(belief, snapshot)))
        predicted = self.predict(belief, snapshot)
        posterior = update(predicted, self.evaluate(predicted, snapshot, features))
        if self.settings.adaptive and effective_size(posterior.mobile_weights) < STARVED * self.settings.particles:
            posterior = self._tempered(posterior, snapshot, features)
        return resample(posterior, self.generator)

    def scatter(self, position: Tensor, velocity: Tensor, spreads: tuple[float, float]) -> Tensor:
        """[P, 5] Gaussian particles about a position and a velocity."""
        draws = normal(self.generator, 2, self.settings.particles, 2)
        parts = [position + spreads[0] * draws[0], velocity + spreads[1] * draws[1], torch.zeros_like(draws[0, :, :1])]
        return torch.cat(parts, 1).float()

    def start(self, mobile: Tensor, snapshot: Snapshot) -> Belief:
        """The prior. With adaptive settings z comes in units of its noise floor, and unmapped paths add to that."""
        draws = uniform(self.generator, 2, len(self.stations), len(mobile))
        if self.settings.adaptive:
            top = snapshot.z.abs().square().mean((1, 2)).clamp(min=2).float()
            noise = 0.5 * (2 * top[:, None]) ** draws[1]
        else:
            noise = PAPER_NOISE * draws[1]
        return Belief(mobile, self._los_ceiling(mobile, snapshot) * draws[0], noise, torch.full_like(noise[:, 0], 0.5))

    def predict(self, belief: Belief, snapshot: Snapshot) -> Prediction:
        """Moves every particle one step on, and adds the births."""
        s, generator = self.settings, self.generator
        stations, particles = belief.los.shape
        headings = snapshot.heading + s.heading_noise * normal(generator, particles)
        mobile = move(belief.mobile, snapshot.interval, self._accelerations(particles), headings)
        births = max(1, round(s.birth_share * particles))
        los = gamma_walk(belief.los, s.los_shape, generator)
        los[:, :births] = self._los_ceiling(mobile, snapshot) * uniform(generator, stations, births)
        weights = visibility_weights(belief.visibility, particles, births, s.birth_probability, s.survival_probability)
        return Prediction(mobile, los, self._predict_noise(belief.noise, snapshot), *weights)

    def evaluate(self, predicted: Prediction, snapshot: Snapshot, features: Features | None) -> Tensor:
        """[J, P, 2] log-likelihoods, up to a constant per station."""
        return self._log_likelihood(predicted.mobile[:, POSE], predicted.los, predicted.noise, snapshot, features)

    def _log_likelihood(
        self, poses: Tensor, los: Tensor, noise: Tensor, snapshot: Snapshot, features: Features | None
    ) -> Tensor:
        value = log_likelihood(
            snapshot.z,
            poses[:, :2],
            poses[:, 2],
            self.stations,
            features,
            los,
            noise,
            self.radio,
            project_los=self.settings.project_los,
            backend=self.settings.backend,
        )
        return shifted(value, snapshot.heard).float()

    def _accelerations(self, particles: int) -> Tensor:
        """[2, P, 2] for `move`. Adaptive settings let it vary within a step, and make a few particles swerve."""
        draws = self.settings.acceleration * normal(self.generator, 2, particles, 2)
        if not self.settings.adaptive:
            draws[1] = 0
            return draws
        return draws * torch.where(uniform(self.generator, particles, 1) < SWERVING, SWERVE, CALM)

    def _predict_noise(self, noise: Tensor, snapshot: Snapshot) -> Tensor:
        if not self.settings.adaptive:
            return gamma_walk(noise, self.settings.noise_shape, self.generator)
        # Stacking passes each station's spread of noise variances on to the mobile's weights. Keep the sum bounded.
        walked = gamma_walk(noise, max(self.settings.noise_shape, snapshot.z.numel() / 2), self.generator)
        jumps = max(1, round(NOISE_JUMPS * noise.shape[1]))
        walked[:, -jumps:] *= 30 ** (2 * uniform(self.generator, len(noise), jumps) - 1)
        least = LEAST_NOISE * snapshot.z.abs().square().sum((1, 2)).float()
        return torch.where(snapshot.heard[:, None], walked.maximum(least[:, None]), noise)

    def _los_ceiling(self, mobile: Tensor, snapshot: Snapshot) -> Tensor | float:
        """[J, 1]: twice the variance of a LOS that carried the whole snapshot."""
        if not self.settings.adaptive:
            return PAPER_LOS
        distances = (self.stations[:, None] - mobile[:: max(1, len(mobile) // 64), :2]).norm(dim=-1).mean(1)
        power = snapshot.z.abs().square().sum((1, 2)).clamp(min=snapshot.z[0].numel())
        return (2 * power / (energy(self.radio) * path_loss(distances))).float()[:, None]

    def _precision(self, belief: Belief, snapshot: Snapshot) -> torch.dtype:
        if self.settings.precision != "auto":
            return torch.complex64 if self.settings.precision == "float32" else torch.complex128
        ratio = snapshot.z.abs().square().sum((1, 2)) / belief.noise.log().mean(1).exp()
        return torch.complex128 if ratio.max() > SINGLE_LIMIT else torch.complex64

    def _tempered(self, rough: Posterior, snapshot: Snapshot, features: Features | None) -> Posterior:
        """Draws the mobile given the rough update's variances, then weighs the variances given those draws."""
        predicted = rough.predicted
        visibility = predicted.log_visible.exp().mean(1, keepdim=True)
        los = (rough.los_weights * predicted.los).sum(1, keepdim=True)
        noise = (rough.noise_weights * predicted.noise).sum(1, keepdim=True)

        anchor = predicted.mobile[rough.mobile_weights.argmax(0, keepdim=True)][:, POSE]

        def score(poses: Tensor) -> Tensor:
            """[J, n], less that of a fixed pose, so that separate calls compare."""
            value = self._log_likelihood(torch.cat([anchor, poses]), los, noise, snapshot, features)
            either = torch.logaddexp(predicted.log_blocked + value[..., 0], visibility.log() + value[..., 1])
            return either[:, 1:] - either[:, :1]

        # A cloud narrower than the pulse sees a single peak, and few particles can follow that.
        total, narrow = len(predicted.mobile), predicted.mobile[:, :2].std(0).max() < pulse_width(self.radio) / 2
        count, stages = (min(total, 256), 4) if narrow else (total, 12)
        mobile = temper(predicted.mobile, count, stages, lambda poses: score(poses).sum(0), self.generator)
        predicted = predicted._replace(mobile=mobile)
        drawn_by = score(mobile[:count, POSE])[:, torch.arange(total, device=mobile.device) % count, None]
        posterior = update(predicted, self.evaluate(predicted, snapshot, features) - drawn_by)
        return posterior._replace(mobile_weights=torch.full_like(rough.mobile_weights, 1 / total))
