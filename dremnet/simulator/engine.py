"""Does a round for all sensors and trials at once, with the code that sensor processes run."""

from collections.abc import Collection
from operator import itemgetter

import numpy as np

from dremnet.coordinator.planning.planner import RoundPlan
from dremnet.coordinator.scenario import Scenario
from dremnet.coordinator.scenario.source import Files
from dremnet.node.common.arrays import Floats, batch_first, batch_last
from dremnet.node.common.errors import InputError
from dremnet.node.estimators import Step
from dremnet.node.estimators.fields import Fields, map_fields
from dremnet.node.rounds.earlier_rows import read_backlog
from dremnet.node.rounds.inputs import Inputs
from dremnet.node.rounds.round_step import RoundStep
from dremnet.node.sources import Setup
from dremnet.node.sources.files import require_rereadable
from dremnet.simulator.exchange import Exchange, in_order
from dremnet.simulator.jitter import Jitter


def data_files(scenario: Scenario) -> list[str]:
    """The sensors' files, for a command that needs them all on this machine."""
    if not isinstance(scenario.source, Files):
        return []
    if not scenario.source.files:
        raise InputError(
            "This scenario's sensors each name their own data, which is not here. If you have "
            """it, list it: --set 'source.files=["a.csv", "b.csv"]'."""
        )
    return scenario.source.files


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
        if rule.reduces_inbox:
            state = rule.update(state, step, exchange)
        else:
            groups, parts = [], []
            for group, inbox in exchange.groups():
                theirs = map_fields(itemgetter(group), state)
                groups.append(group)
                backlog = None if step.backlog is None else step.backlog[group]
                their_step = Step(block, k, (group,), out_degree[group], backlog)
                parts.append(rule.update(theirs, their_step, inbox))
            state = map_fields(lambda *each: in_order([*zip(groups, each, strict=True)]), *parts)
        self._state = self._where(plan.down, before, state) if plan.down else state
        self._round, self._estimates = k, None

    def _backlog(self, plan: RoundPlan) -> Floats | None:
        if not plan.backlog:
            return None
        width = self._setup.settings.dimension + 1
        rows = np.zeros((*self._batch, width, width))
        for sensor, first in plan.backlog.items():
            alone = Setup(self._setup.settings, sensors=np.array([sensor]), trials=np.array([0]))
            rows[sensor - 1] = read_backlog(alone, self._paths[sensor - 1], first, plan.round)
        return rows

    def _where(self, sensors: Collection[int], theirs: Fields, others: Fields) -> Fields:
        chosen = np.isin(self._setup.sensors, list(sensors))

        def pick(their: Floats, other: Floats) -> Floats:
            return np.where(chosen.reshape(-1, *[1] * (their.ndim - 1)), their, other)

        return map_fields(pick, theirs, others)
