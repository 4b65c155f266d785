"""Settings and layout from a TOML file, with flags on top."""

import dataclasses
import tomllib
from pathlib import Path
from typing import Any

from ..data import Layout
from ..settings import PRESETS, Settings


def read_config(path: Path | None) -> tuple[dict[str, Any], dict[str, Any]]:
    """The [settings] and [input] tables, checked. `preset` is one of the settings here."""
    if path is None:
        return {}, {}
    try:
        content = tomllib.loads(path.read_text(encoding="utf-8-sig"))
        for key, table in content.items():
            if key not in ("settings", "input") or not isinstance(table, dict):
                raise ValueError(f"unknown entry {key!r}; the file holds the tables [settings] and [input]")
        settings, layout = content.get("settings", {}), content.get("input", {})
        make_settings(settings)
        known = [field.name for field in dataclasses.fields(Layout)]
        for key in layout:
            if key not in known:
                raise ValueError(f"unknown key {key!r} under [input]; the keys are {', '.join(known)}")
        Layout(**layout)
    except OSError as error:
        raise type(error)(f"{path}: {error.strerror}") from error
    except ValueError as error:
        raise ValueError(f"{path}: {error}") from error
    return settings, layout


def make_settings(changes: dict[str, Any], stored: dict[str, Any] | None = None) -> Settings:
    """The preset that `changes` names, with the rest of them. Whatever neither of those sets is as `stored`."""
    preset = changes.get("preset", "default")
    own = {name: value for name, value in changes.items() if name != "preset"}
    Settings.preset(preset)  # which must exist
    return Settings.preset(preset, **(stored or {}) | PRESETS[preset] | own)


def make_layout(stored: dict[str, Any], flags: dict[str, Any]) -> Layout:
    """Flags win, and add to the names, values and units of the file."""
    by_field = ("names", "values", "units")
    tables: dict[str, Any] = {key: {**stored.get(key, {}), **dict(flags.get(key, ()))} for key in by_field}
    return Layout(**stored | flags | tables)
