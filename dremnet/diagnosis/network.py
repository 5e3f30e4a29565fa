"""The survey of the network: which links work in each round, faults included."""

from collections.abc import Callable, Collection
from dataclasses import dataclass
from itertools import pairwise

import numpy as np

from dremnet.coordinator.planning.planner import Planner, RoundPlan, misses_cutoff
from dremnet.coordinator.scenario import Scenario, faults
from dremnet.coordinator.scenario.section import MAX_ROUNDS
from dremnet.node.common.arrays import Floats, Ints, Mask
from dremnet.topologies import Graph
from dremnet.topologies.checks import closed_groups, cut_off, strongly_connected
from dremnet.topologies.graph import SUM_TOLERANCE
from dremnet.topologies.schedule import while_down

# Microseconds
_PER_ROUND, _PER_SLOT, _PER_FAULT = 200, 0.5, 100
_PER_PHASE = 500
_RELAID_ROUNDS = 200


@dataclass(frozen=True)
class Break:
    """Rounds in which scripted faults split a network that is otherwise whole."""

    rounds: range
    cut_off: Ints


@dataclass(frozen=True, eq=False)
class NetworkSurvey:
    """The links of the rounds examined. Sensors count from 0; those down for good are left out."""

    size: int
    members: Ints
    links: list[Ints]  # [senders, receivers] of the messages that arrive, for each round examined
    repeats: bool  # later rounds go through `links` again
    complete: bool  # no later round has a link that these lack
    groups: list[Ints]  # each is connected within, and hears nothing from outside in the long run
    cut_off: Ints  # the members outside the largest strongly connected part
    split_by_faults: bool
    breaks: list[Break]
    least_weight: float
    pushed: bool  # the columns sum to 1, and the rows need not
    unbalanced: tuple[int, int, float] | None  # round, sensor and a sum that is not 1

    @property
    def whole(self) -> bool:
        return not len(self.cut_off)

    @property
    def dead(self) -> Ints:
        return np.setdiff1d(np.arange(self.size), self.members)


def survey_network(
    scenario: Scenario, rounds: int | None, budget: float, enough: int | None
) -> NetworkSurvey:
    """Examine the rounds within the `budget`, and at most `enough` of an aperiodic topology."""
    planner, n = Planner(scenario), scenario.sensors
    topology, plans = planner.topology, planner.scripted()
    last, period = rounds or MAX_ROUNDS, topology.period
    lasting = [fault for fault in scenario.all_faults if _lasts(fault, last)]
    alive = np.ones(n, dtype=bool)
    alive[[fault.node - 1 for fault in lasting if isinstance(fault, faults.Pause)]] = False
    dead = (np.flatnonzero(~alive) + 1).tolist()
    repeats = bool(period) and (not scenario.all_faults or enough is not None)
    wanted = min(last, period if period and repeats else enough or last)

    graphs: list[Graph] = []
    links: list[Ints] = []
    spent, passes = 0.0, 1 + (0 if enough else len(scenario.all_faults))
    while len(links) < wanted and spent < budget:
        k = len(links) + 1
        graph = topology.graph(k)
        if k <= (period or last):
            graphs.append(graph)
        # A brief look takes no account of when each message is lost.
        if scenario.all_faults:
            plan = RoundPlan(k, while_down(topology, dead).graph(k)) if enough else next(plans)
        else:
            plan = RoundPlan(k, graph)
        links.append(_arriving(plan, alive))
        spent += _PER_ROUND + passes * (_PER_FAULT + _PER_SLOT * len(graph.senders))
    union = Graph.union(n, graphs)

    def laid(down: Collection[int]) -> Graph:
        """The union, if the graphs are laid anew over the sensors that are up."""
        rest = while_down(topology, down)
        if rest is topology:
            return union
        return Graph.union(n, map(rest.graph, range(1, min(len(graphs), _RELAID_ROUNDS) + 1)))

    members, senders, receivers = _working(laid(dead), lasting, scenario)
    outside = cut_off(members, senders, receivers)
    whole = not len(outside)
    return NetworkSurvey(
        size=n,
        members=members,
        links=links,
        repeats=repeats and len(links) == period and len(links) < last,
        complete=len(links) >= min(last, period or last),
        cut_off=outside,
        groups=[members] if whole else closed_groups(members, senders, receivers),
        split_by_faults=bool(lasting) and not whole and strongly_connected(*_working(union, [])),
        breaks=_breaks(scenario, laid, members, last, budget) if whole and not enough else [],
        least_weight=max(0.0, min(float(graph.weights.min()) for graph in graphs)),
        pushed=graphs[0].pushed,
        unbalanced=_first_unbalanced(graphs),
    )


