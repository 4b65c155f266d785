"""Recordings and files."""

from .layout import Layout
from .loader import load_recording
from .recording import Recording
from .sionna import from_sionna

__all__ = ["Layout", "Recording", "from_sionna", "load_recording"]
