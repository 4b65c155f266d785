"""Scores, the bound, Monte Carlo studies, diagnosis and plots."""

from .bound import position_bound
from .causes import likely_cause
from .metrics import scores

__all__ = ["likely_cause", "position_bound", "scores"]
