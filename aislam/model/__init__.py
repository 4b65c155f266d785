"""The system model. Each assumption is one object, which the filter, the smoother, the search and the bound all read.

The names here are what a motion model or a measurement of your own is written with; docs/extending.md shows how.
"""

from .motion import ConstantVelocity
from .protocols import Factor, Process
from .snapshot import Aiding
from .state import Extra, State

__all__ = ["Aiding", "ConstantVelocity", "Extra", "Factor", "Process", "State"]
