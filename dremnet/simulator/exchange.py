"""Carries the messages of a round for all sensors and trials at once.

Receivers with equally many neighbours form a group, whose inboxes are one dense block, so the work
grows with the number of links. If each trial has its own graph, a group spans many trials.
"""

from typing import Any
from weakref import WeakKeyDictionary

import numpy as np
from numpy.typing import NDArray

from dremnet.coordinator.planning.planner import RoundPlan
from dremnet.node.channel.attacks import Forged
from dremnet.node.channel.medium import LastHeard
from dremnet.node.common.arrays import Floats, Ints, Mask, take_rows
from dremnet.node.common.errors import InputError
from dremnet.node.estimators.inbox import Arrivals, Group, Inbox, InLinks
from dremnet.node.rounds.round_step import RoundStep, Sent
from dremnet.topologies import Graph

_ARRIVED, _ON_TIME = np.ones(1, dtype=bool), np.zeros(1, dtype=np.int64)
_GROUPS: WeakKeyDictionary[Graph, list[Group]] = WeakKeyDictionary()


class Exchange:
    """Carries each round's messages as its plan says, and remembers what later rounds may need."""

    def __init__(self, rule: RoundStep, sensors: int, trials: Ints, longest_delay: int) -> None:
        self._layout, self._medium, self._trials = rule.layout, rule.medium, trials
        self._columns = np.arange(len(trials))
        # Ring buffers hold the recent rounds, for links with a scripted delay.
        ring = (longest_delay + 1, sensors, len(trials))
        self._recent = np.zeros((*ring, rule.layout.floats)) if longest_delay else None
        self._spoke = np.zeros((*ring, 1), bool)
        self._forged: list[Forged | None] = [None] * ring[0]
        self.held = _HeldMessages(sensors, len(trials), rule.layout.floats)

    def carry(self, plan: RoundPlan, sent: Sent) -> Inbox[Any]:
        k, graph, faults = plan.round, plan.graph, plan.link_faults
        now = k % len(self._forged)
        self._forged[now] = sent.forged
        if self._recent is not None:
            self._recent[now] = sent.transmitted
        if sent.speaks is not None:
            self._spoke[now], rows = sent.speaks, self.held.rows(graph)
        own, transmitted = graph.by_node(sent.message), graph.by_node(sent.transmitted)
        groups, weights, parts = _groups(graph), plan.weights() if faults else None, []
        looks_up = self._recent is not None or sent.speaks is not None or sent.forged
        for nodes, where, ids, slots, senders, links in groups:
            columns = where[1] if graph.layers > 1 else self._columns
            if faults and weights is not None:
                arrived = ~faults.lost[slots, :, None]
                ages = faults.ages[slots, :, None] * arrived if faults.has("ages") else _ON_TIME
                links = InLinks(links.senders, weights[slots, :, None], arrived, ages)
            if looks_up:  # `then` is each message's index in the ring buffers.
                sent_in = (k - links.ages[..., 0]) % len(self._spoke)
                then = sent_in, links.senders[..., 0] - 1, columns
            if self._recent is not None and links.ages is not _ON_TIME:
                messages = self._recent[then]
            else:
                messages = take_rows(transmitted, senders)
            if any(self._forged):
                self._put_forged(messages, then, then[1] * graph.sensors + ids[..., 0] - 1)
            is_silent = None if sent.speaks is None else ~self._spoke[then] & (links.senders != ids)
            if faults and faults.has("given"):
                _put_given(messages, is_silent, faults.given[slots])
            if faults:
                messages *= links.arrived
            noise = faults.noise[slots, :, None] if faults and faults.has("noise") else None
            silence = None
            if is_silent is not None:
                at = rows[slots, None], columns
                silence = is_silent, self.held.take(at)
            theirs = own if len(nodes) == graph.size else take_rows(own, nodes)
            came, trials = Arrivals(messages, links, theirs), self._trials[columns, None]
            arrivals, held = self._medium.receive(k, came, ids, trials, noise, silence)
            if held:
                self.held.put(at, held)
            parts.append(arrivals)
        return Inbox(self._layout, parts, groups, sent.message.shape[:2])

    def _put_forged(self, messages: Floats, then: tuple[Ints, Ints, Ints], links: Ints) -> None:
        """Overwrite the `messages` that were forged. `then` indexes them in the ring buffers."""
        rounds, _, columns = then
        for place in np.unique(rounds).tolist():
            if (forged := self._forged[place]) and forged.links is not None:
                rows = np.searchsorted(forged.links[:-1], links)
                is_forged = (forged.links[rows] == links) & (rounds == place)
                np.copyto(messages, forged.messages[rows, columns], where=is_forged[..., None])


