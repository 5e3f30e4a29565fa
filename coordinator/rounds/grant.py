"""A grant: the rounds that the sensors are working on, split into a tick for each sensor."""

from collections.abc import Callable, Iterator
from dataclasses import dataclass, field
from functools import lru_cache
from typing import Any, NamedTuple

import numpy as np

from dremnet.coordinator.membership.member import Member
from dremnet.coordinator.planning.planner import RoundPlan
from dremnet.coordinator.record.recorder import Recorder
from dremnet.node.common.arrays import Floats
from dremnet.node.protocol.codec import WIRE_FLOAT, encode
from dremnet.node.protocol.messages import Orders, Plan, Position, Report, Tick
from dremnet.node.rounds.report_layout import ReportedRound, ReportLayout
from dremnet.topologies import Graph


class PendingTick(NamedTuple):
    member: Member
    tick: Tick
    introduced: frozenset[int]  # the peers whose address the tick gives


@dataclass
class Grant:
    """Rounds that are handed out together, and recorded only once all members have reported."""

    serial: int
    plans: list[RoundPlan]
    floats: int  # in each report
    members: dict[int, Member]
    opened_at: float
    reports: dict[int, Report] = field(default_factory=dict)
    reported_at: dict[int, float] = field(default_factory=dict)
    withheld: dict[int, tuple[float, PendingTick]] = field(default_factory=dict)  # delayed ticks

    @property
    def rounds(self) -> range:
        return range(self.plans[0].round, self.plans[-1].round + 1)

    @property
    def link_seconds(self) -> float:
        """The longest that scripted links may keep its rounds waiting."""
        timed = (
            p.link_faults for p in self.plans if p.link_faults and p.link_faults.has("seconds")
        )
        return sum(float((links.seconds * ~links.lost).max()) for links in timed)

    def lateness(self) -> dict[int, float]:
        """The extra seconds that slow sensors take over its rounds."""
        late = [f.late[:, 0] for p in self.plans if (f := p.sensor_faults) and f.has("late")]
        total = np.sum(late, axis=0).tolist() if late else []
        return {sensor: seconds for sensor, seconds in enumerate(total, 1) if seconds}

    def ticks(self, recorder: Recorder, settings_of: Callable[[int], str]) -> Iterator[PendingTick]:
        first, durable_round = self.plans[0], recorder.durable_round
        by_round = [split_plan(plan) for plan in self.plans]
        frames = list(zip(*(parts.frames for parts in by_round), strict=True))
        receivers = by_round[0].receivers
        for parts in by_round[1:]:
            if parts is not by_round[0]:
                receivers = [*map(frozenset.union, receivers, parts.receivers)]
        watched: dict[int, tuple[int, ...]] = {}
        for sender, receiver in first.broken:
            watched[receiver] = (*watched.get(receiver, ()), sender)
        for sensor, member in self.members.items():
            dial: Any = ()
            if unknown := receivers[sensor - 1] - member.knows:
                dial = [self.members[receiver].address for receiver in unknown]
            watch, backlog_from = watched.get(sensor, ()), first.backlog.get(sensor, 0)
            settings = settings_of(sensor) if member.has_old_faults else ""
            orders = Orders(
                frames[sensor - 1], dial, watch, member.state_reset, backlog_from, settings
            )
            after = recorder.ledger.last_round_of(sensor)
            tick = Tick(self.serial, first.round, after, durable_round, encode(orders))
            yield PendingTick(member, tick, unknown)

    def reported(self, layout: ReportLayout, before: Floats) -> list[ReportedRound]:
        """What the sensors reported for each round. Absent ones keep their estimates `before`."""
        reported = np.repeat(layout.unreported(before)[None], len(self.plans), axis=0)
        came = np.frombuffer(
            b"".join([report.estimates for report in self.reports.values()]), WIRE_FLOAT
        )
        rows = [sensor - 1 for sensor in self.reports]
        reported[:, rows] = came.reshape(-1, len(self.plans), layout.floats).swapaxes(0, 1)
        return list(map(layout.read, reported))

    def answer_times(self) -> dict[int, float]:
        """The seconds from each sensor's tick to its report, less those that it spent on peers.

        A sensor that stalls while it waits takes the stall for waiting. So a wait counts only for
        as long as some other sensor was still at work.
        """
        took = {sensor: at - self.opened_at for sensor, at in self.reported_at.items()}
        second, longest = sorted([0.0, 0.0, *took.values()])[-2:]
        for sensor, report in self.reports.items():
            others = second if took[sensor] == longest else longest
            took[sensor] -= max(0, min(report.waited / 1e6, others, took[sensor]))
        return took

    def is_on_track(self, member: Member, position: Position) -> bool:
        """False for a sensor that owes a report and is not working on it: a frame was lost."""
        sensor = member.sensor
        owes = self.members.get(sensor) is member and sensor not in self.reports
        working = position.grant == self.serial and position.round in self.rounds
        return working or not owes or sensor in self.withheld

    def has_sent(self, member: Member, k: int) -> bool:
        """Whether the sensor is alive and says that its messages of round k are on their way."""
        position = member.position
        return position is not None and position.grant == self.serial and position.round >= k


