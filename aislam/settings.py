"""Everything that a run can be told."""

import dataclasses
import difflib
import math
from dataclasses import dataclass
from typing import Any

from .heights import SPACES
from .ops.backends import NAMES
from .scalars import use_python_scalars

CLOCKS = ("synchronised", "common", "station", "packet")


def _setting(default: Any, meaning: str, low: float = 0, high: float = math.inf, choices: tuple[str, ...] = ()) -> Any:
    return dataclasses.field(default=default, metadata={"help": meaning, "range": (low, high), "choices": choices})


@dataclass(frozen=True, kw_only=True)
class Settings:
    """The settings of `Slam`, in SI units and radians. docs/cli.md lists them, as does `aislam run --help`."""

    method: str = _setting("learned", "where the map comes from", choices=("learned", "los-only", "genie"))
    space: str = _setting("auto", "where the mobile moves", choices=SPACES)
    clock: str = _setting(
        "synchronised",
        "the offset to the stations' clocks: none, one for all, one for each, or a new one in every packet",
        choices=CLOCKS,
    )
    seed: int = _setting(0, "seed of every random draw", high=2**63 - 1)
    device: str = _setting("cpu", "torch device of the particles and the likelihood")
    backend: str = _setting("auto", "likelihood backend", choices=NAMES)
    precision: str = _setting("auto", "of the likelihood", choices=("auto", "float32", "float64"))

    particles: int = _setting(5000, "P", 8, 10**7)
    birth_share: float = _setting(0.05, "share of the particles that stand for a reappearing LOS", 1e-4, 0.5)
    birth_probability: float = _setting(0.01, "that a blocked LOS appears in a step", 1e-9, 0.999)
    survival_probability: float = _setting(0.95, "that a visible LOS stays for a step", 1e-3, 1 - 1e-6)
    los_shape: float = _setting(100.0, "Gamma shape of the LOS variance's random walk", 10)
    noise_shape: float = _setting(100.0, "Gamma shape of the noise variance's random walk", 10)
    acceleration: float = _setting(1.5, "standard deviation of the acceleration, m/s²", 1e-9)
    heading_noise: float = _setting(math.radians(1), "standard deviation of a measured angle, rad", 1e-6, math.pi)
    compass_bias_scale: float = _setting(
        math.radians(0.2), "of the compass bias's Cauchy prior, rad; 0 for no bias", 0, math.pi
    )
    turning: float = _setting(0.55, "standard deviation of an unmeasured yaw's change over a second, rad", 1e-6)
    odometry_noise: float = _setting(
        0.05, "standard deviation of the odometry, m/s; 2 percent of the speed is added", 1e-6
    )
    clock_walk: float = _setting(3e-9, "standard deviation of a free clock's walk over a second, s", 1e-13, 1e-6)
    drift_walk: float = _setting(5e-10, "that of the change in its drift over a second, s/s", 1e-13, 1e-5)
    position_spread: float = _setting(0.5, "standard deviation of the initial position, m", 1e-6)
    velocity_spread: float = _setting(0.1, "that of the initial velocity, m/s; ten times this if none is given", 1e-6)
    mismatch: float = _setting(0.015, "share of the signal that point sources miss, and that counts as noise", 0, 1)
    project_los: bool = _setting(False, "keep map features from explaining the LOS")
    adaptive: bool = _setting(True, "take scale and priors from the data, and temper updates that starve the particles")
    screen: bool = _setting(True, "leave out tones, dead antennas, and snapshots of noise alone")
    diffuse_tail: bool = _setting(True, "learn each station's dense multipath, in place of white noise")
    reacquire: bool = _setting(True, "restart a lost track when the LOS returns")

    map: str = _setting("neural", "kind of map", choices=("neural", "points"))
    features: int = _setting(30, "D, features per station", 1, 1000)
    encodings: int = _setting(0, "octaves of positional encoding in the neural map", 0, 16)
    quiet_start: bool = _setting(True, "start the map silent, scale its input, and freeze the hidden position layers")
    ring_start: bool = _setting(False, "start features on a ring about their station, with biases that can learn")
    frozen: bool = _setting(False, "use the map as it is")
    segment: int = _setting(3, "steps between rounds of learning; up to thrice that if refining with a LOS", 1)
    window: int = _setting(80, "most steps that a round learns from; 0 for the whole track")
    search: bool = _setting(True, "move idle features to unexplained paths")
    refine: bool = _setting(True, "refine track and map jointly, in place of Adam on the map")
    heights: bool = _setting(True, "let refined features leave their station's height, as floor and ceiling paths do")
    ties: bool = _setting(True, "hold a refined double bounce to the two features that it is made of")
    local_variance: bool = _setting(True, "let a feature's variance follow the mobile's position")
    protect: bool = _setting(True, "learn nothing from a doubtful position, and trust new features less with no LOS")
    learning_particles: int = _setting(0, "P₀, particles a step that Adam learns from; 0 for the MMSE point")
    iterations: int = _setting(60, "steps of the map's optimiser in a round", 1)
    learning_rate: float = _setting(5e-3, "of Adam on the map", 1e-12)
    anneal: bool = _setting(False, "let Adam start each round on a narrow band, and widen it")
    calibrate: bool = _setting(False, "learn frequency weights, antenna gains and antenna offsets")

    def __post_init__(self) -> None:
        use_python_scalars(self)
        for field in dataclasses.fields(self):
            value, kind = getattr(self, field.name), type(field.default)
            (low, high), choices = field.metadata["range"], field.metadata["choices"]
            if not isinstance(value, (int, float) if kind is float else kind) or isinstance(value, bool) != (
                kind is bool
            ):
                raise ValueError(f"setting {field.name} must be of type {kind.__name__}, not {value!r}")
            if choices and value not in choices:
                raise ValueError(f"setting {field.name} must be one of {', '.join(choices)}, not {value!r}")
            if kind in (int, float) and not (low <= value <= high and value != math.inf):
                raise ValueError(f"setting {field.name} must be finite and between {low:g} and {high:g}, not {value}")
        if self.learning_particles and self.refine:
            raise ValueError("setting learning_particles needs refine off, since refinement moves one pose a step")
        if self.learning_particles > self.particles:
            raise ValueError("setting learning_particles must not exceed particles")
        if 0 < self.window < self.segment:
            raise ValueError("setting window must be at least segment, or 0 for the whole track")

    @classmethod
    def preset(cls, name: str = "default", /, **changes: Any) -> "Settings":
        """The preset "default", "paper" or "annealed", with changes."""
        if not isinstance(name, str) or name not in PRESETS:
            raise ValueError(f"preset must be one of {', '.join(PRESETS)}, not {name!r}")
        known = [field.name for field in dataclasses.fields(cls)]
        for key in changes:
            if key not in known:
                close = difflib.get_close_matches(key, known, 1)
                raise ValueError(f"unknown setting {key!r}" + (f"; did you mean {close[0]!r}?" if close else ""))
        return cls(**PRESETS[name] | changes)


_FIXES = ("adaptive", "reacquire", "quiet_start", "search", "refine", "heights", "ties", "local_variance", "protect")
_PUBLISHED_MODEL = {
    "acceleration": 2.0,
    "project_los": True,
    "mismatch": 0.0,
    "compass_bias_scale": 0.0,
    "screen": False,
    "diffuse_tail": False,
}
_PUBLISHED_LEARNING = {"segment": 30, "window": 30, "learning_particles": 30, "iterations": 300}
_PAPER = dict.fromkeys(_FIXES, False) | _PUBLISHED_MODEL | _PUBLISHED_LEARNING
_ANNEALED = {"quiet_start": True, "ring_start": True, "anneal": True, "adaptive": True, "learning_particles": 0}
PRESETS: dict[str, dict[str, Any]] = {
    "default": {},
    "paper": _PAPER | {"ring_start": False, "anneal": False},
    "annealed": _PAPER | _ANNEALED,
}
