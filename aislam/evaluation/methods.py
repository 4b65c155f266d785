"""The methods that a study compares, and what each makes of a recording."""

import contextlib
import dataclasses
import random
from collections.abc import Callable, Iterator, Mapping, Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np
import torch

from ..assembly.limits import PastLimit
from ..data import Recording
from ..data.recording import TRUTH
from ..model.features import Features
from ..settings import PRESETS, Settings
from ..slam import Slam
from ..track import Track, empty_track
from ..tracking import Tracker
from .fingerprints import plain, version_of
from .names import check_names, unknown

METHODS = ("learned", "los-only", "genie", "paper")  # that `aislam experiment` compares by default

Estimator = Callable[[Recording, Settings], Any]
Methods = str | Sequence[str] | Mapping[str, str | Settings | Mapping[str, Any] | Estimator]


def built_in_methods() -> dict[str, dict[str, Any]]:
    """The changes that each name stands for. Every preset is a method too."""
    kinds = {name: {"method": name} for name in ("learned", "los-only", "genie")}
    return kinds | {name: {"method": "learned", "preset": name} for name in PRESETS if name != "default"}


@dataclass(frozen=True, eq=False)
class Outcome:
    """What a method made of a recording.

    Attributes:
        track: a `Track`, or positions [K, 2] or [K, 3] in metres, which are NaN in a step that has none.
        features, space: its map if it has one, and `Slam.space` if that is known.
        refusal: why there is no estimate, if the built-in estimator refused the recording.
    """

    track: Track | np.ndarray
    features: Features | None = None
    space: str | None = None
    refusal: str = ""


@dataclass(frozen=True, eq=False)
class Method:
    """A preset with changes, for the built-in estimator or for a user's own, which has a version."""

    name: str
    preset: str
    changes: Mapping[str, Any]
    estimator: Estimator | None = None
    version: str | None = None

    def __call__(self, recording: Recording, settings: Settings) -> Outcome:
        if self.estimator is None:
            return _tracked(recording, settings)
        try:
            with _seeded(settings.seed):
                returned = self.estimator(_without_truth(recording), settings)
        except Exception as error:
            error.add_note(f"In the method {self.name!r}, with the seed {settings.seed}. Finished trials are kept.")
            raise
        return _understood(self.name, returned, len(recording.times))


def methods_of(methods: Methods) -> list[Method]:
    """Checked, in the order given."""
    if not isinstance(methods, Mapping):
        names = list(methods) if isinstance(methods, list | tuple) else [methods]
        if not all(isinstance(name, str) for name in names):
            raise TypeError('settings and callables need names; give the methods as a dict, such as {"mine": mine}')
        methods = {name: name for name in names}  # type: ignore[misc]
    check_names("method", list(methods))
    return [_method(name, given) for name, given in methods.items()]


def changes_of(given: Settings | Mapping[str, Any]) -> dict[str, Any]:
    """Changes to the settings as plain values. Those of a `Settings` are where it differs from the default."""
    if isinstance(given, Settings):
        default = vars(Settings())
        return {name: value for name, value in vars(given).items() if value != default[name]}
    return {name: plain(value) for name, value in given.items()}


def _method(name: str, given: Any) -> Method:
    if callable(given):
        return Method(name, "default", {}, given, version_of(given))
    if isinstance(given, str):
        known = built_in_methods()
        if given not in known:
            raise ValueError(f"{unknown('method', given, known)}; the built-in ones are {', '.join(known)}")
        given = known[given]
    if not isinstance(given, Settings | Mapping):
        kind = type(given).__name__
        raise TypeError(f"the method {name!r} must be a name, Settings, a dict of settings or a callable, not {kind}")
    changes = changes_of(given)
    if "seed" in changes:
        raise ValueError(f"the method {name!r} sets a seed, but each run has its own; use the study's seed and runs")
    preset = changes.pop("preset", "default")
    return Method(name, preset, changes)


def _tracked(recording: Recording, settings: Settings) -> Outcome:
    """As `run`, less its search for a likely cause. A run that is refused is lost in every step."""
    try:
        tracker = Tracker(recording, settings)
        while tracker.done < len(recording.times):
            tracker.advance()
    except PastLimit:
        raise
    except ValueError as error:
        return Outcome(
            empty_track(recording.times, len(recording.station_positions)), refusal=str(error) or repr(error)
        )
    return _with_map(tracker.track, tracker.slam)


def _with_map(track: Track | np.ndarray, slam: Slam) -> Outcome:
    return Outcome(track, slam.features, slam.space) if slam.settings.method == "learned" else Outcome(track)


def _without_truth(recording: Recording) -> Recording:
    """A copy, so that a method which writes to it harms no other."""
    samples = recording.z.copy() if isinstance(recording.z, np.ndarray) else recording.z
    return dataclasses.replace(recording, z=samples, **dict.fromkeys(TRUTH))


@contextlib.contextmanager
def _seeded(seed: int) -> Iterator[None]:
    """Seeds the global generators for a while, so that a method which draws from them is alike on any rank."""
    python_state = random.getstate()
    numpy_state = np.random.get_state()
    try:
        with torch.random.fork_rng(devices=[]):
            torch.default_generator.manual_seed(seed)
            np.random.seed(seed % 2**32)
            random.seed(seed)
            yield
    finally:
        random.setstate(python_state)
        np.random.set_state(numpy_state)


def _understood(name: str, returned: Any, steps: int) -> Outcome:
    """A track or positions, alone or in a pair with a `Slam`, `Features` or None."""
    is_pair = isinstance(returned, tuple) and len(returned) == 2 and isinstance(returned[1], Slam | Features | None)
    track, known = returned if is_pair else (returned, None)
    if isinstance(track, Track):
        _positions(name, track.positions, [(steps, 2)])
    else:
        track = _positions(name, track, [(steps, 2), (steps, 3)])
    if isinstance(known, Features) and not all(isinstance(own, torch.Tensor | None) for own in vars(known).values()):
        raise TypeError(f"the method {name!r} must return Features of torch tensors")
    return _with_map(track, known) if isinstance(known, Slam) else Outcome(track, known)


def _positions(name: str, given: Any, shapes: list[tuple[int, int]]) -> np.ndarray:
    allowed = " or ".join(str(list(shape)) for shape in shapes)
    wanted = f"the method {name!r} must return what aislam.run does, a Track, or positions of shape {allowed}"
    try:
        positions = np.asarray(given.detach().cpu() if isinstance(given, torch.Tensor) else given)
    except (TypeError, ValueError, RuntimeError) as error:
        raise ValueError(f"{wanted}, not this {type(given).__name__}: {error}") from error
    if positions.dtype.kind not in "iuf":
        raise ValueError(f"{wanted}, not {type(given).__name__} of {positions.dtype}")
    if positions.shape not in shapes:
        raise ValueError(f"{wanted}, not positions of shape {list(positions.shape)}")
    return positions.astype(float)
