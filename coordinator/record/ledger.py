"""Keeps the account of a run: who was down, which messages were used, and the totals.

Each round becomes an entry of rounds.jsonl. The entries alone rebuild the account. A thinned record
leaves out rounds in which nothing changed, so an outage is the interval between two entries.

In an entry, a sensor is *fresh* if it began the round with its estimate and no other memory, and
has a *backlog* if it took in the rows of rounds that it had missed.
"""

import json
from collections.abc import Collection
from copy import deepcopy
from typing import Any, Self, cast

import numpy as np

from dremnet.coordinator.planning.planner import Link, Planner, RoundPlan
from dremnet.coordinator.record.folder import REMEDY, ROUNDS, split
from dremnet.coordinator.record.schema import Entry, FeedReset, Outage
from dremnet.coordinator.scenario.fault_effects import Given, LinkFaults, SensorFaults
from dremnet.node.common.arrays import Ints, Mask
from dremnet.node.common.errors import InputError
from dremnet.topologies import Graph

COUNTS = ("sent", "delivered", "delayed", "duplicates", "late", "malformed", "relayed", "silent")
# An entry with none of these keys leaves no trace in the ledger once a later one is restored.
_STATE_KEYS = (b'"down"', b'"broken"', b'"fresh"')


class Ledger:
    def __init__(self, sensors: int) -> None:
        self.round = 0
        self.seconds = 0.0
        self.notable = False  # replay needs this round's entry, however thin the record
        self.counts = dict.fromkeys(COUNTS, 0)
        self.outages: list[Outage] = []
        self.feed_resets: list[FeedReset] = []
        # sensor id → the last round in which it lost its state and did not take its rows in again
        self.state_lost: dict[str, int] = {}
        self.down: dict[int, Outage] = {}  # the outage of each sensor that is down now
        self._broken: dict[Link, Outage] = {}
        self._up_since = np.ones(sensors, dtype=np.int64)

    def last_round_of(self, sensor: int) -> int:
        return self.down[sensor]["first_round"] - 1 if sensor in self.down else self.round

    def up_since(self, state_reset: Collection[int]) -> Ints:
        """The first round of each sensor's unbroken presence, if it is up in the next round."""
        if not (self.down or state_reset):
            return self._up_since
        since = self._up_since.copy()
        since[[sensor - 1 for sensor in (*self.down, *state_reset)]] = self.round + 1
        return since

    def enter(
        self, plan: RoundPlan, seconds: float, speaks: Mask | None = None, in_full: bool = True
    ) -> Entry:
        """Account for one trial's next round, and return its entry. `speaks` marks those that sent.

        Unless `in_full`, the entry is not for the record, and names no link.
        """
        counts, departures = self.counts, dict[str, Any]()
        if plan.is_plain and speaks is None:
            counts["sent"] += plan.graph.link_count
            counts["delivered"] += plan.graph.link_count
        else:
            self._count_messages(plan, speaks)
            departures = self._departures(plan, in_full)
        entry = {"round": plan.round, "seconds": round(seconds, 6)}
        entry |= {name: count for name, count in counts.items() if count}
        entry |= departures
        self.notable = self._is_notable(departures)
        self._apply(typed := cast(Entry, entry))
        return typed

    def restore(self, entry: Entry) -> None:
        """Account for an entry that was read back. Uneventful rounds before it may be left out."""
        self.counts = {name: cast(int, entry.get(name, 0)) for name in COUNTS}
        if "ledger" in entry:
            self._load(deepcopy(entry["ledger"]))
        else:
            self._apply(entry)

    def restore_block(self, block: bytes) -> None:
        """Account for whole lines of rounds.jsonl. Only those that leave a trace are parsed."""
        last = block.rfind(b"\n", 0, -1) + 1
        if self.down or self._broken or _has_state_key(block):
            for line in split(block[:last]):
                if self.down or self._broken or _has_state_key(line):
                    self.restore(json.loads(line))
        self.restore(json.loads(block[last:]))

    def messages(self) -> dict[str, int]:
        sent, delivered = self.counts["sent"], self.counts["delivered"]
        return {"sent": sent, "delivered": delivered, "dropped": sent - delivered} | self.counts

    def to_json(self) -> str:
        """The whole ledger as JSON. An attribute that is not plain JSON must be converted here."""
        places = {id(outage): place for place, outage in enumerate(self.outages)}
        special = {
            "down": [(sensor, places[id(outage)]) for sensor, outage in self.down.items()],
            "_broken": [(*link, places[id(outage)]) for link, outage in self._broken.items()],
            "_up_since": self._up_since.tolist(),
        }
        return json.dumps(vars(self) | special)

    @classmethod
    def from_json(cls, text: str | bytes) -> Self:
        held = json.loads(text)
        ledger = cls(len(held["_up_since"]))
        if held.keys() != vars(ledger).keys():
            raise ValueError("the ledger of another release")
        ledger._load(held)
        return ledger

    def _count_messages(self, plan: RoundPlan, speaks: Mask | None) -> None:
        graph, links, away, counts = plan.graph, plan.link_faults, plan.away, self.counts
        carried = graph.is_link if away is None else graph.is_link & ~away[graph.senders, 0]
        if speaks is not None:
            counts["silent"] += int(np.count_nonzero(carried & ~speaks[graph.senders]))
            carried = carried & speaks[graph.senders]
        used = carried & ~links.lost[:, 0] if links else carried
        counts["sent"] += int(np.count_nonzero(carried))
        counts["delivered"] += int(np.count_nonzero(used))
        if links and links.has("ages"):
            counts["delayed"] += int(np.count_nonzero(links.ages[used, 0]))
        if links and links.has("doubled"):
            counts["duplicates"] += int(np.count_nonzero(links.doubled[used, 0]))

    def _departures(self, plan: RoundPlan, in_full: bool) -> dict[str, Any]:
        """The keys of an entry that say how its round differed from the schedule."""
        down, sensors = plan.down, plan.sensor_faults
        found: dict[str, Any] = {
            "fresh": plan.state_reset,
            "backlog": {str(sensor): first for sensor, first in plan.backlog.items()},
            "feed_reset": sorted(plan.feed_reset.items()),
            "down": list(down),
            "reasons": {str(s): why for s, why in down.items() if s not in self.down},
            "broken": sorted(plan.broken),
            "overdue": sorted(plan.overdue),
            "unplanned": sorted(plan.unplanned),
            "asleep": [s for s in sensors.ids("asleep") if s not in down] if sensors else [],
        }
        if plan.link_faults and in_full:
            found |= _link_departures(plan.graph, plan.link_faults, plan.away)
        return {name: value for name, value in found.items() if value}

    def _load(self, held: dict[str, Any]) -> None:
        outages = held["outages"]
        vars(self).update(held, counts=self.counts | held["counts"])
        self.down = {sensor: outages[place] for sensor, place in held["down"]}
        self._broken = {(j, i): outages[place] for j, i, place in held["_broken"]}
        self._up_since = np.array(held["_up_since"], dtype=np.int64)

    def _is_notable(self, departures: dict[str, Any]) -> bool:
        """Whether a round departs from the schedule in a way that `implied_entry` would not."""
        if not (self.down or self._broken):
            return bool(departures)
        return (
            self.down.keys() != set(departures.get("down", ()))
            or self._broken.keys() != set(departures.get("broken", ()))
            or not self._broken.keys() >= set(map(tuple, departures.get("missed", ())))
            or bool(departures.keys() - {"down", "broken", "missed"})
        )

    def _apply(self, entry: Entry) -> None:
        k = entry["round"]
        self.round = k - 1  # a thinned record may have left that round out
        self._up_since = self.up_since(entry.get("fresh", ()))
        self.round, self.seconds = k, entry["seconds"]
        for sensor, rows in entry.get("feed_reset", ()):
            self.feed_resets.append(FeedReset(node=sensor, round=k, rows=rows))
        for name in map(str, entry.get("fresh", ())):
            self.state_lost[name] = k
            if entry.get("backlog", {}).get(name) == 1:
                del self.state_lost[name]
        for outage in self.outages if "backlog" in entry else ():
            if outage["first_round"] >= entry["backlog"].get(str(outage.get("node")), k):
                outage["rows_recovered"] = True
        if not (self.down or self._broken or "down" in entry or "broken" in entry):
            return
        reasons = entry.get("reasons", {})
        if unknown := [
            s for s in entry.get("down", ()) if s not in self.down and str(s) not in reasons
        ]:
            raise InputError(
                f"{ROUNDS} is damaged: sensor {unknown[0]} is down in round {k:,}, but the line in "
                f"which that began is missing. {REMEDY}"
            )
        for outage in (*self.down.values(), *self._broken.values()):
            outage["last_round"] = k - 1
        self.down = {
            sensor: self.down.get(sensor)
            or self._open(k, Outage(node=sensor, reason=reasons[str(sensor)]))
            for sensor in entry.get("down", ())
        }
        self._broken = {
            (j, i): self._broken.get((j, i))
            or self._open(k, Outage(link=[j, i], reason="link dead"))
            for j, i in entry.get("broken", ())
        }
        for outage in (*self.down.values(), *self._broken.values()):
            outage["last_round"] = k
        for sensor in self.down.keys() & set(entry.get("unreported", ())):
            self.down[sensor]["unreported_until"] = k

    def _open(self, k: int, outage: Outage) -> Outage:
        outage["first_round"] = k
        self.outages.append(outage)
        return outage


