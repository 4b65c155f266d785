"""Scores, the bound, Monte Carlo studies and plots."""

from .bound import position_bound
from .metrics import scores

__all__ = ["position_bound", "scores"]
