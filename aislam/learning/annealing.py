"""Lets gradients reach far: a narrow band has a wide pulse."""

from dataclasses import dataclass

from torch import Tensor

from ..model.system import Model
from ..radio import SPEED_OF_LIGHT, changed
from ..spectra import power
from .window import Steps

LEAST_BINS = 3


@dataclass(frozen=True)
class Annealing:
    """A path pulls a feature only from within a pulse width. So each round starts on a band whose pulse is about as
    wide as the scene, and doubles it until it is whole. With R the span of the scene, the bands are

        2c / R,  4c / R,  8c / R, ...  up to half of the whole, and then the whole.

    Attributes:
        widest: pulse widths. R is the unambiguous range, but no more than this, which is all that a few dozen
            features can search.
        ring: the least and the greatest distance from their station at which features start, over R. Those further
            out would fit aliases.
        paper_span: metres, the R that the learning rate is meant for. The geometry's rate grows in proportion.
    """

    widest: float = 64.0
    ring: tuple[float, float] = (1 / 15, 2 / 3)
    paper_span: float = 30.0

    def span(self, model: Model) -> float:
        """R in metres."""
        return min(model.grid.reach, self.widest * model.width)

    def radii(self, model: Model) -> tuple[float, float]:
        """Of the ring, in metres."""
        inner, outer = self.ring
        return inner * self.span(model), outer * self.span(model)

    def bandwidths(self, model: Model) -> list[float]:
        """Hz, of the bands before the whole one."""
        frequencies = model.radio.frequencies
        whole = float(frequencies.max() - frequencies.min())
        bandwidths = []
        bandwidth = 2 * SPEED_OF_LIGHT / self.span(model)
        while bandwidth < whole / 2:
            bandwidths.append(bandwidth)
            bandwidth *= 2
        return bandwidths


def central_bins(model: Model, bandwidth: float) -> Tensor:
    """The indices of the bins within so many Hz about the middle of the spectrum's power, and at least three."""
    frequencies = model.radio.frequencies.double()
    weights = power(model.radio.spectrum.detach().cdouble())
    order = frequencies.argsort()
    is_past_half = weights[order].cumsum(0) >= weights.sum() / 2
    gaps = (frequencies - frequencies[order][is_past_half][0]).abs()
    reach = max(bandwidth / 2, float(gaps.sort().values[:LEAST_BINS].max()))
    return (gaps <= reach * (1 + 1e-6)).nonzero()[:, 0]


def narrowed(model: Model, steps: Steps, bandwidth: float) -> tuple[Model, Steps]:
    """Both with only the central bins. The spectrum is not normalised again, so variances keep their meaning."""
    radio = model.radio
    bins = central_bins(model, bandwidth)
    radio = changed(radio, frequencies=radio.frequencies[bins], spectrum=radio.spectrum[bins])
    return model.replace(radio=radio), steps.replace(snapshot=steps.snapshot.replace(z=steps.snapshot.z[:, :, bins]))
