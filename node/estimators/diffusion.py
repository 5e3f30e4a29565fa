"""Estimators that send their estimate, and the rules by which they combine what they hear."""

from functools import partial
from typing import Any, NamedTuple

import numpy as np

from dremnet.node.common.arrays import Floats, Mask, dot
from dremnet.node.estimators.algorithm import Algorithm
from dremnet.node.estimators.inbox import Inbox, keep_remainder
from dremnet.node.estimators.step import Step


class Estimate(NamedTuple):
    theta: Floats


class TriggeredState(NamedTuple):
    """The state of a sensor that speaks only when its message has moved far enough."""

    theta: Floats
    last_sent: Floats
    has_spoken: Mask


State = Estimate | TriggeredState


class Diffusion(Algorithm[State, Estimate]):
    def adapt(self, theta: Floats, step: Step) -> Floats:
        raise NotImplementedError

    def merge(self, inbox: Inbox[Any]) -> Floats:
        """Combine the neighbourhood's estimates into one, by the rule of `estimator.combine`."""
        if self.settings.combine == "trimmed":
            return inbox.reduce(partial(trimmed_mean, trim=self.settings.trim))
        # θ̄_i = Σ_j a_ij θ_j
        return inbox.reduce(median) if self.settings.combine == "median" else inbox.mean()[0]

    def start(self, theta: Floats) -> State:
        if not self.settings.trigger:
            return Estimate(theta)
        return TriggeredState(theta, np.zeros(theta.shape), np.zeros((*theta.shape[:-1], 1), bool))

    def send(self, state: State, step: Step) -> tuple[Any, ...]:
        adapts = self.settings.order == "atc" and step.measures
        message = self.adapt(state.theta, step) if adapts else state.theta
        if not (trigger := self.settings.trigger):
            return state, Estimate(message)
        assert isinstance(state, TriggeredState)
        moved = message - state.last_sent
        # ‖m(k) - m(last sent)‖ > threshold / k^power
        is_far = np.sqrt(dot(moved, moved)) > trigger.threshold * step.round**-trigger.power
        speaks = is_far[..., None] | ~state.has_spoken
        last_sent = np.where(speaks, message, state.last_sent)
        state = TriggeredState(state.theta, last_sent, state.has_spoken | speaks)
        return state, Estimate(message), speaks

    def update(self, state: State, step: Step, inbox: Inbox[Estimate]) -> State:
        theta = self.merge(inbox)
        adapts = self.settings.order == "cta" and step.measures
        theta = self.adapt(theta, step) if adapts else theta
        return state._replace(theta=theta) if self.settings.trigger else Estimate(theta)

    def estimate(self, state: State) -> Floats:
        return state.theta

    def keep_own(self, message: Floats, rounded: Floats, weights: Floats) -> Floats:
        is_mean = self.settings.combine == "mean"
        return keep_remainder(message, rounded, weights) if is_mean else message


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
    """The median of one's own value and those that arrived. Weights play no part."""
    (received,), count = inbox.messages, inbox.arrived.sum(axis=0, keepdims=True)
    values = np.sort(np.where(inbox.arrived, received, np.inf), axis=0)
    lower, upper = (np.take_along_axis(values, at, 0)[0] for at in ((count - 1) // 2, count // 2))
    return lower / 2 + upper / 2
