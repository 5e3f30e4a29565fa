"""A grant: the rounds that the sensors are working on, split into a tick for each sensor."""

from collections.abc import Iterator
from functools import lru_cache
from typing import Any, NamedTuple

import numpy as np

from dremnet.coordinator.membership.roster import Member
from dremnet.coordinator.planning.planner import Link, RoundPlan
from dremnet.coordinator.record.recorder import Recorder
from dremnet.coordinator.scenario.writing import settings_toml
from dremnet.node.protocol.codec import encode
from dremnet.node.protocol.messages import Orders, Plan, Position, Report, Tick
from dremnet.topologies import Graph


class Grant:
    """Rounds that are handed out together, and recorded only once all members have reported."""

    def __init__(
        self, serial: int, plans: list[RoundPlan], members: dict[int, Member], now: float
    ) -> None:
        self.serial, self.plans, self.members, self.opened_at = serial, plans, members, now
        self.rounds = range(plans[0].round, plans[-1].round + 1)
        self.reports: dict[int, Report] = {}
        self.reported_at: dict[int, float] = {}
        self.withheld: dict[int, float] = {}  # until when a slow sensor's tick is held back
        if late := [f.late[:, 0] for p in plans if (f := p.sensor_faults) and f.has("late")]:
            seconds = dict(enumerate(np.sum(late, axis=0).tolist(), 1))
            self.withheld = {sensor: now + seconds[sensor] for sensor in members if seconds[sensor]}
        by_round = [split_plan(plan) for plan in plans]
        self._frames = list(zip(*(parts.frames for parts in by_round), strict=True))
        self._receivers = by_round[0].receivers
        for parts in by_round[1:]:
            if parts is not by_round[0]:
                self._receivers = [*map(frozenset.union, self._receivers, parts.receivers)]
        self._watched: dict[int, tuple[int, ...]] = {}  # the senders of each sensor's dead links
        for sender, receiver in plans[0].broken:
            self._watched[receiver] = (*self._watched.get(receiver, ()), sender)

    @property
    def link_seconds(self) -> float:
        """The longest that scripted latency and bandwidth can delay this grant's rounds."""
        timed = (
            p.link_faults for p in self.plans if p.link_faults and p.link_faults.has("seconds")
        )
        return sum(float((links.seconds * ~links.lost).max()) for links in timed)

    def issue_tick(self, member: Member, recorder: Recorder) -> Tick:
        """The member's tick, to be sent now. It has the addresses that the member lacks."""
        sensor, first = member.sensor, self.plans[0]
        dial: Any = ()
        if unknown := self._receivers[sensor - 1] - member.knows:
            dial = [self.members[receiver].address for receiver in unknown]
            member.knows |= unknown
        watch, backlog_from = self._watched.get(sensor, ()), first.backlog.get(sensor, 0)
        settings = settings_toml(recorder.scenario, sensor) if member.has_old_faults else ""
        member.busy, member.has_old_faults = True, False
        plans = self._frames[sensor - 1]
        orders = Orders(plans, dial, watch, member.state_reset, backlog_from, settings)
        after = recorder.ledger.last_round_of(sensor)
        return Tick(self.serial, first.round, after, recorder.durable_round, encode(orders))

    def answer_times(self) -> dict[int, float]:
        """The seconds from each sensor's tick to its report, less those that it spent on peers.

        A sensor that stalls while it waits reports the stall as waiting. So a wait counts only for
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

    def waits(self) -> Iterator[tuple[Link, int]]:
        """Each link and round whose receiver waits for a message that its sender says it sent."""
        positions = {
            sensor: member.position
            for sensor, member in self.members.items()
            if member.position and member.position.grant == self.serial
        }
        for receiver in positions.keys() - self.reports.keys():
            _, _, k, waiting_for = positions[receiver]
            for sender in waiting_for:
                if sender in positions and positions[sender].round >= k:
                    yield (sender, receiver), k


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
