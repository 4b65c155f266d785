"""The simulated recordings of an experiment: a scenario, changes to it, and faults."""

import dataclasses
from collections.abc import Mapping
from typing import Any

import numpy as np

from ..data import Recording
from ..data.recording import LIMITS
from ..scalars import whole_number
from ..simulation import Fault, Scenario, corner, disturbed, random_deployment, random_room, simulate
from ..simulation.deployments import KINDS
from ..simulation.limits import MOST_BOUNCES

SCENARIOS = ("corner", "random", *KINDS)
CONDITIONS = (*(field.name for field in dataclasses.fields(Scenario)), "fault")
_UNCHECKED = ("plan", "radio", "clock", "fault")  # which are no numbers
_SIGNED = ("snr_db", "compass_bias", "stations", "track", "angles", "mobile_height")
_SPANS = ("blockage", "compass_gap", "silence")
_OPTIONAL = [field.name for field in dataclasses.fields(Scenario) if field.default is None]


def simulated(scenario: str | Scenario, seed: int, steps: int | None, conditions: Mapping[str, Any]) -> Recording:
    """A run of a scenario: the one given, the corner, or the seed's random room or deployment.

    `conditions` are changes to the `Scenario`, but for "fault", which is a name for `disturbed`.
    """
    return simulated_with_faults(scenario, seed, steps, conditions)[0]


def simulated_with_faults(
    scenario: str | Scenario, seed: int, steps: int | None, conditions: Mapping[str, Any]
) -> tuple[Recording, tuple[Fault, ...]]:
    """What `simulated` gives, and the faults that were drawn for it."""
    seed, steps = checked_extent(seed, steps)
    check_conditions(conditions)
    scene = under(conditions, scenario_of(scenario, seed, steps))
    check_length(scenario, len(np.asarray(scene.track)), steps)
    if (fault := conditions.get("fault")) is None:
        return simulate(scene, seed)[:steps], ()
    return disturbed(scene, fault, seed, steps)


def under(conditions: Mapping[str, Any], scenario: Scenario) -> Scenario:
    """The scenario with all of the conditions but "fault"."""
    return dataclasses.replace(scenario, **{name: value for name, value in conditions.items() if name != "fault"})


def check_length(scenario: str | Scenario, length: int, steps: int | None) -> None:
    """Refuses more steps than the scenario's track has."""
    if steps is not None and steps > length:
        raise ValueError(f"steps is {steps}, but the {'corner' if scenario == 'corner' else 'scenario'} has {length}")


def checked_extent(seed: int, steps: int | None) -> tuple[int, int | None]:
    """A seed and a length as Python's numbers. Refuses those that no run can have."""
    return whole_number("seed", seed, 0), None if steps is None else whole_number("steps", steps, 2, LIMITS["K"])


def check_conditions(conditions: Mapping[str, Any]) -> None:
    """Refuses numbers that no scenario can have."""
    for name, value in conditions.items():
        if name in _UNCHECKED or (value is None and name in _OPTIONAL):
            continue
        numbers = np.asarray(value)
        if numbers.dtype.kind not in "biuf":
            raise ValueError(f"{name} must be made of numbers, and is {value!r}")
        if not np.isfinite(numbers).all() or ((numbers < 0).any() and name not in _SIGNED):
            raise ValueError(f"{name} must be finite and not negative, and is {value}")
        if name in _SPANS and (numbers.shape != (2,) or numbers[0] > numbers[1]):
            raise ValueError(f"{name} must give its first second and then its last, and is {value}")
        if name == "bounces":
            whole_number(name, value, 0, MOST_BOUNCES)


def scenario_of(scenario: str | Scenario, seed: int, steps: int | None) -> Scenario:
    """The one given, or the named scenario of this seed. A random one has at least `steps` steps."""
    if isinstance(scenario, Scenario):
        return scenario
    length = max(150, steps or 0)
    if scenario in KINDS:
        return random_deployment(scenario, seed, length)
    return corner() if scenario == "corner" else random_room(seed, length)
