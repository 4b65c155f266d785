"""Scores, the bound, Monte Carlo studies, diagnosis and plots."""

from ..signs.causes import likely_cause
from .bound import position_bound
from .metrics import scores

__all__ = ["likely_cause", "position_bound", "scores"]
