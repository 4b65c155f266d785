"""When the learner has a round."""

from dataclasses import dataclass


@dataclass(frozen=True)
class Segments:
    """The paper's schedule: a round at the end of every segment of so many steps."""

    segment: int

    def due(self, step: int, seconds: float, waiting: int, sighted: int) -> bool:
        """Whether a round follows this step, so long after the first, with so many steps waiting and LOS in sight."""
        return waiting > 0 and step % self.segment == self.segment - 1


@dataclass(frozen=True)
class AsNeeded(Segments):
    """A single LOS leaves the start in doubt, so every step has a round then. Later, rounds can wait while one holds.

    The very first step has one in any case, which finds a large compass bias before it can do harm.

    Attributes:
        eager: seconds for which a start is in doubt.
        long_segment: steps. From this length on, segments are kept to even then.
        patience: segments between the rounds while a LOS is in sight.
    """

    eager: float = 0.95
    long_segment: int = 10
    patience: int = 2

    def due(self, step: int, seconds: float, waiting: int, sighted: int) -> bool:
        """As in `Segments`."""
        if (sighted == 1 or step == 0) and seconds < self.eager and self.segment < self.long_segment:
            return waiting > 0
        return waiting >= self.segment * (self.patience if sighted else 1)
