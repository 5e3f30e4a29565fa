"""Keeps the account of a run: who was down, which messages were used, and the totals.

Each round becomes an entry of rounds.jsonl. The entries alone rebuild the account.
"""

from collections.abc import Collection
from typing import Any

import numpy as np

from dremnet.coordinator.planning.planner import Link, RoundPlan, touching
from dremnet.node.common.arrays import Ints

Entry = dict[str, Any]
COUNTS = ("sent", "delivered", "delayed", "duplicates", "late", "malformed")


class Ledger:
    def __init__(self, sensors: int) -> None:
        self.round = 0
        self.seconds = 0.0
        self.notable = False  # replay needs this round's entry, however thin the record
        self.counts = dict.fromkeys(COUNTS, 0)
        self.outages: list[dict[str, Any]] = []
        self.down: dict[int, dict[str, Any]] = {}  # sensors' outages that go on
        self._broken: dict[Link, dict[str, Any]] = {}
        self._up_since = np.ones(sensors, dtype=np.int64)

    def last_round_of(self, sensor: int) -> int:
        return self.down[sensor]["first_round"] - 1 if sensor in self.down else self.round

    def up_since(self, state_reset: Collection[int]) -> Ints:
        """When each sensor's unbroken presence began, if it is up in the next round."""
        if not (self.down or state_reset):
            return self._up_since
        since = self._up_since.copy()
        since[[sensor - 1 for sensor in (*self.down, *state_reset)]] = self.round + 1
        return since

    def enter(self, plan: RoundPlan, seconds: float) -> Entry:
        """Account for the next round; of several trials, for the first."""
        graph, link_faults, counts = plan.graph, plan.link_faults, self.counts
        sent = delivered = graph.link_count
        departures: Entry = {"fresh": sorted(plan.state_reset)}
        if link_faults:
            is_down, lost = plan.is_down(), link_faults.lost[:, 0]
            stale = (link_faults.ages[:, 0] > 0) & ~lost
            sent -= int(np.count_nonzero(graph.is_link & is_down[graph.senders]))
            delivered -= int(np.count_nonzero(lost))
            counts["delayed"] += int(np.count_nonzero(stale))
            counts["duplicates"] += int(np.count_nonzero(link_faults.doubled[:, 0] & ~lost))
            departures |= {
                "down": sorted(plan.down),
                "reasons": {str(s): why for s, why in plan.down.items() if s not in self.down},
                "broken": sorted(plan.broken),
                "missed": graph.pairs(lost & ~touching(graph, is_down)),
                "stale": [
                    [*pair, age]
                    for pair, age in zip(
                        graph.pairs(stale), link_faults.ages[stale, 0].tolist(), strict=True
                    )
                ],
            }
        counts["sent"] += sent
        counts["delivered"] += delivered
        entry = {"round": plan.round, "seconds": round(seconds, 6)}
        entry |= {name: count for name, count in counts.items() if count}
        entry |= {name: value for name, value in departures.items() if value}
        self.notable = bool(self.down or self._broken or any(departures.values()))
        self._follow(entry)
        return entry

    def restore(self, entry: Entry) -> None:
        """Account for an entry that was read back. Uneventful rounds before it may be left out."""
        self.counts = {name: entry.get(name, 0) for name in COUNTS}
        self._follow(entry)

    def messages(self) -> dict[str, int]:
        sent, delivered = self.counts["sent"], self.counts["delivered"]
        return {"sent": sent, "delivered": delivered, "dropped": sent - delivered} | self.counts

    def _follow(self, entry: Entry) -> None:
        k = entry["round"]
        self._up_since = self.up_since(entry.get("fresh", ()))
        self.round, self.seconds = k, entry["seconds"]
        if not (self.down or self._broken or "down" in entry or "broken" in entry):
            return
        reasons = entry.get("reasons", {})
        self.down = {
            sensor: self.down.get(sensor) or self._open(k, node=sensor, reason=reasons[str(sensor)])
            for sensor in entry.get("down", ())
        }
        self._broken = {
            (j, i): self._broken.get((j, i)) or self._open(k, link=[j, i], reason="link dead")
            for j, i in entry.get("broken", ())
        }
        for outage in (*self.down.values(), *self._broken.values()):
            outage["last_round"] = k

    def _open(self, k: int, **what: Any) -> dict[str, Any]:
        self.outages.append(what | {"first_round": k})
        return self.outages[-1]
