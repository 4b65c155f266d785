"""From a fault's name and a seed to a recording that has it."""

import zlib
from dataclasses import dataclass
from typing import Any

import numpy as np

from ...data import Recording
from ...scalars import whole_number
from ..scenarios import Scenario
from ..signals import simulate
from .catalogue import FAULTS, KINDS, MIXES
from .scene import Details, Scene

FEWEST_STEPS = 10
TRUTH = ("true_positions", "true_orientations", "true_visible", "true_noise_variance")  # that faults are made from


@dataclass(frozen=True)
class Fault:
    """A fault as it was drawn. `details` holds its sizes, steps, stations and antennas, which count from 0."""

    name: str
    details: Details

    def __str__(self) -> str:
        parts = [f"{key} = {_shown(value)}" for key, value in self.details.items()]
        return f"{self.name} ({', '.join(parts)})" if parts else self.name


def disturbed(
    source: Scenario | Recording, fault: str, seed: int, steps: int | None = None
) -> tuple[Recording, tuple[Fault, ...]]:
    """A simulated recording with a fault of random size, time and place, and what was drawn. Its truth stays true.

    Args:
        source: a scenario, which is simulated with `seed`, or a simulated recording, which is left as it is.
            "pause", "blocked-start" and "hidden-station" need a scenario.
        fault: one of `FAULTS`. "disturbances" draws one or two, and "contradictions" one, of those that fit the scene.
            One that is named and does not fit is a ValueError.
        seed: of every draw. A fault that a mix draws alone is the one that its name gives with the same seed.
        steps: K of the result, at least 10. The default is all that the source has.
    """
    if fault not in FAULTS:
        raise ValueError(f"fault must be one of {', '.join(FAULTS)}, not {fault!r}")
    scene = _scene(source, seed, steps)
    names = _mixed(fault, scene) if fault in MIXES else [str(fault)]
    drawn = []
    for name in names:
        if lacking := KINDS[name].lacking(scene):
            raise ValueError(f"the fault {name} does not fit the scene of seed {seed}: it needs {lacking[0]}")
        scene, details = KINDS[name].apply(scene, _generator(seed, name))
        drawn.append(Fault(name, details))
    return scene.recording, tuple(drawn)


def _scene(source: Scenario | Recording, seed: int, steps: int | None) -> Scene:
    """The first steps of the source, checked."""
    seed = whole_number("seed", seed, 0)
    steps = None if steps is None else whole_number("steps", steps, 0)
    whole = simulate(source, seed) if isinstance(source, Scenario) else source
    for name in TRUTH:
        if getattr(whole, name) is None:
            raise ValueError(f"a fault needs a simulated recording, and this one lacks {name}")
    steps = len(whole.times) if steps is None else steps
    if steps < FEWEST_STEPS:
        raise ValueError(f"a fault needs at least {FEWEST_STEPS} steps, not {steps}")
    if steps > len(whole.times):
        raise ValueError(f"steps is {steps}, but there are only {len(whole.times)}")
    return Scene(whole[:steps], source if isinstance(source, Scenario) else None, seed)


def _mixed(mix: str, scene: Scene) -> list[str]:
    """The names that a mix draws for this scene, in the catalogue's order."""
    kinds, most = MIXES[mix]
    fitting = [name for name, kind in kinds.items() if not kind.lacking(scene)]
    if not fitting:
        raise ValueError(f"none of the {mix} fits the scene of seed {scene.seed}")
    rng = _generator(scene.seed, mix)
    count = rng.integers(1, most + 1)
    chosen = rng.permutation(fitting)[:count]
    return [name for name in fitting if name in chosen]


def _generator(seed: int, name: str) -> np.random.Generator:
    """A stream of its own for each name, so that no fault changes the draws of the simulator or of another fault."""
    return np.random.default_rng([seed, zlib.crc32(name.encode())])


def _shown(value: Any) -> str:
    if isinstance(value, list):
        return f"[{', '.join(map(_shown, value))}]"
    return f"{value:.4g}" if isinstance(value, float) else str(value)