def implied_entry(before: Entry) -> Entry:
    """The entry of a round that was left out after the entry `before`, whose outages continue."""
    down, broken = before.get("down"), before.get("broken")
    return (Entry(down=down) if down else Entry()) | (
        Entry(broken=broken, missed=broken) if broken else Entry()
    )


def _has_state_key(text: bytes) -> bool:
    return b"[" in text and any(key in text for key in _STATE_KEYS)  # "[" is a quick first test


def _link_departures(graph: Graph, links: LinkFaults, away: Mask | None) -> dict[str, Any]:
    lost = links.lost[:, 0]
    found: dict[str, Any] = {
        "missed": graph.pairs(lost if away is None else lost & ~graph.touching(away)[:, 0])
    }
    if links.has("ages"):
        stale = (links.ages[:, 0] > 0) & ~lost
        ages = links.ages[stale, 0].tolist()
        found["stale"] = [[*pair, age] for pair, age in zip(graph.pairs(stale), ages, strict=True)]
    if links.has("given"):
        slots = np.flatnonzero(links.given[:, 0])
        given = zip(graph.pairs(slots), links.given[slots, 0], strict=True)
        found["given"] = [[*pair, each.values] for pair, each in given]
        found["unreported"] = sorted({sender for sender, *_ in found["given"]})
    return found


