"""Direct radio SLAM in PyTorch, on a fused low-rank likelihood kernel."""

from .data import Layout, Recording, from_sionna, load_recording
from .elbo import Elbo
from .estimate import Estimate
from .mapping import learn_map
from .model.features import Features
from .model.likelihood import log_likelihood
from .ops import MultipathNormal, low_rank_log_likelihood, path_amplitudes, path_log_likelihood
from .radio import Calibration, Radio
from .settings import Settings
from .slam import Slam
from .track import Track
from .tracking import run

__all__ = [
    "Calibration",
    "Elbo",
    "Estimate",
    "Features",
    "Layout",
    "MultipathNormal",
    "Radio",
    "Recording",
    "Settings",
    "Slam",
    "Track",
    "from_sionna",
    "learn_map",
    "load_recording",
    "log_likelihood",
    "low_rank_log_likelihood",
    "path_amplitudes",
    "path_log_likelihood",
    "run",
]
