"""The points of a sweep over settings and scenario values."""

import dataclasses
import itertools
import json
from collections.abc import Iterable, Mapping
from dataclasses import dataclass
from typing import Any

import numpy as np
import torch

from ..settings import CLOCKS, Settings
from ..simulation.faults import FAULTS
from .cases import MOST_TRIALS, SENSOR_NOISES, check_trials
from .experiment import CONDITIONS, check_conditions
from .fingerprints import plain
from .names import check_names, unknown

SETTINGS = tuple(field.name for field in dataclasses.fields(Settings))


@dataclass(frozen=True, eq=False)
class Point:
    """One combination of the swept values. A study with no sweep has one, which is empty.

    Attributes:
        values: by the sweep's names, as the results show them.
        settings, conditions: the changes that they stand for.
    """

    values: Mapping[str, Any]
    settings: Mapping[str, Any]
    conditions: Mapping[str, Any]


def points_of(sweep: Mapping[str, Any], simulated: bool) -> list[Point]:
    """The product of the sweep's values, with the last name changing fastest."""
    labelled = {name: _labelled(name, values) for name, values in sweep.items()}
    check_trials(**{f"values of {name}": len(own) for name, own in labelled.items()})
    axes = [_axis(name, own, simulated) for name, own in labelled.items()]
    points = []
    for combination in itertools.product(*axes):
        values = {name: value for own in combination for name, value in own.values.items()}
        settings = {name: value for own in combination for name, value in own.settings.items()}
        conditions = {name: value for own in combination for name, value in own.conditions.items()}
        if len(settings) + len(conditions) < len(axes):
            raise ValueError(f"the sweep names one thing twice: {', '.join(sweep)}")
        points.append(Point(values, settings, conditions))
    return points


def check_scenario_values(conditions: Mapping[str, Any], simulated: bool) -> None:
    """Refuses unknown names and impossible values before any run is made."""
    for name, value in conditions.items():
        if name not in CONDITIONS:
            raise ValueError(unknown("scenario value", name, CONDITIONS))
        if not simulated:
            raise ValueError(f"{name} is a value of a scenario, and recordings cannot be simulated again")
        choices = {"clock": CLOCKS, "fault": FAULTS}.get(name)
        if choices and value not in choices and (name, value) != ("fault", None):
            raise ValueError(f"{name} must be one of {', '.join(choices)}, not {value!r}")
    check_conditions(conditions)


def shown(value: Any) -> str:
    """A value of `Point.values` as text. 30 and 30.0 read alike."""
    if isinstance(value, list):
        return f"[{','.join(map(shown, value))}]"
    return value if isinstance(value, str) else json.dumps(value).removesuffix(".0")


def _labelled(name: str, values: Any) -> list[tuple[Any, Any]]:
    """The label and the value of each of one name's values. Only a mapping has labels of its own."""
    if isinstance(values, str) or not isinstance(values, Iterable):
        raise ValueError(f"the sweep of {name} must be a list of values, not {values!r}")
    if isinstance(values, np.ndarray | torch.Tensor):
        values = values[: MOST_TRIALS + 1].tolist()
    pairs = values.items() if isinstance(values, Mapping) else ((value, value) for value in values)
    labelled = list(itertools.islice(pairs, MOST_TRIALS + 1))
    if len(labelled) > MOST_TRIALS:
        raise ValueError(f"the sweep of {name} has more values than a study's limit of {MOST_TRIALS:,} trials")
    return labelled


def _axis(name: str, labelled: list[tuple[Any, Any]], simulated: bool) -> list[Point]:
    """The points of one name's labelled values."""
    owner, field = _owner(name, simulated)
    check_names(f"value of {name}", [shown(plain(label)) for label, _ in labelled])

    key = "settings.method" if name == "method" else name  # since each row has a `method` already
    points = []
    for label, value in labelled:
        if owner == "settings":
            points.append(Point({key: plain(label)}, {field: plain(value)}, {}))
        else:
            check_scenario_values({field: value}, simulated)
            points.append(Point({key: plain(label)}, {}, {field: value}))
    return points


def _owner(name: str, simulated: bool) -> tuple[str, str]:
    """Whether a name is of the "settings" or of the "scenario", and its field. One that both have goes as its flag."""
    owner, _, field = str(name).rpartition(".")
    known = {"": (*SETTINGS, *CONDITIONS), "settings": SETTINGS, "scenario": CONDITIONS}.get(owner, ())
    if field not in known:
        raise ValueError(f"cannot sweep the {unknown('name', name, (*SETTINGS, *CONDITIONS))}")
    if field == "seed":
        raise ValueError("cannot sweep the seed, since each run has its own; set runs and seed")
    is_setting = field in SETTINGS and not (simulated and field in SENSOR_NOISES)
    return owner or ("settings" if is_setting else "scenario"), field
