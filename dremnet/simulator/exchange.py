"""The messages of a round for all sensors and trials at once."""

from collections.abc import Callable, Iterator
from operator import itemgetter
from typing import Any, NamedTuple
from weakref import WeakKeyDictionary

import numpy as np

from dremnet.coordinator.planning.planner import RoundPlan
from dremnet.node.common.arrays import Floats, Ints, batch_first, batch_last
from dremnet.node.estimators import Inbox, Step
from dremnet.node.estimators.fields import Fields, Layout, map_fields
from dremnet.node.estimators.inbox import InLinks
from dremnet.topologies import Graph


class _Route(NamedTuple):
    """Receivers with equally many neighbours, in a round without faults."""

    receivers: Ints
    slots: Ints  # [neighbour, receiver], like the senders
    senders: Ints
    links: InLinks


_ROUTES: WeakKeyDictionary[Graph, list[_Route]] = WeakKeyDictionary()
_ARRIVED, _ON_TIME = np.ones(1, dtype=bool), np.zeros(1, dtype=np.int64)


class Exchange(Inbox[Any]):
    """Every sensor's inbox at once. Whatever reads single messages is done in `groups`."""

    def __init__(
        self, layout: Layout[Any], plan: RoundPlan, own: Floats, sent: Floats, recent: Floats | None
    ) -> None:
        """`own` and `sent` are [sensor, trial, float], and `recent` a ring of `sent`, by round."""
        self._layout, self._plan, self._own, self._recent = layout, plan, own, recent
        self._sent = sent
        self._make_own: Callable[[Floats, Floats], Floats] | None = None

    def mean(self) -> Any:
        return self._layout.unpack(
            self.reduce(lambda inbox: np.add.reduce(inbox._links.weights * inbox._packed))
        )

    def reduce(self, merge: Callable[..., Floats], *own_values: Floats) -> Floats:
        return in_order(
            [
                (group, merge(inbox, *(of_sensors(values, group) for values in own_values)))
                for group, inbox in self.groups()
            ]
        )

    def _apply(self, update: Callable[..., Fields], state: Fields, step: Step) -> Fields:
        groups, parts = [], []
        for group, inbox in self.groups():
            groups.append(group)
            theirs = map_fields(itemgetter(group), state)
            parts.append(update(theirs, step._of_group((group,)), inbox))
        return map_fields(lambda *each: in_order([*zip(groups, each, strict=True)]), *parts)

    def replace_own(self, sensor: Ints, make: Callable[[Floats, Floats], Floats]) -> Inbox[Any]:
        self._make_own = make
        return self

    def groups(self) -> Iterator[tuple[Ints, Inbox[Any]]]:
        """Receivers with equally many neighbours form a dense block, so work follows the links."""
        plan, messages, recent = self._plan, self._sent, self._recent
        faults = plan.link_faults
        weights = plan.weights()[..., None] if faults else None
        for receivers, slots, senders, links in _routes(plan.graph):
            if faults and weights is not None:
                arrived = ~faults.lost[slots, :, None]
                ages = faults.ages[slots, :, None] * arrived
                links = InLinks(links.senders, weights[slots], arrived, ages)
            if faults and recent is not None:
                composed = (plan.round - links.ages[..., 0]) % len(recent)
                packed = recent[composed, senders[..., None], np.arange(messages.shape[1])]
            else:
                packed = of_sensors(messages, senders)
            if faults:
                packed[faults.lost[slots]] = 0
            everyone = len(receivers) == len(messages)
            own = self._own if everyone else of_sensors(self._own, receivers)
            inbox = Inbox(self._layout, packed, links, own)
            if self._make_own:
                inbox = inbox.replace_own(receivers[:, None, None] + 1, self._make_own)
            yield receivers, inbox


def _routes(graph: Graph) -> list[_Route]:
    """Kept for as long as the graph is, so a periodic schedule is worked out once."""
    if (routes := _ROUTES.get(graph)) is None:
        routes = _ROUTES[graph] = []
        for receivers, slots in graph.by_in_degree:
            senders, weights = graph.senders[slots], graph.weights[slots, None, None]
            links = InLinks(senders[..., None, None] + 1, weights, _ARRIVED, _ON_TIME)
            routes.append(_Route(receivers, slots, senders, links))
    return routes


def of_sensors(values: Floats, sensors: Ints) -> Floats:
    """`values[sensors]` for [sensor, trial, ...], with the batch last in memory if it was so."""
    if values.flags.c_contiguous:
        return values.take(sensors, axis=0)
    axes = values.ndim - 2
    return batch_first(batch_last(values, axes).take(sensors, axis=axes), axes)


def in_order(parts: list[tuple[Ints, Floats]]) -> Floats:
    """One array by sensor, from the arrays of groups of sensors."""
    (_, first), *others = parts
    if not others:
        return first
    size = sum(len(receivers) for receivers, _ in parts)
    kind = np.result_type(*(values for _, values in parts))
    whole = np.empty_like(first, kind, shape=(size, *first.shape[1:]))
    for receivers, values in parts:
        whole[receivers] = values
    return whole
