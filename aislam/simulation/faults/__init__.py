"""Faults of real recordings, drawn from a seed: disturbances of the signal, and files that contradict it."""

from .catalogue import CONTRADICTIONS, DISTURBANCES, FAULTS
from .drawing import Fault, disturbed

__all__ = ["CONTRADICTIONS", "DISTURBANCES", "FAULTS", "Fault", "disturbed"]
