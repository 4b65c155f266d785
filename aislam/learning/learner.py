"""Rounds of learning over a sliding window."""

import torch
from torch import Tensor, nn

from ..geometry import Features, pack, path_loss, unpack
from ..radio import Calibration, Radio, energy, pulse_width
from ..settings import Settings
from ..spa.filter import LEAST_NOISE
from .adam import ascend
from .calibration import absorb_tilt, calibrate
from .gauge import true_los
from .memory import Memory, local_variances
from .objective import Evidence, Objective, shapes_of, table_of
from .refinement import condense, refine
from .search import find_seeds
from .window import Window, join

LEAST_SNR = 0.3  # kept for a feature where it is not heard, so that it can come back
AUDIBLE_SNR = 0.5  # below which the filter leaves a feature out
USELESS = 5.0  # nats, below which a feature is given up
TILT = 0.1  # how far a round of calibration expects to tilt the directions
PART = 8  # most new steps in a round of refinement
HALF_LIFE = 200  # steps, of a feature's merit


class Learner(nn.Module):
    """Owns the map and the calibration. Variances here are in the filter's units; the map's are in `memory.unit`."""

    earlier: Tensor  # summed path weights of the retired steps

    def __init__(self, radio: Radio, stations: Tensor, settings: Settings, model: nn.Module) -> None:
        super().__init__()
        self.map, self.settings, self.objective = model, settings, Objective(radio, stations, settings)
        self.calibration = Calibration(radio)
        self.memory = Memory(stations, self._read().shape[1])
        self.register_buffer("earlier", stations.new_zeros(()))
        self.editable = hasattr(model, "assign")
        self.searches = settings.search and self.editable
        self.memory.used[:] = not self.searches
        self.window: Window | None = None
        self.evidence: Evidence | None = None
        self.waiting: list[Window] = []
        self.refresh()

    @torch.no_grad()
    def refresh(self) -> None:
        """Takes up changes to the map, the memory and the calibration."""
        self.table = self._read()
        self.table[..., 4] *= self.memory.used
        self.objective.radio = self.calibration()
        visited = self.memory.places[:, 0].isfinite()
        self.places, self.heard = self.memory.places[visited], self.memory.heard[visited]
        if self.window is not None and self.evidence is not None:
            self.places = torch.cat([self.places, self.window.poses[..., :2].mean(1)])
            self.heard = torch.cat([self.heard, _heard(self.evidence)])

    def variances(self, positions: Tensor) -> Tensor:
        """[n, J, D] of the features, for a mobile at positions [n, 2]."""
        overall = self.table[..., 4] * self.memory.unit[:, None]
        if not self.settings.local_variance:
            return overall.expand(len(positions), -1, -1)
        return local_variances(positions, self.places, self.heard, overall) * self.memory.used

    def features(self, position: Tensor, noise: Tensor) -> Features:
        """The features worth evaluating at a position [2], under noise variances [J]."""
        table = torch.cat([self.table[..., :4], self.variances(position[None])[0, ..., None]], -1)
        if not self.settings.adaptive:
            return unpack(table)
        snr = table[..., 4] * self._snr_factor(position[None], noise[None])[0]
        order = snr.topk(int((snr > AUDIBLE_SNR).sum(1).max()), 1).indices
        return unpack(table.gather(1, order[..., None].expand(-1, -1, 5)))

    @torch.no_grad()
    def learn(self) -> Tensor:
        """Learns from the window and the waiting steps. Returns the change [2] to the last position."""
        waiting = self.waiting
        # The search looks at recent steps only, so it takes a long segment in parts.
        size = PART if self.searches and self.settings.refine else len(waiting)
        for start in range(0, len(waiting), size):
            self.waiting = waiting[start : start + size]
            shift = self._round()
        return shift

    def _round(self) -> Tensor:
        s = self.settings
        if s.window and self.window is not None:
            self.retire(len(self.window.z) + len(self.waiting) - s.window)
        window = join([self.window, *self.waiting] if self.window is not None else self.waiting)
        self.waiting, before = [], window.poses[-1, 0, :2]
        shapes = shapes_of(self.table)
        if s.calibrate:  # first, or features would take up the hardware's errors
            calibrate(self.calibration, self.objective, window, shapes, float(self.earlier))
            self.refresh()
        if s.search or s.refine or s.local_variance or s.calibrate:
            window, evidence = self._review(window, shapes)
        else:
            evidence = Evidence(*window.los.new_zeros((4, *window.heard.shape, 1 + shapes.shape[1])))
        if s.refine and self.editable:
            stiffness = TILT**-2 + 0.1 * float(self.earlier) if s.calibrate else 1e12
            refined = refine(self.objective, window, shapes, self.memory, evidence.information, stiffness)
            shapes, self.memory.covariance = refined.shapes, refined.covariance
            window = self._regauge(window._replace(poses=refined.poses[:, None]), shapes, evidence)
            self._write(shapes)
            if s.calibrate:
                absorb_tilt(self.calibration, refined.tilt)
        else:
            self._ascend(window)
        self.window, self.evidence = window, evidence
        self.refresh()
        return window.poses[-1, 0, :2] - before

    def retire(self, count: int) -> None:
        """Moves what the oldest steps know into the memory."""
        if count <= 0 or self.window is None or self.evidence is None:
            return
        old, evidence, memory = (
            self.window.rows(slice(count)),
            Evidence(*(x[:count] for x in self.evidence)),
            self.memory,
        )
        self._keep(slice(count, None))
        poses, shapes = old.poses.mean(1), shapes_of(self.table)
        memory.visit(poses[:, :2], _heard(evidence))
        memory.merit = memory.merit * 0.5 ** (len(poses) / HALF_LIFE) + evidence.gain[..., 1:].sum(0).clamp(min=0)
        self.earlier += evidence.information.sum()
        if self.settings.refine:
            memory.absorb(shapes, *condense(self.objective, old, shapes, memory.used, evidence.information))

    def retire_all(self) -> None:
        """Empties the window into the memory."""
        if self.window is not None:
            self.retire(len(self.window.z))

    def forget(self, step: int) -> None:
        """Drops the steps after this one, and the features that they made."""
        self.waiting = [row for row in self.waiting if row.steps[0] <= step]
        if self.window is not None:
            self._keep(self.window.steps <= step)
        if self.searches:
            self.memory.release(self.memory.used & (self.memory.born > step))
        self.refresh()

    def _keep(self, rows: slice | Tensor) -> None:
        assert self.window is not None and self.evidence is not None
        self.window, self.evidence = self.window.rows(rows), Evidence(*(x[rows] for x in self.evidence))

    def _review(self, window: Window, shapes: Tensor) -> tuple[Window, Evidence]:
        """Re-estimates the variances, and moves features from where they are useless to where they are missed."""
        s, memory = self.settings, self.memory
        positions = window.poses[..., :2].mean(1)
        least = LEAST_SNR / self._snr_factor(positions, window.noise.mean(2))
        window = window._replace(variances=window.variances.maximum(least) * memory.used)
        count = int((memory.used.any(0) * torch.arange(1, shapes.shape[1] + 1, device=shapes.device)).max())
        evidence, residual = self.objective.explain(
            window._replace(variances=window.variances[..., :count]), shapes[:, :count]
        )
        evidence = Evidence(*(nn.functional.pad(x, (0, shapes.shape[1] - count)) for x in evidence))
        if s.refine:
            freedom = (residual[0, 0].numel() - evidence.freedom.sum(2)).clamp(min=1)
            noise = (residual.abs().square().sum((2, 3)) / freedom).maximum(
                LEAST_NOISE * window.z.abs().square().sum((2, 3))
            )
            window = window._replace(noise=torch.where(window.heard, noise, 1)[..., None])
        if self.searches:
            self._reseed(window, shapes, evidence, residual)
        self.window, self.evidence = window, evidence
        power, freedom = (memory.heard.sum(0) + _heard(evidence).sum(0)).unbind(-1)
        overall = power / (freedom * memory.unit[:, None]).clamp(min=1e-30)
        if self.editable:
            self.table[..., 4] = torch.where(freedom > 0, overall, self.table[..., 4])
            self._write(shapes)
        self.refresh()
        return window._replace(variances=self.variances(positions)), evidence

    def _reseed(self, window: Window, shapes: Tensor, evidence: Evidence, residual: Tensor) -> None:
        """Changes `shapes` and `evidence` in place."""
        memory = self.memory
        worth = torch.where(memory.used, evidence.gain[..., 1:].sum(0) + memory.merit, torch.inf)
        # Two features on one path each look useless, so only the worst of a station goes in one round.
        gone = (worth < USELESS) & (worth.argsort(1).argsort(1) == 0)
        worth = torch.where(memory.used & ~gone, worth, -torch.inf)
        placed = []
        for seed in find_seeds(window, residual, self.objective.stations, self.objective.radio):
            slot = seed.station, int(worth[seed.station].argmin())
            if worth[slot] < seed.snr * seed.steps:
                worth[slot], gone[slot] = torch.inf, True
                placed.append((slot, seed))
        memory.release(gone)
        for field in evidence:
            field[..., 1:][:, gone] = 0
        for (j, n), seed in placed:
            shapes[j, n] = nn.functional.pad(seed.position, (0, 2))
            memory.used[j, n], memory.born[j, n] = True, window.steps[-1]
            for field, value in zip(evidence, (seed.variance, 1, seed.snr, 2 * seed.snr), strict=True):
                field[-seed.steps :, j, 1 + n] = value * window.heard[-seed.steps :, j]

    def _regauge(self, window: Window, shapes: Tensor, evidence: Evidence) -> Window:
        """Swaps the LOS with a feature that precedes it, until steps retire. Changes `shapes` and `evidence`."""
        objective = self.objective
        found = (
            None
            if self.earlier
            else true_los(window, objective.sources(shapes), evidence, pulse_width(objective.radio))
        )
        if found is None:
            return window
        j, n, shift = found
        shapes[j, n] = nn.functional.pad(objective.stations[j], (0, 2))
        shapes[..., :2] += shift
        for field in evidence:
            field[:, j, [0, 1 + n]] = field[:, j, [1 + n, 0]]
        return window._replace(poses=window.poses + nn.functional.pad(shift, (0, 1)))

    def _ascend(self, window: Window) -> None:
        factor = self.memory.unit[:, None] * self.memory.used
        if self.settings.local_variance and self.editable:
            factor = window.variances / self.table[..., 4].clamp(min=1e-30)
        ascend(self.map, [(self.objective, window, factor)], self.objective)

    def _snr_factor(self, positions: Tensor, noise: Tensor) -> Tensor:
        """[n, J, D] SNR per unit of variance, at positions [n, 2] under noise [n, J]."""
        squares = (self.table[..., :2] - positions[:, None, None]).square().sum(-1) + self.table[..., 2].square()
        return energy(self.objective.radio) * path_loss(squares.sqrt() + self.table[..., 3]) / noise[..., None]

    @torch.no_grad()
    def _read(self) -> Tensor:
        stations = self.objective.stations
        features = self.map(stations)
        if not isinstance(features, Features) or features.positions.shape[::2] != (len(stations), 2):
            raise TypeError(f"map must return aislam.Features with positions of shape [{len(stations)}, D, 2]")
        return pack(features).double()

    def _write(self, shapes: Tensor) -> None:
        self.map.assign(self.objective.stations, unpack(table_of(shapes, self.table[..., 4])))  # type: ignore[operator]


def _heard(evidence: Evidence) -> Tensor:
    return torch.stack([evidence.power[..., 1:], evidence.freedom[..., 1:]], -1)
