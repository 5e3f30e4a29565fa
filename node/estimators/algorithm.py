"""The shape of every estimator, written once for a sensor process, the simulator and replay."""

from typing import Any, ClassVar, Generic, TypeVar

from dremnet.node.common.arrays import Floats, Mask
from dremnet.node.common.errors import InputError
from dremnet.node.common.plugins import is_built_in
from dremnet.node.estimators.fields import Fields
from dremnet.node.estimators.inbox import Inbox
from dremnet.node.estimators.results import Diagnostics as Diagnostics
from dremnet.node.estimators.results import SiteResults
from dremnet.node.estimators.settings import EstimatorSettings, PluginSettings
from dremnet.node.estimators.step import Block, Step
from dremnet.node.model import Measurements
from dremnet.node.protocol.settings import Settings

State = TypeVar("State", bound=Fields)
Message = TypeVar("Message", bound=Fields)
MAX_ROWS_PER_ROUND = 10_000
ESTIMATORS: dict[str, type["EstimatorKind"]] = {}


class EstimatorKind:
    """What a scenario can name as `estimator.kind`. A subclass registers by naming its own."""

    settings_type: ClassVar[type[EstimatorSettings]] = PluginSettings

    def __init_subclass__(cls, kind: str | None = None) -> None:
        super().__init_subclass__()
        if kind in ESTIMATORS and is_built_in(ESTIMATORS[kind]):
            raise ValueError(f"the estimator kind '{kind}' is built in. Choose another name.")
        if kind:
            ESTIMATORS[kind] = cls

    @classmethod
    def max_rows_per_round(cls) -> int:
        """How many rows of data it can take in one round, through `prepare`."""
        # Plug-ins have declared that with this attribute.
        return MAX_ROWS_PER_ROUND if getattr(cls, "takes_several_rows", False) else 1


class Algorithm(EstimatorKind, Generic[State, Message]):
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
        self.settings = self.settings_type.read(scenario.estimator.table)
        self.dimension, self.sensors = scenario.dimension, scenario.sensors
        self.options: dict[str, Any] = scenario.estimator.options
        if scenario.source.get("per_site") and scenario.estimator.kind != "pooled":
            raise InputError(
                "source.per_site needs the sites' sums kept apart, as only "
                'estimator.kind = "pooled" keeps them.'
            )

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

    def audit(self, state: State, own_rows: Floats) -> Diagnostics:
        """More diagnostics of `state`, given `own_rows`: the factor of the sensor's [φ' y]."""
        return {}

    def results(self, state: State, own_rows: Floats | None) -> SiteResults:
        """What a sensor reports at the end, from its `state` and the factor of its `own_rows`."""
        audit = {} if own_rows is None else self.audit(state, own_rows)
        return SiteResults(custom=self.diagnostics(state) | audit)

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
        """What a sensor takes for its own `message`, when the others got it `rounded`.

        `weights` are those of its inbox.
        """
        return message

    def misses_rows(self, is_back: bool) -> bool:
        """Whether the rows of a sensor's outage are left out, given whether it `is_back`."""
        return True

    def empty_backlog(self) -> Floats | None:
        """A summary of no rows, for `grow_backlog`; or None if it cannot take rows late."""
        return None

    def grow_backlog(self, backlog: Floats, block: Block, rounds: range) -> Floats:
        """`backlog` with a single sensor's rows of those `rounds` that are in `block`.

        After an outage the result comes back as `step.backlog`.
        """
        raise NotImplementedError

    def rounds_to_spread(self, longest_path: int) -> int | None:
        """How long a row may take to count everywhere, if the `longest_path` takes that many.

        None if it averages, so that rows only ever approach their full weight.
        """
        return None
