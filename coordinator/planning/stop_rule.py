"""When a run is over: after its rounds, or when the data has ended and the sensors agree."""

from collections.abc import Collection

import numpy as np

from dremnet.coordinator.planning.planner import RoundPlan
from dremnet.coordinator.scenario import Scenario
from dremnet.coordinator.scenario.faults import Churn
from dremnet.coordinator.scenario.section import MAX_ROUNDS
from dremnet.node.common.arrays import Floats

_AGREEMENT = 1e-12
_LEAST_PATIENCE = 200


def disagreement(estimates: Floats) -> float:
    """The widest spread among sensors in any parameter, relative to that parameter's size."""
    size = np.abs(estimates).max(axis=0)
    return float((np.ptp(estimates, axis=0) / np.where(size > 0, size, 1)).max())


class StopRule:
    def __init__(self, scenario: Scenario, topology_period: int | None, done: int = 0) -> None:
        """`done` is how many rounds a resumed run has behind it."""
        self.last_round = scenario.rounds or MAX_ROUNDS
        self.is_open_ended = scenario.rounds is None
        self._settle = scenario.settle
        self._patience = max(_LEAST_PATIENCE, 4 * scenario.sensors, 2 * (topology_period or 0))
        # Estimates can agree before every summary has arrived, so allow summaries time to spread.
        way_round = min(scenario.sensors * (topology_period or self._patience), self._patience)
        self._least_agreed = 0 if scenario.estimator.settings.uses_weights else way_round
        self._churns = [fault.span for fault in scenario.faults if isinstance(fault, Churn)]
        self._down: Collection[int] = ()
        self._settling_from, self._agreed = done + 1, 0
        self._closest, self._closest_at = np.inf, done

    def observe(self, plan: RoundPlan, estimates: Floats, data_ended: int) -> None:
        """Take in a round. `data_ended` is the first round in which nobody had data, or 0."""
        if not self.is_open_ended:
            return
        k, down = plan.round, plan.down
        returned = plan.state_reset or any(sensor not in down for sensor in self._down)
        if any(k in span for span in self._churns):
            # Under churn a sensor that is down must agree too, and no return restarts the settling.
            down, returned = {}, False
        self._down = plan.down
        if plan.backlog or (returned and self._least_agreed):
            self.restart_settling(k)
        self.last_round = k if len(down) == len(estimates) else MAX_ROUNDS
        if not 0 < data_ended <= k or k == self.last_round:
            return
        if self._settle is not None:
            self.last_round = max(k, max(data_ended, self._settling_from) - 1 + self._settle)
            return
        gap = disagreement(np.delete(estimates, [sensor - 1 for sensor in down], axis=0))
        if gap < 0.999 * self._closest:
            self._closest, self._closest_at = gap, k
        self._agreed = self._agreed + 1 if gap <= _AGREEMENT else 0
        # Rounding, or a graph in pieces, can keep the sensors from coming any closer.
        is_stuck = k - self._closest_at >= self._patience and not self._agreed
        if self._agreed > self._least_agreed or is_stuck:
            self.last_round = k

    def restart_settling(self, k: int) -> None:
        """Rows may enter in round k that the others have not seen, so settling begins anew."""
        self._settling_from, self._agreed = k, 0
        self._closest, self._closest_at = np.inf, k
