"""The messages of a round for all sensors and trials at once.

Receivers with equally many neighbours form a group, whose inboxes are one dense block, so the work
follows the links. Where each trial has a graph of its own, a group has nodes of many trials.
"""

from collections.abc import Callable
from typing import Any, NamedTuple
from weakref import WeakKeyDictionary

import numpy as np

from dremnet.coordinator.planning.planner import RoundPlan
from dremnet.node.common.arrays import Floats, Ints, Mask, batch_first, batch_last
from dremnet.node.estimators import Inbox, Step
from dremnet.node.estimators.fields import Fields, Layout, map_fields
from dremnet.node.estimators.inbox import InLinks
from dremnet.node.rounds.round_step import RoundStep, Sent
from dremnet.node.rounds.wire import Held, fill_silence
from dremnet.topologies import Graph

_ARRIVED, _ON_TIME = np.ones(1, dtype=bool), np.zeros(1, dtype=np.int64)


class _Group(NamedTuple):
    nodes: Ints  # the receivers
    where: tuple[Ints, ...]  # picks them from the axes [sensor, trial]
    ids: Ints  # [receiver, 1, 1]
    slots: Ints  # [neighbour, receiver], like the senders
    senders: Ints
    links: InLinks  # in a round without faults


_GROUPS: WeakKeyDictionary[Graph, list[_Group]] = WeakKeyDictionary()


class Exchange(Inbox[Any]):
    """Every sensor's inbox at once. Whatever reads single messages is done for each group."""

    def __init__(
        self, layout: Layout[Any], graph: Graph, own: Floats, inboxes: list[Inbox[Any]]
    ) -> None:
        self._layout, self._graph, self._own = layout, graph, own
        self._groups, self._inboxes = _groups(graph), inboxes

    def mean(self) -> Any:
        return self._layout.unpack(self.reduce(_weighted_sum))

    def reduce(self, merge: Callable[..., Floats], *own_values: Floats) -> Floats:
        parts = (
            merge(inbox, *(self._of(group, values) for values in own_values))
            for group, inbox in zip(self._groups, self._inboxes, strict=True)
        )
        return self._in_order(*parts)

    def replace_own(self, sensor: Ints, make: Callable[[Floats, Floats], Floats]) -> Inbox[Any]:
        pairs = zip(self._groups, self._inboxes, strict=True)
        inboxes = [inbox.replace_own(group.ids, make) for group, inbox in pairs]
        return Exchange(self._layout, self._graph, self._own, inboxes)

    def of_one(self, sensor: int, trial: int) -> Inbox[Any]:
        """As that sensor's own process would have it. Both count from 0."""
        layers = self._graph.layers
        node, column = (sensor * layers + trial, 0) if layers > 1 else (sensor, trial)
        for group, inbox in zip(self._groups, self._inboxes, strict=True):
            if len(found := np.flatnonzero(group.nodes == node)):
                at = slice(None), found[0], column
                links = InLinks._make(inbox._fill(values)[at] for values in inbox._links)
                return Inbox(self._layout, inbox._packed[at], links, self._own[sensor, trial])
        raise IndexError(sensor)

    def _apply(self, update: Callable[..., Fields], state: Fields, step: Step) -> Fields:
        parts = []
        for group, inbox in zip(self._groups, self._inboxes, strict=True):
            theirs = type(state)(*(self._of(group, values) for values in state))
            for values in theirs:
                values.flags.writeable = False  # as they are in a sensor process
            parts.append(update(theirs, step._of_group(group.where), inbox))
        return map_fields(self._in_order, *parts)

    def _of(self, group: _Group, values: Floats) -> Floats:
        return of_nodes(self._graph.by_node(values), group.nodes)

    def _in_order(self, whole: Floats, *others: Floats) -> Floats:
        """One array [sensor, trial, ...], from an array for each group."""
        if others:
            parts, shape = (whole, *others), (self._graph.size, *whole.shape[1:])
            whole = np.empty_like(whole, np.result_type(*parts), shape=shape)
            for group, values in zip(self._groups, parts, strict=True):
                whole[group.nodes] = values
        return whole.reshape(self._own.shape[:2] + whole.shape[2:])


