"""The command line's grammar."""

import argparse
import contextlib
import dataclasses
import json
from importlib.metadata import version
from pathlib import Path
from typing import Any

from ..data.layout import CHOICES
from ..evaluation.experiment import SCENARIOS
from ..evaluation.methods import METHODS, built_in_methods
from ..heights import SPACES
from ..settings import CLOCKS, PRESETS, Settings
from ..simulation.faults import FAULTS

CONDITIONS = {
    "snr_db": "SNR at 1 m",
    "heading_noise": "of each measured angle, rad",
    "compass_bias": "added to the measured yaw, rad",
    "odometry_noise": "record odometry, with this standard deviation in m/s",
    "phase_error": "standard deviation of unreported antenna phases, rad",
    "ripple": "RMS of unreported pulse ripple",
    "diffuse": "scattered over reflected power",
}
SPANS = {"compass_gap": "seconds with no measured angle", "silence": "seconds in which nothing is heard"}


def _pair(text: str) -> tuple[str, str]:
    name, equals, value = text.partition("=")
    if not equals:
        raise argparse.ArgumentTypeError(f"{text!r} is not FIELD=...")
    return name, value


def _value(text: str) -> tuple[str, Any]:
    name, value = _pair(text)
    try:
        return name, json.loads(value)
    except ValueError:
        raise argparse.ArgumentTypeError(f"{value!r} is not a number or a list such as [1.5,2]") from None


def _indices(text: str) -> list[int]:
    try:
        return [int(word) for word in text.split(",")]
    except ValueError:
        raise argparse.ArgumentTypeError(f"{text!r} is not a list of whole numbers such as 0,2,1") from None


def _metres(text: str) -> list[float]:
    try:
        return [float(word) for word in text.split(",")]
    except ValueError:
        raise argparse.ArgumentTypeError(f"{text!r} is not a number or a list such as 2.5,3") from None


def _swept(text: str) -> tuple[str, list[Any]]:
    """Values are JSON, such as 30, false or [4,6], or else words."""
    name, equals, listed = text.partition("=")
    if not equals or not listed:
        raise argparse.ArgumentTypeError(f"{text!r} is not NAME=V1,V2,... such as snr_db=30,42")
    name = name.replace("-", "_")
    with contextlib.suppress(ValueError):
        return name, json.loads(f"[{listed}]")
    return name, [_number_or_word(word.strip()) for word in listed.split(",")]


def _number_or_word(word: str) -> Any:
    for parse in (lambda text: json.loads(text.lower()), float):
        with contextlib.suppress(ValueError):
            return parse(word)
    return word


def _add_settings(parser: argparse.ArgumentParser, without: tuple[str, ...] = ()) -> None:
    group = parser.add_argument_group("settings")
    if "preset" not in without:
        group.add_argument("--preset", dest="settings.preset", choices=list(PRESETS), help="what the others start from")
    for field in (field for field in dataclasses.fields(Settings) if field.name not in without):
        kind, choices = type(field.default), field.metadata["choices"]
        options: dict[str, Any] = {"type": kind, "choices": choices or None, "metavar": None if choices else "X"}
        shown = f"{field.default:g}" if kind is float else field.default
        group.add_argument(
            f"--{field.name.replace('_', '-')}",
            dest=f"settings.{field.name}",
            help=f"{field.metadata['help']} (default: {shown})",
            **({"action": argparse.BooleanOptionalAction} if kind is bool else options),
        )


def _add_layout(parser: argparse.ArgumentParser) -> None:
    add = parser.add_argument_group("input").add_argument
    add(
        "--name",
        dest="input.names",
        action="append",
        type=_pair,
        metavar="FIELD=VARIABLE",
        help="the file's name for a field, or those of its parts or columns: z=I,Q",
    )
    add(
        "--value",
        dest="input.values",
        action="append",
        type=_value,
        metavar="FIELD=JSON",
        help="a field that the file lacks; null leaves one out",
    )
    add(
        "--unit",
        dest="input.units",
        action="append",
        type=_pair,
        metavar="FIELD=UNIT",
        help="of a field that is not in SI units, such as times=ms, positions=mm or antenna_positions=wavelengths",
    )
    add(
        "--z-axes",
        dest="input.z_axes",
        metavar="ORDER",
        help="of z's axes: K steps, J stations, F bins, A antennas at the mobile, B at a station, C real and imaginary",
    )
    add("--domain", dest="input.domain", choices=CHOICES["domain"], help="what z holds; fft and taps need sample_rate")
    add("--bin-order", dest="input.bin_order", choices=CHOICES["bin_order"], help="of z, if not that of frequencies")
    add("--first-tap", dest="input.first_tap", type=float, metavar="N", help="its delay in taps, such as -6")
    add("--points", dest="input.points", choices=CHOICES["points"], help="where position lists hold their points")
    add("--degrees", dest="input.degrees", action="store_true", default=None, help="orientations are in degrees")
    add("--conjugate", dest="input.conjugate", action="store_true", default=None, help="z has the opposite phase sign")
    add("--mirror", dest="input.mirror", choices=("x", "y", "xy"), help="negate these axes of the mobile's array")
    add("--clockwise", dest="input.clockwise", action="store_true", default=None, help="headings run clockwise")
    add(
        "--heading-offset",
        dest="input.heading_offset",
        type=float,
        metavar="DEGREES",
        help="where a heading of zero points, counter-clockwise from +x",
    )
    for name in ("antenna", "station"):
        meaning = f"for each {name} of z, its row of {name}_positions, from 0"
        add(f"--{name}-order", dest=f"input.{name}_order", type=_indices, metavar="I,J,...", help=meaning)
    add(
        "--station-heights",
        dest="input.station_heights",
        type=_metres,
        metavar="METRES,...",
        help="one for all stations, or one for each station of z",
    )


