"""The state of a run's random generator, which may come from another kind of device."""

import hashlib

import numpy as np
import torch

from ..data.storage import Pathlike
from ..tensor_checks import warn_the_caller

STATE_BYTES = {5056: "the CPU", 16: "a GPU"}  # a Mersenne Twister's; a Philox seed and offset


def restore_generator(generator: torch.Generator, state: np.ndarray, path: Pathlike) -> None:
    """Gives the generator a saved state. It cannot go on from another kind's, so such a state only seeds it."""
    if len(state) in STATE_BYTES and len(state) != len(generator.get_state()):
        warn_the_caller(
            f"{path}: its random numbers were drawn on {STATE_BYTES[len(state)]}, so the run goes on with other draws"
            " than it would have had"
        )
        digest = hashlib.sha256(state.tobytes()).digest()
        generator.manual_seed(int.from_bytes(digest[:8], "little"))
        return
    try:
        generator.set_state(torch.tensor(state, device="cpu"))
    except RuntimeError as error:
        raise ValueError(f"{path}: the field generator is not the state of a random generator") from error
