"""Work that a run can spare where a line of sight holds the track by itself."""

from dataclasses import dataclass, replace

from .learner import Learner
from .schedule import AsNeeded


@dataclass(frozen=True)
class Thrift:
    """Fewer and cheaper rounds, and fewer features in the filter. Each attribute replaces that of its name.

    Attributes:
        patience: of the schedule. One LOS hardly resists a move across it, so a turn must not go unrefined for long.
        spared, brief_share, retiring_share: of the learner.
        enough: of the smoother.
    """

    patience: tuple[int, int] = (2, 3)
    spared: float = 0.1
    brief_share: float = 0.6
    retiring_share: float = 1 / 3
    enough: float = 2.0

    def learner(self, learner: Learner) -> Learner:
        """One that refines. With Adam alone the features are poorly known, and none is spared."""
        if learner.smoother is None:
            return learner
        return replace(
            learner,
            smoother=replace(learner.smoother, enough=self.enough),
            spared=self.spared,
            brief_share=self.brief_share,
            retiring_share=self.retiring_share,
        )

    def schedule(self, schedule: AsNeeded) -> AsNeeded:
        """With rounds that wait longer."""
        return replace(schedule, patience=self.patience)
