"""From echoes to a floor plan."""

from dataclasses import dataclass, field

import numpy as np

from .account import Account, Association
from .echoes import Echoes
from .extent import Extent
from .fit import fitted
from .lines import Lines, norm
from .plan import Plan
from .proof import Proof


@dataclass(frozen=True)
class WallFinder:
    """Proposes a wall for each echo that no shorter ones explain, and then strikes out those that are not proven.

    Attributes:
        least_gain: nats that an echo must have earned, to propose a wall.
        most_turn: radians, the most that the standard deviation of that wall's direction may be.
        in_front: the share of the echo's places that must lie before that wall.
        rounds: of proposals. A false wall may explain a true one's echo, which gets its turn once the false has gone.
        shortest: metres, of a stretch that is listed.
        ageing: metres and radians that are added to the deviations of a saved wall. The features that made it may
            count again, and it would otherwise grow surer with each run.
        most_viewpoints: that the plan keeps.
    """

    least_gain: float = 100.0
    most_turn: float = 0.1
    in_front: float = 0.9
    rounds: int = 2
    shortest: float = 0.6
    ageing: tuple[float, float] = (0.02, 0.003)
    most_viewpoints: int = 128
    association: Association = field(default_factory=Association)
    extent: Extent = field(default_factory=Extent)
    proof: Proof = field(default_factory=Proof)

    def __call__(self, echoes: Echoes, known: Plan, cell: float) -> Plan:
        """The `known` plan, with what the echoes add to it. `cell` is the building cell in metres."""
        if not len(echoes):
            return known
        bisectors = Lines.between(echoes.station, echoes.image, echoes.covariance)
        waiting = self._candidates(echoes, bisectors)
        plan = known
        for turn in range(self.rounds):
            lines = plan.lines
            for index in waiting.copy():
                if not self.association.explains(echoes[[index]], lines):
                    lines = Lines.join([lines, bisectors[[index]]])
                    waiting.remove(index)
            if turn == 0 or len(lines) > len(plan.lines):
                plan = self._sifted(echoes, lines, known, cell)
        return plan

    def _candidates(self, echoes: Echoes, bisectors: Lines) -> list[int]:
        """The echoes that may propose a wall, shortest first: a double bounce is longer than either single one."""
        is_in_front = (bisectors[:, None].depth(echoes.places) < 0).mean(1) > self.in_front
        is_sharp = bisectors.covariance[:, 1, 1] < self.most_turn**2
        is_candidate = is_in_front & is_sharp & (echoes.gain > self.least_gain)
        lengths = norm(echoes.image[:, None] - echoes.places).mean(1)
        return [int(index) for index in lengths.argsort(kind="stable") if is_candidate[index]]

    def _sifted(self, echoes: Echoes, lines: Lines, known: Plan, cell: float) -> Plan:
        """The plan of those lines that are proven. The first are the known plan's, which stay."""
        prior = known.lines.replace(covariance=known.lines.covariance + np.diag(np.square(self.ageing)))
        while len(lines):
            every = np.arange(len(lines))
            lines = fitted(lines, self.association(echoes, lines), prior)
            account = self.association(echoes, lines)
            piercings = account.piercings(lines)
            reflectivity = _reflectivity(account, known, len(lines))
            core, stretches = self.extent(lines, account, piercings, reflectivity, known.stretches)
            stretches = stretches[np.ptp(stretches.extent, axis=1) >= self.shortest]

            is_known = every < len(prior)
            loudness = np.where(is_known, np.inf, account.sum_of_singles(account.echoes.gain, len(lines)))
            is_proven = self.proof.holds(account, piercings, core, loudness, cell) & np.isin(every, stretches.wall)
            failed = np.flatnonzero(~is_known & ~is_proven)
            if not len(failed):
                return Plan(lines, reflectivity, stretches, self._viewpoints(account, known))

            # A wall may fail only because of a false one, so the louder half get another hearing.
            quietest = failed[loudness[failed].argsort(kind="stable")[: (len(failed) + 1) // 2]]
            lines = lines[np.setdiff1d(every, np.union1d(quietest, np.setdiff1d(failed, core.wall)))]
        return known

    def _viewpoints(self, account: Account, known: Plan) -> np.ndarray:
        """[P, 2] an even sample of the known plan's, and of the places where the walls were heard."""
        places = np.unique(np.concatenate([known.viewpoints, account.echoes.places.reshape(-1, 2)]), axis=0)
        return places[np.linspace(0, len(places) - 1, min(len(places), self.most_viewpoints)).astype(int)]


def _reflectivity(account: Account, known: Plan, walls: int) -> np.ndarray:
    """[W] as it is known, or else the mean strength of a wall's single bounces, weighed by their gains."""
    echoes = account.echoes
    weighed = account.sum_of_singles(echoes.gain * echoes.strength.clip(max=1), walls)
    weights = account.sum_of_singles(echoes.gain, walls)
    new = slice(len(known.lines), None)
    return np.concatenate([known.reflectivity, weighed[new] / weights[new].clip(min=1e-9)])