def plan_from_entry(planner: Planner, k: int, entry: Entry) -> RoundPlan:
    """Round k as its entry in the record tells it. The script gives only the noise on links."""
    sensors = None
    if entry.keys() & {"down", "asleep", "fresh"}:
        sensors = SensorFaults(planner.faults.shape)
        sensors.mark("down", entry.get("down", ()))
        sensors.mark("asleep", entry.get("asleep", ()))
        sensors.mark("reset", entry.get("fresh", ()))
    graph, away = planner.graph(k, sensors), sensors.away if sensors else None
    graph = planner.graph_with_usual(k, graph, unplanned := entry.get("unplanned", []))
    missed, stale, given = entry.get("missed", []), entry.get("stale", []), entry.get("given", [])
    scripted = planner.faults.link_faults(k, graph) if planner.faults.has("noise") else None
    links = (
        planner.faults.clean(graph)
        if away is not None or missed or stale or given or scripted
        else None
    )
    if links:
        links.lost[graph.among(missed)] = True
        if away is not None:
            links.lost |= graph.touching(away)
        for age in {age for _, _, age in stale}:
            links.ages[graph.among([link for *link, of in stale if of == age])] = age
        if scripted and scripted.has("noise"):
            links.noise = scripted.noise * ~np.isin(graph.receivers + 1, unplanned)[:, None]
        for *link, values in given:
            links.given[slot := graph.among(link)] = Given(values)
            links.lost[slot] = False
    backlog = {int(sensor): first for sensor, first in entry.get("backlog", {}).items()}
    return RoundPlan(k, graph, links, sensors, backlog=backlog)
