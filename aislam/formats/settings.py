"""The settings that a checkpoint or a trial was made with."""

import dataclasses
from collections.abc import Mapping
from typing import Any

from ..settings import Settings
from . import version_1, version_2, version_3, version_4


def stored_settings(description: Mapping[str, Any], version: int) -> dict[str, Any]:
    """The entries of a stored description that are settings, with those that its version had no name for."""
    names = {field.name for field in dataclasses.fields(Settings)}
    stored = {name: value for name, value in description.items() if name in names}
    stored = version_2.SETTINGS | version_3.SETTINGS | version_4.SETTINGS | stored  # by name, whatever the version
    return version_1.SETTINGS | stored if version == 1 else stored
