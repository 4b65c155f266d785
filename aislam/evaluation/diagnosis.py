"""The place from which programs written for the first release import `survey`."""

from ..signs.survey import Survey, survey

__all__ = ["Survey", "survey"]
