"""Direct radio SLAM in PyTorch."""

from .ops import path_log_likelihood
from .radio import Calibration, Radio
