"""Scores of tracks and maps, the bound, studies, diagnosis and plots."""

from ..signs.causes import likely_cause
from .bound import position_bound
from .map_scores import gospa, map_score
from .metrics import scores
from .report import Comparison
from .study import compare

__all__ = ["Comparison", "compare", "gospa", "likely_cause", "map_score", "position_bound", "scores"]
