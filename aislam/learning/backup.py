"""A copy of what learning changes in place, to go back to."""

import copy
from typing import Any

from torch import Tensor

from ..model.maps import MapModule
from ..radio import Calibration


class Backup:
    """Of the map's module, its optimiser and the calibration. Most steps change none of them, and need no copy."""

    def __init__(self, map: MapModule, calibration: Calibration) -> None:
        self.map = map
        self.calibration = calibration
        self._copies: list[tuple[Tensor, Tensor]] | None = None
        self._optimiser_state: dict[str, Any] = {}
        self._supervised = False

    def keep(self) -> None:
        """Makes the copy, unless there is one."""
        if self._copies is not None:
            return
        module = self.map.module
        if self.map.optimiser is not None:
            self._optimiser_state = copy.deepcopy(self.map.optimiser.state_dict())
        self._supervised = self.calibration.supervised
        tensors = [*self.calibration.parameters(), *module.parameters(), *module.buffers()]
        self._copies = [(tensor, tensor.detach().clone()) for tensor in tensors]

    def restore(self) -> None:
        """Goes back to the copy, if there is one."""
        if self._copies is None:
            return
        for tensor, saved in self._copies:
            tensor.data.copy_(saved)
        if self.map.optimiser is not None:
            self.map.optimiser.load_state_dict(self._optimiser_state)
        self.calibration.supervised = self._supervised

    def forget(self) -> None:
        """Drops the copy."""
        self._copies = None
        self._optimiser_state = {}
