"""The one round step, which a sensor process takes alone and the simulator for all at once."""

from typing import Any

import numpy as np

from dremnet.node.common.arrays import Floats
from dremnet.node.common.errors import DivergenceError
from dremnet.node.common.plugins import is_built_in
from dremnet.node.common.random_streams import normal, stream_keys
from dremnet.node.estimators import Inbox, Step, make_algorithm
from dremnet.node.estimators.checks import Checked
from dremnet.node.estimators.fields import Fields, Layout, all_finite
from dremnet.node.estimators.inbox import InLinks
from dremnet.node.estimators.simple import EstimatorAlgorithm, Values
from dremnet.node.estimators.step import Block
from dremnet.node.protocol.settings import Settings
from dremnet.node.rounds.wire import Wire
from dremnet.node.sources import Measurements

_TRIED_ROUNDS = range(1, 4)
_TRIED_TRIALS = 3


class RoundStep:
    """A round is `send`, an exchange of what the `wire` makes of the messages, and `update`."""

    def __init__(self, settings: Settings) -> None:
        self.algorithm = algorithm = make_algorithm(settings)
        self._methods = algorithm if is_built_in(type(algorithm)) else Checked(algorithm)
        self.dimension = settings.dimension
        self.wire = Wire(settings, algorithm)
        with np.errstate(all="ignore"):
            self.layout = self._find_layout(settings)
            if isinstance(self._methods, Checked):
                self._try_out(self._methods, settings)

    @property
    def payload_bytes(self) -> int:
        """Of each message."""
        return self.wire.numbers.size(self.layout.floats)

    def start(self, theta: Floats) -> Fields:
        return self._methods.start(theta)

    def reset(self, state: Fields, k: int) -> Fields:
        """The state of a sensor that has lost all but its estimate."""
        return self.start(self.estimate(state, k))

    def send(self, state: Fields, step: Step, batch: tuple[int, ...] = ()) -> tuple[Fields, Floats]:
        state, message = self._methods.send(state, step)
        packed = self.layout.pack(message, batch)
        if not all_finite(packed):
            raise divergence(step.round)
        return state, packed

    def update(self, state: Fields, step: Step, inbox: Inbox[Any]) -> Fields:
        if not self.wire.is_faithful:
            inbox = self.wire.restore_own(inbox, step)
        state = self._methods.update(state, step, inbox)
        if not all(map(all_finite, state)):
            raise divergence(step.round)
        return state

    def estimate(self, state: Fields, k: int) -> Floats:
        """The estimate after round k."""
        theta = self._methods.estimate(state)
        if theta.shape[-1:] != (self.dimension,):
            raise ValueError(f"the estimate must have {self.dimension} floats for each sensor")
        if theta is not state[0] and not all_finite(theta):
            raise divergence(k)
        return theta

    def _find_layout(self, settings: Settings) -> Layout[Any]:
        """A message shows its fields only when it is made, so one is made from made-up data."""
        if isinstance(self.algorithm, EstimatorAlgorithm):
            return Layout(Values(np.zeros(self.algorithm.floats_per_message)))
        step = Step(self._made_up_block(settings, 1), 1, (0, 0), np.ones(1, dtype=np.int64))
        return Layout(self._methods.send(self.start(np.zeros(self.dimension)), step)[1])

    def _try_out(self, checked: Checked, settings: Settings) -> None:
        """A few rounds alone and in a batch, so that a mistake shows before any real round."""
        block = self._made_up_block(settings, _TRIED_TRIALS)
        theta = block.phi[0, :1]
        alone = self._try_rounds(block, (0, -1), theta[0, -1])
        checked.require_alike(alone, self._try_rounds(block, (slice(1),), theta)[0, -1])

    def _try_rounds(self, block: Block, where: tuple[Any, ...], theta: Floats) -> Floats:
        methods, batch = self._methods, theta.shape[:-1]
        both = np.ones((2, *batch, 1), dtype=np.int64)
        links, state = InLinks(both, both / 2, both > 0, 0 * both), methods.start(theta)
        for k in _TRIED_ROUNDS:
            step = Step(block, k, where, both[0])
            state, message = methods.send(state, step)
            own = self.layout.pack(message, batch)
            state = methods.update(
                state, step, Inbox(self.layout, np.stack([own, own]), links, own)
            )
        return methods.estimate(state)

    def _made_up_block(self, settings: Settings, trials: int) -> Block:
        # As many sensors as a setting with an entry for each has entries
        values = [settings.estimator["mu"], *settings.estimator["step"].values()]
        values.append(settings.source.get("noise_variance"))
        sensors = max(len(value) if isinstance(value, list) else 1 for value in values)
        shape = (len(_TRIED_ROUNDS), sensors, trials, self.dimension + 1)
        rows = normal(stream_keys(0, "made up"), np.arange(np.prod(shape))).reshape(shape)
        measured = Measurements(rows[..., :-1], rows[..., -1], np.ones((*shape[:2], 1), bool))
        algorithm = self.algorithm
        _, inputs = algorithm.prepare(algorithm.first_memory(), _TRIED_ROUNDS, measured)
        ids = np.arange(1, sensors + 1)
        return Block(_TRIED_ROUNDS, ids, measured, inputs, algorithm.settings)


def divergence(k: int) -> DivergenceError:
    return DivergenceError(
        f"The run diverged: the estimate overflowed in round {k}. "
        "Use a smaller estimator.step.gain, or cap the step with estimator.step.max."
    )
