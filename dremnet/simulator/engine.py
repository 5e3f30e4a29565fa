"""Does a round for all sensors and trials at once, with the code that sensor processes run."""

from collections.abc import Callable, Sequence
from dataclasses import replace

import numpy as np

from dremnet.coordinator.planning.planner import RoundPlan
from dremnet.coordinator.scenario import Scenario
from dremnet.node.channel.attacks import OutLinks
from dremnet.node.common.arrays import Floats, Mask, batch_first, batch_last
from dremnet.node.common.plugins import is_built_in
from dremnet.node.common.random_streams import Streams
from dremnet.node.data.counting.intakes import read_backlog
from dremnet.node.estimators import ESTIMATORS, Step
from dremnet.node.estimators.fields import Fields, map_fields
from dremnet.node.model import Measurements, Setup
from dremnet.node.model.truth import Truth
from dremnet.node.rounds.inputs import Inputs
from dremnet.node.rounds.round_step import OnOverflow, RoundStep
from dremnet.simulator.exchange import Exchange
from dremnet.simulator.spot_check import SpotCheck

_JITTER = 1e-14  # This relative change is enough to alter every last bit downstream.
Jitter = Callable[[Measurements], Measurements]


class Engine:
    _last: tuple[Step, Mask | None]  # the last round's step, and the sensors that were away in it

    def __init__(
        self,
        scenario: Scenario,
        trials: Sequence[int] = range(1),
        others: Sequence[Scenario] = (),
        jitter: Jitter | None = None,
        on_overflow: OnOverflow | None = None,
    ) -> None:
        """The `others` differ only in faults that act through plans, and share the measurements.

        Their trials follow the scenario's own on the trial axis, as in a `Planner`.
        """
        self._setup = setup = scenario.setup(trials)
        self._paths = scenario.source.paths()
        self.inputs = Inputs(setup, scenario.source.open, alter=jitter)
        longest_delay = max(each.longest_delay for each in (scenario, *others))
        self._rule = RoundStep(replace(setup.settings, longest_delay=longest_delay), on_overflow)
        self._copies, columns = 1 + len(others), [*trials] * (1 + len(others))
        self._streams = Streams(scenario.seed, scenario.ids, np.array(columns))
        self._batch = scenario.sensors, len(columns)
        initial = scenario.initial_estimates_of(columns)
        if len(columns) > 1:
            initial = batch_first(batch_last(initial, 1).copy(), 1)
        self._state, self._round = self._rule.start(initial), 0
        self._estimates: Floats | None = None
        self._exchange = Exchange(self._rule, scenario.sensors, self._streams.trials, longest_delay)
        is_ours = is_built_in(ESTIMATORS[scenario.estimator.kind])
        self._spot_check = None if is_ours else SpotCheck(setup.settings)
        self.metric_names = self._rule.report_layout.metrics
        self._truth = Truth(Setup(setup.settings, scenario.ids, self._streams.trials))
        # Who sent a message in the last round, as [sensor, trial], or None if none can be silent
        self.speaks: Mask | None = None

    @property
    def estimates(self) -> Floats:
        """The estimates as [sensor, trial, d], worked out only when they are asked for."""
        if self._estimates is None:
            self._estimates = self._rule.estimate(self._state, self._round)
        return self._estimates

    def metrics(self) -> Floats:
        """The last round's metrics as [sensor, trial, metric]. A sensor that was away has NaN."""
        step, away = self._last
        metrics = self._rule.metrics(self._state, step, self._truth)
        return metrics if away is None else np.where(away[..., None], np.nan, metrics)

    def step(self, plan: RoundPlan) -> None:
        rule, before, k, faults = self._rule, self._state, plan.round, plan.sensor_faults
        self.inputs.release(k)
        block = self.inputs.block(k)
        if self._copies > 1:
            block = block.repeated(k, self._copies)
        if faults and faults.has("reset") and faults.reset.any():
            before = _where(faults.reset, rule.reset(before, k - 1), before)
            self._exchange.held.forget(faults.reset)
        out_degree = plan.graph.out_degrees.reshape(self._batch[0], -1, 1)
        step = Step(block, k, (), out_degree, self._streams, self._backlog(plan))
        sent = rule.send(before, step, OutLinks(*plan.graph.ends), self._batch)
        inbox = self._exchange.carry(plan, sent)
        state = rule.update(sent.state, step, inbox)
        if self._spot_check:
            self._spot_check.compare(before, step, sent, inbox, state)
        self._state = state if (away := plan.away) is None else _where(away, before, state)
        self._round, self._estimates, self._last = k, None, (step, away)
        self.speaks = None if sent.speaks is None else sent.speaks[..., 0]

    def _backlog(self, plan: RoundPlan) -> Floats | None:
        if not plan.backlog:
            return None
        width = self._setup.settings.dimension + 1
        rows = np.zeros((*self._batch, width, width))
        for sensor, first in plan.backlog.items():
            alone = Setup(self._setup.settings, sensors=np.array([sensor]), trials=np.array([0]))
            missed = range(first, plan.round)
            rows[sensor - 1] = read_backlog(alone, self._paths[sensor - 1], missed)
        return rows


def _where(chosen: Mask, theirs: Fields, others: Fields) -> Fields:
    """The state `theirs` where `chosen` [sensor, trial] is true, and `others` elsewhere."""

    def pick(their: Floats, other: Floats) -> Floats:
        axes = their.ndim - 2
        return batch_first(np.where(chosen, batch_last(their, axes), batch_last(other, axes)), axes)

    return map_fields(pick, theirs, others)


def make_jitter(seed: int) -> Jitter:
    random = np.random.default_rng(seed)

    def jitter(measured: Measurements) -> Measurements:
        """A row is scaled as a whole, so rows that are parallel stay so to working precision."""
        scale = 1 + _JITTER * random.standard_normal((*measured.y.shape[:2], 1))
        return measured.scaled(scale)

    return jitter