class _HeldMessages:
    """The last message on each link seen so far, which stands in for a sender that is silent."""

    def __init__(self, sensors: int, trials: int, floats: int) -> None:
        self._sensors = sensors
        # The links are sorted codes, receiver * sensors + sender. Each has a row of `_held`.
        self._links, self._rows = np.zeros((2, 0), np.int64)
        self._held = LastHeard(np.zeros((0, trials, floats)), np.zeros((0, trials, 1), np.int64))

    def rows(self, graph: Graph) -> Ints:
        """The row of `_held` for each of the graph's slots. A new link is given a new row."""
        senders, receivers = graph.ends
        links, known = receivers * self._sensors + senders, len(self._links)
        places = np.searchsorted(self._links, links)
        is_new = self._links.take(places, mode="clip") != links if known else links >= 0
        if is_new.any():
            places = np.searchsorted(self._links, new := np.unique(links[is_new]))
            self._links = np.insert(self._links, places, new)
            self._rows = np.insert(self._rows, places, known + np.arange(len(new)))
            # The store at least doubles, so that it seldom has to grow.
            if len(self._links) > len(self._held.rounds):
                more = (0, len(self._links)), (0, 0), (0, 0)
                self._held = LastHeard._make(np.pad(values, more) for values in self._held)
            places = np.searchsorted(self._links, links)
        return self._rows[places]

    def take(self, at: tuple[Ints, Ints]) -> LastHeard:
        return LastHeard(self._held.messages[at], self._held.rounds[at])

    def put(self, at: tuple[Ints, Ints], held: LastHeard) -> None:
        self._held.messages[at], self._held.rounds[at] = held

    def forget(self, receivers: Mask) -> None:
        """Drop the messages held by the `receivers`, which is a mask [sensor, trial]."""
        links, trials = np.nonzero(receivers[self._links // self._sensors])
        self._held.rounds[self._rows[links], trials] = 0


def _put_given(messages: Floats, is_silent: Mask | None, given: NDArray[np.object_]) -> None:
    """Overwrite messages with the `given` ones. All three are [neighbour, receiver, trial, ...]."""
    for at in map(tuple, np.argwhere(given)):
        if values := given[at].values:
            if len(values) != messages.shape[-1]:
                raise InputError(f"A given message must have {messages.shape[-1]} numbers.")
            messages[at] = values
        if is_silent is not None and values is not None:
            is_silent[at] = not values


def _groups(graph: Graph) -> list[Group]:
    """A graph's receivers by in-degree, with their links. It is cached while the graph lives."""
    if graph not in _GROUPS:
        groups, ids = [], graph.ends[0] + 1
        for nodes, slots in graph.by_in_degree:
            sensors, layers = np.divmod(nodes[:, None], graph.layers)
            where = (sensors, layers) if graph.layers > 1 else (nodes,)
            by_slot = ids[slots][..., None, None], graph.weights[slots][..., None, None]
            links, senders = InLinks(*by_slot, _ARRIVED, _ON_TIME), graph.senders[slots]
            groups.append(Group(nodes, where, sensors[..., None] + 1, slots, senders, links))
        _GROUPS[graph] = groups
    return _GROUPS[graph]
