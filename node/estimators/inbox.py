"""The messages that a sensor has in one round."""

from collections.abc import Callable
from typing import Any, Generic, NamedTuple

import numpy as np

from dremnet.node.common.arrays import Floats, Ints, Mask
from dremnet.node.estimators.fields import Fields, Layout, Named
from dremnet.node.estimators.step import Step

_LEAST_OWN_WEIGHT = 1e-3


class InLinks(NamedTuple):
    """Each broadcasts against [sender, ..., 1]."""

    senders: Ints
    weights: Floats
    arrived: Mask
    ages: Ints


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

    __slots__ = ("_layout", "_links", "_own", "_packed")

    def __init__(self, layout: Layout[Named], packed: Floats, links: InLinks, own: Floats) -> None:
        self._layout, self._packed, self._links, self._own = layout, packed, links, own

    def mean(self) -> Named:
        """The weighted mean of each field: Σ_j a_ij m_j.

        Example:
            def disagreement(inbox: dremnet.Inbox):
                return inbox.own.theta - inbox.mean().theta
        """
        return self._layout.unpack(np.add.reduce(self._links.weights * self._packed))

    def reduce(self, merge: Callable[..., Floats], *own_values: Floats) -> Floats:
        """What `merge` makes of the inbox, and of any `own_values` of its sensor.

        The simulator calls it for each group of sensors that have equally many neighbours.
        """
        return merge(self, *own_values)

    def _apply(self, update: Callable[..., Fields], state: Fields, step: Step) -> Fields:
        """`update`, for code that may read any part of the inbox: see `reduce`."""
        return update(state, step, self)

    def replace_own(self, sensor: Ints, make: Callable[[Floats, Floats], Floats]) -> "Inbox[Named]":
        """With what `make` makes of the own message and the weights, in the place of `sensor`."""
        links = self._links
        packed = np.where(links.senders == sensor, make(self._own, links.weights), self._packed)
        return Inbox(self._layout, packed, links, self._own)

    @property
    def messages(self) -> Named:
        return self._layout.unpack(self._packed)

    @property
    def own(self) -> Named:
        return self._layout.unpack(self._own)

    @property
    def arrived(self) -> Mask:
        return self._fill(self._links.arrived)

    @property
    def weights(self) -> Floats:
        return self._fill(self._links.weights)

    @property
    def ages(self) -> Ints:
        return self._fill(self._links.ages)

    @property
    def senders(self) -> Ints:
        return self._fill(self._links.senders)

    def _fill(self, values: Any) -> Any:
        shape = (*self._packed.shape[:-1], 1)
        return values if values.shape == shape else np.broadcast_to(values, shape)


def keep_remainder(message: Floats, rounded: Floats, weights: Floats) -> Floats:
    """An own message whose weighted mean keeps what rounding took off, and so the network's sum."""
    return rounded + (message - rounded) / np.maximum(weights, _LEAST_OWN_WEIGHT)
