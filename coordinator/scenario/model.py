"""A scenario: everything that decides what a run computes."""

from collections.abc import Callable, Sequence
from copy import deepcopy
from dataclasses import replace
from functools import cached_property
from typing import Annotated, Any, Literal, Self, get_args

import numpy as np
from pydantic import Field, SerializeAsAny, model_validator

from dremnet.coordinator.scenario.data_source import Files
from dremnet.coordinator.scenario.drift import AnyDrift, Jumps, Linear, each_theta
from dremnet.coordinator.scenario.estimator import EstimatorSection
from dremnet.coordinator.scenario.faults import AnyFault, Dropout, FaultSection, LinkNoise
from dremnet.coordinator.scenario.measured_links import DeliveryRates, MeasuredLoss
from dremnet.coordinator.scenario.section import (
    MAX_ROUNDS,
    Round,
    Seconds,
    Section,
    SensorId,
    Theta,
    by_kind,
    is_nested,
)
from dremnet.coordinator.scenario.source import (
    Arx,
    CustomSource,
    FieldSource,
    Fir,
    Gaussian,
    MatrixSource,
    MotionSection,
    Periodic,
    SourceSection,
)
from dremnet.coordinator.scenario.topology import AnyTopology, Edges, Radius
from dremnet.node.channel.channels import Locate
from dremnet.node.common.arrays import Floats, Ints, Mask
from dremnet.node.common.errors import InputError
from dremnet.node.common.plugins import find_kind, is_built_in, require_kind, wrap_errors
from dremnet.node.common.random_streams import normal, stream_keys, trial_keys, uniform
from dremnet.node.model import SOURCES, Setup
from dremnet.node.model.checks import require_repeatable
from dremnet.node.model.motion import Motion
from dremnet.node.protocol.model_settings import Dynamics, MotionSettings
from dremnet.node.protocol.settings import Settings, time_step
from dremnet.node.protocol.typed import from_table
from dremnet.node.rounds.round_step import RoundStep
from dremnet.topologies import TOPOLOGIES, Surroundings, Topology
from dremnet.topologies.kinds import Drawn

MAX_LOOKAHEAD = 1000
MAX_EXCHANGES = 10_000
_MOST_TRIED_ROUNDS = 1000
Draw = Literal["topology", "motion", "initial"]  # what trials can share, or draw each on their own
DRAWS: tuple[Draw, ...] = get_args(Draw)
_SHORTEST_CLOCK_PERIOD = 1e-4


SOURCE_SECTIONS: dict[str, type[Section]] = {
    "periodic": Periodic,
    "matrix": MatrixSource,
    "gaussian": Gaussian,
    "field": FieldSource,
    "arx": Arx,
    "fir": Fir,
    "files": Files,
}


def _custom(kind: str) -> type[Section]:
    require_kind(SOURCES | SOURCE_SECTIONS, "source", kind)
    return CustomSource


AnySource = Annotated[SerializeAsAny[SourceSection], by_kind(SOURCE_SECTIONS, _custom)]


class NetworkSection(Section):
    """How sensors wait for each other. If none is absent, only the cutoff changes an estimate."""

    sync: Literal["barrier", "clock"] = "barrier"
    deadline: Annotated[Seconds, Field(ge=0.01)] = 4.0
    lookahead: Annotated[int, Field(ge=1, le=MAX_LOOKAHEAD)] = 1
    join_timeout: Seconds = 120.0
    link_timeout: Seconds = 30.0
    rejoin_timeout: Seconds = 20.0
    away_timeout: Seconds = 7200.0  # how long a clocked run's record waits for a silent sensor
    quorum: SensorId | None = None  # how many sensors start the run; by default, all
    cutoff: Seconds | None = None  # a message that would take longer is lost


