"""The survey of the network: which links work in each round, faults included."""

from collections.abc import Collection
from itertools import pairwise
from typing import NamedTuple

import numpy as np

from dremnet.coordinator.planning.planner import Planner, RoundPlan, misses_cutoff
from dremnet.coordinator.scenario import Scenario, faults
from dremnet.coordinator.scenario.section import MAX_ROUNDS
from dremnet.diagnosis.work import Budget
from dremnet.node.common.arrays import Ints, Mask
from dremnet.topologies import Graph
from dremnet.topologies.checks import closed_groups, cut_off, strongly_connected
from dremnet.topologies.schedule import while_down

# The survey's costs, in microseconds
_PER_ROUND, _PER_SLOT, _PER_FAULT = 200, 0.5, 100
_PER_PHASE = 500
_RELAID_ROUNDS = 200


class Split(NamedTuple):
    """Rounds in which scripted faults split a network that is otherwise whole."""

    rounds: range
    cut_off: Ints


class NetworkSurvey:
    """The links of the rounds examined. Sensors count from 0, and `members` are those that no
    lasting fault takes down.
    """

    def __init__(self, scenario: Scenario, rounds: int | None, budget: Budget) -> None:
        planner, is_brief = Planner(scenario), bool(budget.brief_rounds)
        self._scenario, self._topology = scenario, planner.topology
        self.last, period = rounds or MAX_ROUNDS, planner.topology.period
        lasting = [fault for fault in scenario.all_faults if _lasts(fault, self.last)]
        dead = _down_under(lasting)
        alive = ~np.isin(scenario.ids, dead)
        self.members, self.dead = np.flatnonzero(alive), np.flatnonzero(~alive)

        # The brief check before a run ignores which messages are lost in which round.
        plans = planner.scripted() if scenario.all_faults and not is_brief else None
        enough = period if period and not plans else budget.brief_rounds
        wanted = min(self.last, enough or self.last)
        self.graphs: list[Graph] = []  # as scheduled, for at most one period
        self.links: list[Ints] = []  # [senders, receivers] of the messages that arrive, by round
        spent, passes = 0.0, 1 + (len(scenario.all_faults) if plans else 0)
        while len(self.links) < wanted and spent < budget.survey:
            k = len(self.links) + 1
            graph = self._topology.graph(k)
            if k <= (period or self.last):
                self.graphs.append(graph)
            if plans:
                plan = next(plans)
            else:
                plan = RoundPlan(k, while_down(self._topology, dead).graph(k) if dead else graph)
            self.links.append(_arriving(plan, alive))
            spent += _PER_ROUND + passes * (_PER_FAULT + _PER_SLOT * len(graph.senders))
        # `repeats` says that the later rounds cycle through `links` again.
        self.repeats = not plans and len(self.links) == period and period < self.last
        # `complete` says that no later round has a link that the examined rounds lack.
        self.complete = len(self.links) >= min(self.last, period or self.last)

        self._union = Graph.union(scenario.sensors, self.graphs)
        working = self._working(lasting)
        self.cut_off = cut_off(*working)  # the members outside the largest strongly connected part
        self.whole = not len(self.cut_off)
        # Each group is connected within, and hears nothing from outside in the long run.
        self.groups = [self.members] if self.whole else closed_groups(*working)
        self.split_by_faults = lasting and not self.whole and strongly_connected(*self._working([]))
        self.splits = self._find_splits(budget.survey) if self.whole and not is_brief else []

    def _laid(self, down: Collection[int]) -> Graph:
        """The union of the graphs. With among = "present" they are rebuilt without `down`."""
        rest = while_down(self._topology, down)
        if rest is self._topology:
            return self._union
        rounds = range(1, min(len(self.graphs), _RELAID_ROUNDS) + 1)
        return Graph.union(self._scenario.sensors, map(rest.graph, rounds))

    def _working(self, active: list[faults.FaultSection]) -> tuple[Ints, Ints, Ints]:
        """The sensors that are up, and the senders and receivers of links that no fault blocks."""
        scenario, down = self._scenario, _down_under(active)
        union, up = self._laid(down), ~np.isin(scenario.ids, down)
        usable = union.is_link & up[union.senders] & up[union.receivers]
        seconds = np.zeros(len(usable))  # the least time that a message takes on each link
        for fault in active:
            if isinstance(fault, faults.MessageFault):
                usable &= ~fault.blocked_in(union)
            if isinstance(fault, faults.Latency):
                seconds += fault.links_in(union) * max(fault.seconds - fault.jitter, 0)
            elif isinstance(fault, faults.Bandwidth) and scenario.cutoff:
                payload = scenario.round_step().payload_bytes
                seconds += fault.links_in(union) * payload / fault.bytes_per_second
        if scenario.cutoff:
            usable &= ~misses_cutoff(seconds, scenario.cutoff)
        return np.flatnonzero(up), union.senders[usable], union.receivers[usable]

    def _find_splits(self, budget: float) -> list[Split]:
        """The spells in which faults cut members off. It tests once for each change of faults."""
        scripted = self._scenario.all_faults
        ends = [edge for fault in scripted for edge in (fault.span.start, fault.span.stop)]
        edges = sorted({min(edge, self.last + 1) for edge in ends})
        cost = _PER_PHASE + len(scripted) * (_PER_FAULT + _PER_SLOT * len(self._union.senders))
        splits: list[Split] = []
        for first, stop in pairwise(edges[: int(budget / cost) + 2]):
            up, *links = self._working([fault for fault in scripted if first in fault.span])
            apart = np.setdiff1d(self.members, np.setdiff1d(up, cut_off(up, *links)))
            if not len(apart):
                continue
            is_next = splits and splits[-1].rounds.stop == first
            if is_next and np.array_equal(splits[-1].cut_off, apart):
                first = splits.pop().rounds.start
            splits.append(Split(range(first, stop), apart))
        return splits


def _down_under(active: list[faults.FaultSection]) -> list[int]:
    return sorted({fault.node for fault in active if isinstance(fault, faults.Pause)})


def _lasts(fault: faults.FaultSection, last: int) -> bool:
    """Whether a fault has no end, or holds through the second half of the run."""
    span = fault.span
    return last in span and (len(fault.rounds) == 1 or span.start <= last // 2 + 1)


def _arriving(plan: RoundPlan, alive: Mask) -> Ints:
    graph = plan.graph
    arrives = graph.is_link & alive[graph.senders] & alive[graph.receivers]
    if effects := plan.link_faults:  # A link still counts while its first message is on its way.
        arrives &= ~effects.lost[:, 0] | (effects.ages[:, 0] >= plan.round)
    return np.stack([graph.senders[arrives], graph.receivers[arrives]])
