"""Event-triggered sending, for any estimator that sends its estimate."""

from collections import namedtuple
from typing import Any, cast

import numpy as np

from dremnet.node.common.arrays import Floats, Mask, dot
from dremnet.node.estimators.algorithm import Algorithm
from dremnet.node.estimators.checks import Checked
from dremnet.node.estimators.fields import Fields
from dremnet.node.estimators.inbox import Inbox
from dremnet.node.estimators.step import Step
from dremnet.node.protocol.estimator_settings import Trigger

_OWN_FIELDS = ("last_sent", "has_spoken")


class Triggered:
    """Wraps an algorithm so that a sensor speaks only when its message has moved far enough."""

    def __init__(
        self, inner: Algorithm[Any, Any] | Checked, trigger: Trigger, dimension: int, floats: int
    ) -> None:
        """`floats` is the length of a message, which has one field."""
        self._inner, self._trigger, self._floats = inner, trigger, floats
        self._inner_state: Any = type(inner.start(np.zeros(dimension)))
        fields = cast(Any, self._inner_state)._fields + _OWN_FIELDS
        self._state: Any = namedtuple("State", fields)  # type: ignore[misc]

    def start(self, theta: Floats) -> Fields:
        nothing = np.zeros((*theta.shape[:-1], self._floats))
        return self._state(*self._inner.start(theta), nothing, nothing[..., :1] > 0)

    def send(self, state: Fields, step: Step) -> tuple[Fields, Fields, Mask]:
        *fields, last_sent, has_spoken = state
        new, message, *_ = self._inner.send(self._inner_state(*fields), step)
        (threshold, power), moved = self._trigger, message[0] - last_sent
        # ‖m(k) - m(last sent)‖ > threshold / k^power
        is_far = np.sqrt(dot(moved, moved)) > threshold * step.round**-power
        speaks = is_far[..., None] | ~has_spoken
        last_sent = np.where(speaks, message[0], last_sent)
        return self._state(*new, last_sent, has_spoken | speaks), message, speaks

    def update(self, state: Fields, step: Step, inbox: Inbox[Any]) -> Fields:
        new = self._inner.update(self._inner_state(*state[:-2]), step, inbox)
        return self._state(*new, *state[-2:])

    def estimate(self, state: Fields) -> Floats:
        return self._inner.estimate(self._inner_state(*state[:-2]))
