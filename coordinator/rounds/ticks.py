"""Splits a round into each sensor's part in it."""

from functools import lru_cache
from typing import NamedTuple

import numpy as np

from dremnet.coordinator.planning.planner import RoundPlan, touching
from dremnet.node.protocol.codec import encode
from dremnet.node.protocol.messages import Plan
from dremnet.topologies import Graph, Topology
from dremnet.topologies.weights import weigh

_TESTED_ROUNDS = 200
_TESTED_LINKS = 10_000  # past this, further links are first dialled in their round


class Parts(NamedTuple):
    """By sensor, counting from 0."""

    frames: list[bytes]
    receivers: list[frozenset[int]]


def parts_of(plan: RoundPlan) -> Parts:
    return _parts(plan) if plan.link_faults else _clean_parts(plan.graph)


def link_test(topology: Topology, rounds: int | None) -> RoundPlan:
    """Round 0, in which each link of the first rounds carries an empty message."""
    links: set[tuple[int, ...]] = set()
    for k in range(1, min(topology.period or _TESTED_ROUNDS, rounds or 1 << 62, 20_000) + 1):
        graph = topology.graph(k)
        links.update(map(tuple, graph.pairs(graph.is_link)))
        if len(links) > _TESTED_LINKS:
            break
    return RoundPlan(0, weigh(topology.sensors, list(links), directed=True, rule="uniform"))


@lru_cache(maxsize=64)
def _clean_parts(graph: Graph) -> Parts:
    return _parts(RoundPlan(0, graph))


def _parts(plan: RoundPlan) -> Parts:
    graph, link_faults = plan.graph, plan.link_faults
    copies, ages = graph.is_link.astype(np.int64), np.zeros_like(graph.senders)
    if link_faults:
        # A scripted loss is neither sent nor waited for, so it costs no time.
        arrives = graph.is_link & ~link_faults.lost[:, 0]
        copies, ages = arrives * (1 + link_faults.doubled[:, 0]), arrives * link_faults.ages[:, 0]
        if plan.broken:
            # Messages still go out on a dead link, to show when it is back.
            copies[graph.among(list(plan.broken)) & ~touching(graph, plan.is_down())] = 1
    by_sender = np.argsort(graph.senders, kind="stable")
    outgoing = np.repeat(by_sender, copies[by_sender])
    out = np.searchsorted(graph.senders[outgoing], np.arange(graph.size + 1)).tolist()
    receivers, out_ages = (graph.receivers[outgoing] + 1).tolist(), ages[outgoing].tolist()
    senders, weights = (graph.senders + 1).tolist(), plan.weights()[:, 0].tolist()
    starts, in_ages, out_degrees = graph.starts.tolist(), ages.tolist(), plan.out_degrees().tolist()
    parts = Parts([], [])
    for sensor in range(graph.size):
        ins, outs = slice(*starts[sensor : sensor + 2]), slice(*out[sensor : sensor + 2])
        own = Plan(
            senders[ins],
            weights[ins],
            in_ages[ins],
            receivers[outs],
            out_ages[outs],
            out_degrees[sensor],
        )
        parts.frames.append(encode(own))
        parts.receivers.append(frozenset(own.receivers))
    return parts
