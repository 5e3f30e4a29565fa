"""Under the clock, turns the sensors' logs of what they did into the rounds of the record."""

from collections import deque
from collections.abc import Collection, Iterator, Mapping
from dataclasses import dataclass, field

from dremnet.coordinator.planning.planner import SCRIPTED_PAUSE, Link, Planner, RoundPlan
from dremnet.coordinator.record.recorder import Recorder
from dremnet.coordinator.record.schema import Contact
from dremnet.coordinator.rounds.missed_links import DeadLinkFinder
from dremnet.coordinator.rounds.timekeeper import rows_read
from dremnet.coordinator.scenario.fault_effects import Given, LinkFaults, SensorFaults
from dremnet.node.protocol.codec import decode_as
from dremnet.node.protocol.messages import Done, Report
from dremnet.topologies import Graph

_FELL_BEHIND = "it had fallen too far behind the clock"


@dataclass
class SensorAccount:
    """One sensor's rounds, from the record's last one to the last that the sensor has reported."""

    settled: int  # up to this round it is known whether the sensor took part
    last_round: int  # the last round that it took part in; `estimate` is from after that round
    estimate: bytes
    contact: Contact = "out of touch"
    is_given_up: bool = False  # the record no longer waits for it
    lost_at: float = 0.0  # when it was last in touch
    has_hung_up: bool = False  # its connection closed, as when its process ends
    heard_at: float = 0.0  # when a neighbour's log last showed that this sensor is still at work
    reasons: dict[int, str] = field(default_factory=dict)  # why it was down, by the first round
    _waiting: deque[tuple[int, bytes]] = field(default_factory=deque)  # packed, to save memory

    def add(self, k: int, frame: bytes) -> None:
        self._waiting.append((k, frame))
        self.settled = k

    def take(self, k: int) -> Done | None:
        """Remove and return the sensor's entry for round k, or None if it has none."""
        self.settled = max(self.settled, k)
        if self._waiting and self._waiting[0][0] == k:
            return decode_as(Done, self._waiting.popleft()[1])
        return None


class Historian:
    def __init__(
        self, recorder: Recorder, planner: Planner, last_reports: dict[int, Report]
    ) -> None:
        self._recorder, self._planner, self._last_reports = recorder, planner, last_reports
        self._rule = recorder.scenario.round_step()
        # The record keeps no message of remote files or feeds, as it could reveal their rows.
        self.keeps_messages = recorder.scenario.source.is_at_hand
        self._links = DeadLinkFinder(rounds=2)

    def record_round(self, accounts: Mapping[int, SensorAccount]) -> RoundPlan:
        """Take the next round out of the accounts. Returns the plan that was really followed."""
        recorder, ledger, layout = self._recorder, self._recorder.ledger, self._rule.report_layout
        script = self._planner.scripted_round(k := ledger.round + 1)
        up, reasons = {}, {}
        for sensor, account in accounts.items():
            done, reason = account.take(k), account.reasons.pop(k, _FELL_BEHIND)
            if done and done.report:
                up[sensor] = done
            else:
                reasons[sensor] = script.down.get(sensor, SCRIPTED_PAUSE) if done else reason
        plan, reports = self._as_done(script, up, reasons), {}
        for sensor, done in up.items():
            if done.had_lost_state:
                plan.feed_reset[sensor] = rows_read(self._last_reports.get(sensor))
                recorder.event("feed_reset", k, node=sensor)
            self._last_reports[sensor] = reports[sensor] = report = decode_as(Report, done.report)
            ledger.counts["late"] += report.late
            ledger.counts["malformed"] += report.malformed
        estimates, speaks, metrics = layout.read(reports, 1, recorder.estimates)[0]
        entry = ledger.enter(plan, ledger.seconds + recorder.scenario.period, speaks)
        recorder.add(entry, estimates, ledger.notable, metrics)
        return plan

    def _as_done(
        self, script: RoundPlan, up: Mapping[int, Done], reasons: Mapping[int, str]
    ) -> RoundPlan:
        """The plan really followed. `up` has the sensors' entries, and `reasons` the absences."""
        planner, k, planned = self._planner, script.round, script.link_faults
        sensors = SensorFaults(planner.faults.shape)
        sensors.mark("down", reasons)
        sensors.mark("asleep", [s for s, done in up.items() if done.was_asleep])
        sensors.mark("reset", [s for s, done in up.items() if done.was_fresh])
        # Note who did not follow the script. Replay needs that for the graph and the noise.
        is_usual = planner.is_usual(k) and not (planned or script.sensor_faults)
        unplanned = [] if is_usual else [s for s, done in up.items() if not done.was_planned]
        graph = planner.graph_with_usual(k, script.graph, unplanned)
        ages = {(each.sender, s): each.age for s, done in up.items() for each in done.used}
        links = self._link_faults(graph, ages)
        for link, values in self._unreported(up):
            links.given[graph.among(link)] = Given(values)
        unexplained = links.lost[:, 0].copy()
        if planned and graph is script.graph:
            unexplained &= ~planned.lost[:, 0]
            links.doubled = planned.doubled
        if (away := sensors.away) is not None:
            unexplained &= ~graph.touching(away)[:, 0]
        overdue = self._find_overdue(k, graph.pairs(unexplained), ages, reasons)
        dead = tuple(self._links.dead)
        return RoundPlan(
            k, graph, links, sensors, reasons, dead, overdue=overdue, unplanned=unplanned
        )

    def _link_faults(self, graph: Graph, ages: Mapping[Link, int]) -> LinkFaults:
        """Mark each message as lost or late, given the `ages` of all those that were used."""
        links = self._planner.faults.clean(graph)
        links.lost[:, 0] = graph.is_link & ~graph.among(list(ages))
        for age in set(ages.values()) - {0}:
            links.ages[graph.among([link for link, of in ages.items() if of == age])] = age
        return links

    def _find_overdue(
        self, k: int, missed: list[list[int]], used: Collection[Link], down: Collection[int]
    ) -> list[Link]:
        """The links that lost a message and are not dead. Only dead ones count as outages."""
        self._links.forget(down)
        for link in used:
            self._links.note_used(link)
        for sender, receiver in missed:
            self._links.note_missed((sender, receiver), k)
        return [(j, i) for j, i in missed if (j, i) not in self._links.dead]

    def _unreported(self, up: Mapping[int, Done]) -> Iterator[tuple[Link, list[float] | None]]:
        """The messages that were used, though their senders' logs do not account for them."""
        numbers, shape = self._rule.medium.numbers, (1, self._rule.layout.floats)
        for receiver, done in up.items():
            for sender, tag, _, values in done.used:
                if sender not in up or up[sender].tag != tag:
                    floats = numbers.unpack(values, shape)[0].tolist() if values else []
                    yield (sender, receiver), floats if self.keeps_messages else None
