"""Which rows of earlier rounds the sensors take in again, after a fault that nobody scripted.

This serves an estimator that averages information and can take many rows of a file at once. A
sensor that was away takes in the rows of the rounds it missed. A sensor that lost its state took a
share of everyone's information with it, which no one site can make up. So all sensors then start
anew together, each with all its rows so far.
"""

from collections.abc import Collection, Mapping

from dremnet.coordinator.membership.roster import Member
from dremnet.coordinator.planning.planner import RoundPlan
from dremnet.coordinator.record.ledger import Ledger


class Backlog:
    def __init__(self, sensors: int, ledger: Ledger) -> None:
        self._sensors, self._ledger = sensors, ledger
        self._needs_restart = False  # state was lost, and not everyone has started anew since

    def plan(self, present: Mapping[int, Member], scripted: Collection[int]) -> dict[int, int]:
        """The first round of each sensor's backlog in the next round. It may reset members."""
        on_files = [s for s, member in present.items() if not member.live]
        lost = {s for s, member in present.items() if member.state_reset and s not in scripted}
        self._needs_restart |= bool(lost)
        nothing_to_lose = bool(lost) and lost == present.keys()
        if nothing_to_lose or (self._needs_restart and len(on_files) == self._sensors):
            for member in present.values():
                member.state_reset = True
            return dict.fromkeys(on_files, 1)
        returning = (s for s in on_files if s in self._ledger.down and s not in scripted)
        return {sensor: self._ledger.last_round_of(sensor) + 1 for sensor in returning}

    def note_recorded(self, plan: RoundPlan) -> None:
        if len(plan.state_reset) == len(plan.backlog) == self._sensors:
            self._needs_restart = False
