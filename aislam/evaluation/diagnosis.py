"""A first look at a recording, and the signs that the model does not fit it."""

from ..signs.survey import Survey, survey

__all__ = ["Survey", "survey"]