def _add_scenario(parser: argparse.ArgumentParser) -> None:
    add = parser.add_argument_group("scenario").add_argument
    add(
        "--scenario",
        choices=SCENARIOS,
        help="the corner, which is the default, or for each seed a random room or deployment",
    )
    add("--seed", type=int, default=0, help="of the (first) run")
    add("--steps", type=int, help="how many steps a run has")
    add(
        "--fault",
        dest="conditions.fault",
        choices=FAULTS,
        metavar="NAME",
        help=f"a fault or a mix of them, drawn by the seed: {', '.join(FAULTS)}",
    )
    add("--fading", dest="conditions.fading", action="store_true", default=None, help="Swerling 1 amplitudes")
    add("--no-compass", dest="conditions.compass", action="store_false", default=None, help="record no orientations")
    for name, meaning in SPANS.items():
        flag = f"--{name.replace('_', '-')}"
        add(flag, dest=f"conditions.{name}", type=float, nargs=2, metavar=("FROM", "TO"), help=meaning)
    for name, meaning in CONDITIONS.items():
        add(f"--{name.replace('_', '-')}", dest=f"conditions.{name}", type=float, metavar="X", help=meaning)


def _add_job(parser: argparse.ArgumentParser) -> None:
    add = parser.add_argument
    add("--resume", action="store_true", help="go on from the folder's checkpoint, if there is one")
    add("--checkpoint-seconds", type=float, default=30, metavar="X", help="between checkpoints (default: 30)")
    add("--animate", action="store_true", help="also write animation.gif")
    add("--load-map", type=Path, metavar="FILE", help="start from a saved map; add --frozen to keep it as it is")
    add("--supervised-steps", type=int, default=0, metavar="N", help="give the estimator the first N true_positions")


def _add_study(parser: argparse.ArgumentParser) -> None:
    add = parser.add_argument
    add("recordings", type=Path, nargs="*", help="files with true_positions, in place of a scenario")
    add("--runs", type=int, help="default: 50, or 1 of each recording")
    add("--methods", nargs="+", choices=list(built_in_methods()), default=METHODS, help=f"default: {' '.join(METHODS)}")
    add(
        "--sweep",
        action="append",
        default=[],
        type=_swept,
        metavar="NAME=V1,V2,...",
        help="values of a setting or of the scenario; several sweeps make a grid",
    )


def _add_report(parser: argparse.ArgumentParser) -> None:
    add = parser.add_argument
    meaning = "also run graph capture, the demo, the benchmarks and the GPU tests, and write all to this Markdown file"
    add("--report", type=Path, metavar="FILE", help=meaning)
    add("--overwrite", action="store_true", help="replace what is there")


def build_parser() -> argparse.ArgumentParser:
    """Flags that belong together have destinations such as "settings.seed"; `group` collects them."""
    parser = argparse.ArgumentParser(prog="aislam", description="Direct radio SLAM on raw wideband snapshots.")
    parser.add_argument("--version", action="version", version=f"aislam {version('aislam')}")
    commands = parser.add_subparsers(dest="command", required=True, metavar="COMMAND")

    def command(name: str, meaning: str, out: str | None = None, **options: Any) -> argparse.ArgumentParser:
        own = commands.add_parser(name, help=meaning, description=meaning, allow_abbrev=False)
        if out:
            own.add_argument("--out", type=Path, help=out, **options)
            own.add_argument("--overwrite", action="store_true", help="replace what is there")
        return own

    demo = command("demo", "track the ray-traced sample", "folder (default: aislam-demo)", default=Path("aislam-demo"))
    run = command("run", "track a recording", "folder for the results", required=True)
    inspect = command("inspect", "say how a file is understood", "picture (default: NAME-profile.png, here)")
    learn = command("learn", "learn one map from many recordings; works under torchrun", "map file", required=True)
    simulate = command("simulate", "write a simulated recording", ".npz file", required=True)
    experiment = command("experiment", "run a Monte Carlo study; works under torchrun", "folder", required=True)
    plot = command("plot", "redraw a finished run", "picture or .gif (default: the run's figure.png)")
    check = command("check", "verify and time every backend")

    for own in (run, inspect):
        own.add_argument("recording", type=Path, help=".npz, HDF5, MATLAB or torch file")
    inspect.add_argument("--space", dest="settings.space", choices=SPACES, help="where the mobile moves")
    inspect.add_argument("--clock", dest="settings.clock", choices=CLOCKS, help="the offset to the stations' clocks")
    learn.add_argument("recordings", type=Path, nargs="+")
    plot.add_argument("folder", type=Path)
    _add_report(check)
    _add_study(experiment)
    for own in (demo, run, inspect, learn, experiment):
        own.add_argument("--config", type=Path, metavar="FILE", help="TOML with [settings] and [input]; flags win")
    for own in (demo, run):
        _add_job(own)
    for own in (run, inspect, learn, experiment):
        _add_layout(own)
    for own in (simulate, experiment):
        _add_scenario(own)
    simulate.set_defaults(scenario="corner")
    for own in (demo, run, learn):
        _add_settings(own)
    _add_settings(experiment, without=("preset", "method", "seed", "heading_noise", "odometry_noise", "frozen"))
    return parser


def group(arguments: argparse.Namespace, name: str) -> dict[str, Any]:
    """The flags of one group that were given."""
    given = {key: value for key, value in vars(arguments).items() if value is not None}
    return {key.removeprefix(f"{name}."): value for key, value in given.items() if key.startswith(f"{name}.")}
