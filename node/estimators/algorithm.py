"""The interface of every estimator, which a sensor process, the simulator and replay all call."""

from copy import deepcopy
from typing import Any, Generic, TypeVar

from dremnet.node.common.arrays import Floats, Mask
from dremnet.node.common.plugins import register_kind
from dremnet.node.estimators.fields import Fields
from dremnet.node.estimators.inbox import Inbox
from dremnet.node.estimators.results import Diagnostics
from dremnet.node.estimators.step import Step
from dremnet.node.model import Measurements
from dremnet.node.protocol.settings import Settings

State = TypeVar("State", bound=Fields)
Message = TypeVar("Message", bound=Fields)
ESTIMATORS: dict[str, type["EstimatorKind"]] = {}


class EstimatorKind:
    """What a scenario can name as `estimator.kind`. A subclass registers by passing `kind=`."""

    def __init_subclass__(cls, kind: str | None = None) -> None:
        super().__init_subclass__()
        register_kind(ESTIMATORS, "estimator", kind, cls)


class InnerHooks:
    """Hooks for built-in estimators, which are not public API. The defaults do nothing."""

    def first_memory(self) -> Any:
        """What `prepare` remembers before any measurement: a named tuple of arrays, or None."""
        return None

    def prepare(self, memory: Any, rounds: range, measured: Measurements) -> tuple[Any, Any]:
        """Work that depends on what was `measured` alone, done for many `rounds` at once.

        Returns the new `memory`, and a named tuple of arrays [round, sensor, trial, ...] of which
        each round's part becomes `step.inputs`.
        """
        return memory, None

    def keep_own(self, message: Floats, rounded: Floats, weights: Floats) -> Floats:
        """The copy of its `message` that a sensor puts in its own inbox, if others get `rounded`.

        `weights` are those of its inbox.
        """
        return message


class Algorithm(EstimatorKind, InnerHooks, Generic[State, Message]):
    """A distributed estimator with its own state and messages.

    A subclass names its `kind` and gives `start`, `send`, `update` and `estimate`. The state and
    the message are named tuples of arrays. A sensor process passes the arrays of one sensor, and
    the simulator adds leading axes for sensors and trials, so work along the last axes. A round
    may be done again after a fault, so return a new state and keep none on `self`.

    Attributes:
        dimension: d, the length of θ.
        sensors: The number of sensors in the network.
        options: The scenario's `estimator.options`.

    Example:
        class Theta(NamedTuple):
            theta: np.ndarray

        class Diffusion(dremnet.Algorithm, kind="diffusion"):
            def start(self, theta):
                return Theta(theta)

            def send(self, state, step):
                return state, state

            def update(self, state, step, inbox):
                theta = inbox.mean().theta
                error = step.y - np.sum(step.phi * theta, axis=-1, keepdims=True)
                return Theta(theta + step.alpha * step.phi * error)

            def estimate(self, state):
                return state.theta
    """

    def __init__(self, scenario: Settings) -> None:
        self.settings = scenario.estimator
        self.dimension, self.sensors = scenario.dimension, scenario.sensors
        self.options: dict[str, Any] = deepcopy(scenario.estimator.options)

    def start(self, theta: Floats) -> State:
        """The state of a sensor that knows nothing but an estimate.

        Args:
            theta: That estimate, [..., d].
        """
        raise NotImplementedError("an algorithm defines start(self, theta)")

    def send(self, state: State, step: Step) -> tuple[State, Message] | tuple[State, Message, Mask]:
        """The first half of a round: the state so far, and the message for the out-neighbours.

        A third value may say whether the sensor `speaks`, as [..., 1]. Where it does not, its
        neighbours use the last message that they got from it.

        Args:
            state: What `start`, or the last round's `update`, returned.
            step: The round's number, measurement and step size.
        """
        raise NotImplementedError("an algorithm defines send(self, state, step)")

    def update(self, state: State, step: Step, inbox: Inbox[Message]) -> State:
        """The second half: the state after the round, given the neighbours' messages.

        Args:
            state: What `send` returned.
            step: The same as for `send`.
            inbox: The messages of the in-neighbours, and the sensor's own.
        """
        raise NotImplementedError("an algorithm defines update(self, state, step, inbox)")

    def estimate(self, state: State) -> Floats:
        """The estimate of θ, [..., d].

        Args:
            state: What `start` or `update` returned.
        """
        raise NotImplementedError("an algorithm defines estimate(self, state)")

    def metrics(self, state: State, step: Step, truth: Floats) -> dict[str, Floats]:
        """Named numbers of a sensor after a round, each [..., 1], for `Run.metrics`.

        Args:
            state, step: What `update` returned, and the step that it was given.
            truth: The sensor's true θ, [..., d]. It is NaN if the scenario has none.

        Example:
            class Measured(dremnet.Algorithm):
                def metrics(self, state, step, truth):
                    return {"first error": np.abs(state.theta - truth)[..., :1]}
        """
        return {}

    def diagnostics(self, state: State) -> Diagnostics:
        """Numbers that one sensor reports when the run is over, for `sites` in summary.json.

        Args:
            state: That sensor's last state.

        Example:
            class Reporting(dremnet.Algorithm):
                def diagnostics(self, state):
                    return {"length": [float(np.linalg.norm(state.theta))]}
        """
        return {}
