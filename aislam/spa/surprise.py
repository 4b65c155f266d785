"""Keeps a path that the map lacks from pulling the track."""

import math
from dataclasses import dataclass

from torch import Tensor

from .belief import Posterior
from .weighing import Measurement, unexplained


@dataclass(frozen=True)
class Surprise:
    """Lowers a station's exponent β while the best particle leaves a strong path of it unexplained.

    Reflections appear at full strength from one step to the next. Until the learner has mapped one, any particle that
    lays a feature on it gains its whole SNR. With s the SNR of the strongest such path,

        1 / β' = 1 / β + s / bearable,

    so none gains more than `bearable` nats. An error of the pose does not count, if some particle is free of it.

    Attributes:
        bearable: nats.
    """

    bearable: float = 10.0

    def exponent(self, measurement: Measurement, posterior: Posterior) -> Tensor:
        """[J, 1] β', given the update under β."""
        model = measurement.model
        predicted = posterior.predicted
        best = predicted.mobile[posterior.mobile_weights.argmax(0, keepdim=True)]
        los = (posterior.los_weights * predicted.los).sum(1, keepdim=True)
        noise = (posterior.noise_weights * predicted.noise).sum(1, keepdim=True)
        left = unexplained(model, measurement.snapshot, measurement.multipath, best, los, noise, posterior.visibility)

        # Noise alone sums to a Gamma variable over the M channels, whose peak over T cells stays near this.
        channels = left.shape[-1]
        rarity = math.log(len(model.grid.lengths))
        usual = channels + math.sqrt(2 * channels * rarity) + rarity
        peak = channels * model.grid.profile(left, model.radio.spectrum).amax(1, keepdim=True) / noise
        snr = (peak - usual).clamp(min=0).nan_to_num(0).float()
        return 1 / (1 / measurement.exponent + snr / self.bearable)
