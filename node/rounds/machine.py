"""One sensor's round logic, with no sockets and no clock.

A tick says exactly whose messages to use in each round, and the sensor waits for those and no
others, for as long as it takes. Giving up on a sensor or a link is the coordinator's decision: it
sends a new tick for the same rounds, and the sensor does them again from a state that it kept.
So what is recorded never depends on a race between a message and a timer.
"""

from collections import deque
from collections.abc import Callable

import numpy as np

from dremnet.node.common.arrays import Floats
from dremnet.node.common.errors import DivergenceError
from dremnet.node.estimators import Estimator
from dremnet.node.protocol.codec import WIRE_FLOAT, are_floats
from dremnet.node.protocol.messages import Report, Share, Status, Tick, Welcome
from dremnet.node.protocol.schema import MalformedError
from dremnet.node.rounds.inputs import Inputs
from dremnet.node.rounds.mailbox import Mailbox
from dremnet.node.rounds.orders import SensorPlan, orders_reader


class Rounds:
    """After `begin`, fill the `mailbox` while it waits for anyone, and then `finish_round`."""

    def __init__(self, sensor: int, estimator: Estimator, feed: Inputs) -> None:
        self._sensor, self._estimator, self._feed = sensor, estimator, feed
        self._silence = bytes(8 * estimator.floats_per_message)
        # The state after each round that may yet be a starting point, oldest first.
        self._states: deque[tuple[int, Floats]] = deque()
        self._sent: dict[int, bytes] = {}  # for links with a scripted delay
        self._state: Floats = np.zeros(0)
        self._reset_at = -1
        self.to_do: list[SensorPlan] = []  # the present round last

    def restore(self, welcome: Welcome, post: Callable[[list[int], Share], None]) -> bool:
        """Go back to the last recorded round. True if nothing but its estimate is known."""
        estimator, settings, last = self._estimator, welcome.settings, welcome.last_round
        if not are_floats(welcome.estimate, estimator.dimension):
            raise MalformedError("not an estimate")
        self._post, self._longest_delay = post, settings["longest_delay"]
        self.read_orders = orders_reader(self._sensor, settings["lookahead"])
        self.mailbox = Mailbox(
            estimator.floats_per_message, welcome.sensors, settings["lookahead"], welcome.grant
        )
        self.to_do = []
        state = dict(self._states).get(last)
        if state is not None and _pack(estimator.estimate(state)) == welcome.estimate:
            self._states = deque(kept for kept in self._states if kept[0] <= last)
        else:
            state = estimator.start(np.frombuffer(welcome.estimate, WIRE_FLOAT))
            self._states, self._reset_at = deque([(last, state)]), last
        if not self._feed.source.live:
            # Catch up now, while no round is waiting for this sensor.
            self._feed.release(welcome.next_round)
            self._feed.terms(welcome.next_round)
        return self._reset_at == last

    def begin(self, tick: Tick, parts: list[SensorPlan], forget: bool) -> None:
        grant, first_round, durable_round, _ = tick
        if self._states[0][0] >= (first_round or 1):
            raise MalformedError("a tick for rounds that cannot be done")
        self._rewind(first_round or 1, durable_round)
        if forget:
            self._state = self._estimator.start(self._estimator.estimate(self._state))
        self.to_do = parts.copy()
        self._estimates: list[bytes] = []
        self.mailbox.grant, self.mailbox.round = grant, first_round
        self._start_round()

    def finish_round(self) -> Report | None:
        """Combine and adapt. Then start the tick's next round, or report if there is none."""
        estimator, mailbox, weights = self._estimator, self.mailbox, self.to_do.pop().weights
        if k := mailbox.round:
            shape = len(weights), estimator.floats_per_message
            messages = np.ndarray(shape, WIRE_FLOAT, b"".join(mailbox.inbox.values()))
            combined = estimator.combine(weights, messages)
            self._state = state = estimator.update(self._state, combined, self._terms)
            self._states.append((k, state))
            self._estimates.append(_checked(estimator.estimate(state), estimator.dimension, k))
        mailbox.round = k + 1
        if self.to_do:
            self._start_round()
            return None
        late, malformed = mailbox.late, mailbox.malformed
        mailbox.late = mailbox.malformed = 0
        estimates = b"".join(self._estimates)
        return Report(mailbox.grant, self._feed.source.ended, late, malformed, estimates)

    def status(self, serial: int) -> Status:
        mailbox = self.mailbox
        return Status(serial, mailbox.grant, mailbox.round, tuple(mailbox.waiting_for))

    def facts(self, last_round: int) -> dict[str, list[float]]:
        state = dict(self._states).get(last_round)
        if state is None:
            return {}
        estimate = self._estimator.estimate(state)
        return self._feed.source.facts(estimate) | self._estimator.facts(state)

    def _rewind(self, first_round: int, durable_round: int) -> None:
        """Drop what cancelled rounds left behind, and what no later tick can need."""
        states, sent = self._states, self._sent
        while states[-1][0] >= first_round:
            states.pop()
        self._state = states[-1][1]
        while len(states) > 1 and states[1][0] <= durable_round:
            states.popleft()
        while sent and (oldest := next(iter(sent))) <= durable_round - self._longest_delay:
            del sent[oldest]
        self._feed.release(durable_round + 1)

    def _start_round(self) -> None:
        senders, _, awaited, receivers_by_age = self.to_do[-1]
        estimator, mailbox, message = self._estimator, self.mailbox, b""
        if k := mailbox.round:
            self._terms = terms = self._feed.terms(k)[0, 0]
            message = _checked(estimator.send(self._state, terms), estimator.floats_per_message, k)
            if self._longest_delay:
                self._sent[k] = message
        inbox = dict.fromkeys(senders, self._silence)
        inbox[self._sensor] = message
        mailbox.expect(awaited, inbox)
        for age, receivers in receivers_by_age:
            values = self._sent.get(k - age) if age else message
            if values is not None:
                self._post(receivers, Share(mailbox.grant, k, self._sensor, values))


def divergence(k: int) -> DivergenceError:
    return DivergenceError(
        f"The estimate overflowed in round {k}. "
        "Use a smaller estimator.step.gain, or cap the step with estimator.step.max."
    )


def _checked(values: Floats, count: int, k: int) -> bytes:
    packed = values.tobytes() if values.dtype is WIRE_FLOAT else _pack(values)
    if are_floats(packed, count):
        return packed
    if values.size != count:
        raise ValueError(f"the estimator gave {values.size} floats where {count} are due")
    raise divergence(k)


def _pack(values: Floats) -> bytes:
    return values.astype(WIRE_FLOAT).tobytes()
