"""Rules that merge the estimates of a neighbourhood, each component on its own."""

from typing import Any

import numpy as np

from dremnet.node.common.arrays import Floats
from dremnet.node.estimators.inbox import Inbox


def trimmed_mean(inbox: Inbox[Any], trim: int) -> Floats:
    """The weighted mean without the `trim` largest values above one's own, and as many below.

    After Yan, Li and Ishii. Whatever up to `trim` neighbours send, the result lies within the
    range of the others' values.
    """
    (own,), (received,) = inbox.own, inbox.messages
    values = np.where(inbox.arrived, received, own)
    order = np.argsort(values, axis=0, kind="stable")
    values = np.take_along_axis(values, order, axis=0)
    weights = np.take_along_axis(np.broadcast_to(inbox.weights, values.shape), order, axis=0)
    weights[:trim] *= values[:trim] >= own
    weights[-trim:] *= values[-trim:] <= own
    total = np.add.reduce(weights)
    return own + np.add.reduce(weights * (values - own)) / np.where(total > 0, total, 1)


def median(inbox: Inbox[Any]) -> Floats:
    """Of one's own value and those that arrived. Weights play no part."""
    (received,), count = inbox.messages, inbox.arrived.sum(axis=0, keepdims=True)
    values = np.sort(np.where(inbox.arrived, received, np.inf), axis=0)
    lower, upper = (np.take_along_axis(values, at, 0)[0] for at in ((count - 1) // 2, count // 2))
    return lower / 2 + upper / 2