def _first_unbalanced(graphs: list[Graph]) -> tuple[int, int, float] | None:
    for k, graph in enumerate(graphs, 1):
        sums = np.bincount(graph.receivers, graph.weights) if graph.pushed else graph.column_sums()
        worst = int(np.abs(sums - 1).argmax())
        if abs(sums[worst] - 1) > SUM_TOLERANCE:
            return k, worst, float(sums[worst])
    return None


def _lasts(fault: faults.FaultSection, last: int) -> bool:
    """Whether a fault has no end, or holds through the second half of the run."""
    span = fault.span
    return last in span and (len(fault.rounds) == 1 or span.start <= last // 2 + 1)


def _arriving(plan: RoundPlan, alive: Mask) -> Ints:
    graph = plan.graph
    arrives = graph.is_link & alive[graph.senders] & alive[graph.receivers]
    if effects := plan.link_faults:  # a link whose first message is still on its way is no gap
        arrives &= ~effects.lost[:, 0] | (effects.ages[:, 0] >= plan.round)
    return np.stack([graph.senders[arrives], graph.receivers[arrives]])


def _working(
    union: Graph, active: list[faults.FaultSection], scenario: Scenario | None = None
) -> tuple[Ints, Ints, Ints]:
    """The sensors that are up, and the senders and receivers of the links that no fault blocks."""
    up, usable = np.ones(union.size, dtype=bool), union.is_link.copy()
    for fault in active:
        if isinstance(fault, faults.Pause):
            up[fault.node - 1] = False
        elif isinstance(fault, faults.MessageFault):
            usable &= ~fault.blocked_in(union)
    if scenario and (cutoff := scenario.cutoff):
        usable &= ~misses_cutoff(_least_seconds(union, active, scenario), cutoff)
    usable &= up[union.senders] & up[union.receivers]
    return np.flatnonzero(up), union.senders[usable], union.receivers[usable]


def _least_seconds(union: Graph, active: list[faults.FaultSection], scenario: Scenario) -> Floats:
    """The least time that a message takes on each link, under the `active` faults."""
    seconds = np.zeros(len(union.senders))
    for fault in active:
        if isinstance(fault, faults.Latency):
            seconds += fault.links_in(union) * max(fault.seconds - fault.jitter, 0)
        elif isinstance(fault, faults.Bandwidth):
            payload = scenario.round_step().payload_bytes
            seconds += fault.links_in(union) * payload / fault.bytes_per_second
    return seconds


def _breaks(
    scenario: Scenario,
    laid: Callable[[Collection[int]], Graph],
    members: Ints,
    last: int,
    budget: float,
) -> list[Break]:
    """The spells in which faults cut members off. Each stretch of equal faults is tested once."""
    spans = [fault.span for fault in scenario.all_faults]
    edges = sorted({min(edge, last + 1) for span in spans for edge in (span.start, span.stop)})
    cost = _PER_PHASE + len(spans) * (_PER_FAULT + _PER_SLOT * len(laid(()).senders))
    breaks: list[Break] = []
    for first, stop in pairwise(edges[: int(budget / cost) + 2]):
        active = [fault for fault in scenario.all_faults if first in fault.span]
        down = [fault.node for fault in active if isinstance(fault, faults.Pause)]
        up, *links = _working(laid(set(down)), active, scenario)
        apart = np.setdiff1d(members, np.setdiff1d(up, cut_off(up, *links)))
        if not len(apart):
            continue
        previous = breaks[-1] if breaks else None
        if previous and previous.rounds.stop == first and np.array_equal(previous.cut_off, apart):
            first = breaks.pop().rounds.start
        breaks.append(Break(range(first, stop), apart))
    return breaks
