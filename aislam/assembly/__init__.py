"""Turns the flat `Settings` into parts. No part reads them."""

from .learning import map_origin
from .run import assemble
from .setup import Setup
from .system import make_model

__all__ = ["Setup", "assemble", "make_model", "map_origin"]
