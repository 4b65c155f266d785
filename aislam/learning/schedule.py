"""When the learner has a round."""

from dataclasses import dataclass


@dataclass(frozen=True)
class Moment:
    """Where a run stands after a step.

    Attributes:
        step: its index.
        seconds: since the track's first.
        waiting: how many steps wait for a round.
        travelled: pulse widths from the first of those to the last.
        sighted: how many lines of sight there are.
        is_disputed: a first path objects to the track. Once that contradicts it, no step is learned from.
    """

    step: int
    seconds: float
    waiting: int
    travelled: float
    sighted: int
    is_disputed: bool = False


@dataclass(frozen=True)
class Segments:
    """The paper's schedule: a round at the end of every segment of so many steps."""

    segment: int

    def due(self, now: Moment) -> bool:
        """Whether a round follows this step."""
        return now.waiting > 0 and now.step % self.segment == self.segment - 1


@dataclass(frozen=True)
class AsNeeded(Segments):
    """A single LOS leaves the start in doubt, so every step has a round then. Later, rounds can wait while one holds.

    The very first step has one in any case, which finds a large compass bias before it can do harm.

    Attributes:
        eager: seconds for which a start is in doubt.
        long_segment: steps. From this length on, segments are kept to even then.
        patience: segments between the rounds at the most, while one LOS is in sight and while several are.
        reach: pulse widths for each LOS, after which a round waits no longer. Paths come and go by distance.
    """

    eager: float = 0.95
    long_segment: int = 10
    patience: tuple[int, int] = (1, 2)
    reach: float = 0.7

    def due(self, now: Moment) -> bool:
        """As in `Segments`."""
        if (now.sighted == 1 or now.step == 0) and now.seconds < self.eager and self.segment < self.long_segment:
            return now.waiting > 0
        if now.is_disputed or now.travelled >= self.reach * now.sighted:
            return now.waiting >= self.segment
        return now.waiting >= self.segment * self.patience[now.sighted > 1]
