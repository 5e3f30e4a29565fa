"""The messages of a round for all sensors and trials at once."""

from collections.abc import Callable, Iterator
from typing import Any

import numpy as np

from dremnet.coordinator.planning.planner import RoundPlan
from dremnet.node.common.arrays import Floats, Ints
from dremnet.node.estimators import Inbox
from dremnet.node.estimators.fields import Layout
from dremnet.node.estimators.inbox import InLinks


class Exchange(Inbox[Any]):
    """Every sensor's inbox, for an algorithm that only reduces it. Others get it in `groups`."""

    def __init__(
        self, layout: Layout[Any], plan: RoundPlan, own: Floats, sent: Floats, recent: Floats | None
    ) -> None:
        """`own` and `sent` are [sensor, trial, float], and `recent` a ring of `sent`, by round."""
        self._layout, self._plan, self._own, self._recent = layout, plan, own, recent
        self._sent = sent

    def mean(self) -> Any:
        return self._layout.unpack(
            self.reduce(lambda inbox: np.add.reduce(inbox._links.weights * inbox._packed))
        )

    def reduce(self, merge: Callable[[Inbox[Any]], Floats]) -> Floats:
        return in_order([(receivers, merge(inbox)) for receivers, inbox in self.groups()])

    def groups(self) -> Iterator[tuple[Ints, Inbox[Any]]]:
        """Receivers with equally many neighbours form a dense block, so work follows the links."""
        plan, messages, recent = self._plan, self._sent, self._recent
        graph, faults, weights = plan.graph, plan.link_faults, plan.weights()[..., None]
        for receivers, slots in graph.by_in_degree:
            senders = graph.senders[slots]
            arrived, ages = np.ones(1, dtype=bool), np.zeros(1, dtype=np.int64)
            if faults:
                arrived = ~faults.lost[slots, :, None]
                ages = faults.ages[slots, :, None] * arrived
            if faults and recent is not None:
                composed = (plan.round - ages[..., 0]) % len(recent)
                packed = recent[composed, senders[..., None], np.arange(messages.shape[1])]
            else:
                packed = messages[senders]
            if faults:
                packed[faults.lost[slots]] = 0
            links = InLinks(senders[..., None, None] + 1, weights[slots], arrived, ages)
            own = self._own if len(receivers) == len(messages) else self._own[receivers]
            yield receivers, Inbox(self._layout, packed, links, own)


def in_order(parts: list[tuple[Ints, Floats]]) -> Floats:
    """One array by sensor, from the arrays of groups of sensors."""
    (_, first), *others = parts
    if not others:
        return first
    size = sum(len(receivers) for receivers, _ in parts)
    whole = np.empty((size, *first.shape[1:]), np.result_type(*(values for _, values in parts)))
    for receivers, values in parts:
        whole[receivers] = values
    return whole