class Scenario(Section):
    """A checked scenario. Make one with `load_scenario`.

    Attributes:
        sensors, rounds, theta: These and the other keys of a scenario's file.
        dimension: d, the length of θ.
        parameter_names: A name for each entry of θ.
        resolved: The whole as plain data, with every default filled in.

    Example:
        scenario = dremnet.load_scenario("example1", rounds=50)
        print(scenario.sensors, scenario.resolved["estimator"])
    """

    name: str = "scenario"
    sensors: SensorId
    rounds: Round | None = None
    exchanges: Annotated[int, Field(ge=1, le=MAX_EXCHANGES)] = 1  # rounds in each time step
    seed: Annotated[int, Field(ge=0, lt=1 << 63)] = 0
    theta: Theta | None = None
    drift: AnyDrift | None = None
    independent: list[Draw] = list(DRAWS)
    period: Annotated[float, Field(ge=0, le=1e6)] = 0.0
    settle: Annotated[int, Field(ge=0, le=MAX_ROUNDS)] | None = None
    record_every: Annotated[int, Field(ge=1, le=100_000)] = 1
    estimator: EstimatorSection = Field(default_factory=EstimatorSection)
    source: AnySource
    motion: MotionSection | None = None
    topology: AnyTopology
    network: NetworkSection = Field(default_factory=NetworkSection)
    faults: list[AnyFault] = []
    variants: dict[str, dict[str, Any]] | None = None  # by label, the changes that `compare` makes

    @model_validator(mode="after")
    def _fit_together(self) -> Self:
        self._check_model()
        self.estimator.check(self.sensors, self.dimension)
        self.topology.check(self.sensors)
        if self.is_clocked:
            self._check_clock()
        if (self.network.quorum or 0) > self.sensors:
            raise ValueError(f"network.quorum: there are only {self.sensors} sensors.")
        self.estimator.check_weights(self.topology.settings.weights)
        self.estimator.check_noise(getattr(self.source, "noise_variance", None))
        for index, fault in enumerate(self.faults):
            fault.check(f"faults[{index}]", self.sensors)
            if isinstance(fault, Dropout) and self.source.is_data:
                raise ValueError(
                    f"faults[{index}]: dropout is for synthetic measurements. Of data, each row is "
                    "accounted for, so leave its cells empty, or use the kind sleep."
                )
            if isinstance(fault, LinkNoise) and self.estimator.kind == "pooled":
                raise ValueError(
                    f"faults[{index}]: pooled sends counts that must arrive exactly, so it does "
                    "not go with noise on links. least-squares does."
                )
        if self.rounds is None and not self.source.is_data:
            raise ValueError("rounds: is missing. Only data files end by themselves.")
        self.source.check_estimator(self.estimator)
        if self.source.kind == "field" and not self.motion:
            raise ValueError(
                "motion: is missing. A 'field' source needs to know where sensors are."
            )
        if isinstance(self.topology, Radius) and not (self.topology.positions or self.motion):
            raise ValueError("topology: a radius needs 'positions', a 'file' or a [motion] table.")
        if self.motion and self.motion.mobile > self.sensors:
            raise ValueError(f"motion.mobile: there are only {self.sensors} sensors.")
        return self

    def _check_model(self) -> None:
        length = len(self._first_theta)
        thetas = self.theta and each_theta("theta", self.theta, self.sensors, length)
        for theta in thetas or [None]:
            self.source.check(self.sensors, theta)
            if not isinstance(self.source, Arx):  # Other sources check only the length of θ.
                break
        if self.drift:
            self.drift.check(self.source, self.sensors, self.dimension)
        if isinstance(self.drift, Linear) and self.time_steps:
            self.drift.check_growth(self.time_steps)
        if self.exchanges > 1 and self.source.is_data:
            raise ValueError(
                "exchanges: is for synthetic measurements, as rows of data are taken in every "
                "round. On data, `settle` gives the sensors further rounds to agree."
            )

    @property
    def _first_theta(self) -> list[float]:
        return self.theta[0] if self.theta and is_nested(self.theta) else self.theta or []

    @property
    def has_theta_for_each(self) -> bool:
        """Whether each sensor has a truth of its own, from the start or after a jump."""
        jumps = self.drift.theta if isinstance(self.drift, Jumps) else []
        return any(map(is_nested, [self.theta, *jumps]))

    @property
    def has_topology(self) -> bool:
        """Whether the topology's kind is known. A stored run's plug-in may not be loaded."""
        return self.topology.kind in TOPOLOGIES

    @cached_property
    def dynamics(self) -> Dynamics:
        """How θ moves, as the estimators and the metrics read it."""
        return from_table(Dynamics, self._drift_table())

    def _drift_table(self) -> dict[str, Any]:
        table = self.drift.model_dump() if self.drift else {}
        if isinstance(self.drift, Jumps):
            # θ jumps in the first time step that begins in the given round, or after it.
            table["rounds"] = [time_step(k - 1, self.exchanges) + 1 for k in self.drift.rounds]
        return table

    def _check_clock(self) -> None:
        """Refuse a bad period or cutoff, and settings that need all sensors to agree on a round."""
        if self.period < _SHORTEST_CLOCK_PERIOD:
            raise ValueError(
                "period: rounds by the clock need a length. Give --period 0.1, or period = 0.1 in "
                f"the scenario, for ten rounds a second. The least is {_SHORTEST_CLOCK_PERIOD:g}."
            )
        if (self.network.cutoff or 0) > self.period:
            raise ValueError(
                "network.cutoff: a round by the clock ends with its period, so the cutoff cannot "
                f"be more than {self.period:g} seconds."
            )
        if self.topology.settings.weights == "push":
            raise ValueError(
                "topology.weights: with 'push' a sender keeps the weight of a message that is "
                "lost, but by the clock it cannot know of the loss. Choose other weights, or "
                'network.sync = "barrier".'
            )
        if self.topology.settings.among == "present":
            raise ValueError(
                "topology.among: with 'present' all sensors must agree on who is down, but by the "
                'clock they cannot. Leave it out, or choose network.sync = "barrier".'
            )

    @property
    def is_clocked(self) -> bool:
        """Whether rounds go by the clock, and not by the barrier."""
        return self.network.sync == "clock"

    @property
    def cutoff(self) -> float | None:
        """The seconds after which a message is lost, if there is such a limit."""
        return self.network.cutoff or (self.period if self.is_clocked else None)

    @property
    def dimension(self) -> int:
        return len(self.source.names or self._first_theta)

    @property
    def parameter_names(self) -> list[str]:
        return self.source.names or [f"theta_{index + 1}" for index in range(self.dimension)]

    @property
    def time_steps(self) -> int | None:
        """The number of rounds in which the sensors measure, or None if `rounds` is not set."""
        return self.rounds and time_step(self.rounds, self.exchanges)

    @property
    def ids(self) -> Ints:
        """The sensors' ids, from 1."""
        return np.arange(1, self.sensors + 1)

    @cached_property
    def measured_loss(self) -> MeasuredLoss | None:
        """The loss that the topology's delivery rates stand for."""
        if not (isinstance(self.topology, Edges) and self.topology.rates):
            return None
        delivery = DeliveryRates(self.topology)
        return MeasuredLoss(delivery=delivery, halfway=(self.rounds or MAX_ROUNDS) // 2 + 1)

    @property
    def all_faults(self) -> list[FaultSection]:
        """The scenario's own faults, and the loss on measured links."""
        return [*self.faults, *filter(None, [self.measured_loss])]

    @property
    def longest_delay(self) -> int:
        """The most rounds by which a fault makes a message late."""
        return max((fault.longest_delay for fault in self.faults), default=0)

    @property
    def faulty_sensors(self) -> set[int]:
        """The ids of the sensors that misread, lie or attack, in any round."""
        return {sensor for fault in self.faults for sensor in fault.wrong_sensors}

    @cached_property
    def sound(self) -> Mask:
        """The sensors that the MSE covers: those that are never faulty, or all if every one is."""
        sound = ~np.isin(self.ids, list(self.faulty_sensors))
        return sound if sound.any() else ~sound

    @cached_property
    def graphs_differ_by_trial(self) -> bool:
        """Whether each trial draws a network of its own. For a plug-in, True means that it may."""
        if isinstance(self.topology, Radius):
            return "motion" in self.independent and not self.topology.positions
        if is_built_in(kind := TOPOLOGIES[self.topology.kind]):
            return "topology" in self.independent and issubclass(kind, Drawn)
        used: set[Draw] = set()
        with wrap_errors("The topology"):
            topology = self.make_topology(on_draw=used.add)
            if not 0 < (period := topology.period or 0) <= _MOST_TRIED_ROUNDS:
                used.update(("topology", "motion"))
            else:
                for k in range(1, period + 1):
                    topology.graph(k)
        return not used.isdisjoint(self.independent)

    @property
    def shared_draws(self) -> list[Draw]:
        """The kinds of random draw that this scenario is known to make and all its trials share."""
        is_random = {
            "topology": issubclass(TOPOLOGIES[self.topology.kind], Drawn),
            "motion": self.motion is not None,
            "initial": self.estimator.initial == "random",
        }
        return [draw for draw in DRAWS if is_random[draw] and draw not in self.independent]

    @cached_property
    def resolved(self) -> dict[str, Any]:
        """The scenario as plain data with every default filled in. Do not modify it."""
        estimator = self.estimator.resolved(self.dimension)
        return self.model_dump(exclude_none=True) | {"estimator": estimator}

    def initial_estimates(self) -> Floats:
        """The estimates before round 1 of the first trial, shaped [sensor, d]."""
        return self.initial_estimates_of(range(1))[:, 0]

    def initial_estimates_of(self, trials: Sequence[int]) -> Floats:
        """The estimates before round 1 of each of `trials`, shaped [sensor, trial, d]."""
        initial = self.estimator.initial or 0.0
        if initial == "random":
            keys = stream_keys(self.seed, "initial", self.ids[:, None, None])
            keys = trial_keys(keys, self._drawn_for("initial", np.array(trials)[:, None]))
            return normal(keys, np.arange(self.dimension))
        each = np.broadcast_to(initial, (self.sensors, self.dimension)).astype(float)
        return np.repeat(each[:, None], len(trials), axis=1)

    def _drawn_for(self, what: str, trials: Ints) -> Ints:
        """The trial whose draws of `what` each of `trials` uses: itself if independent, else 0."""
        return trials * (what in self.independent)

    def settings(self, sensor: int | None = None) -> Settings:
        """The settings of one `sensor`, or of all sensors if it is None. They name no file."""
        return from_table(Settings, self.settings_table(sensor))

    def settings_table(self, sensor: int | None = None) -> dict[str, Any]:
        """The `settings` of that `sensor` as plain data, which is how they travel to it."""
        whole = self.resolved
        estimator = {key: value for key, value in whole["estimator"].items() if key != "initial"}
        source = dict({"kind": self.source.kind} if self.source.is_data else whole["source"])
        faults = [
            told | {"rounds": [fault.span.start, fault.span.stop - 1], "index": index}
            for index, fault in enumerate(self.faults)
            if (told := fault.for_sensors(sensor))
        ]
        for table in (estimator, source, *faults):
            if "options" in table:  # a plug-in that changes them must not change the scenario
                table["options"] = deepcopy(table["options"])
        estimator["step"] = step = dict(estimator["step"])
        by_sensor = ["noise_variance", "regressor_noise_variance", "regressors", "matrices"]
        if isinstance(self.source, Gaussian) and self.source.has_covariance_for_each:
            by_sensor.append("covariance")
        if isinstance(self.source, MatrixSource):
            source["most_rows"] = max(map(len, self.source.matrices))
        for table, keys in ((source, by_sensor), (estimator, ["mu"]), (step, list(step))):
            for key in keys:
                if sensor and isinstance(table.get(key), list):
                    table[key] = table[key][sensor - 1 : sensor]
        return {key: whole.get(key) for key in ("seed", "sensors", "theta", "rounds", "motion")} | {
            "dimension": self.dimension,
            "estimator": estimator,
            "source": source,
            "data": self.source.data_settings(),
            "exchanges": self.exchanges,
            "lookahead": self.network.lookahead,
            "longest_delay": self.longest_delay,
            "faults": faults,
            "drift": self._drift_table(),
            "independent": whole["independent"],
        }

    def setup(self, trials: Sequence[int] = range(1)) -> Setup:
        """The `Setup` for a source or an algorithm that serves all sensors and `trials` at once."""
        return Setup(self.settings(), self.ids, np.array(trials))

    def round_step(self) -> RoundStep:
        """Build the round step, which knows the size of a message and tries a user's algorithm."""
        with wrap_errors("The estimator or its source"):
            settings = self.settings(1)  # Attacks are left out, so a report needs no such plug-in.
            step = RoundStep(replace(settings, faults=replace(settings.faults, attacks=())))
        if step.may_be_silent and self.topology.settings.weights == "push":
            raise InputError(
                "topology.weights: with 'push' each message hands its weight over once, so a "
                "silent sensor's last one cannot be used again. Choose other weights."
            )
        return step

    def try_source(self) -> None:
        """Raise InputError for a plug-in source whose measurements depend on how it is asked."""
        last = Setup(self.settings(self.sensors), self.ids[-1:], np.arange(1))
        with wrap_errors("The source"):
            require_repeatable(self.setup(), last)

    def make_topology(
        self, trial: int = 0, on_draw: Callable[[Draw], None] = lambda _: None
    ) -> Topology:
        """The network of one `trial`. It calls `on_draw` whenever it uses something random."""
        settings, trials, positions = self.topology.settings, np.array([trial]), None
        if locate := locator(self, trials):

            def positions(k: int) -> Floats:
                if settings.positions is None:
                    on_draw("motion")
                return locate(k, self.ids, trials)

        def draw(k: int, count: int) -> Floats:
            on_draw("topology")
            return topology_draws(self, trials, k, count)[0]

        kind = find_kind(TOPOLOGIES, "topology", self.topology.kind)
        return kind(Surroundings(self.sensors, settings, draw, positions))


def locator(scenario: Scenario, trials: Ints) -> Locate | None:
    """A function that locates sensors in the ascending `trials`, or None without positions."""
    if (positions := scenario.topology.settings.positions) is not None:
        fixed = np.array(positions)
        return lambda _, ids, some: fixed[ids - 1 + 0 * some]
    if not scenario.motion:
        return None
    drawn_for = scenario._drawn_for("motion", trials)
    settings = MotionSettings(**dict(scenario.motion))
    motion = Motion(settings, scenario.seed, scenario.ids, drawn_for)

    def locate(k: int, ids: Ints, some: Ints) -> Floats:
        time = time_step(k, scenario.exchanges)
        return motion.at(range(time, time + 1))[0, ids - 1, trials.searchsorted(some)]

    return locate


def topology_draws(scenario: Scenario, trials: Ints, k: int, count: int) -> Floats:
    """Round k's draws between 0 and 1, as [trial, count]."""
    keys = stream_keys(scenario.seed, "topology", k)
    if trials.any():
        keys = trial_keys(keys, scenario._drawn_for("topology", trials))
    return uniform(keys[:, None], np.arange(count))
