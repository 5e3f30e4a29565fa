"""Does a round for all sensors and trials at once, with the code that sensor processes run."""

from collections.abc import Callable, Collection

import numpy as np

from dremnet.coordinator.planning.planner import RoundPlan
from dremnet.coordinator.scenario import Scenario
from dremnet.coordinator.scenario.dependencies import data_files
from dremnet.node.common.arrays import Floats, batch_first, batch_last
from dremnet.node.estimators import Step
from dremnet.node.estimators.fields import Fields, map_fields
from dremnet.node.rounds.inputs import Inputs, read_backlog
from dremnet.node.rounds.round_step import RoundStep
from dremnet.node.sources import Measurements, Setup
from dremnet.node.sources.files import require_rereadable
from dremnet.simulator.exchange import Exchange

_SIZE = 1e-14  # enough to change every last bit downstream
Jitter = Callable[[Measurements], Measurements]


class Engine:
    def __init__(
        self, scenario: Scenario, trials: range = range(1), jitter: Jitter | None = None
    ) -> None:
        self._setup = setup = scenario.setup(trials)
        self._paths = data_files(scenario)
        require_rereadable(self._paths)
        self.inputs = Inputs(setup, self._paths, alter=jitter)
        self._rule = RoundStep(setup.settings)
        self._batch = scenario.sensors, len(trials)
        initial = scenario.initial_estimates_of(trials)
        if len(trials) > 1:
            initial = batch_first(batch_last(initial, 1).copy(), 1)
        self._state, self._round = self._rule.start(initial), 0
        self._estimates: Floats | None = None
        # Recent rounds' messages in a ring, for links with a scripted delay
        ring = (scenario.longest_delay + 1, *self._batch, self._rule.layout.floats)
        self._recent = np.zeros(ring) if scenario.longest_delay else None

    @property
    def estimates(self) -> Floats:
        """Shaped [sensor, trial, d]. They are worked out only when they are asked for."""
        if self._estimates is None:
            self._estimates = self._rule.estimate(self._state, self._round)
        return self._estimates

    def step(self, plan: RoundPlan) -> None:
        rule, before, k = self._rule, self._state, plan.round
        self.inputs.release(k)
        block, out_degree = self.inputs.block(k), plan.out_degrees()[:, None, None]
        if plan.state_reset:
            before = self._where(plan.state_reset, rule.reset(before, k - 1), before)
        step = Step(block, k, (), out_degree, self._backlog(plan))
        state, messages = rule.send(before, step, self._batch)
        sent = rule.wire.transmit(messages, step, self._setup.trials)
        if self._recent is not None:
            self._recent[k % len(self._recent)] = sent
        exchange = Exchange(rule.layout, plan, messages, sent, self._recent)
        state = rule.update(state, step, exchange)
        self._state = self._where(plan.down, before, state) if plan.down else state
        self._round, self._estimates = k, None

    def _backlog(self, plan: RoundPlan) -> Floats | None:
        if not plan.backlog:
            return None
        width = self._setup.settings.dimension + 1
        rows = np.zeros((*self._batch, width, width))
        for sensor, first in plan.backlog.items():
            alone = Setup(self._setup.settings, sensors=np.array([sensor]), trials=np.array([0]))
            rows[sensor - 1] = read_backlog(
                alone, self._paths[sensor - 1], range(first, plan.round)
            )
        return rows

    def _where(self, sensors: Collection[int], theirs: Fields, others: Fields) -> Fields:
        chosen = np.isin(self._setup.sensors, list(sensors))

        def pick(their: Floats, other: Floats) -> Floats:
            return np.where(chosen.reshape(-1, *[1] * (their.ndim - 1)), their, other)

        return map_fields(pick, theirs, others)


def make_jitter(seed: int) -> Jitter:
    random = np.random.default_rng(seed)

    def jitter(measured: Measurements) -> Measurements:
        """A row is scaled as a whole, so rows that are parallel stay so to working precision."""
        scale = 1 + _SIZE * random.standard_normal((*measured.y.shape[:2], 1))
        return measured._replace(phi=measured.phi * scale[..., None], y=measured.y * scale)

    return jitter
