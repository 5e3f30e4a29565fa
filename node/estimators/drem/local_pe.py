"""A baseline of the paper that shares δ and ȳ in place of estimates."""

from functools import partial
from typing import Any, NamedTuple

import numpy as np

from dremnet.node.common.arrays import Floats, per_sensor
from dremnet.node.estimators.algorithm import Algorithm
from dremnet.node.estimators.drem.extensions import make_extension
from dremnet.node.estimators.drem.mixing import excitation
from dremnet.node.estimators.inbox import Inbox
from dremnet.node.estimators.step import Step
from dremnet.node.model import Measurements
from dremnet.node.protocol.numbers import FULL_BITS
from dremnet.node.protocol.settings import Settings

_LOG_ZERO = -1e300  # log |δ| for δ = 0, as messages must be finite
_SHORT_LOG_ZERO = -(2.0**15)  # replaces `_LOG_ZERO` in a message of fewer than 64 bits


class LocalPeState(NamedTuple):
    theta: Floats
    rest: Floats  # rounds left before the next update


class MixedMessage(NamedTuple):
    """(δ, ȳ) in a form that cannot overflow."""

    target: Floats  # ȳ/δ
    log_size: Floats  # log |δ|


class MixedInputs(NamedTuple):
    target: Floats
    log_size: Floats
    mu: Floats


class LocalPe(Algorithm[LocalPeState, MixedMessage], kind="local-pe"):
    """θ ← θ + α Σ δ_j (ȳ_j - δ_j θ) / (μ + Σ δ_j²) over the neighbourhood, once in d rounds.

    Estimates are never shared, so a sensor converges only if it or an in-neighbour is excited.
    """

    def __init__(self, scenario: Settings) -> None:
        super().__init__(scenario)
        self._no_size = _LOG_ZERO if self.settings.bits == FULL_BITS else _SHORT_LOG_ZERO
        self._extension = make_extension(self.settings, self.dimension)

    def first_memory(self) -> Any:
        return self._extension.first_memory()

    def prepare(
        self, memory: Any, rounds: range, measured: Measurements
    ) -> tuple[Any, MixedInputs]:
        rows = measured.by_round(len(rounds))
        memory, mixed = self._extension.mix(memory, rows)
        log_size = np.where(
            rows.present.any(axis=-1), np.maximum(mixed.log_size, _LOG_ZERO), _LOG_ZERO
        )
        mu = per_sensor(self.settings.mu)[None, ..., None]
        return memory, MixedInputs(mixed.solution, log_size[..., None], mu)

    def start(self, theta: Floats) -> LocalPeState:
        return LocalPeState(theta, rest=np.zeros_like(theta[..., :1]))

    def send(self, state: LocalPeState, step: Step) -> tuple[LocalPeState, MixedMessage]:
        target, log_size, _ = step.inputs
        return state, MixedMessage(target, np.maximum(log_size, self._no_size))

    def update(self, state: LocalPeState, step: Step, inbox: Inbox[MixedMessage]) -> LocalPeState:
        if not step.measures:
            return state  # messages are not passed on, so further exchanges bring nothing new
        (theta, rest), merged = state, inbox.reduce(partial(_merge, no_size=self._no_size))
        target, log_size = merged[..., :-1], merged[..., -1:]
        # θ ← θ + α Σδ_j²/(μ + Σδ_j²) · (Σ δ_j ȳ_j / Σδ_j² - θ)
        adapted = theta + step.alpha * excitation(log_size, step.inputs.mu) * (target - theta)
        due = (rest == 0) & (log_size > _LOG_ZERO)
        rest = np.where(due, self.dimension - 1, np.maximum(rest - 1, 0))
        return LocalPeState(np.where(due, adapted, theta), rest)

    def estimate(self, state: LocalPeState) -> Floats:
        return state.theta


def _merge(inbox: Inbox[MixedMessage], no_size: float) -> Floats:
    """Return the δ_j²-weighted mean of ȳ_j/δ_j, with log √(Σ δ_j²) appended on the last axis."""
    targets, log_sizes = inbox.messages
    log_sizes = np.where((inbox.weights > 0) & (log_sizes > no_size), log_sizes, _LOG_ZERO)
    largest = log_sizes.max(axis=0)
    shares = np.exp(2 * (log_sizes - largest))
    total = shares.sum(axis=0)
    mean = np.add.reduce(shares * targets) / total
    return np.concatenate([mean, largest + np.log(total) / 2], axis=-1)