class Network:
    """Carries each round's messages as its plan says, and remembers what later rounds may need."""

    def __init__(self, rule: RoundStep, sensors: int, trials: Ints, longest_delay: int) -> None:
        self._layout, self._wire, self._trials = rule.layout, rule.wire, trials
        # Recent rounds in a ring, for links with a scripted delay
        ring = (longest_delay + 1, sensors, len(trials))
        self._recent = np.zeros((*ring, rule.layout.floats)) if longest_delay else None
        self._spoke = np.zeros((*ring, 1), bool)
        # For each link that any round has had, in the order of receiver * sensors + sender
        self._codes, nothing = np.zeros(0, np.int64), np.zeros((0, len(trials), 1), np.int64)
        self._held = Held(np.zeros((0, len(trials), rule.layout.floats)), nothing)

    def forget(self, receivers: Mask) -> None:
        """These lose the messages that they hold. It is [sensor, trial]."""
        self._held.rounds[receivers[self._codes // len(receivers)]] = 0

    def exchange(self, plan: RoundPlan, sent: Sent) -> Exchange:
        k, graph, faults = plan.round, plan.graph, plan.link_faults
        if self._recent is not None:
            self._recent[k % len(self._recent)] = sent.transmitted
        if sent.speaks is not None:
            self._spoke[k % len(self._spoke)] = sent.speaks
            rows = self._rows_held(graph)
        own, transmitted = graph.by_node(sent.message), graph.by_node(sent.transmitted)
        weights, inboxes = plan.weights() if faults else None, []
        for nodes, where, ids, slots, senders, links in _groups(graph):
            columns = where[1] if graph.layers > 1 else np.arange(len(self._trials))
            if faults and weights is not None:
                arrived = ~faults.lost[slots, :, None]
                ages = faults.ages[slots, :, None] * arrived if faults.has("ages") else _ON_TIME
                links = InLinks(links.senders, weights[slots, :, None], arrived, ages)
            # Where in the rings each message is
            then = (k - links.ages[..., 0]) % len(self._spoke), links.senders[..., 0] - 1, columns
            if self._recent is not None and links.ages is not _ON_TIME:
                packed = self._recent[then]
            else:
                packed = of_nodes(transmitted, senders)
            if faults:
                packed *= links.arrived
            if faults and faults.has("noise"):
                variances, trials = faults.noise[slots, :, None], self._trials[columns, None]
                packed = self._wire.add_noise(k, packed, links, variances, ids, trials)
            if sent.speaks is not None:
                at, is_silent = (
                    (rows[slots, None], columns),
                    ~self._spoke[then] & (links.senders != ids),
                )
                held = Held(self._held.messages[at], self._held.rounds[at])
                packed, links, held = fill_silence(k, packed, links, is_silent, held, ids)
                self._held.messages[at], self._held.rounds[at] = held
            theirs = own if len(nodes) == graph.size else of_nodes(own, nodes)
            inboxes.append(Inbox(self._layout, packed, links, theirs))
        return Exchange(self._layout, graph, sent.message, inboxes)

    def _rows_held(self, graph: Graph) -> Ints:
        """Where each slot's held message is."""
        senders, receivers = graph.ends
        codes = receivers * graph.sensors + senders
        rows = np.searchsorted(self._codes, codes)
        if (is_new := np.append(self._codes, -1)[rows] != codes).any():
            places = np.searchsorted(self._codes, new := np.unique(codes[is_new]))
            self._codes = np.insert(self._codes, places, new)
            self._held = Held._make(np.insert(values, places, 0, axis=0) for values in self._held)
            rows = np.searchsorted(self._codes, codes)
        return rows


def _groups(graph: Graph) -> list[_Group]:
    """Kept for as long as the graph is, so a periodic schedule is worked out once."""
    if (groups := _GROUPS.get(graph)) is None:
        groups, ids = _GROUPS.setdefault(graph, []), graph.ends[0] + 1
        for nodes, slots in graph.by_in_degree:
            sensors, layers = np.divmod(nodes[:, None], graph.layers)
            where = (sensors, layers) if graph.layers > 1 else (nodes,)
            by_slot = ids[slots][..., None, None], graph.weights[slots][..., None, None]
            links = InLinks(*by_slot, _ARRIVED, _ON_TIME)
            groups.append(
                _Group(nodes, where, sensors[..., None] + 1, slots, graph.senders[slots], links)
            )
    return groups


def _weighted_sum(inbox: Inbox[Any]) -> Floats:
    return np.add.reduce(inbox._links.weights * inbox._packed)


def of_nodes(values: Floats, nodes: Ints) -> Floats:
    """`values[nodes]` for [node, trial, ...], with the batch last in memory if it was so."""
    if values.flags.c_contiguous:
        return values.take(nodes, axis=0)
    axes = values.ndim - 2
    return batch_first(batch_last(values, axes).take(nodes, axis=axes), axes)
