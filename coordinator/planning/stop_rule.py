"""When a run is over: after its rounds, or when the data has ended and the sensors agree."""

import numpy as np

from dremnet.coordinator.scenario import Scenario
from dremnet.coordinator.scenario.section import MAX_ROUNDS
from dremnet.node.common.arrays import Floats

_AGREEMENT = 1e-12
_LEAST_PATIENCE = 200


def disagreement(estimates: Floats) -> float:
    """The widest spread among sensors in any parameter, relative to that parameter's size."""
    size = np.abs(estimates).max(axis=0)
    return float((np.ptp(estimates, axis=0) / np.where(size > 0, size, 1)).max())


class StopRule:
    def __init__(self, scenario: Scenario, topology_period: int | None) -> None:
        self.last_round = scenario.rounds or MAX_ROUNDS
        self._open_ended = scenario.rounds is None
        self._settle = scenario.settle
        self._patience = max(_LEAST_PATIENCE, 4 * scenario.sensors, 2 * (topology_period or 0))
        self._closest, self._closest_at = np.inf, 0

    def observe(self, k: int, estimates: Floats, down: dict[int, str], data_ended: int) -> None:
        """Take in round k. `data_ended` is the first round in which nobody had data, or 0."""
        if not self._open_ended:
            return
        if len(down) == len(estimates):
            self.last_round = k
        if not 0 < data_ended <= k or k == self.last_round:
            return
        if self._settle is not None:
            self.last_round = max(k, data_ended - 1 + self._settle)
            return
        gap = disagreement(np.delete(estimates, [sensor - 1 for sensor in down], axis=0))
        if gap < 0.999 * self._closest:
            self._closest, self._closest_at = gap, k
        # Rounding, or a graph in pieces, can keep the sensors from coming any closer.
        if gap <= _AGREEMENT or k - self._closest_at >= self._patience:
            self.last_round = k