class PlanParts(NamedTuple):
    """Each sensor's encoded `Plan` for one round, and whom it sends to. Sensors count from 0."""

    frames: list[bytes]
    receivers: list[frozenset[int]]


def split_plan(plan: RoundPlan) -> PlanParts:
    return _parts(plan) if plan.link_faults or plan.sensor_faults else _fault_free_parts(plan.graph)


@lru_cache(maxsize=64)
def _fault_free_parts(graph: Graph) -> PlanParts:
    return _parts(RoundPlan(0, graph))


def _parts(plan: RoundPlan) -> PlanParts:
    graph, link_faults = plan.graph, plan.link_faults
    copies, ages = graph.is_link.astype(np.int64), np.zeros_like(graph.senders)
    noise, seconds, away = list[float](), None, plan.away
    if link_faults:
        # A scripted loss is neither sent nor waited for, so it costs no time.
        arrives = graph.is_link & ~link_faults.lost[:, 0]
        copies = arrives * (1 + link_faults.doubled[:, 0])
        ages = arrives * link_faults.ages[:, 0] if link_faults.has("ages") else ages
        noise = link_faults.noise[:, 0].tolist() if link_faults.has("noise") else []
        seconds = link_faults.seconds[:, 0] * arrives if link_faults.has("seconds") else None
        if plan.broken:
            # Messages still go out on a dead link, to show when it is back.
            idle = away is not None and graph.touching(away)[:, 0]
            copies[graph.among(list(plan.broken)) & np.logical_not(idle)] = 1
    by_sender = np.argsort(graph.senders, kind="stable")
    outgoing = np.repeat(by_sender, copies[by_sender])
    out = np.searchsorted(graph.senders[outgoing], np.arange(graph.size + 1)).tolist()
    receivers, out_ages = (graph.receivers[outgoing] + 1).tolist(), ages[outgoing].tolist()
    senders, weights = (graph.senders + 1).tolist(), plan.weights()[:, 0].tolist()
    starts, in_ages, out_degrees = graph.starts.tolist(), ages.tolist(), graph.out_degrees.tolist()
    waits = [] if seconds is None else seconds[outgoing].tolist()
    sensors = plan.sensor_faults
    asleep, down, fresh = (
        set(sensors.ids(name) if sensors else ()) for name in ("asleep", "down", "reset")
    )
    parts = PlanParts([], [])
    for sensor in range(graph.size):
        ins, outs = slice(*starts[sensor : sensor + 2]), slice(*out[sensor : sensor + 2])
        own = Plan(
            senders[ins],
            weights[ins],
            in_ages[ins],
            receivers[outs],
            out_ages[outs],
            out_degrees[sensor],
            sensor + 1 in asleep,
            tuple(noise[ins]),
            tuple(waits[outs]),
            sensor + 1 in down,
            sensor + 1 in fresh,
        )
        parts.frames.append(encode(own))
        parts.receivers.append(frozenset(own.receivers))
    return parts
