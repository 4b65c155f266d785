"""The likelihood op and its backends. It knows nothing of geometry."""

from .distribution import MultipathNormal
from .likelihood import low_rank_log_likelihood, path_amplitudes, path_log_likelihood

__all__ = ["MultipathNormal", "low_rank_log_likelihood", "path_amplitudes", "path_log_likelihood"]
