"""The likelihood op and its backends. It knows nothing of geometry."""

from .likelihood import path_log_likelihood

__all__ = ["path_log_likelihood"]
