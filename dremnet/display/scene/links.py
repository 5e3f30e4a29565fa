"""One round's directed links, and what became of the message on each."""

from typing import NamedTuple

import numpy as np

from dremnet.coordinator.planning.planner import RoundPlan, touching
from dremnet.node.common.arrays import Ints
from dremnet.topologies import Topology

LINK_STATES = (
    "delivered",
    "delayed",
    "lost",
    "down",
)  # the last is a link of a sensor that is down
MOST_LINKS = 4000
_MOST_PHASES = 2000


class Links(NamedTuple):
    by_fate: dict[str, Ints]  # each [link, 2]: sender and receiver, counting from 0
    total: int  # more than `by_fate` holds if the graph is too dense to draw


def links_of(plan: RoundPlan) -> Links:
    """A dense graph gives a fair sample of its links, and of its faulty links besides."""
    graph = plan.graph
    states = np.zeros(len(graph.senders), dtype=np.int64)
    if plan.link_faults:
        states[plan.link_faults.ages[:, 0] > 0] = LINK_STATES.index("delayed")
        states[plan.link_faults.lost[:, 0]] = LINK_STATES.index("lost")
        states[touching(graph, plan.is_down())] = LINK_STATES.index("down")
    by_fate = {}
    for number, fate in enumerate(LINK_STATES):
        slots = np.flatnonzero(graph.is_link & (states == number))
        if len(slots) > MOST_LINKS:
            slots = np.random.default_rng(0).choice(slots, MOST_LINKS, replace=False)
        by_fate[fate] = np.column_stack([graph.senders[slots], graph.receivers[slots]])
    return Links(by_fate, graph.link_count)


def links_over(topology: Topology, rounds: int) -> Ints:
    """The [sender, receiver] of each link that the first rounds use, counting from 0."""
    graphs = map(topology.graph, range(1, min(rounds, _MOST_PHASES) + 1))
    codes = [(g.senders * g.size + g.receivers)[g.is_link] for g in graphs]
    return np.column_stack(np.divmod(np.unique(np.concatenate(codes)), topology.sensors))


def links_of_period(topology: Topology) -> Ints:
    """All links of a schedule that repeats, to draw behind those of one round, if they are few."""
    if 1 < (period := topology.period or 0) <= _MOST_PHASES:
        links = links_over(topology, period)
        if len(links) <= min(MOST_LINKS, 10 * topology.sensors):
            return links
    return np.zeros((0, 2), dtype=np.int64)
