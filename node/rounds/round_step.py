"""The step of a round, which a sensor process takes for itself and the simulator for everyone."""

from collections.abc import Callable
from typing import Any, NamedTuple

import numpy as np

from dremnet.node.channel.attacks import Forged, OutLinks
from dremnet.node.channel.medium import Medium
from dremnet.node.common.arrays import Floats, Mask
from dremnet.node.common.errors import DivergenceError
from dremnet.node.common.plugins import is_built_in
from dremnet.node.common.random_streams import Streams, normal, stream_keys
from dremnet.node.estimators import Inbox, Step, make_algorithm
from dremnet.node.estimators.checks import Checked
from dremnet.node.estimators.diffusion import Diffusion, Estimate
from dremnet.node.estimators.fields import FieldLayout, Fields, all_finite, map_fields
from dremnet.node.estimators.step import RoundBlock
from dremnet.node.model import Measurements, count_rows
from dremnet.node.model.truth import Truth
from dremnet.node.protocol.settings import Settings
from dremnet.node.rounds.report_layout import ReportLayout

_TRIED_ROUNDS = range(1, 4)
_TRIED_TRIALS = 3
OnOverflow = Callable[[Mask, DivergenceError], None]


class Sent(NamedTuple):
    state: Fields
    message: Floats  # as the sensor knows it, in one row
    transmitted: Floats  # the message as the receivers get it
    forged: Forged | None  # what an attacker sends to some receivers instead
    speaks: Mask | None  # [..., 1], or None if sensors cannot be silent


class RoundStep:
    """A round is `send`, the messages' way through the `medium`, and `update`."""

    def __init__(self, settings: Settings, on_overflow: OnOverflow | None = None) -> None:
        """`on_overflow` is told which numbers overflowed. Unless it raises, they are set to 0."""
        self.algorithm = algorithm = make_algorithm(settings)
        self._methods: Any = algorithm if is_built_in(type(algorithm)) else Checked(algorithm)
        self.dimension, self._on_overflow = settings.dimension, on_overflow or _give_up
        self.may_be_silent = settings.estimator.trigger is not None
        metric_names = None
        with np.errstate(all="ignore"):
            self.layout = self._find_layout(settings)
            if isinstance(self._methods, Checked):
                self._methods.try_out(self.layout, self._made_up_steps(settings))
                self.may_be_silent = self._methods.may_be_silent
                metric_names = self._methods.metric_names
        self.report_layout = ReportLayout(self.dimension, self.may_be_silent, metric_names or ())
        # A sensor that may be silent carries no rounding error over, as it may send nothing.
        keep_own = None if self.may_be_silent else algorithm.keep_own
        self.medium = Medium(settings, self.layout, keep_own)

    @property
    def payload_bytes(self) -> int:
        return self.medium.numbers.size(self.layout.floats)

    def start(self, theta: Floats) -> Fields:
        return self._methods.start(theta)

    def reset(self, state: Fields, k: int) -> Fields:
        """The state of a sensor that has lost all but its estimate."""
        return self.start(self.estimate(state, k))

    def send(self, state: Fields, step: Step, links: OutLinks, batch: tuple[int, ...] = ()) -> Sent:
        state, message, *speaks = self._methods.send(state, step)
        packed = self._finite(self.layout.pack(message, batch), step.round)
        if self.may_be_silent and not speaks:
            speaks = [np.ones((*batch, 1), bool)]
        transmitted, forged = packed, None
        if not self.medium.is_faithful:
            if problem := self.medium.out_of_range(packed, step.round):
                packed = self._without(packed, *problem)
            transmitted, forged = self.medium.transmit(packed, step, links)
        return Sent(state, packed, transmitted, forged, speaks[0] if speaks else None)

    def update(self, state: Fields, step: Step, inbox: Inbox[Any]) -> Fields:
        state = self._methods.update(state, step, inbox)
        if all(map(all_finite, state)):
            return state
        return map_fields(lambda values: self._finite(values, step.round), state)

    def estimate(self, state: Fields, k: int) -> Floats:
        """The estimate after round k."""
        theta = self._methods.estimate(state)
        return theta if theta is state[0] else self._finite(theta, k)

    def metrics(self, state: Fields, step: Step, truth: Truth) -> Floats:
        """A plug-in's metrics after the round, as [..., metric]. Call it only if there are any."""
        theta, batch = truth.at(np.array([step.time]))[0], step.sensor.shape[:-1]
        theta = np.broadcast_to(theta if batch else theta[0, 0], (*batch, self.dimension))
        with np.errstate(all="ignore"):
            return self._methods.metrics(state, step, theta)

    def try_medium(self, settings: Settings, links: OutLinks) -> None:
        """Transmit made-up messages from all sensors, so that an attack's mistake shows early."""
        for step in self._made_up_steps(settings, settings.sensors):
            self.medium.transmit(step.normal("made up", self.layout.floats), step, links)

    def _finite(self, values: Floats, k: int) -> Floats:
        if all_finite(values):
            return values
        return self._without(values, ~np.isfinite(values), divergence(k))

    def _without(self, values: Floats, overflowed: Mask, error: DivergenceError) -> Floats:
        self._on_overflow(overflowed, error)
        return np.where(overflowed, 0, values)

    def _find_layout(self, settings: Settings) -> FieldLayout[Any]:
        """Find the layout of a message by having the algorithm send one for made-up data."""
        if isinstance(self.algorithm, Diffusion):
            return FieldLayout(Estimate(np.zeros(self.dimension)))
        step = self._made_up_steps(settings)[0]._at((0, 0))
        return FieldLayout(self._methods.send(self.start(np.zeros(self.dimension)), step)[1])

    def _made_up_steps(self, settings: Settings, sensors: int = 1) -> list[Step]:
        """The first rounds of a few trials, with random measurements."""
        # If a setting has an entry for each sensor, the block needs that many sensors.
        estimator, source = settings.estimator, settings.source
        values = [estimator.mu, *estimator.step]
        values += [source.noise_variance, source.regressor_noise_variance]
        sensors = max(len(value) if isinstance(value, list) else sensors for value in values)
        ids = np.arange(1, sensors + 1)
        count = len(_TRIED_ROUNDS) * count_rows(settings, ids)
        shape = count, sensors, _TRIED_TRIALS, self.dimension + 1
        rows = normal(stream_keys(0, "made up"), np.arange(np.prod(shape))).reshape(shape)
        measured = Measurements(rows[..., :-1], rows[..., -1], np.ones((*shape[:2], 1), bool))
        algorithm = self.algorithm
        _, inputs = algorithm.prepare(algorithm.first_memory(), _TRIED_ROUNDS, measured)
        block = RoundBlock(_TRIED_ROUNDS, ids, measured, inputs, estimator, settings.exchanges)
        streams = Streams(0, ids, np.arange(_TRIED_TRIALS))
        return [Step(block, k, (), np.ones(1, dtype=np.int64), streams) for k in _TRIED_ROUNDS]


def _give_up(_: Mask, error: DivergenceError) -> None:
    raise error


def divergence(k: int) -> DivergenceError:
    return DivergenceError(
        f"The run diverged: the estimate overflowed in round {k}. "
        "Use a smaller estimator.step.gain, or cap the step with estimator.step.max."
    )
