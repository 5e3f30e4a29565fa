"""The messages that a sensor has in one round."""

from collections.abc import Callable, Iterator, Sequence
from typing import Any, Generic, NamedTuple

import numpy as np

from dremnet.node.common.arrays import Floats, Ints, Mask, broadcast, take_rows
from dremnet.node.estimators.fields import FieldLayout, Fields, Named, map_fields
from dremnet.node.estimators.step import Step

_LEAST_OWN_WEIGHT = 1e-3


class InLinks(NamedTuple):
    """The links into a sensor. Each field broadcasts against [sender, ..., 1]."""

    senders: Ints
    weights: Floats
    arrived: Mask
    ages: Ints


class Arrivals(NamedTuple):
    """The messages of one sensor, or of a group of sensors that have equally many neighbours."""

    messages: Floats  # [sender, ..., float]
    links: InLinks
    own: Floats  # as the receiver composed it, [..., float]


class Group(NamedTuple):
    """Receivers of equal in-degree in a simulation. A node is a sensor, or a sensor in a trial."""

    nodes: Ints
    where: tuple[Ints, ...]  # picks them from the axes [sensor, trial]
    ids: Ints  # [receiver, 1, 1]
    slots: Ints  # the indices of their links in the graph, [neighbour, receiver]
    senders: Ints  # the nodes that send on those links, [neighbour, receiver]
    links: InLinks  # in a round without faults


class Inbox(Generic[Named]):
    """A message from each in-neighbour and from the sensor itself, in order of id.

    Attributes:
        messages: The algorithm's message type, each field with a first axis for the sender.
        arrived: [sender, ..., 1]. Where it is False, the weight and the fields are 0.
        weights: [sender, ..., 1]. The sensor keeps the weight of a message that did not come.
            With push weights its sender does, so `mean` is the sum that push-sum needs.
        ages: The rounds since each message was sent, if it is late or held: [sender, ..., 1].
        senders: Their ids, [sender, ..., 1].
        own: The message that this sensor sent in this round.

    Example:
        def largest(inbox: dremnet.Inbox):
            return np.where(inbox.arrived, inbox.messages.theta, -np.inf).max(axis=0)
    """

    __slots__ = ("_batch", "_groups", "_layout", "_parts")

    def __init__(
        self,
        layout: FieldLayout[Named],
        parts: Sequence[Arrivals],
        groups: Sequence[Group] = (),
        batch: tuple[int, ...] = (),
    ) -> None:
        """A sensor's inbox has one part. A simulated `batch` has a part for each of `groups`."""
        self._layout, self._parts, self._groups, self._batch = layout, parts, groups, batch

    def mean(self) -> Named:
        """The weighted mean of each field: Σ_j a_ij m_j.

        Example:
            def disagreement(inbox: dremnet.Inbox):
                return inbox.own.theta - inbox.mean().theta
        """
        if not self._groups:  # one sensor, which has nothing to join
            messages, links, _ = self._parts[0]
            return self._layout.unpack(np.add.reduce(links.weights * messages))
        sums = [np.add.reduce(links.weights * messages) for messages, links, _ in self._parts]
        return self._layout.unpack(self._join(*sums))

    def reduce(self, merge: Callable[..., Floats], *own_values: Floats) -> Floats:
        """What `merge` makes of the inbox, and of any `own_values` of its sensor.

        The simulator calls it for each group of sensors that have equally many neighbours.
        """
        if not self._groups:
            return merge(self, *own_values)
        return self._join(*(merge(inbox, *values) for _, inbox, values in self._split(own_values)))

    @property
    def messages(self) -> Named:
        return self._layout.unpack(self._part.messages)

    @property
    def own(self) -> Named:
        return self._layout.unpack(self._join(*(part.own for part in self._parts)))

    @property
    def arrived(self) -> Mask:
        return _filled(self._part, self._part.links.arrived)

    @property
    def weights(self) -> Floats:
        return _filled(self._part, self._part.links.weights)

    @property
    def ages(self) -> Ints:
        return _filled(self._part, self._part.links.ages)

    @property
    def senders(self) -> Ints:
        return _filled(self._part, self._part.links.senders)

    @property
    def _part(self) -> Arrivals:
        assert not self._groups, "a built-in estimator reads single messages inside `reduce`"
        return self._parts[0]

    def _apply(self, update: Callable[..., Fields], state: Fields, step: Step) -> Fields:
        """Call `update` for each group, so that a user's code may read any part of the inbox."""
        if not self._groups:
            return update(state, step, self)
        parts = []
        for group, inbox, fields in self._split(state):
            for values in fields:
                values.flags.writeable = False  # as they are in a sensor process
            parts.append(update(type(state)(*fields), step._at(group.where), inbox))
        return map_fields(self._join, *parts)

    def _of_one(self, sensor: int, trial: int) -> "Inbox[Named]":
        """The inbox as that sensor's own process would have it. Both indices count from 0."""
        is_by_trial = self._nodes > self._batch[0]
        node, column = (sensor * self._batch[1] + trial, 0) if is_by_trial else (sensor, trial)
        for group, part in zip(self._groups, self._parts, strict=True):
            for row in np.flatnonzero(group.nodes == node):
                at = slice(None), row, column
                links = InLinks._make(_filled(part, values)[at] for values in part.links)
                return Inbox(self._layout, [Arrivals(part.messages[at], links, part.own[at[1:]])])
        raise IndexError(sensor)

    @property
    def _nodes(self) -> int:
        return sum(len(group.nodes) for group in self._groups)

    def _split(self, arrays: Fields) -> Iterator[tuple[Group, "Inbox[Named]", list[Floats]]]:
        """Yield each group, its inbox, and its part of the `arrays` [sensor, trial, ...]."""
        if arrays and (nodes := self._nodes) > self._batch[0]:
            arrays = tuple(values.reshape(nodes, 1, *values.shape[2:]) for values in arrays)
        for group, part in zip(self._groups, self._parts, strict=True):
            theirs = [take_rows(values, group.nodes) for values in arrays]
            yield group, Inbox(self._layout, [part]), theirs

    def _join(self, whole: Floats, *others: Floats) -> Floats:
        """One array [sensor, trial, ...], from an array for each group."""
        if others:
            parts, shape = (whole, *others), (self._nodes, *whole.shape[1:])
            whole = np.empty_like(whole, np.result_type(*parts), shape=shape)
            for group, values in zip(self._groups, parts, strict=True):
                whole[group.nodes] = values
        return whole.reshape(self._batch + whole.shape[2:]) if self._groups else whole


def _filled(part: Arrivals, values: Any) -> Any:
    """Broadcast `values` to the leading axes of the messages in `part`."""
    return broadcast(values, (*part.messages.shape[:-1], 1))


def keep_remainder(message: Floats, rounded: Floats, weights: Floats) -> Floats:
    """Return the copy of its message that a sensor averages when the others get `rounded`.

    The rounding error is divided by the weight, so that averaging keeps the network's sum.
    """
    return rounded + (message - rounded) / np.maximum(weights, _LEAST_OWN_WEIGHT)
